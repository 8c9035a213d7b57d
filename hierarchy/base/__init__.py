"""The foundations that every other layer shares.

Input and errors:

- `errors` defines the three public exceptions, and `limits` the size limits.
- `checks` validates users' arguments, `units` converts durations, and `dates` reads dates.
- `time_of_day` parses times of day, such as "14:30".
- `files` reads and writes users' files, and `extras` reports a missing optional package.

Model objects:

- `frozen` is an immutable mapping, and `display` prints model objects.
- `measures` declares the unit of each standard measure, and how it is averaged.
- `identifiers` keeps the names that digests use stable between releases.

Numerical support:

- `arrays` has the array types, and `threads` shares the cores among compiled kernels.
- `compilation` compiles and caches kernels, with the help of `kernel_digest` and `numba_internals`.
- `portable_kernels` compiles the simulator, with `branch_hints` and the arrays of `table_type`.
- `records`, `random_numbers` and `tournament_tree` are the building blocks of the simulators.
"""
