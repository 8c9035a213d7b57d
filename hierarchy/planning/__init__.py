"""Questions about a design: what to improve, and which of many to choose.

`sensitivity` ranks the components by what improving them gains. `sweeps/` runs a study over a grid.
"""
