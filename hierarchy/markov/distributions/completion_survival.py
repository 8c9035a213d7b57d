"""The survival function of a completion time, from the distribution of accumulated reward.

The accumulated reward Y(t) must never decrease. The completion time C of a lot x then exceeds t
exactly when Y(t) is below x. That probability is tabulated slot by slot in discrete time, and
interpolated by Chebyshev series in continuous time. Its integrals give the moments of C.
"""

from math import ceil

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.distributions.completion_tail import TailBound
from hierarchy.markov.distributions.completion_transform import CompletionEstimate
from hierarchy.markov.distributions.distribution_solver import DistributionSolver
from hierarchy.markov.distributions.piecewise_chebyshev import PiecewiseChebyshev
from hierarchy.markov.distributions.root_search import bisect_first_true

_MAX_BREAKPOINTS = 40
_MAX_EXTENSIONS = 60
_MAX_WEIGHT = 20  # the largest `fourier_inversion.InversionEffort.weight` that a late time gets
_BYTES_PER_SLOT = 1000  # a rough allowance for computing and keeping the value of one slot
_PANELS_PER_EXTENSION = 8  # the equal panels from which the Chebyshev fit of an extension starts
_HORIZON_GROWTH = 1.5  # the least factor by which an extension moves the horizon
_LEVEL_ROUNDING = 1e-13  # the shortfall with which a probability still reaches a level


class CompletionSurvival:
    """The survival function P(C > t) of one lot, from 0 to a `horizon` that `extend_until` moves.

    The constructor's `levels` are the distinct reward rates, in increasing order. In the methods, a
    level is instead a probability.
    """

    def __init__(
        self, solver: DistributionSolver, lot: float, levels: Array, *, is_discrete: bool
    ) -> None:
        self._solver, self._lot, self._is_discrete = solver, lot, is_discrete
        # The function may not be smooth where a run that keeps one reward rate finishes the lot.
        self._breakpoints = lot / levels[levels > 0][-_MAX_BREAKPOINTS:]
        self.horizon, self._at_horizon = 0.0, 1.0
        self._extension_error = 0.0  # the largest error of a value in the latest extension
        self._evaluations: list[tuple[Array, Array]] = []  # the times computed, and their errors
        self._by_slot = np.empty(0)
        self._fits: list[PiecewiseChebyshev] = []  # one for each extension in continuous time

    def _compute(self, times: Array) -> Array:
        """Return P(Y(t) < lot) from the distribution solver, and record the errors."""
        lots, weight = np.full(len(times), self._lot), 1.0
        # The weight multiplies the solver's effort. It grows with the square of the time, as an
        # error's effect on the variance does.
        if self._fits:
            weight = min((times.max() / self._fits[0].high[-1]) ** 2, _MAX_WEIGHT)
        values = self._solver.evaluate(
            times, len(times), lambda method: method.cdf(times, lots, strict=True), weight
        )
        self._evaluations.append((times, np.broadcast_to(self._solver.errors, times.shape)))
        self._extension_error = max(self._extension_error, self._solver.errors.max())
        return values

    def _extend_to(self, horizon: float) -> None:
        self._extension_error = 0.0
        if self._is_discrete:
            horizon = ceil(horizon)
            limits.check(
                "memory", _BYTES_PER_SLOT * horizon, "The completion time", "Ask for a smaller lot."
            )
            slots = np.arange(len(self._by_slot), horizon + 1.0)
            self._by_slot = np.minimum.accumulate(np.append(self._by_slot, self._compute(slots)))
            self._at_horizon = float(self._by_slot[-1])
        else:
            is_inside = (self._breakpoints > self.horizon) & (self._breakpoints < horizon)
            even = np.linspace(self.horizon, horizon, _PANELS_PER_EXTENSION + 1)
            edges = np.unique([*even, *self._breakpoints[is_inside]])
            # Edges that differ only by rounding are merged.
            edges = edges[np.append(np.diff(edges) > 1e-11 * horizon, True)]
            # The fit's tolerance is twice the values' error, so that it does not chase that error.
            self._fits.append(
                PiecewiseChebyshev(self._compute, edges, lambda: 2 * self._extension_error)
            )
            self._at_horizon = float(self._fits[-1](np.array([horizon]))[0])
        self.horizon = horizon

    def extend_until(self, guess: float, level: float) -> None:
        """Move the horizon out until the probability there is below `level` or below its error.

        `guess` is the first horizon to try.
        """
        for _ in range(_MAX_EXTENSIONS):
            if self.horizon and self._at_horizon <= max(level, self._extension_error):
                return
            least_step = 1 if self._is_discrete else 0
            self._extend_to(max(guess, _HORIZON_GROWTH * self.horizon, self.horizon + least_step))
        raise ConvergenceError(
            f"A lot of {self._lot:g} is still unfinished at time {self.horizon:g} with probability "
            f"{self._at_horizon:.2g}. Ask for distribution() at the times that matter instead."
        )

    def __call__(self, times: Array) -> Array:
        """Return P(C > t) at times within the horizon."""
        if self._is_discrete:
            return self._by_slot[times.astype(int)]
        result = np.ones(len(times))
        for fit in self._fits:
            inside = times >= fit.low[0]
            result[inside] = fit(np.minimum(times[inside], fit.high[-1]))
        return result.clip(0, 1)

    def quantile_slots(self, levels: Array) -> Array:
        """Return the quantiles of C at these probabilities, in slots and up to the horizon."""
        first = np.searchsorted(-self._by_slot, levels - 1 - _LEVEL_ROUNDING)
        return np.minimum(first, self.horizon)

    def quantile_times(self, levels: Array) -> Array:
        """Return the continuous-time quantiles of C at these probabilities, up to the horizon."""
        bracket = np.zeros(len(levels)), np.full(len(levels), self.horizon)
        return bisect_first_true(lambda times: self(times) <= 1 - levels, *bracket)

    @property
    def edges(self) -> Array:
        """The left edges of the panels, on each of which the function is a polynomial."""
        return np.concatenate([fit.low for fit in self._fits])

    def moments(self, order: int, tail: TailBound) -> CompletionEstimate:
        """Return the moments of C. The `tail` beyond the horizon counts as an error.

        In continuous time, E (C - c)^k is the integral of k (t - c)^(k-1) (P(C > t) - [t < c]),
        where c is the centre and the bracket is an indicator.
        """
        orders = np.arange(order + 1)
        if self._is_discrete:
            masses, slots = -np.diff([1, *self._by_slot[:-1], 0]), np.arange(len(self._by_slot))
            centre = float(masses @ slots)
            moments = masses @ (slots[:, None] - centre) ** orders
        else:
            rules = zip(*(fit.quadrature() for fit in self._fits), strict=True)
            times, weights = map(np.concatenate, rules)
            survival, edges = self(times), self.edges
            # About the edge nearest the mean, the integrand is small on both sides, so nothing
            # cancels.
            centre = float(edges[np.abs(edges - weights @ survival).argmin()])
            powers = orders[1:] * (times[:, None] - centre) ** orders[:-1]
            moments = np.append(1, (weights * (survival - (times < centre))) @ powers)
        errors = self._moment_errors(centre, orders, tail)
        return CompletionEstimate(never_finished=0.0, moments=moments, errors=errors, centre=centre)

    def _moment_errors(self, centre: float, orders: Array, tail: TailBound) -> Array:
        """Integrate the survival function's error against k |t - centre|^(k-1), by order k."""
        times, errors = map(np.concatenate, zip(*self._evaluations, strict=True))
        by_time = np.argsort(times)
        beyond = tail.times > self.horizon
        bounds = np.append(1, tail.bounds)[:-1][beyond]  # Each bound holds until the next time.
        times = np.concatenate([[0], times[by_time], tail.times[beyond]])
        # In continuous time, the fit's tolerance adds twice the error of the values.
        within = (1 if self._is_discrete else 3) * errors[by_time]
        errors = np.append(
            within, np.minimum(bounds, abs(self._at_horizon) + self._extension_error)
        )
        powers = np.sign(times - centre)[:, None] * np.abs(times - centre)[:, None] ** orders
        return np.append(0, errors @ np.diff(powers[:, 1:], axis=0))
