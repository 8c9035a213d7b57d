"""The papers' models, shared by the studies, the benchmarks and the tests."""
