"""The window in which a total lies, but for a negligible probability."""

from functools import cache
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.markov.chains.any_chain import AnyChain, extremes
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.moments import accumulate

_ORDER = 14  # of the moments; it puts the edges of a normal total at nine deviations
_WORTH_NARROWING = 24  # deviations between the extremes
_LARGE, _MANY_STEPS = 50_000, 100  # transitions of a chain, and steps to a horizon
_ROUNDING = 1e-11  # of the mean, which must not put a sure total outside its window


class Window(NamedTuple):
    """What the moments say of a total at one time."""

    low: float
    high: float
    mean: float
    deviation: float
    central: Array
    error: float  # of the mean, relative to it

    @property
    def width(self) -> float:
        """From low to high."""
        return self.high - self.low


class Windows:
    """The windows of a reward and of its parts, each found once. Each side loses `negligible`."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward, negligible: float) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._negligible = negligible
        self._known: dict[tuple[object, float], Window] = {}

    def of_total(self, times: Array) -> list[Window]:
        """For the whole reward."""
        return self._of("total", self._reward, times)

    def of_rates(self, times: Array) -> list[Window]:
        """For the reward without its impulses."""
        if self._reward.impulses is None:
            return self.of_total(times)
        return self._of("rates", attrs.evolve(self._reward, impulses=None), times)

    def of_count(self, amount: float, times: Array) -> list[Window]:
        """For the number of impulses of one amount."""
        return self._of(amount, self._reward.count_of(amount), times)

    def _of(self, name: object, reward: Reward, times: Array) -> list[Window]:
        if new := sorted({time for time in times.tolist() if (name, time) not in self._known}):
            found = self._found(reward, np.array(new))
            self._known |= {(name, time): each for time, each in zip(new, found, strict=True)}
        return [self._known[name, time] for time in times.tolist()]

    def _is_long(self, horizon: float) -> bool:
        """Whether so much happens on a large chain that a first look at the variance is a waste."""
        if not isinstance(chain := self._chain, Chain) or chain.rates.nnz < _LARGE:
            return False
        return bool(chain.exit.max() * horizon > _MANY_STEPS)

    def _found(self, reward: Reward, times: Array) -> list[Window]:
        low, high = extremes(self._chain, reward, times, self._negligible)
        arguments, tolerance = (self._chain, self._initial, reward, times), self._negligible / 50
        if isinstance(self._chain, SlotChain) or np.isinf(high - low).any():
            moments = accumulate(*arguments, _ORDER, tolerance)
        else:
            few = cache(lambda: accumulate(*arguments, 2, tolerance))
            is_wide = self._is_long(times.max()) or (
                (high - low > _WORTH_NARROWING * np.sqrt(few().variance)).any()
            )
            try:
                moments = accumulate(*arguments, _ORDER, tolerance) if is_wide else few()
            except (ConvergenceError, TooLargeError):  # then a wider window must do
                moments = few()
        even = np.arange(2, moments.central.shape[1], 2)  # Markov's inequality, at its best order
        reach = ((np.abs(moments.central[:, even]) / self._negligible) ** (1 / even)).min(axis=1)
        reach += _ROUNDING * np.abs(moments.mean)
        low, high = np.maximum(low, moments.mean - reach), np.minimum(high, moments.mean + reach)
        errors = np.full(len(times), moments.accuracy.error)
        deviations = np.sqrt(moments.variance)
        columns = low, np.maximum(low, high), moments.mean, deviations, moments.central, errors
        return [Window(*row) for row in zip(*columns, strict=True)]
