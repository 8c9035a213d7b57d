"""The linear systems of a chain: stationary distributions, occupancies and Poisson's equation.

Start with `solver`, which chooses among `elimination`, `gauss_seidel` and `aggregation`.
`shifted_systems` are those of an implicit step in time.
"""
