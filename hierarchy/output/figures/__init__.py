"""The figures that `hy.plot` offers: `curves`, `bars` and `sweeps`, all drawn on a `canvas`."""
