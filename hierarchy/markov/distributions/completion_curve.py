"""The completion time through the distribution of output: C(x) <= t exactly when Y(t) >= x."""

from math import ceil

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.distributions.choice import Laws
from hierarchy.markov.distributions.completion_tail import Tail
from hierarchy.markov.distributions.completion_transform import Finish
from hierarchy.markov.distributions.panels import Panels, first_true

_MOST_KINKS = 40
_MOST_EXTENSIONS = 60
_MOST_WEIGHT = 20


class Unfinished:
    """P(C(lot) > t), from time 0 to a horizon that `extend_until` moves out."""

    def __init__(self, laws: Laws, lot: float, levels: Array, *, slotted: bool) -> None:
        self._laws, self._lot, self._slotted = laws, lot, slotted
        producing = levels[levels > 0]
        self._kinks = lot / producing[-_MOST_KINKS:]  # when a steady run at each level would finish
        self.horizon, self._last = 0.0, 1.0
        self._error = 0.0  # the largest since the horizon last moved
        self._doubts: list[tuple[Array, Array]] = []  # each time asked about, with its error
        self._slots = np.empty(0)
        self._panels: list[Panels] = []

    def _at(self, times: Array) -> Array:
        lots, weight = np.full(len(times), self._lot), 1.0
        if self._panels:  # an error at a late time weighs on the variance by its square
            weight = min((times.max() / self._panels[0].high[-1]) ** 2, _MOST_WEIGHT)
        late = self._laws.ask(
            times, len(times), lambda law: law.cdf(times, lots, strict=True), weight
        )
        self._doubts.append((times, np.broadcast_to(self._laws.errors, times.shape)))
        self._error = max(self._error, self._laws.errors.max())
        return late

    def _extend(self, horizon: float) -> None:
        self._error = 0.0
        if self._slotted:
            horizon = ceil(horizon)
            limits.check("memory", 1000 * horizon, "The completion time", "Ask for a smaller lot.")
            slots = np.arange(len(self._slots), horizon + 1.0)
            self._slots = np.minimum.accumulate(np.append(self._slots, self._at(slots)))
            self._last = float(self._slots[-1])
        else:
            kinks = self._kinks[(self._kinks > self.horizon) & (self._kinks < horizon)]
            edges = np.unique([*np.linspace(self.horizon, horizon, 9), *kinks])
            edges = edges[np.append(np.diff(edges) > 1e-11 * horizon, True)]
            self._panels.append(Panels(self._at, edges, lambda: 2 * self._error))
            self._last = float(self._panels[-1](np.array([horizon]))[0])
        self.horizon = horizon

    def extend_until(self, guess: float, level: float) -> None:
        """Extend until the probability is below `level`, or below the method's error."""
        for _ in range(_MOST_EXTENSIONS):
            if self.horizon and self._last <= max(level, self._error):
                return
            self._extend(max(guess, 1.5 * self.horizon, self.horizon + self._slotted))
        raise ConvergenceError(
            f"A lot of {self._lot:g} is still unfinished at time {self.horizon:g} with probability "
            f"{self._last:.2g}. Ask for distribution() at the times that matter instead."
        )

    def __call__(self, times: Array) -> Array:
        """The probability at times within the horizon."""
        if self._slotted:
            return self._slots[times.astype(int)]
        result = np.ones(len(times))
        for panels in self._panels:
            inside = times >= panels.low[0]
            result[inside] = panels(np.minimum(times[inside], panels.high[-1]))
        return result.clip(0, 1)

    def due_slots(self, probabilities: Array) -> Array:
        """The first slots by which the lot is finished that surely; they are within the horizon."""
        first = np.searchsorted(-self._slots, probabilities - 1 - 1e-13)
        return np.minimum(first, self.horizon)

    def due_times(self, probabilities: Array) -> Array:
        """The same in continuous time."""
        span = np.zeros(len(probabilities)), np.full(len(probabilities), self.horizon)
        return first_true(lambda times: self(times) <= 1 - probabilities, *span)

    @property
    def edges(self) -> Array:
        """The times between which it is a polynomial."""
        return np.concatenate([panels.low for panels in self._panels])

    def finish(self, order: int, tail: Tail) -> Finish:
        """The moments. What lies beyond the horizon is bounded, and counted as an error."""
        orders = np.arange(order + 1)
        if self._slotted:
            mass, slots = -np.diff([1, *self._slots[:-1], 0]), np.arange(len(self._slots))
            pivot = float(mass @ slots)
            moments = mass @ (slots[:, None] - pivot) ** orders
        else:
            nodes = zip(*(panels.quadrature() for panels in self._panels), strict=True)
            times, weights = map(np.concatenate, nodes)
            late, edges = self(times), self.edges
            # About a panel's edge the integrand is small on both sides, so nothing cancels.
            pivot = float(edges[np.abs(edges - weights @ late).argmin()])
            powers = orders[1:] * (times[:, None] - pivot) ** orders[:-1]
            moments = np.append(1, (weights * (late - (times < pivot))) @ powers)
        return Finish(0.0, moments, self._errors(pivot, orders, tail), pivot)

    def _errors(self, pivot: float, orders: Array, tail: Tail) -> Array:
        """The integral of the probability's error against each power of the time from `pivot`."""
        times, errors = map(np.concatenate, zip(*self._doubts, strict=True))
        rising = np.argsort(times)
        beyond = tail.times > self.horizon
        bounds = np.append(1, tail.bounds)[:-1][beyond]  # each holds until the next time
        times = np.concatenate([[0], times[rising], tail.times[beyond]])
        inside = (1 if self._slotted else 3) * errors[rising]  # a panel fits to twice the error
        errors = np.append(inside, np.minimum(bounds, abs(self._last) + self._error))
        powers = np.sign(times - pivot)[:, None] * np.abs(times - pivot)[:, None] ** orders
        return np.append(0, errors @ np.diff(powers[:, 1:], axis=0))
