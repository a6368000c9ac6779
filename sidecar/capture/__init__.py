"""Logs that other programs wrote, from text to events: scan.py, then messages.py, then streams.py."""
