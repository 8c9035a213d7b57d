"""Figures that carry how far they may be off, and the relative error that follows from it."""

from math import isinf
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.linear.method import inner


class Estimate(NamedTuple):
    """A value, its absolute error, and the size of the terms that it was summed from."""

    value: float
    doubt: float
    scale: float

    @property
    def error(self) -> float:
        """Relative to the value; or to the scale, if the value cannot be told from 0."""
        if isinf(self.value) or not self.doubt:
            return 0.0
        least = abs(self.value) - self.doubt
        return self.doubt / (least if least > 0 else max(self.scale, np.finfo(float).tiny))


def worst_error(values: Array, doubts: Array, scales: Array) -> float:
    """The greatest `Estimate.error` among several figures."""
    figures = (each.ravel().tolist() for each in np.broadcast_arrays(values, doubts, scales))
    return max((Estimate(*figure).error for figure in zip(*figures, strict=True)), default=0.0)


def weighted_sum(weights: Array, values: Array, error: float) -> Estimate:
    """The sum, for positive weights with that relative error. Some of them may be infinite."""
    if np.isinf(weights).any():
        weights = np.where(values == 0, 0, weights)
    with np.errstate(over="ignore", invalid="ignore"):
        total, scale = inner(weights, values), inner(weights, np.abs(values))
    return Estimate(total, error * scale, scale)
