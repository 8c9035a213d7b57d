"""The completion times of lots, on a calendar that only stops the chain's clock.

Calendar time is a straight line in the chain's time, plus a bounded sawtooth. The line's moments
are those of the chain's own completion time, however long its tail. Only the sawtooth needs the
curve.
"""

from typing import Protocol

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.distributions.completion_curve import Unfinished
from hierarchy.markov.distributions.completion_transform import Finish
from hierarchy.markov.distributions.lots import Lots
from hierarchy.markov.measures.completion import Completion
from hierarchy.markov.measures.moments import Moments, shifted

_LEFT = 1e-5  # the chance beyond a dear curve; it counts only by the sawtooth's share of the time
_RARE = 1e-4  # a chance, below which a due date gets a search of its own
_SURE = 8  # deviations past the mean, to which the curve is first taken
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Clock(Protocol):
    """The chain's time as a `total` over calendar time. From `settled` on it repeats."""

    @property
    def settled(self) -> float: ...
    @property
    def period(self) -> float: ...
    @property
    def weekly(self) -> float: ...
    def total(self, times: Array) -> Array: ...
    def when(self, totals: Array) -> Array: ...
    def changes(self, horizon: float) -> Array: ...


class StoppedLots:
    """As `Lots`, whose answers it moves onto the calendar."""

    def __init__(self, inner: Lots, lots: Array, clock: Clock, tolerance: float | None) -> None:
        self._inner, self._lots, self._clock, self._tolerance = inner, lots, clock, tolerance
        self._slope = clock.period / clock.weekly
        edges = np.append(0, clock.changes(clock.settled + 2 * clock.period))
        self._swing = float(np.ptp(edges - self._slope * clock.total(edges)))
        self._curves: dict[float, Unfinished] = {}

    @property
    def accuracy(self) -> Accuracy:
        """Of all the chances asked so far. A curve fits its points to twice their error."""
        own = self._inner.accuracy
        return own | Accuracy("", 3 * own.error * bool(self._curves))

    def solve(self, order: int) -> Completion:
        """The chances of finishing, and the moments. Call it first."""
        self._solved = solved = self._inner.solve(order)
        mean, central = self._clock.when(solved.moments.mean), solved.moments.central.copy()
        accuracy = solved.moments.accuracy
        for k in np.flatnonzero(solved.certain & (solved.moments.variance > 0)):
            finish = self._finish(float(self._lots[k]), solved.moments.mean[k], central[k])
            mean[k], central[k] = finish.about_the_mean()
            accuracy |= Accuracy("", finish.error + solved.moments.accuracy.error)
        return solved._replace(moments=Moments(mean, central, accuracy))

    def _finish(self, lot: float, mean: float, central: Array) -> Finish:
        curve = self._curves[lot] = self._inner.curve(lot)
        deviation, level = np.sqrt(central[2]), self._tolerance or _LEFT
        if self._inner.laws.is_instant(mean + 4 * _SURE * deviation):
            level = min(level, DEFAULT_TOLERANCE)
        curve.extend_until(mean + _SURE * deviation, level)
        clock, orders, pivot = (
            self._clock,
            np.arange(len(central)),
            self._clock.when(np.array([mean]))[0],
        )
        end = clock.when(np.array([curve.horizon]))[0]
        edges = np.unique(
            np.concatenate([[0, end, pivot], clock.changes(end), clock.when(curve.edges)])
        )
        half = np.diff(edges)[:, None] / 2
        times, weights = (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()
        own = clock.total(times)
        late = weights * (curve(own) - (times < pivot))
        is_running = np.repeat(np.diff(clock.total(edges)) > half[:, 0], len(_NODES))

        def slopes(values: Array) -> Array:
            return orders * values[:, None] ** (orders - 1).clip(0)

        on_the_line = self._slope * is_running[:, None] * slopes(self._slope * (own - mean))
        of_the_line, on_the_calendar = central * self._slope**orders, slopes(times - pivot)
        moments = of_the_line + late @ (on_the_calendar - on_the_line)
        error = 3 * self._inner.accuracy.error
        errors = error * weights @ np.abs(on_the_calendar - on_the_line)
        # Beyond the horizon, the sawtooth adds at most its swing to what the line's moments leave.
        last = abs(curve(np.array([curve.horizon]))[0]) + error
        beyond = np.abs(of_the_line - late @ on_the_line) + error * weights @ np.abs(on_the_line)
        beyond = np.append(0, beyond[1:]) + last * (self._slope * (curve.horizon - mean)) ** orders
        errors += shifted(beyond, 2 * self._swing) - beyond
        return Finish(0.0, moments, errors, pivot)

    def cdf(self, times: Array) -> Array:
        """P(C <= t), of shape (lots, times)."""
        return self._inner.cdf(self._clock.total(times))

    def due_dates(self, solved: Completion, chances: Array) -> Array:
        """Of shape (lots, chances). They are read off the curves, where those reach."""
        curves = [self._curves.get(lot) for lot in self._lots.tolist()]
        if not all(curves) or not _RARE <= chances.min() <= chances.max() <= 1 - max(
            _RARE, self._tolerance or 0
        ):
            return self._clock.when(self._inner.due_dates(self._solved, chances))
        return self._clock.when(np.array([curve.due_times(chances) for curve in curves if curve]))
