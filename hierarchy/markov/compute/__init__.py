"""The machinery under the hot loops.

Start with `compilation` and `threads`. Every iteration rests on `sparse_product`, which carries
many columns by `simd`, and one column through `coded_rows` or `interleaved_rows`. Simulations keep
their state in `records`, take random times from `draws`, and find the next by a `tournament`.
"""
