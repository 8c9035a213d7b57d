"""The models that the studies, the benchmarks and the tests share, one module for each source."""
