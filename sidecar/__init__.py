"""Order book monitor for dYdX v4 full nodes and the Indexer."""

__version__ = "0.4.0"
