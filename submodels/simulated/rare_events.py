"""The part of a simulated rate's standard error that comes from rare events.

Batch means show only the noise of what has happened, and nothing of an event that the run has
missed. A simulator therefore describes each event that has occurred fewer than MIN_OCCURRENCES
times by two things: the error in its count, and its effect, which is what one occurrence adds to
the total of each column. Their product, divided by the run's duration, is an error in the rates.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.time_distribution import TimeDistribution

MIN_OCCURRENCES = 30  # From this count on, the batches themselves give an event's error.
# The rule of three: an event that was never seen has a mean count below this, at 95% confidence.
MAX_UNSEEN_COUNT = 3.0
UNSEEN_COUNT_ERROR = MAX_UNSEEN_COUNT / 2  # Two errors then reach that bound.
# The quantiles of a tail are taken at these probabilities of exceedance, which halve down to the
# last one that the sampling tables resolve.
_EXCEEDANCES = 0.5 ** np.arange(1, 41)


class RareEvent(NamedTuple):
    """An event that a run has seen too seldom for its batches to show the error."""

    description: str  # a clause for messages, which says how seldom it has occurred
    count_error: float  # by how much its count in the run may differ from the mean count
    effect: Array  # what one occurrence adds to each column; infinite if the run never recovers
    # Whether the mean count is known to be about `count_error`, although the event never occurred.
    # The error is then a bias, which does not fall until the run is long enough to see the event.
    is_bias: bool = False


def poisson_count_error(count: float) -> float:
    """Return the error of a small count, such that two errors reach its upper 95% bound."""
    return math.sqrt(count + UNSEEN_COUNT_ERROR**2)


def error_in_total(events: Iterable[RareEvent], weights: Array, power: int = 1) -> float:
    """Return the error that the events leave in the total of a weighted sum of columns.

    With `power` 2, return the error in the variance of that total. Biases add up. Of the other
    errors only the largest counts, because such events are often the stages of one incident.
    """
    bias = largest = 0.0
    for event in events:
        if not np.isfinite(event.effect).all():
            return math.inf
        error = event.count_error * abs(float(weights @ event.effect)) ** power
        bias, largest = (bias + error, largest) if event.is_bias else (bias, max(largest, error))
    return math.hypot(bias, largest)


def unsampled_tail_time(time: TimeDistribution, draws: float) -> float:
    """Return the mean total by which `draws` samples exceed the longest that is sure to be seen.

    That is the quantile which MAX_UNSEEN_COUNT of the samples exceed on average. A run that has
    missed the tail beyond it is too short by this much time.
    """
    exceedances = _EXCEEDANCES[_EXCEEDANCES * draws <= MAX_UNSEEN_COUNT]
    quantiles = time.quantile(1 - exceedances)
    # The exceedances halve, so a time falls between a quantile and the previous one with the
    # probability of exceeding the larger. It is counted at the larger, which errs on the high side.
    return draws * float(exceedances @ (quantiles - quantiles[:1]))
