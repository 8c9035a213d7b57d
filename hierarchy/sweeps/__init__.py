"""Parameter sweeps, which run a study at every point of a grid.

Start with `sweep`. `grid` lists the points, and `labels` names their values. Each point gives a
`point_result`, and `assembly` joins these into one Dataset. `store` keeps finished points on disk,
and `validity` decides whether they are stale. `first_digest` recognises the stores of release
0.1.0.

A study is the user's function, and a point is one set of its keyword arguments. A label is the
number or text that stands for an argument in the result. A store is a folder of finished points,
and its manifest is the JSON file that identifies its study. A digest is a hash of code or data
(`parallel.fingerprint`), and a trace lists the files that a point read (`parallel.traces`).
"""
