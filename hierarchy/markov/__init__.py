"""Numerics on plain arrays. Nothing here knows of plants or of xarray.

Each folder imports only those after it: `distributions`, `measures`, `evolution`, `linear`,
`statespace`, `chains`, `compute`. All share `accuracy`, `limits` and `errors`. Start with
`chains.continuous` for what a chain is, and then with `measures.transient` for how one is solved.
"""
