"""Writing, reading and replaying what the engine was fed."""
