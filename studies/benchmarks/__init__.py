"""Benchmarks of speed and memory. Run them with `make bench`, or one with `make bench ONLY=name`.

Each result is a ratio of two measurements from the same run, so it depends little on the machine.
`__main__` lists the benchmarks, and `timing` holds their tools. `sides`, `prism`, `simpy_shop` and
`part_by_part` hold the models for the other libraries that are compared.
"""
