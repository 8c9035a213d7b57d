"""The protocol that every method for the distribution of accumulated reward implements."""

from typing import Protocol

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy

# The share of the tolerance that is reserved for the search for a quantile or a due date.
SEARCH_ERROR_SHARE = 0.05


class DistributionMethod(Protocol):
    """A method that computes the distribution of the accumulated reward Y(t).

    `times` and `amounts` are flat arrays of equal length, which are paired entry by entry.
    """

    accuracy: Accuracy  # the method's name, and the largest error of its results so far

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        """Return P(Y(t) < amount) if `strict`, and otherwise P(Y(t) <= amount).

        Without `refine` the method may return rough values whose error it has not estimated.
        These are cheaper, and serve to guide a search.
        """
        ...

    def bounds(self, times: Array) -> tuple[Array, Array]:
        """Return a lower and an upper bound on Y(t), which fail with negligible probability."""
        ...

    def snap(self, times: Array, amounts: Array) -> Array:
        """Return the amounts, each moved onto the atom that it differs from only by rounding.

        A method that knows every possible total may move each amount to the nearest, however far.
        """
        ...


def group_indices(keys: Array) -> list[tuple[float, Array]]:
    """Return each distinct key in increasing order, with the indices at which it occurs."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))
