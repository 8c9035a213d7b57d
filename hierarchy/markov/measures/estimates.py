"""Values that carry an absolute error, and the relative error that is reported for them."""

from math import isinf
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.linear.method import pairwise_dot


class ValueWithError(NamedTuple):
    """A computed value and its error."""

    value: float
    absolute_error: float
    scale: float  # the size of the terms that the value was summed from

    @property
    def relative_error(self) -> float:
        """The error relative to the value's least possible size, or if that is 0 to `scale`."""
        if isinf(self.value) or not self.absolute_error:
            return 0.0
        least = abs(self.value) - self.absolute_error
        return self.absolute_error / (least if least > 0 else max(self.scale, np.finfo(float).tiny))


def max_relative_error(values: Array, absolute_errors: Array, scales: Array) -> float:
    """Return the largest `ValueWithError.relative_error` over arrays that broadcast together."""
    columns = (x.ravel().tolist() for x in np.broadcast_arrays(values, absolute_errors, scales))
    rows = zip(*columns, strict=True)
    return max((ValueWithError(*row).relative_error for row in rows), default=0.0)


def weighted_sum(weights: Array, values: Array, relative_error: float) -> ValueWithError:
    """Return the sum of weights times values, for weights that have this relative error.

    The weights are never negative. An infinite weight times a value of 0 counts as 0.
    """
    if np.isinf(weights).any():
        weights = np.where(values == 0, 0, weights)
    with np.errstate(over="ignore", invalid="ignore"):
        total, scale = pairwise_dot(weights, values), pairwise_dot(weights, np.abs(values))
    return ValueWithError(total, relative_error * scale, scale)
