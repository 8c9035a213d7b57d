"""The figures that `hy.plot` offers: `curves`, `bars`, `logs` and `sweeps`, all on a `canvas`."""
