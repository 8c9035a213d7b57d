"""The choice of a method for the distribution of accumulated reward, by its estimated cost.

The candidates are an exact method (`sericola` or `enumeration`), inversion along rays
(`ray_inversion`, here called rays) and `fourier_inversion`. A point is a pair of a time and an
amount. Its value is refined if its error is controlled, and rough if it only guides a search.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.enumeration import Enumeration
from hierarchy.markov.distributions.fourier_inversion import FourierInversion, InversionEffort
from hierarchy.markov.distributions.method import DistributionMethod
from hierarchy.markov.distributions.ray_inversion import RayInversion
from hierarchy.markov.distributions.sericola import Sericola
from hierarchy.markov.distributions.transforms.reduction import REDUCTION_PAYOFF

T = TypeVar("T")
METHODS = ("auto", "exact", "inversion")
_BYTES_PER_POINT = 64  # a rough allowance for the arrays that have an entry for each point


def _specialised_methods(
    chain: AnyChain, initial: Array, reward: Reward, tolerance: float | None
) -> tuple[Enumeration | Sericola | None, RayInversion | None]:
    """Return the exact method and the inversion along rays, or None where one does not apply."""
    if chain.is_discrete:
        return Enumeration(chain, initial, reward.rate), None
    if not chain.has_constant_rates or reward.impulses is not None:
        return None, None
    reachable = chain.reachable(initial > 0)
    chain, initial, rate = (
        chain.restricted_to(reachable),
        initial[reachable],
        reward.rate[reachable],
    )
    noise = None if reward.noise is None else reward.noise[reachable]
    rays = RayInversion(chain, initial, Reward(rate, None, noise), tolerance)
    if noise is not None:
        return None, rays
    return Sericola(chain, initial, rate, tolerance or DEFAULT_TOLERANCE), rays


class DistributionSolver:
    """The distribution of the reward Y(t). Each query goes to the cheapest method that succeeds.

    `method` is one of `METHODS`. `accuracy` covers all the queries so far. `errors` belongs to the
    last query, and has either one entry for each of its points or one for all.
    """

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, method: str, tolerance: float | None
    ) -> None:
        self._method = method
        self._exact, self._rays = _specialised_methods(chain, initial, reward, tolerance)
        if method == "exact" and self._exact is None:
            raise ModelError(
                "There is no exact method for ageing, impulses, processing noise or a timetable. "
                "Leave method= out, or use 'inversion'."
            )
        self._fourier = FourierInversion(chain, initial, reward, tolerance)
        self.atoms = self._fourier.atoms
        # These are the horizons at which Fourier inversion was tried first and failed.
        self._fourier_failed: set[float] = set()
        self.accuracy = Accuracy()
        self.errors = np.zeros(1)

    def evaluate(
        self,
        times: Array,
        points: float,
        query: Callable[[DistributionMethod], T],
        weight: float = 0.0,
    ) -> T:
        """Return `query(method)` for the first method that does not fail.

        The query is expected to need about `points` refined values at about these `times`. A
        positive `weight` marks points that serve an integral over time; see `InversionEffort`.
        """
        for method in self._candidates(times, points, weight):
            try:
                result = query(method)
            except (TooLargeError, ConvergenceError) as error:
                failure = error
                continue
            self.accuracy |= method.accuracy
            is_fourier = method is self._fourier
            self.errors = self._fourier.errors if is_fourier else np.array([method.accuracy.error])
            return result
        raise failure

    def cdf_grid(
        self, times: Array, amounts: Array, *, strict: bool, deterministic: Array | float = 0.0
    ) -> Array:
        """Return P(Y < amount) if `strict`, or else P(Y <= amount), with shape (times, amounts).

        `deterministic` is a deterministic reward, earned by each time, that is added to Y.
        """
        limits.check(
            "memory",
            _BYTES_PER_POINT * len(times) * len(amounts),
            "The grid",
            "Ask for fewer points.",
        )
        order = np.argsort(amounts)
        flat_times = np.repeat(times, len(amounts))
        offsets = np.repeat(np.broadcast_to(deterministic, times.shape), len(amounts))
        flat_amounts = np.tile(amounts[order], len(times)) - offsets
        values = self.evaluate(
            times,
            len(flat_times),
            lambda method: method.cdf(flat_times, flat_amounts, strict=strict),
        )
        # The true values increase, so a running maximum removes ripples without adding error.
        monotone = np.maximum.accumulate(values.reshape(len(times), -1), axis=1)
        return monotone[:, np.argsort(order)]

    def _candidates(
        self, times: Array, points: float, weight: float
    ) -> Iterator[DistributionMethod]:
        """Yield the methods in the order in which to try them.

        The costs of the exact method and of rays are predictable, but that of Fourier inversion is
        only a guess. So Fourier inversion goes first only if the cheapest other method is slow, and
        then with a budget of a third of that method's cost. `costs` explains the thresholds.
        """
        horizon = float(times.max())
        exact = self._exact if self._method != "inversion" else None
        if exact is not None and (self._method == "exact" or self.is_exact_method_cheap(horizon)):
            yield exact
            if self._method == "exact":
                return
            exact = None  # It has failed, or the generator would not have resumed.
        cost: dict[DistributionMethod, float] = {}
        if exact is not None:
            cost[exact] = costs.EXACT_SLOWDOWN * exact.cost(horizon)
        if rays := self._rays_worth_planning(horizon):
            cost[rays] = points * rays.cost(horizon)
        max_cost = costs.EXACT_SLOWDOWN * limits.current().work
        predictable = sorted(
            (each for each in cost if cost[each] <= max_cost), key=cost.__getitem__
        )
        least = cost[predictable[0]] if predictable else 0.0
        is_slow = least > (costs.SLOW if predictable and predictable[0] is rays else costs.QUICK)
        if (
            is_slow
            and horizon not in self._fourier_failed
            and self._fourier_cost(times) < least / 3
        ):
            self._fourier.effort = InversionEffort(
                weight, budget=least / 3, may_miss_target=least > costs.SLOW
            )
            yield self._fourier
            self._fourier_failed.add(horizon)  # The generator resumes only after a failure.
        yield from predictable
        self._fourier.effort = InversionEffort(weight)
        yield self._fourier
        # Rays that were not worth planning at first are the last resort.
        if self._rays and not rays and points * self._rays.cost(horizon) <= limits.current().work:
            yield self._rays

    def _rays_worth_planning(self, horizon: float) -> RayInversion | None:
        """Return the inversion along rays, or None if even estimating its cost would not pay.

        That estimate, called planning, needs a reduction of the chain, which can be expensive.
        """
        if (
            self._rays is None
            or (planning := REDUCTION_PAYOFF * self._rays.planning_cost) < costs.QUICK
        ):
            return self._rays
        return self._rays if planning < self._cost_without_rays(np.array([horizon])) else None

    def _cost_without_rays(self, times: Array) -> float:
        exact = self._exact.cost(float(times.max())) if self._exact else np.inf
        return min(costs.EXACT_SLOWDOWN * exact, self._fourier.rough_cost(times))

    def _fourier_cost(self, times: Array) -> float:
        try:
            return self._fourier.cost(times)
        except (TooLargeError, ConvergenceError):  # Even its support window is out of reach.
            return np.inf

    def rough_cost(self, times: Array, points: float) -> float:
        """Estimate the cost of `points` values at each of the times, without computing any."""
        cost, horizon = self._cost_without_rays(times), float(times.max())
        if cost > costs.INSTANT_SERICOLA and (rays := self._rays_worth_planning(horizon)):
            return min(cost, points * len(times) * rays.cost(horizon))
        return cost

    def is_exact_method_cheap(self, horizon: float) -> bool:
        """Return whether an exact method is allowed, and reaches `horizon` almost instantly."""
        exact = self._exact if self._method != "inversion" else None
        return exact is not None and exact.cost(horizon) <= exact.instant_cost

    def rough_cost_ratio(self, horizon: float) -> float:
        """Return the cost of a rough point along a ray over that of a refined one.

        The result is 0 if rays are not likely to be used.
        """
        if self._rays is None or self._method == "exact" or self.is_exact_method_cheap(horizon):
            return 0.0
        if not self._rays_worth_planning(horizon):
            return 0.0
        refined = self._rays.cost(horizon)
        return self._rays.cost(horizon, refine=False) / refined if refined < costs.SLOW else 0.0
