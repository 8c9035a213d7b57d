"""Matplotlib figures of results.

Each function takes a result and an optional `ax`, and returns the axes. They need the `plot` extra.
A figure of curves draws one line for each value of any further dimension, such as a swept
parameter, up to 30 lines. The bar charts show one case.

Examples
--------
>>> import hierarchy as hy
>>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
>>> ax = hy.plot.service_level(machine.distribution(time=[8, 16], amount=range(0, 200, 10)))
>>> [line.get_label() for line in ax.lines]
['time 8 h', 'time 16 h']
"""

from hierarchy.reporting.figures.bars import losses, stages, time_share, tornado
from hierarchy.reporting.figures.curves import (
    availability,
    completion,
    distribution,
    fan,
    production,
    service_level,
)
from hierarchy.reporting.figures.logs import backtest, causes, fit
from hierarchy.reporting.figures.sweeps import sweep

__all__ = [
    "availability",
    "backtest",
    "causes",
    "completion",
    "distribution",
    "fan",
    "fit",
    "losses",
    "production",
    "service_level",
    "stages",
    "sweep",
    "time_share",
    "tornado",
]
