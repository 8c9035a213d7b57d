"""Completion times on a timetable: their moments, their distribution and due dates.

The completion time C of a lot is the time that it takes to produce that amount, and a due date is a
quantile of C. With Y(t) the output by time t, P(C > t) = P(Y(t) < lot). `timetabled_survival`
computes that by a Fourier series from its Laplace transform in the lot size. The discrete part of
the probability comes exactly from the atoms of Y(t), and the continuous part is the rest.

This module chooses the Bromwich contour (see `completion_transform`) and the horizon, and doubles
the number of terms of the series until a result converges. That series gives the probabilities, and
often the mean and the variance. Other moments get their own series from `completion_series_plan`.
Here a period is that of the Fourier series, in units of output, and not that of the calendar.
`chains.timetable` defines pieces and modes.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import ceil

import numpy as np
from scipy import special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError, TooLargeError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.completion_series_plan import (
    SeriesPlan,
    SeriesPlanner,
    greatest_by_mode,
)
from hierarchy.markov.distributions.completion_tail import CompletionTail
from hierarchy.markov.distributions.completion_transform import (
    MAX_MOMENT_ERROR,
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
from hierarchy.markov.distributions.timetabled_atoms import TimetabledAtoms
from hierarchy.markov.distributions.timetabled_survival import ATOM_ERROR, TimetabledSurvival
from hierarchy.markov.measures.completion import CompletionResult
from hierarchy.markov.measures.moments import Moments

_METHOD = "transform in the lot; piece by piece"
_WORK_SHARE = 0.03  # After this share of the limit on work, the terms are not doubled again.
_MIN_TERMS_PER_LOT = 40  # The number of terms is at least this * period / lot.
_MAX_TERMS = 2**17
_MAX_ROUNDS = 200
_MAX_DOUBLINGS = 60
# A period of twice the lot is shorter than that of `damping_and_period`. It needs fewer terms but
# amplifies rounding more. Its damping * period makes the aliasing error exp(-22), or 3e-10, and
# multiplies rounding errors by exp(11).
_SHORT_PERIOD_DAMPING = 22.0
# A second series can double the time. So unless a tolerance is stated, the variance does without
# one if the series of the probabilities can give it to within this relative error.
_SHARED_SERIES_ERROR = 1e-5
# An error's floor is the part that more terms cannot remove. Within this factor it is reached.
_FLOOR_FACTOR = 2
_LEAST_CV = 1e-6  # A series is planned for at least this standard deviation over the mean.
_TAIL_PROBABILITY = 1e-10  # the probability of a run that is still producing the lot at the horizon


class _TimetabledLot:
    """The completion time of one lot, whose series gains terms whenever a result needs them.

    `certain` says whether the lot is finished with probability 1, and `error` is the largest error
    of the results so far. `spread_error` is that of `CompletionResult`.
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
        self._model, self._table, self._lot = (chain, initial, reward), chain.table, lot
        self._order, self._tolerance = order, tolerance
        self._target, self._accepted = tolerance or TARGET_ERROR, tolerance or ACCEPTED_ERROR
        top_rates = greatest_by_mode(chain, reward.rate)
        self._mode_produces = (top_rates > 0).astype(float)
        self._earliest = self._time_to_reach(top_rates, lot)  # the least possible completion time
        damping, period = damping_and_period(lot, order, reward)
        if self._target >= TARGET_ERROR and reward.noise is None:
            damping, period = _SHORT_PERIOD_DAMPING / (2 * lot), 2 * lot

        tail = CompletionTail(chain, initial, reward)
        # The divisor is a margin, which keeps the omitted tail well below the target error.
        tail_probability = min(_TAIL_PROBABILITY, self._target / 1000)
        bound = tail.chernoff_bound(lot, self._earliest, damping, tail_probability, order)
        self._horizon = float(bound.times[-1])
        self.certain = tail.is_certain(lot, self._horizon, bound.productive)
        order = order if self.certain else 0  # Otherwise the moments are infinite.
        # A moment multiplies an error in the transform by a power of the time. The factor 30 and
        # the lower limit are rough choices.
        negligible = max(30 * tail_probability * (self._earliest / self._horizon) ** order, 1e-25)
        plan = SeriesPlan(
            damping,
            period,
            negligible,
            start=0.0,
            end=self._horizon,
            n_terms=_MIN_TERMS_PER_LOT * period / lot,
            aliasing=np.exp(-damping * period),
            # The runs that are unfinished at the horizon are taken to end by twice that time.
            omitted=bound.bounds[-1] * (2 * self._horizon) ** np.arange(order + 1),
        )
        self._atoms = TimetabledAtoms(*self._model, ATOM_ERROR, lot)
        self._survival = TimetabledSurvival(*self._model, self._atoms, lot, order, plan)

        # If the output is concentrated near a lattice, its characteristic function decays and then
        # peaks again, and a series that stops before that peak only seems to have converged. So
        # the series reaches twice the peak's frequency. Term k has the frequency 2 pi k / period.
        # The peak is sought at the least possible completion time, since the output is smoother
        # later.
        inversion = FourierInversion(chain, initial, reward, tolerance)
        self._peak = inversion.first_peak_frequency(self._earliest)
        self.error = self._last_error = 100 * tail_probability  # the omitted tail, with a margin
        self.spread_error = 0.0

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

    def _term_counts(self, survival: TimetabledSurvival) -> Iterator[int]:
        """Yield a number of terms that doubles, until the limit on terms or on work is reached."""
        plan = survival.plan
        n_terms = ceil(min(max(plan.n_terms, plan.period * self._peak / np.pi), _MAX_TERMS))
        while True:
            yield n_terms
            if n_terms >= _MAX_TERMS or survival.work > _WORK_SHARE * limits.current().work:
                return
            n_terms *= 2

    def _refusal(self, subject: str, error: float) -> ConvergenceError:
        return ConvergenceError(
            f"The {subject} of a lot of {self._lot:g} reached an error of {error:.1e} only. "
            f"Pass a tolerance above that, {OR_SIMULATE}"
        )

    def cdf(self, times: Array) -> Array:
        """Return the probability that the lot is finished by each time."""
        times, survival = np.minimum(times, self._horizon), self._survival
        for n_terms in self._term_counts(survival):
            continuous, errors = survival.continuous_part(times, n_terms)
            error = float(errors.max())
            # Probabilities get three times the budget of the moments, which is a rough choice.
            # Past it, a larger error is enough once all the terms that were computed are in use.
            is_expensive = survival.work > 3 * costs.TIMETABLE_REFINEMENT
            is_expensive &= n_terms >= survival.n_terms
            if error <= (self._accepted if is_expensive else self._target):
                break
        if not error <= self._accepted:
            raise self._refusal("completion probability", error)
        self.error, self._last_error = max(self.error, error), error
        return (1 - continuous - self._survival.discrete_part(times)).clip(0, 1) * (times > 0)

    @cached_property
    def probability(self) -> float:
        """The probability that the lot is ever finished."""
        return 1.0 if self.certain else float(self.cdf(np.array([self._horizon]))[0])

    def _converge_moments(self, survival: TimetabledSurvival, centre: float) -> CompletionEstimate:
        """Double the terms until the moments converge, or until more terms would not help."""
        for n_terms in self._term_counts(survival):
            estimate, floor = survival.moments(n_terms, centre)
            is_expensive = survival.work > costs.TIMETABLE_REFINEMENT
            is_accepted = estimate.moment_error <= self._accepted
            is_at_floor = (estimate.errors <= _FLOOR_FACTOR * floor)[1:].all()
            if (
                estimate.spread_error <= self._target
                or (is_accepted and (is_expensive or is_at_floor))
                or (is_expensive and is_at_floor)
            ):
                break
        return estimate

    def _own_series(self, rough: CompletionEstimate) -> TimetabledSurvival:
        """Return a series that is planned for the moments, given a rough mean and variance."""
        mean, central = rough.mean_and_central_moments()
        std = max(max(central[2] - rough.central_errors[2], 0) ** 0.5, _LEAST_CV * mean)
        planner = SeriesPlanner(*self._model, self._lot, mean, std, self._order, self._target)
        plan = planner.plan(self._accepted)
        return TimetabledSurvival(*self._model, self._atoms, self._lot, self._order, plan)

    def _estimate_moments(self) -> list[CompletionEstimate]:
        """Return the moments from the series of the probabilities, from their own, or from both."""
        # Moments about 0 give a rough mean. Moments about that mean then avoid cancellation.
        n_terms = next(self._term_counts(self._survival))
        centre = float(self._survival.moments(n_terms, 0.0)[0].moments[1])
        rough, floor = self._survival.moments(n_terms, centre)
        # The series of the probabilities is enough if the floor of its errors is `allowed`.
        is_variance_only = self._order == 2 and self._tolerance is None
        allowed = _SHARED_SERIES_ERROR if is_variance_only else self._target
        if self._survival.work > costs.TIMETABLE_REFINEMENT:
            allowed = self._accepted
        floor_estimate = rough._replace(errors=floor)
        if floor_estimate.varies and floor_estimate.spread_error <= allowed:
            return [self._converge_moments(self._survival, centre)]
        estimates = []
        with suppress(ConvergenceError, TooLargeError):  # The shared series is the last resort.
            estimates.append(self._converge_moments(self._own_series(rough), centre))
        if not (estimates and estimates[0].moment_error <= self._accepted):
            estimates.append(self._converge_moments(self._survival, centre))
        return estimates

    @cached_property
    def moments(self) -> tuple[float, Array, Array]:
        """The mean, the central moments from order 0 on, and their errors as in `Moments`."""
        estimates = sorted(self._estimate_moments(), key=lambda each: each.moment_error)
        estimate = estimates[0]
        if not estimate.moment_error <= (self._tolerance or MAX_MOMENT_ERROR):
            raise self._refusal("completion time", estimate.moment_error)
        # An estimate that cannot tell the variance from 0 states no error for the skewness.
        if self._tolerance is None:
            estimate = next((each for each in estimates if each.varies), estimate)
        self.error = max(self.error, estimate.moment_error)
        self.spread_error = estimate.spread_error
        mean, central = estimate.mean_and_central_moments()
        errors = estimate.central_errors
        if not estimate.varies:  # The time is taken to be deterministic.
            errors[2:] += np.abs(central[2:])
            central[2:] = 0
        return mean, central, errors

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
        # The spread in production time is guessed from the coefficient of variation. The lower
        # limit lets the search move even if the time is deterministic.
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
        mean, central, _, errors = Moments.zeros(len(self._lots), order)
        for k, lot in enumerate(self._lots.tolist()):
            if lot and self._can_produce:
                if lot not in self._by_lot:
                    self._by_lot[lot] = _TimetabledLot(*self._model, lot, order, self._tolerance)
                solution = self._by_lot[lot]
                probability[k], certain[k] = solution.probability, solution.certain
                if solution.certain:
                    mean[k], central[k], errors[k] = solution.moments
        moments = Moments(mean, central, self.accuracy, errors)
        spread_error = max((lot.spread_error for lot in self._by_lot.values()), default=0.0)
        return CompletionResult(probability, certain, moments, spread_error=spread_error)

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
