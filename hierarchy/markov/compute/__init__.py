"""The compiled sparse matrix products on which every iterative method rests.

Start with `sparse_product`. It reads a matrix through the arrays of `csr`, and multiplies many
columns at once with the vector instructions of `simd`. `interleaved_rows` is a faster format for
the product of a large matrix with one vector.
"""
