"""The Matplotlib figures that `hy.plot` offers.

The figures themselves are in `curves` (over time and over amounts), `bars` (bar charts), `logs`
(fits and backtests of a downtime log) and `sweeps`. They share three modules: `selection` picks the
data out of a result, `labels` formats text, and `axes` draws lines, time axes and legends.
Matplotlib is optional, so it is imported only when a figure is drawn.
"""
