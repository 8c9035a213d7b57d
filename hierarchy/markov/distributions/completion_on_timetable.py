"""Completion times on a timetable: their moments, their distribution and due dates.

The completion time C of a lot is the time that it takes to produce that amount, and a due date is a
quantile of C. With Y(t) the output by time t, P(C > t) = P(Y(t) < lot). `timetabled_survival`
computes that by a Fourier series from its Laplace transform in the lot size. Its discrete part is
the share of the atoms of Y(t), which is exact, and its continuous part is the rest.

This module chooses the Bromwich contour (see `completion_transform`) and the horizon, and doubles
the number of terms of the series until a result converges.
Here a period is that of the Fourier series, in units of output, and not that of the calendar.
`chains.timetable` defines pieces and modes.
"""

from collections.abc import Callable
from functools import cached_property
from math import ceil

import numpy as np
from scipy import special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.completion_tail import CompletionTail
from hierarchy.markov.distributions.completion_transform import (
    CompletionEstimate,
    damping_and_period,
)
from hierarchy.markov.distributions.fourier_inversion import (
    ACCEPTED_ERROR,
    TARGET_ERROR,
    FourierInversion,
)
from hierarchy.markov.distributions.point_masses import ATOM_TOLERANCE
from hierarchy.markov.distributions.root_search import QuantileSearch
from hierarchy.markov.distributions.timetabled_survival import TimetabledSurvival
from hierarchy.markov.measures.completion import CompletionResult
from hierarchy.markov.measures.moments import Moments

_METHOD = "transform in the lot; piece by piece"
_WORK_SHARE = 0.03  # After this share of the limit on work, the terms are not doubled again.
_MIN_TERMS_PER_LOT = 40  # The number of terms is at least this * period / lot.
_MAX_TERMS = 2**17
_MAX_ROUNDS = 200
_MAX_DOUBLINGS = 60
# A period of twice the lot is shorter than that of `damping_and_period`. It needs fewer terms but
# amplifies rounding more, so it serves only for moments up to this order. Its damping * period
# makes the aliasing error exp(-22), or 3e-10, and multiplies rounding errors by exp(11).
_SHORT_PERIOD_DAMPING, _SHORT_PERIOD_MAX_ORDER = 22.0, 3
_TAIL_PROBABILITY = 1e-10  # the probability of a run that is still producing the lot at the horizon


class _TimetabledLot:
    """The completion time of one lot, whose series gains terms whenever a result needs them.

    `certain` says whether the lot is finished with probability 1, and `error` is the largest error
    of the results so far.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        initial: Array,
        reward: Reward,
        lot: float,
        order: int,
        tolerance: float | None,
    ) -> None:
        self._table, self._lot = chain.table, lot
        self._target, self._accepted = tolerance or TARGET_ERROR, tolerance or ACCEPTED_ERROR
        top_rates = np.array([reward.rate[states].max(initial=0) for states in chain.mode_states])
        self._mode_produces = (top_rates > 0).astype(float)
        self._earliest = self._time_to_reach(top_rates, lot)  # the least possible completion time
        damping, period = damping_and_period(lot, order, reward)
        if (
            self._target >= TARGET_ERROR
            and reward.noise is None
            and order <= _SHORT_PERIOD_MAX_ORDER
        ):
            damping, period = _SHORT_PERIOD_DAMPING / (2 * lot), 2 * lot

        tail = CompletionTail(chain, initial, reward)
        # The divisor is a margin, which keeps the omitted tail well below the target error.
        tail_probability = min(_TAIL_PROBABILITY, self._target / 1000)
        bound = tail.chernoff_bound(lot, self._earliest, damping, tail_probability, order)
        self._horizon = float(bound.times[-1])
        self.certain = tail.is_certain(lot, self._horizon, bound.productive)
        order = order if self.certain else 0  # Otherwise the moments are infinite.
        # The inversion multiplies an error in the transform by exp(damping * lot), and a moment
        # multiplies it by a power of the time. The factor 300 and the floor are rough choices.
        negligible = 300 * tail_probability * np.exp(-damping * lot)
        negligible = max(negligible * (self._earliest / self._horizon) ** order, 1e-30)
        horizon_pieces, _ = self._table.locate(bound.times[-1:])
        end_piece = int(horizon_pieces[0]) + 1
        self._survival = TimetabledSurvival(
            chain, initial, reward, lot, order, (damping, period), negligible, end_piece
        )

        # If the output is concentrated near a lattice, its characteristic function decays and then
        # peaks again, and a series that stops before that peak only seems to have converged. So
        # the series reaches twice the peak's frequency. Term k has the frequency 2 pi k / period.
        # The peak is sought at the least possible completion time, since the output is smoother
        # later.
        inversion = FourierInversion(chain, initial, reward, tolerance)
        peak = inversion.first_peak_frequency(self._earliest)
        self._min_terms = ceil(
            min(period * max(_MIN_TERMS_PER_LOT / lot, peak / np.pi), _MAX_TERMS)
        )
        self.error = self._last_error = 100 * tail_probability  # the omitted tail, with a margin

    def _time_to_reach(self, rate_by_mode: Array, amount: float) -> float:
        """Return the first time at which the integral of `rate_by_mode` reaches `amount`."""
        horizon, nearly = amount / rate_by_mode.max(), amount * (1 - ATOM_TOLERANCE)
        for _ in range(_MAX_DOUBLINGS):
            if self._table.integral(rate_by_mode, np.array([horizon]))[0] >= nearly:
                edges, index = self._table.pieces_until(horizon)
                rates = rate_by_mode[self._table.modes[index]]
                totals = np.cumsum(rates * np.diff(edges))
                k = min(int(totals.searchsorted(nearly)), len(totals) - 1)
                # Go back from the end of piece k by the time that its surplus took, if any.
                return float(edges[k + 1] - max(totals[k] - amount, 0) / (rates[k] or np.inf))
            horizon *= 2
        raise ConvergenceError(f"The calendar leaves no time to make a lot of {self._lot:g}.")

    def _converge(
        self, attempt: Callable[[int], tuple[Array, float]], subject: str, budget: float
    ) -> Array:
        """Double the terms until `attempt(n_terms)`, which gives values and an error, converges.

        The aim is the error `_target`. Once the work exceeds `budget`, and the terms that are
        already computed are all in use, the larger error `_accepted` is enough.
        """
        n_terms, survival = self._min_terms, self._survival
        while True:
            values, error = attempt(n_terms)
            is_last = n_terms >= _MAX_TERMS or survival.work > _WORK_SHARE * limits.current().work
            is_expensive = is_last or (survival.work > budget and n_terms >= survival.n_terms)
            if error <= self._target or (is_expensive and error <= self._accepted):
                self.error, self._last_error = max(self.error, error), error
                return values
            if is_last:
                raise ConvergenceError(
                    f"The {subject} of a lot of {self._lot:g} reached an error of {error:.1e} "
                    f"only. Pass a tolerance above that, {OR_SIMULATE}"
                )
            n_terms *= 2

    def cdf(self, times: Array) -> Array:
        """Return the probability that the lot is finished by each time."""
        times = np.minimum(times, self._horizon)

        def attempt(n_terms: int) -> tuple[Array, float]:
            values, errors = self._survival.continuous_part(times, n_terms)
            return values, float(errors.max())

        # Probabilities get three times the budget of the moments, which is a rough choice.
        continuous = self._converge(
            attempt, "completion probability", 3 * costs.TIMETABLE_REFINEMENT
        )
        return (1 - continuous - self._survival.discrete_part(times)).clip(0, 1) * (times > 0)

    @cached_property
    def probability(self) -> float:
        """The probability that the lot is ever finished."""
        return 1.0 if self.certain else float(self.cdf(np.array([self._horizon]))[0])

    @cached_property
    def moments(self) -> tuple[float, Array]:
        """The mean, and the central moments from order 0 on."""
        # Moments about 0 give a rough mean. Moments about that mean then avoid cancellation.
        raw_moments, _ = self._survival.moments(self._min_terms, 0.0)
        rough_mean = float(raw_moments[1])

        def attempt(n_terms: int) -> tuple[Array, float]:
            values, errors = self._survival.moments(n_terms, rough_mean)
            estimate = CompletionEstimate(
                never_finished=0.0, moments=values, errors=errors, centre=rough_mean
            )
            mean, central = estimate.mean_and_central_moments()
            # A variance within its own error of 0 is taken to be that of a deterministic time.
            # The bound is the error of values[2] - values[1]², to first order.
            central[2:] *= central[2] > errors[2] + 2 * abs(values[1]) * errors[1]
            return np.append(mean, central), estimate.moment_error

        values = self._converge(attempt, "completion time", costs.TIMETABLE_REFINEMENT)
        return float(values[0]), values[1:]

    def _production_time(self, times: Array) -> Array:
        """Return the time spent in modes that can produce, up to each calendar time."""
        return self._table.integral(self._mode_produces, times)

    def _calendar_time(self, production_time: float) -> float:
        """Return the first calendar time at which `_production_time` reaches this value."""
        return self._time_to_reach(self._mode_produces, production_time)

    def _start_searches(self, levels: Array) -> list[QuantileSearch]:
        """Return a search in production time for each probability, from a normal first guess."""
        first, last = self._production_time(np.array([self._earliest, self._horizon]))
        mean, std = 1.1 * self._earliest, 0.1 * self._earliest  # a guess, for want of moments
        if self.certain:
            mean, std = self.moments[0], np.sqrt(self.moments[1][2])
        # The spread in production time is guessed from the coefficient of variation. Its floor lets
        # the search move even if the time is deterministic.
        middle, scale = self._production_time(np.array([mean]))[0], max(std / mean, 1e-3) * first
        searches = [
            QuantileSearch(
                level, low=0.0, high=last, guess=middle + special.ndtri(level) * scale, scale=scale
            )
            for level in levels.tolist()
        ]
        for time, mass in self._survival.jumps():
            if mass > self._target:
                x, after = self._production_time(np.array([time]))[0], self.cdf(np.array([time]))[0]
                for search in searches:
                    search.record_jump(x, after - mass, after)
        return searches

    def due_dates(self, levels: Array) -> Array:
        """Return the quantiles of the completion time, for levels between 0 and `probability`.

        The search runs in production time, so that no due date falls while production is stopped.
        """
        searches = self._start_searches(levels)
        for _ in range(_MAX_ROUNDS):
            if not (pending := [search for search in searches if search.root is None]):
                self.error += max(search.residual for search in searches)
                return np.array([self._calendar_time(search.root or 0.0) for search in searches])
            points = np.concatenate([search.propose(several=False) for search in pending])
            values = self.cdf(np.array([self._calendar_time(x) for x in points]))
            # A search aims at a tenth of the target, but cannot be more precise than the values.
            tolerance = max(self._last_error, self._target / 10)
            for search, point, value in zip(pending, points, values, strict=True):
                search.record(point[None], value[None], tolerance)
        raise ConvergenceError(
            f"The search for the due date of a lot of {self._lot:g} does not converge."
        )


class TimetableCompletionSolver:
    """The completion times of some lots on a timetable, for a reward without impulses.

    It has the interface of `CompletionSolver`. `solve` must be called first.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        initial: Array,
        reward: Reward,
        lots: Array,
        tolerance: float | None,
    ) -> None:
        self._model, self._lots, self._tolerance = (chain, initial, reward), lots, tolerance
        productive = CompletionTail(chain, initial, reward).productive_states(time=0.0)
        self._can_produce = productive[initial > 0].any()
        self._by_lot: dict[float, _TimetabledLot] = {}

    @property
    def accuracy(self) -> Accuracy:
        """The method, and the largest error of the results so far."""
        return Accuracy(_METHOD, max((lot.error for lot in self._by_lot.values()), default=0.0))

    def solve(self, order: int) -> CompletionResult:
        """Return the probability of finishing each lot, and the moments up to `order`."""
        probability, certain = (self._lots == 0).astype(float), self._lots == 0
        mean, central, _ = Moments.zeros(len(self._lots), order)
        for k, lot in enumerate(self._lots.tolist()):
            if lot and self._can_produce:
                if lot not in self._by_lot:
                    self._by_lot[lot] = _TimetabledLot(*self._model, lot, order, self._tolerance)
                solution = self._by_lot[lot]
                probability[k], certain[k] = solution.probability, solution.certain
                if solution.certain:
                    mean[k], central[k] = solution.moments
        return CompletionResult(probability, certain, Moments(mean, central, self.accuracy))

    def cdf(self, times: Array) -> Array:
        """Return P(C <= t) with shape (lots, times). It is monotone in time."""
        order, rows = np.argsort(times), []
        for lot in self._lots.tolist():
            if lot in self._by_lot:
                rows.append(self._by_lot[lot].cdf(times[order]))
            else:  # The lot is empty, or nothing can be produced.
                rows.append(np.full(len(times), float(lot == 0)))
        return np.maximum.accumulate(rows, axis=1)[:, np.argsort(order)]

    def due_dates(self, solved: CompletionResult, levels: Array) -> Array:
        """Return the quantiles of C as (lots, levels). An unreachable level gives infinity."""
        dates = np.where(np.outer(self._lots, levels) > 0, np.inf, 0.0)
        for k, lot in enumerate(self._lots.tolist()):
            is_deterministic = solved.certain[k] and not solved.moments.variance[k]
            reachable = (levels > 0) & ((levels < solved.probability[k]) | is_deterministic)
            if lot in self._by_lot and reachable.any():
                # The search works on normal scores, and that of the probability 1 is infinite.
                below_one = np.minimum(levels[reachable], 1 - 1e-9)
                dates[k, reachable] = self._by_lot[lot].due_dates(below_one)
        return dates
