"""An allowance for rare outages, which the runs may have met too seldom to show their variance.

The sample variance of a total is sound if many events contribute to it. It is too small if the
costliest events are so rare that all the runs together expect only a few of them, because the runs
then often meet fewer. The model knows the frequency and the possible cost of those events
(`outages`), so their variance is taken from the model. They are Poisson events, whose variance is
their expected number times their mean squared cost.

The allowance covers the `RARE_COUNT` costliest events that all the runs together expect. The
ordinary tail of a frequent outage needs none, so each cost is measured as its excess over a
threshold that three times as many events exceed. The allowance is also at least what as many
outages would give at the largest mean costs. That covers fixed durations, and rare coincidences of
outages that are each frequent.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array, ratio

RARE_COUNT = 4
_THRESHOLD_COUNT = 3 * RARE_COUNT


class RareEvents(NamedTuple):
    """The expected sums, over the rare events of all the runs, of two powers of their costs."""

    squares: float = 0.0
    fourth_powers: float = 0.0

    @property
    def cost(self) -> float:
        """The cost of a typical event among those that make the variance."""
        return float(np.sqrt(ratio(np.array(self.fourth_powers), np.array(self.squares))))

    def scaled(self, factor: float) -> "RareEvents":
        """Return the same events with each cost multiplied by `factor`."""
        square = float(factor) * float(factor)  # Unlike a power, a product may overflow to inf.
        squares, fourth_powers = (float(each) for each in self)
        return RareEvents(
            squares and squares * square, fourth_powers and fourth_powers * square * square
        )


def rare_counts(expected: float) -> RareEvents:
    """Return the allowance for a count, of which all the runs together expect so many."""
    return RareEvents(*[min(expected, RARE_COUNT)] * 2)


def rare_costs(counts: Array, costs: Array) -> RareEvents:
    """Return the allowance for a total of the whole plant.

    The arguments have a row for each kind of event, along which `costs` rise. `counts` has the
    events of each cost that all the runs together expect.
    """
    if not counts.any():
        return RareEvents()
    order = costs.argsort(axis=None)
    weights, excesses = _costliest(counts.ravel()[order], costs.ravel()[order])
    by_excess = RareEvents(weights @ excesses**2, weights @ excesses**4)
    totals, means = _totals_and_means(counts, costs)
    order = means.argsort()
    weights, means = _last_events(totals[order]), means[order]
    return max(by_excess, RareEvents(weights @ means**2, weights @ means**4))


def rare_costs_by_kind(counts: Array, costs: Array) -> Array:
    """Return the `squares` of each row's own allowance. The arguments may have leading axes."""
    (weights, excesses), (totals, means) = (
        _costliest(counts, costs),
        _totals_and_means(counts, costs),
    )
    by_mean = np.minimum(totals, RARE_COUNT) * means**2
    return np.maximum((weights * excesses**2).sum(axis=-1), by_mean)


def _totals_and_means(counts: Array, costs: Array) -> tuple[Array, Array]:
    """Return the number of events in each row, and their mean cost."""
    totals = counts.sum(axis=-1)
    return totals, ratio((counts * costs).sum(axis=-1), totals)


def _costliest(counts: Array, costs: Array) -> tuple[Array, Array]:
    """Return how many of the costliest events have each cost, and its excess over the threshold.

    `costs` rise along the last axis, and `counts` has the expected number of events of each.
    """
    is_common = _sums_from_the_end(counts) > _THRESHOLD_COUNT
    threshold = np.where(is_common, costs, 0).max(axis=-1, keepdims=True, initial=0)
    return _last_events(counts), np.maximum(costs - threshold, 0)


def _last_events(counts: Array) -> Array:
    """Return the part of each count that belongs to the last `RARE_COUNT` events."""
    return -np.diff(np.minimum(_sums_from_the_end(counts), RARE_COUNT), append=0)


def _sums_from_the_end(counts: Array) -> Array:
    return counts[..., ::-1].cumsum(axis=-1)[..., ::-1]
