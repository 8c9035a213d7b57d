"""Choosing the method for a distribution."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.enumeration import Enumeration
from hierarchy.markov.distributions.fourier_inversion import Effort
from hierarchy.markov.distributions.fourier_inversion import Inversion
from hierarchy.markov.distributions.method import Law
from hierarchy.markov.distributions.ray_inversion import Rays
from hierarchy.markov.distributions.sericola import Sericola
from hierarchy.markov.distributions.transforms.condensed import PLANNING

T = TypeVar("T")
METHODS = ("auto", "exact", "inversion")
_INSTANT = 2e8  # multiplications; up to here the exact method is used without comparing
_QUICK = 2e9  # up to here, the exact method is not worth a try of the Fourier series
_SLOW = 2e10  # nor are rays, whose chains have dear windows; past this, the series may settle
_SCANNING = 2  # the exact methods wait on memory, so each of their multiplications takes longer
_QUICK_SLOTS = 5e9  # the same as _INSTANT, in discrete time


class Laws:
    """Runs a question about the distribution on the method that suits it."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, method: str, tolerance: float | None
    ) -> None:
        self._method, self._instant = method, _INSTANT
        self._exact: Enumeration | Sericola | None = None
        self._rays: Rays | None = None
        if isinstance(chain, Chain) and reward.impulses is None:
            reached = chain.reachable(initial > 0)
            noise = None if reward.noise is None else reward.noise[reached]
            part, rate = (chain.within(reached), initial[reached]), reward.rate[reached]
            self._rays = Rays(*part, Reward(rate, None, noise), tolerance)
            if noise is None:
                self._exact = Sericola(*part, rate, tolerance or DEFAULT_TOLERANCE)
        elif isinstance(chain, SlotChain):
            self._exact, self._instant = Enumeration(chain, initial, reward.rate), _QUICK_SLOTS
        if method == "exact" and self._exact is None:
            raise ModelError(
                "There is no exact method for ageing, impulses, processing noise or a timetable. "
                "Leave method= out, or use 'inversion'."
            )
        self._inversion = Inversion(chain, initial, reward, tolerance)
        self.atoms = self._inversion.atoms
        self._given_up: set[float] = set()  # horizons at which the series proved dearer
        self.accuracy = Accuracy()
        self.errors = np.zeros(1)  # of the last answer: one for all its points, or one for each

    def _candidates(self, times: Array, points: float, weight: float) -> Iterator[Law]:
        """In the order in which to try them. Only the Fourier series' cost is a guess."""
        horizon = float(times.max())
        exact = self._exact if self._method != "inversion" else None
        if exact is not None and (self._method == "exact" or exact.cost(horizon) <= self._instant):
            yield exact
            if self._method == "exact":
                return
            exact = None
        costs: dict[Law, float] = {} if exact is None else {exact: _SCANNING * exact.cost(horizon)}
        if rays := self._rays_worth_planning(horizon):
            costs[rays] = points * rays.cost(horizon)
        sure = [law for law in costs if costs[law] <= _SCANNING * limits.current().work]
        sure.sort(key=costs.__getitem__)
        least = costs[sure[0]] if sure else 0.0
        is_slow = least > (_SLOW if sure and sure[0] is self._rays else _QUICK)
        if is_slow and horizon not in self._given_up and self._series_cost(times) < least / 3:
            self._inversion.effort = Effort(weight, least / 3, may_settle=least > _SLOW)
            yield self._inversion
            self._given_up.add(horizon)
        yield from sure
        self._inversion.effort = Effort(weight)
        yield self._inversion
        if self._rays and not rays and points * self._rays.cost(horizon) <= limits.current().work:
            yield self._rays

    def _rays_worth_planning(self, horizon: float) -> Rays | None:
        """None if another method is likely to be done before their cost is even known."""
        if self._rays is None or (planning := PLANNING * self._rays.planning) < _QUICK:
            return self._rays
        return self._rays if planning < self._cost_without_rays(np.array([horizon])) else None

    def _cost_without_rays(self, times: Array) -> float:
        exact = self._exact.cost(float(times.max())) if self._exact else np.inf
        return min(_SCANNING * exact, self._inversion.rough_cost(times))

    def rough_cost(self, times: Array, points: float) -> float:
        """Of so many values at each of the times, before any work is done for them."""
        cost, horizon = self._cost_without_rays(times), float(times.max())
        if cost > _INSTANT and (rays := self._rays_worth_planning(horizon)):
            return min(cost, points * len(times) * rays.cost(horizon))
        return cost

    def _series_cost(self, times: Array) -> float:
        try:
            return self._inversion.cost(times)
        except (TooLargeError, ConvergenceError):  # not even its window is to be had
            return np.inf

    def is_instant(self, horizon: float) -> bool:
        """Whether an exact method reaches that far in no time."""
        exact = self._exact if self._method != "inversion" else None
        return exact is not None and exact.cost(horizon) <= self._instant

    def rough_share(self, horizon: float) -> float:
        """The cost of an unchecked point along a ray over a checked one; 0 if there are none."""
        if self._rays is None or self._method == "exact":
            return 0.0
        if self.is_instant(horizon):
            return 0.0
        if not self._rays_worth_planning(horizon):
            return 0.0
        checked = self._rays.cost(horizon)
        return self._rays.cost(horizon, refine=False) / checked if checked < _SLOW else 0.0

    def ask(
        self, times: Array, points: float, question: Callable[[Law], T], weight: float = 0.0
    ) -> T:
        """`question(law)`, which takes so many checked `points` at about these `times`.

        If one method fails, the next is tried. For `weight`, see `Effort`.
        """
        for law in self._candidates(times, points, weight):
            try:
                answer = question(law)
            except (TooLargeError, ConvergenceError) as error:
                failure = error
                continue
            self.accuracy |= law.accuracy
            is_series = law is self._inversion
            self.errors = self._inversion.errors if is_series else np.array([law.accuracy.error])
            return answer
        raise failure

    def grid(
        self, times: Array, amounts: Array, *, strict: bool, head: Array | float = 0.0
    ) -> Array:
        """P(Y < amount) or P(Y <= amount), of shape (times, amounts), and monotone.

        `head` is a sure part of the total by each time, beside the reward's own.
        """
        limits.check("memory", 64 * len(times) * len(amounts), "The grid", "Ask for fewer points.")
        order = np.argsort(amounts)
        at, asked = np.repeat(times, len(amounts)), np.tile(amounts[order], len(times))
        asked = asked - np.repeat(np.broadcast_to(head, times.shape), len(amounts))
        values = self.ask(times, len(at), lambda law: law.cdf(at, asked, strict=strict))
        # The true values rise, so a running maximum removes ripples without adding error.
        rising = np.maximum.accumulate(values.reshape(len(times), -1), axis=1)
        return rising[:, np.argsort(order)]
