"""Completion times on a shift calendar, where the chain is frozen between shifts.

The completion time C of a lot is the time that it takes to produce that amount. The chain runs in
scheduled time, which counts only the time on shift. Calendar time is a linear function of that,
plus a bounded sawtooth. The moments of the linear part follow from those of the completion time in
scheduled time, however long its tail is. Only the sawtooth is integrated against the survival
function.

The sawtooth can be far higher than the standard deviation, and it then magnifies the error of that
function. Where it does, the calendar is laid out as a timetable for `completion_on_timetable`.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetable import NO_JUMP, Timetable
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions.completion_on_timetable import TimetableCompletionSolver
from hierarchy.markov.distributions.completion_solver import CompletionSolver
from hierarchy.markov.distributions.completion_survival import CompletionSurvival
from hierarchy.markov.distributions.completion_transform import CompletionEstimate
from hierarchy.markov.distributions.fourier_inversion import ACCEPTED_ERROR, TARGET_ERROR
from hierarchy.markov.measures.completion import CompletionResult
from hierarchy.markov.measures.moments import Moments, shift_moments

# A survival function that is expensive to evaluate is extended until it falls to this probability.
# What lies beyond matters only in proportion to the sawtooth's share of the time.
_TAIL_PROBABILITY = 1e-5
# A quantile for a probability this close to 0 or 1 is found by root finding, not by interpolation.
_EXTREME_LEVEL = 1e-4
_FIRST_HORIZON_STDS = 8  # The first horizon is this many standard deviations past the mean.
# Interpolating a survival function adds twice the error of its values, which triples that error.
_INTERPOLATION_ERROR_FACTOR = 3
# A timetable is quick for a chain of up to this many states. A larger chain gets one only for its
# skewness or for a stated tolerance.
_SMALL_CHAIN = 100
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(32)


class ScheduledTimeClock(Protocol):
    """The map between calendar time and the scheduled time in which the chain runs."""

    @property
    def periodic_from(self) -> float:
        """The calendar time from which the shifts repeat."""

    @property
    def period(self) -> float:
        """The calendar time after which the shifts repeat."""

    @property
    def period_total(self) -> float:
        """The scheduled time in one period."""

    def total(self, times: Array) -> Array:
        """Return the scheduled time up to each calendar time."""

    def time_of_total(self, totals: Array) -> Array:
        """Return the calendar time at which each scheduled time is reached."""

    def changes(self, horizon: float) -> Array:
        """Return the calendar times up to `horizon` at which the clock starts or stops."""


def _on_timetable(
    chain: Chain, initial: Array, reward: Reward, clock: ScheduledTimeClock
) -> tuple[TimetabledChain, Array, Reward]:
    """Return the same model on a timetable, with a frozen copy of each state for the time off."""
    # The lead-in includes one period, so that every cycle is entered from the same mode.
    cycle_start = clock.periodic_from + clock.period
    end = cycle_start + clock.period
    starts = np.unique([0, *clock.changes(end), cycle_start, end])
    is_on = np.diff(clock.total(starts)) > np.diff(starts) / 2
    modes = (is_on != is_on[0]).astype(int)  # A timetable begins in mode 0.
    table = Timetable(
        starts,
        modes,
        entry_jumps=np.where(np.diff(modes, prepend=0) != 0, modes, NO_JUMP),
        ages=np.empty((len(modes), 0)),
        n_lead_in=int(starts.searchsorted(cycle_start)),
    )
    size, edges = len(chain), chain.rates.tocoo()
    first_running = 0 if is_on[0] else size
    timetabled = TimetabledChain(
        mode=np.repeat([0, 1], size),
        source=first_running + edges.row,
        target=first_running + edges.col,
        rate=edges.data,
        label=np.zeros(edges.nnz, int),
        jumps=[sparse.eye_array(2 * size, k=k, format="csr") for k in (-size, size)],
        switches=[(1, 0), (0, 1)],  # Jump m leads into mode m.
        table=table,
        regular=table,
        shapes=np.empty(0),
        scales=np.empty(0),
        n_modes=2,
    )
    runs_in_mode = [is_on[0], not is_on[0]]
    noise = None if reward.noise is None else np.kron(runs_in_mode, reward.noise)
    rate = np.kron(runs_in_mode, reward.rate)
    return timetabled, np.kron([1, 0], initial), Reward(rate, None, noise)


class ShiftCompletionSolver:
    """The results of a `CompletionSolver`, converted from scheduled time to calendar time.

    It has the same interface. `solve` must be called first.
    """

    def __init__(
        self,
        scheduled: CompletionSolver,
        lots: Array,
        clock: ScheduledTimeClock,
        tolerance: float | None,
    ) -> None:
        self._scheduled, self._lots = scheduled, lots
        self._clock, self._tolerance = clock, tolerance
        self._slope = clock.period / clock.period_total  # calendar time per unit of scheduled time
        edges = np.append(0, clock.changes(clock.periodic_from + 2 * clock.period))
        self._sawtooth_height = float(np.ptp(edges - self._slope * clock.total(edges)))
        self._survivals: dict[float, CompletionSurvival] = {}

    @property
    def accuracy(self) -> Accuracy:
        """The method, and the largest error of the probabilities so far."""
        accuracy, is_interpolated = self._scheduled.accuracy, bool(self._survivals)
        error = _INTERPOLATION_ERROR_FACTOR * accuracy.error * is_interpolated
        return accuracy | Accuracy(error=error)

    def solve(self, order: int) -> CompletionResult:
        """Return the probability of finishing each lot, and the moments up to `order`."""
        self._scheduled_result = result = self._scheduled.solve(order)
        mean, central = (
            self._clock.time_of_total(result.moments.mean),
            result.moments.central.copy(),
        )
        accuracy, spread_error = result.moments.accuracy, 0.0
        errors = result.moments.errors * self._slope ** np.arange(order + 1)
        # Only a lot that is certain to be finished has moments. If its time does not vary, the
        # conversion of the mean above is already exact.
        for k in np.flatnonzero(result.certain & (result.moments.variance > 0)):
            lot = float(self._lots[k])
            estimate = self._calendar_moments(lot, result.moments.mean[k], central[k])
            error = estimate.spread_error + max(result.spread_error, result.moments.accuracy.error)
            if better := self._solve_on_timetable(lot, order, estimate, error):
                mean[k], central[k] = better.moments.mean[0], better.moments.central[0]
                errors[k] = better.moments.errors[0]
                accuracy, error = accuracy | better.moments.accuracy, better.spread_error
            else:
                mean[k], central[k] = estimate.mean_and_central_moments()
                errors[k] += estimate.central_errors
                accuracy |= Accuracy("", estimate.moment_error + result.moments.accuracy.error)
            spread_error = max(spread_error, error)
        moments = Moments(mean, central, accuracy, errors)
        return result._replace(moments=moments, spread_error=spread_error)

    def _solve_on_timetable(
        self, lot: float, order: int, estimate: CompletionEstimate, error: float
    ) -> CompletionResult | None:
        """Return the result on a timetable, or None if it is not needed or not more accurate.

        `error` is the `spread_error` of the `estimate` from the survival function.
        """
        chain, initial, reward = self._scheduled.model
        if not chain.has_constant_rates or reward.impulses is not None:
            return None
        # The time is known to vary, so a variance that cannot be told from 0 has no digit right.
        if not estimate.varies:
            error = np.inf
        if len(chain) <= _SMALL_CHAIN:
            allowed = TARGET_ERROR if order > 2 else ACCEPTED_ERROR
        else:
            allowed = ACCEPTED_ERROR if order > 2 else np.inf
        if error <= (self._tolerance or allowed):
            return None
        with suppress(ConvergenceError, TooLargeError):
            model = _on_timetable(chain, initial, reward, self._clock)
            solver = TimetableCompletionSolver(*model, np.array([lot]), self._tolerance)
            result = solver.solve(order)
            if result.moments.variance[0] > 0 and result.spread_error < error:
                return result
        return None

    def _extend_survival(self, lot: float, mean: float, std: float) -> CompletionSurvival:
        """Return the survival function in scheduled time, extended until little of it is left."""
        survival = self._survivals[lot] = self._scheduled.survival_function(lot)
        level = self._tolerance or _TAIL_PROBABILITY
        # The function is extended further if an exact method is cheap well past the first horizon.
        if self._scheduled.distribution.is_exact_method_cheap(mean + 4 * _FIRST_HORIZON_STDS * std):
            level = min(level, DEFAULT_TOLERANCE)
        survival.extend_until(mean + _FIRST_HORIZON_STDS * std, level)
        return survival

    def _calendar_moments(self, lot: float, mean: float, central: Array) -> CompletionEstimate:
        """Return the moments in calendar time, from the mean and central moments in scheduled time.

        E (C - c)^k is the integral of k (t - c)^(k-1) (P(C > t) - [t < c]) over t, where c is
        `centre` and the bracket is an indicator. Only the difference between that integral and the
        one for the linear part is taken numerically.
        """
        survival = self._extend_survival(lot, mean, np.sqrt(central[2]))
        clock, orders = self._clock, np.arange(len(central))
        centre = clock.time_of_total(np.array([mean]))[0]
        end = clock.time_of_total(np.array([survival.horizon]))[0]
        edges = np.unique(
            np.concatenate(
                [[0, end, centre], clock.changes(end), clock.time_of_total(survival.edges)]
            )
        )
        half = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + half * (1 + _GAUSS_NODES)).ravel()
        weights = (half * _GAUSS_WEIGHTS).ravel()
        scheduled = clock.total(times)
        weighted_survival = weights * (survival(scheduled) - (times < centre))
        # A panel lies wholly on or off shift, so its scheduled time is its whole length or 0.
        is_on_shift = np.repeat(np.diff(clock.total(edges)) > half[:, 0], len(_GAUSS_NODES))

        def power_derivatives(x: Array) -> Array:
            """Return k x^(k-1), with shape (times, orders)."""
            return orders * x[:, None] ** (orders - 1).clip(0)

        linear = (
            self._slope * is_on_shift[:, None] * power_derivatives(self._slope * (scheduled - mean))
        )
        difference = power_derivatives(times - centre) - linear
        linear_moments = central * self._slope**orders
        moments = linear_moments + weighted_survival @ difference

        error = _INTERPOLATION_ERROR_FACTOR * self._scheduled.accuracy.error
        errors = error * weights @ np.abs(difference)
        # `tail` is the part of the linear moments that lies beyond the horizon. The sawtooth shifts
        # those times by at most twice its height.
        remaining = abs(survival(np.array([survival.horizon]))[0]) + error
        linear_errors = error * weights @ np.abs(linear)
        tail = np.abs(linear_moments - weighted_survival @ linear) + linear_errors
        at_horizon = remaining * (self._slope * (survival.horizon - mean)) ** orders
        tail = np.append(0, tail[1:]) + at_horizon
        errors += shift_moments(tail, 2 * self._sawtooth_height) - tail
        return CompletionEstimate(never_finished=0.0, moments=moments, errors=errors, centre=centre)

    def cdf(self, times: Array) -> Array:
        """Return P(C <= t) with shape (lots, times)."""
        return self._scheduled.cdf(self._clock.total(times))

    def due_dates(self, solved: CompletionResult, levels: Array) -> Array:
        """Return the quantiles of C for the probabilities `levels`, with shape (lots, levels).

        They are read off the interpolated survival functions, if those reach far enough. `solved`
        is not used, since the search needs the result in scheduled time.
        """
        lots, highest = self._lots.tolist(), 1 - max(_EXTREME_LEVEL, self._tolerance or 0)
        is_in_range = _EXTREME_LEVEL <= levels.min() <= levels.max() <= highest
        if is_in_range and all(lot in self._survivals for lot in lots):
            dates = np.array([self._survivals[lot].quantile_times(levels) for lot in lots])
        else:
            dates = self._scheduled.due_dates(self._scheduled_result, levels)
        return self._clock.time_of_total(dates)
