"""A simulated node and Indexer, for the demo, the tests and the benchmarks."""
