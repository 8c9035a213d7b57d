"""Figures from results. Each function takes a result and an optional `ax`, and returns the axes.

A dimension that a figure has no place for, such as a swept parameter, gives a line for each value.
"""

from hierarchy.output.figures import (
    availability,
    completion,
    distribution,
    production,
    service_level,
    sweep,
    time_share,
    tornado,
)

__all__ = [
    "availability",
    "completion",
    "distribution",
    "production",
    "service_level",
    "sweep",
    "time_share",
    "tornado",
]
