"""The models shared by the studies, the benchmarks and the tests."""
