"""The quantities that are asked of a chain, each posed as equations for the solvers below.

Start with `transient`, then `moments`. `completion` gives the moments of the time that a lot takes,
`long_run`, `cycle` and `variance` the limits, and `adjoint` the derivatives of an expected reward.
`estimates` carries the error of a figure.
"""
