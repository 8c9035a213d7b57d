"""The completion times of lots on a timetable."""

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
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.distributions.root_search import Crossing
from hierarchy.markov.distributions.completion_tail import Fate
from hierarchy.markov.distributions.fourier_inversion import ACCEPTED
from hierarchy.markov.distributions.fourier_inversion import AIM
from hierarchy.markov.distributions.fourier_inversion import Inversion
from hierarchy.markov.distributions.method import SAME
from hierarchy.markov.distributions.completion_transform import Finish
from hierarchy.markov.distributions.completion_transform import damping_for
from hierarchy.markov.distributions.timetabled_survival import FEWEST_TERMS
from hierarchy.markov.distributions.timetabled_survival import Curve
from hierarchy.markov.measures.completion import Completion
from hierarchy.markov.measures.moments import Moments

_METHOD = "transform in the lot; piece by piece"
_SHARE = 0.03  # of the limit on work, after which the terms are not doubled again
_CHEAP = 1e9  # multiplications worth spending to get from ACCEPTED to AIM
_MOST_TERMS = 2**17
_MOST_ROUNDS = 200
_DEPTH, _LOW_ORDER = 22.0, 3  # a period of two lots halves the terms, but amplifies more rounding
_TAIL = 1e-10  # the chance of a run that is still going at the horizon


class _Lot:
    """One lot's curve, which gains terms whenever an answer needs them."""

    def __init__(
        self,
        chain: Timetabled,
        initial: Array,
        reward: Reward,
        lot: float,
        order: int,
        tolerance: float | None,
    ) -> None:
        self._table, self._lot = chain.table, lot
        self._aim, self._accepted = tolerance or AIM, tolerance or ACCEPTED
        self._tail = min(_TAIL, self._aim / 1000)
        fastest = np.array([reward.rate[own].max(initial=0) for own in chain.members])
        self._producing, fate = (fastest > 0).astype(float), Fate(chain, initial, reward)
        self._soonest = self._time_of(fastest, lot)
        damping, period = damping_for(lot, order, reward)
        if self._aim >= AIM and reward.noise is None and order <= _LOW_ORDER:
            damping, period = _DEPTH / (2 * lot), 2 * lot
        tail = fate.tail(lot, self._soonest, damping, self._tail, order)
        self._horizon = float(tail.times[-1])
        self.certain = fate.is_certain(lot, self._horizon, tail.alive)
        order *= self.certain
        negligible = (
            300 * self._tail * np.exp(-damping * lot) * (self._soonest / self._horizon) ** order
        )
        last = int(self._table.locate(tail.times[-1:])[0][0]) + 1
        self._curve = Curve(
            chain, initial, reward, lot, order, (damping, period), max(negligible, 1e-30), last
        )
        revived = Inversion(chain, initial, reward, tolerance).revival(self._soonest)
        terms = period * max(FEWEST_TERMS / lot, revived / np.pi)
        self._fewest = ceil(min(terms, _MOST_TERMS))
        self.error = self._last_error = 100 * self._tail

    def _time_of(self, by_mode: Array, amount: float) -> float:
        """The first at which a rate for each mode has added up to the amount."""
        horizon = amount / by_mode.max()
        for _ in range(60):
            if self._table.total(by_mode, np.array([horizon]))[0] >= amount * (1 - SAME):
                edges, index = self._table.until(horizon)
                rates = by_mode[self._table.modes[index]]
                totals = np.cumsum(rates * np.diff(edges))
                k = min(int(totals.searchsorted(amount * (1 - SAME))), len(totals) - 1)
                return float(edges[k + 1] - max(totals[k] - amount, 0) / (rates[k] or np.inf))
            horizon *= 2
        raise ConvergenceError(f"The calendar leaves no time to make a lot of {self._lot:g}.")

    def _converged(
        self, attempt: Callable[[int], tuple[Array, float]], subject: str, cheap: float
    ) -> Array:
        """`attempt` gives values and their error, from so many terms."""
        terms, curve = self._fewest, self._curve
        while True:
            values, error = attempt(terms)
            is_last = terms >= _MOST_TERMS or curve.work > _SHARE * limits.current().work
            is_dear = is_last or (curve.work > cheap and terms >= curve.terms)
            if error <= self._aim or (is_dear and error <= self._accepted):
                self.error, self._last_error = max(self.error, error), error
                return values
            if is_last:
                raise ConvergenceError(
                    f"The {subject} of a lot of {self._lot:g} reached an error of {error:.1e} "
                    f"only. Pass a tolerance above that, {OR_SIMULATE}"
                )
            terms *= 2

    def finished(self, times: Array) -> Array:
        """The chance of that by each time."""
        times = np.minimum(times, self._horizon)

        def attempt(terms: int) -> tuple[Array, float]:
            values, errors = self._curve.smooth(times, terms)
            return values, float(errors.max())

        return (1 - self._converged(attempt, "chance", 3 * _CHEAP) - self._curve.sure(times)).clip(
            0, 1
        ) * (times > 0)

    @cached_property
    def probability(self) -> float:
        """Of ever finishing."""
        return 1.0 if self.certain else float(self.finished(np.array([self._horizon]))[0])

    @cached_property
    def moments(self) -> tuple[float, Array]:
        """The mean, and the central moments."""
        pivot = float(self._curve.moments(self._fewest, 0.0)[0][1])

        def attempt(terms: int) -> tuple[Array, float]:
            values, errors = self._curve.moments(terms, pivot)
            finish = Finish(0.0, values, errors, pivot)
            mean, central = finish.about_the_mean()
            central[2:] *= central[2] > errors[2] + 2 * abs(values[1]) * errors[1]
            return np.append(mean, central), finish.error

        found = self._converged(attempt, "completion time", _CHEAP)
        return float(found[0]), found[1:]

    def _hours(self, times: Array) -> Array:
        """In which something can be made. The search runs in these, so it ends in one."""
        return self._table.total(self._producing, times)

    def due_dates(self, chances: Array) -> Array:
        """For chances above 0 and below the `probability`."""
        first, last = self._hours(np.array([self._soonest, self._horizon]))
        mean, spread = 1.1 * self._soonest, 0.1 * self._soonest
        if self.certain:
            mean, spread = self.moments[0], np.sqrt(self.moments[1][2])
        middle, scale = self._hours(np.array([mean]))[0], max(spread / mean, 1e-3) * first
        searches = [
            Crossing(p, 0.0, last, middle + special.ndtri(p) * scale, scale)
            for p in chances.tolist()
        ]
        for time, mass in self._curve.jumps():
            if mass > self._aim:
                hours, at = self._hours(np.array([time]))[0], self.finished(np.array([time]))[0]
                for search in searches:
                    search.at_jump(hours, at - mass, at)
        for _ in range(_MOST_ROUNDS):
            if not (waiting := [search for search in searches if search.answer is None]):
                self.error += max(search.miss for search in searches)
                return np.array([self._time_of(self._producing, s.answer or 0.0) for s in searches])
            points = np.concatenate([search.proposal(several=False) for search in waiting])
            values = self.finished(np.array([self._time_of(self._producing, x) for x in points]))
            for search, point, value in zip(waiting, points, values, strict=True):
                search.record(point[None], value[None], max(self._last_error, self._aim / 10))
        raise ConvergenceError(f"The search for the due date of {self._lot:g} does not settle.")


class TimetabledLots:
    """As `Lots`, for a reward without impulses."""

    def __init__(
        self,
        chain: Timetabled,
        initial: Array,
        reward: Reward,
        lots: Array,
        tolerance: float | None,
    ) -> None:
        self._problem, self._lots, self._tolerance = (chain, initial, reward), lots, tolerance
        self._is_dead = not Fate(chain, initial, reward).alive(0.0)[initial > 0].any()
        self._own: dict[float, _Lot] = {}

    @property
    def accuracy(self) -> Accuracy:
        """Of all that was asked so far."""
        return Accuracy(_METHOD, max((lot.error for lot in self._own.values()), default=0.0))

    def solve(self, order: int) -> Completion:
        """The chances of finishing, and the moments. Call it first."""
        probability, certain = (self._lots == 0).astype(float), self._lots == 0
        mean, central = np.zeros(len(self._lots)), np.eye(order + 1)[[0] * len(self._lots)]
        for k, lot in enumerate(self._lots.tolist()):
            if lot and not self._is_dead:
                own = self._own[lot] = self._own.get(lot) or _Lot(
                    *self._problem, lot, order, self._tolerance
                )
                probability[k], certain[k] = own.probability, own.certain
                if own.certain:
                    mean[k], central[k] = own.moments
        return Completion(probability, certain, Moments(mean, central, self.accuracy))

    def cdf(self, times: Array) -> Array:
        """P(C <= t), of shape (lots, times), and monotone in time."""
        order, rows = np.argsort(times), []
        for lot in self._lots.tolist():
            own = self._own.get(lot)
            rows.append(own.finished(times[order]) if own else np.full(len(times), float(not lot)))
        return np.maximum.accumulate(rows, axis=1)[:, np.argsort(order)]

    def due_dates(self, solved: Completion, chances: Array) -> Array:
        """Of shape (lots, chances); infinite where the lot is not finished that surely."""
        dates = np.where(np.outer(self._lots, chances) > 0, np.inf, 0.0)
        for k, lot in enumerate(self._lots.tolist()):
            is_fixed = solved.certain[k] and not solved.moments.variance[k]
            possible = (chances > 0) & ((chances < solved.probability[k]) | is_fixed)
            if lot in self._own and possible.any():
                dates[k, possible] = self._own[lot].due_dates(
                    np.minimum(chances[possible], 1 - 1e-9)
                )
        return dates
