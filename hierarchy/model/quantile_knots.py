"""Piecewise-linear approximations of a quantile function, for sampling by inversion.

The knots are found by adaptive subdivision of the quantile function. A distribution that can only
be sampled is represented by the empirical distribution of a large sample with a fixed seed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError

RELATIVE_ERROR = 1e-6  # by which the line between two knots may miss the quantile
_TAIL = 2.0**-40  # the probability beyond the outermost knots
# A larger miss is accepted if its product with the interval's probability is below this share of
# the median, because it then has no effect on the mean.
_NEGLIGIBLE_AREA = 1e-11
_NARROWEST = 1e-14  # an interval of probability that is not divided further
_MOST_KNOTS = 200_000
# The point of an interval at which its line is tested. It is not the middle, where the line can
# agree exactly with a staircase of even steps.
_PROBE = 0.382
# Negative times, such as a normal distribution has, become 0 if their probability is at most this.
_NEGATIVE = 1e-4
_SAMPLE_SIZE = 2**20


class QuantileKnots(NamedTuple):
    """The knots of a quantile function that is linear between them."""

    probabilities: Array  # non-decreasing, from 0 to 1
    times: Array


def tabulate(quantile: Callable[[Array], Any] | None, sampler: Any, subject: str) -> QuantileKnots:
    """Return the knots of `quantile`, or if it is None those of a sample from `sampler.rvs`.

    `subject` names the distribution in the error for one that fails or that gives negative times.
    """
    try:
        with np.errstate(all="ignore"):
            probabilities, times = _subdivided(quantile) if quantile else _empirical(sampler)
    except Exception as error:
        raise ModelError(
            f"{subject} cannot be sampled: {error!r}. Give it its parameters."
        ) from error
    is_often_negative = np.interp(_NEGATIVE, probabilities, times) < 0
    if np.isnan(times).any() or is_often_negative or not times.max() > 0:
        raise ModelError(
            f"{subject} can be {times.min():g}. Use a distribution of positive times, such as a "
            "truncated one."
        )
    return QuantileKnots(probabilities, np.maximum.accumulate(times.clip(0)))


def _subdivided(quantile: Callable[[Array], Any]) -> QuantileKnots:
    """Add a knot inside each interval, and repeat in the intervals where the line missed it."""

    def evaluate(probabilities: Array) -> Array:
        return np.asarray(quantile(probabilities), float).reshape(len(probabilities))

    # The first knots are 1/64 apart, and in each tail they halve the probability down to `_TAIL`.
    tail = np.geomspace(_TAIL, 1 / 64, 35)[:-1]
    probabilities = np.concatenate([tail, np.arange(1, 64) / 64, 1 - tail[::-1]])
    times = evaluate(probabilities)
    median = np.median(times[(times > 0) & (times < np.inf)]) if (times > 0).any() else 0
    is_unresolved = np.ones(len(probabilities) - 1, bool)
    while is_unresolved.any() and len(probabilities) < _MOST_KNOTS:
        left = np.flatnonzero(is_unresolved)
        width, rise = np.diff(probabilities)[left], np.diff(times)[left]
        probes = probabilities[left] + _PROBE * width
        probed_times = evaluate(probes)
        miss = np.abs(probed_times - times[left] - _PROBE * rise)
        has_missed = (
            (miss > RELATIVE_ERROR * np.abs(probed_times))
            & (miss * width > _NEGLIGIBLE_AREA * median)
            & (width > _NARROWEST)
        )
        is_unresolved[left] = has_missed
        is_unresolved = np.insert(is_unresolved, left + 1, has_missed)
        probabilities = np.insert(probabilities, left + 1, probes)
        times = np.insert(times, left + 1, probed_times)
    return QuantileKnots(np.concatenate([[0], probabilities, [1]]), np.pad(times, 1, "edge"))


def _empirical(sampler: Any) -> QuantileKnots:
    """Return the step function of a sample, with two knots for each distinct value."""
    sample = np.asarray(
        sampler.rvs(size=_SAMPLE_SIZE, random_state=np.random.default_rng(0)), float
    )
    values, counts = np.unique(sample.reshape(_SAMPLE_SIZE), return_counts=True)
    cumulative = np.append(0, np.cumsum(counts)) / _SAMPLE_SIZE
    return QuantileKnots(np.repeat(cumulative, 2)[1:-1], np.repeat(values, 2))
