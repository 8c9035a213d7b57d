"""Numerical methods for Markov chains, on plain arrays. Nothing here knows of plants or of xarray.

Each folder imports only the folders below it in this list. All of them may use `accuracy`, and
`cost_model`, which holds the unit and the constants by which solvers are chosen.

- `distributions` computes the distributions of accumulated reward and of completion times.
- `measures` computes transient and long-run expectations, moments and sensitivities.
- `evolution` solves Kolmogorov's differential equations over time.
- `linear` solves the linear systems of a chain.
- `statespace` generates the reachable states.
- `chains` defines the kinds of chain (CTMC, DTMC, non-homogeneous, timetabled) and their rewards.
- `compute` holds the sparse matrix kernels.

Start with `chains.continuous` for what a chain is, and then `measures.transient` for its solution.
"""
