"""The linear systems of a chain: stationary distributions, occupancies and Poisson's equation.

Start with `solver`, which chooses a `method`. One kind is `direct`: `elimination` in an envelope,
`frontal` elimination along a `dissection`, or elimination in a `wide_range` of numbers. The other
is `iteration`, whose `cycle` is a `gauss_seidel` sweep and an `aggregation` of the `wells`.
`lumping` shrinks a chain exactly, and `shifted_systems` are those of an implicit step in time.
`complex_systems` on one `fill_pattern` serve the transforms, many at a time.
"""
