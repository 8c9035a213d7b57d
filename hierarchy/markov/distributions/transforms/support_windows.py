"""The support window of an accumulated reward: an interval that holds all but a negligible tail.

It is the intersection of the chain's `reward_bounds` with the bounds of Markov's inequality,
P(|Y - mean| > r) <= E (Y - mean)^k / r^k, for the total Y and the best even order k.
"""

from functools import cache
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.moments import reward_moments

# With moments up to this order, the window of a normal distribution reaches 9 standard deviations
# where 1e-8 is negligible, and 17 where 1e-12 is. These moments are computed for a DTMC, for a long
# run on a large chain, and where the chain's bounds are more than `_WORTH_NARROWING` standard
# deviations apart. Otherwise k is 2.
_ORDER, _WORTH_NARROWING = 14, 24
_TOLERANCE_MARGIN = 50  # a safety factor between `negligible` and the tolerance of the moments
_MANY_TRANSITIONS, _MANY_STEPS = 50_000, 100  # the thresholds of a long run on a large chain
_MEAN_ROUNDING = 1e-11  # This relative margin keeps a deterministic reward inside its window.


class SupportWindow(NamedTuple):
    """The support window of an accumulated reward at one time, with the reward's moments."""

    low: float
    high: float
    mean: float
    std: float  # the standard deviation
    central: Array  # the central moments, from order 0 on
    error: float  # the relative error of the mean
    mass: float = 1.0  # the probability of the runs that it describes; see `spikes`

    @property
    def width(self) -> float:
        """The distance from `low` to `high`."""
        return self.high - self.low


class SupportWindows:
    """A cache of the windows of a reward and of its parts.

    The probability beyond each side of a window is at most `negligible`.
    """

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward, negligible: float) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._negligible, self._tolerance = negligible, negligible / _TOLERANCE_MARGIN
        self._cache: dict[tuple[object, float], SupportWindow] = {}  # by part and time

    def of_total(self, times: Array) -> list[SupportWindow]:
        """Return the window of the whole reward at each time."""
        return self._cached("total", self._reward, times)

    def of_rates(self, times: Array) -> list[SupportWindow]:
        """Return the window of the reward without its impulses at each time."""
        if self._reward.impulses is None:
            return self.of_total(times)
        return self._cached("rates", attrs.evolve(self._reward, impulses=None), times)

    def of_count(self, amount: float, times: Array) -> list[SupportWindow]:
        """Return the window of the number of impulses of one amount at each time."""
        return self._cached(amount, self._reward.count_of(amount), times)

    def _cached(self, part: object, reward: Reward, times: Array) -> list[SupportWindow]:
        if new := sorted({time for time in times.tolist() if (part, time) not in self._cache}):
            windows = self._compute(reward, np.array(new))
            self._cache |= {(part, time): each for time, each in zip(new, windows, strict=True)}
        return [self._cache[part, time] for time in times.tolist()]

    def _is_long_run_on_large_chain(self, horizon: float) -> bool:
        """Return whether to go straight to the high moments, without first trying the variance."""
        chain = self._chain
        if not chain.has_constant_rates or chain.rates.nnz < _MANY_TRANSITIONS:
            return False
        return bool(chain.exit_rates.max() * horizon > _MANY_STEPS)

    def _compute(self, reward: Reward, times: Array) -> list[SupportWindow]:
        low, high = self._chain.reward_bounds(reward, times, self._negligible)
        problem, tolerance = (self._chain, self._initial, reward, times), self._tolerance
        if self._chain.is_discrete or np.isinf(high - low).any():
            moments = reward_moments(*problem, _ORDER, tolerance)
        else:
            two_moments = cache(lambda: reward_moments(*problem, order=2, tolerance=tolerance))
            is_wide = self._is_long_run_on_large_chain(times.max()) or (
                (high - low > _WORTH_NARROWING * np.sqrt(two_moments().variance)).any()
            )
            try:
                moments = reward_moments(*problem, _ORDER, tolerance) if is_wide else two_moments()
            except (ConvergenceError, TooLargeError):  # A wider window must do instead.
                moments = two_moments()
        even = np.arange(2, moments.central.shape[1], 2)
        radius = ((np.abs(moments.central[:, even]) / self._negligible) ** (1 / even)).min(axis=1)
        radius += _MEAN_ROUNDING * np.abs(moments.mean)
        low, high = np.maximum(low, moments.mean - radius), np.minimum(high, moments.mean + radius)
        errors, stds = np.full(len(times), moments.accuracy.error), np.sqrt(moments.variance)
        if moments.accuracy.error > self._negligible:  # That error may be the variance's alone.
            errors = np.minimum(errors, ratio(moments.errors[:, 1], np.abs(moments.mean)))
        fields = low, np.maximum(low, high), moments.mean, stds, moments.central, errors
        return [SupportWindow(*row) for row in zip(*fields, strict=True)]
