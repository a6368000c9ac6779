"""The Indexer's websocket: wire format, state and client."""
