"""Metrics, the JSON API and the status page."""
