"""The completion time through the distribution of output: C(x) <= t exactly when Y(t) >= x."""

from math import ceil

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.distributions.choice import Laws
from hierarchy.markov.distributions.panels import Panels, first_true
from hierarchy.markov.errors import ConvergenceError
from hierarchy.markov.measures.moments import shifted

_MOST_KINKS = 40


class Unfinished:
    """P(C(lot) > t), from time 0 to a horizon that `extend` moves out."""

    def __init__(self, laws: Laws, lot: float, levels: Array, *, slotted: bool) -> None:
        self._laws, self._lot, self._slotted = laws, lot, slotted
        producing = levels[levels > 0]
        self._kinks = lot / producing[-_MOST_KINKS:]  # when a steady run at each level would finish
        self.horizon, self.last = 0.0, 1.0
        self._error = 0.0  # since the horizon last moved
        self._slots = np.empty(0)
        self._panels: list[Panels] = []

    def _at(self, times: Array) -> Array:
        lots = np.full(len(times), self._lot)
        # An error at a late time weighs on the variance by the square of that time.
        weight = min((times.max() / self._panels[0].high[-1]) ** 2, 20) if self._panels else 1
        late = self._laws.ask(times.max(), lambda law: law.cdf(times, lots, strict=True), weight)
        self._error = max(self._error, self._laws.latest)
        return late

    def extend(self, horizon: float) -> None:
        """Move the horizon out, and set `last` to the probability there."""
        self._error = 0.0
        if self._slotted:
            horizon = ceil(horizon)
            limits.check("memory", 1000 * horizon, "The completion time", "Ask for a smaller lot.")
            slots = np.arange(len(self._slots), horizon + 1.0)
            self._slots = np.minimum.accumulate(np.append(self._slots, self._at(slots)))
            self.last = float(self._slots[-1])
        else:
            kinks = self._kinks[(self._kinks > self.horizon) & (self._kinks < horizon)]
            edges = np.unique([*np.linspace(self.horizon, horizon, 9), *kinks])
            edges = edges[np.append(np.diff(edges) > 1e-11 * horizon, True)]
            self._panels.append(Panels(self._at, edges, lambda: 2 * self._error))
            self.last = float(self._panels[-1](np.array([horizon]))[0])
        self.horizon = horizon

    def extend_until(self, guess: float, level: float, *, may_die: bool) -> None:
        """Extend until the probability is below `level` or the method's error, or has settled."""
        for _ in range(60):
            if self.horizon and self.last <= max(level, self._error):
                return
            before = self.last
            self.extend(max(guess, 1.5 * self.horizon, self.horizon + self._slotted))
            if may_die and before - self.last <= self._error and self.horizon > 3 * guess:
                return
        raise ConvergenceError(
            f"A lot of {self._lot:g} is still unfinished at time {self.horizon:g} with probability "
            f"{self.last:.2g}. Ask for distribution() at the times that matter instead."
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

    def due_dates(self, probabilities: Array) -> Array:
        """The first times by which the lot is finished that surely; infinite past the horizon."""
        level = 1 - probabilities + 1e-13
        low, high = np.zeros(len(level)), np.full(len(level), float(self.horizon))
        dates = first_true(lambda t: self(t) <= level, low, high)
        reached = self.last <= level + self._error
        if not self._slotted and reached.any():  # the curve is accurate on average; check it here
            at, lots = dates[reached], np.full(reached.sum(), self._lot)
            late = self._laws.ask(at.max(), lambda law: law.cdf(at, lots, strict=True))
            self._laws.accuracy |= Accuracy("", np.abs(late - self(at)).max() + self._laws.latest)
        return np.where(reached, np.round(dates) if self._slotted else dates, np.inf)

    def moments(self, order: int) -> tuple[float, Array]:
        """The mean and the central moments, for a lot that is finished within the horizon."""
        orders = np.arange(order + 1)
        if self._slotted:
            mass, slots = -np.diff(np.append(1, self._slots)), np.arange(len(self._slots))
            mean = mass @ slots / mass.sum()
            return float(mean), mass @ (slots[:, None] - mean) ** orders / mass.sum()
        times, weights = map(
            np.concatenate, zip(*(p.quadrature() for p in self._panels), strict=True)
        )
        late = self(times)
        mean = weights @ late
        # About a panel's edge the integrand is small on both sides, so nothing cancels.
        edges = np.concatenate([panels.low for panels in self._panels])
        pivot = edges[np.abs(edges - mean).argmin()]
        powers = orders[1:] * (times[:, None] - pivot) ** orders[:-1]
        about = np.append(1, (weights * (late - (times < pivot))) @ powers)
        return float(mean), shifted(about, pivot - mean)
