"""The compiled sparse matrix products on which every iterative method rests.

Start with `sparse_product`. It reads a matrix through the arrays of `csr`, and multiplies many
columns at once with the vector instructions of `simd`. `interleaved_rows` is a faster format for
the product of a large matrix with one vector.

A kernel is a function that Numba compiles. One that takes `first` and `last` computes only that
range of rows or slices, and `base.threads.run_in_slices` gives each thread its own range.
"""
