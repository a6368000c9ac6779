"""Logs that other programs wrote, from text to events.

scan.py, docker.py or tables.py finds the values, messages.py the messages in them, merge.py joins several files, and
streams.py makes the events.
"""
