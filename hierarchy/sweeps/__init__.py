"""A study at every point of a grid.

Start with `sweep`. `grid` lists the points and `labels` names their values. Each gives an
`outcome`, and `assembly` joins them. `store` keeps them on disk, and `validity` says whether they
still hold; `first_digest` recognises the stores of release 0.1.0.
"""
