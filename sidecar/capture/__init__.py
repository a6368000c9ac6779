"""Logs that other programs wrote, from text to events.

_unwrap.py takes off what the host's logging added. scan.py, or tables.py for a CSV file, finds the JSON values, and
messages.py finds the messages in them. merge.py joins several files, and streams.py makes the events.
"""
