"""Parameter sweeps, which run a study at every point of a grid.

Start with `sweep`. `grid` lists the points, and `labels` names their values. Each point gives a
`point_result`, and `assembly` joins these into one Dataset. `store` keeps finished points on disk,
and `validity` decides whether they are stale. `first_digest` recognises the stores of release
0.1.0.
"""
