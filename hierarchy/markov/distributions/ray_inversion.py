"""The distribution at one point at a time, however far apart its scales are.

Y(t) <= y exactly when the reward less c = y / t has a total of at most 0. Along the ray y = c t
that chance is a smooth function of time, with no kink or narrow peak, and its Laplace transform is
analytic outside the numerical range of the generator. So in the formula of Gil-Pelaez,

    P = 1/2 - (1/pi) * integral over w > 0 of Im E exp(i w (Y - y)) dw / w,

the matrix exponential may be replaced by `laguerre.series`. That drops the fast oscillations, which
only carry news of distant peaks and kinks. What remains is smooth in log w, so a fixed number of
frequencies covers each tenfold of scale, and none is left out.
"""

from math import asinh, ceil, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError, TooLargeError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions.atoms import Atoms
from hierarchy.markov.distributions.method import SEARCH_SHARE
from hierarchy.markov.distributions.method import snapped
from hierarchy.markov.distributions.transforms.condensed import Condensed, Condenser
from hierarchy.markov.distributions.transforms.windows import Windows
from hierarchy.markov.evolution import laguerre
from hierarchy.markov.measures.moments import Moments, accumulate

AIM = 1e-8  # where no tolerance is stated
_DEAR = 1e9  # multiplications for one point; then it aims at _LESSER_AIM, and a search at _SETTLED
_LESSER_AIM, _SETTLED = 1e-7, 1e-6
_ROUGH, _ROUGH_SLOPE = 1e-4, 2.0  # for the unchecked values that guide a search
_MARGIN = 10  # of the stated error, over those of the series and of the dropped states
_TYPICAL_SCALES = 8  # e-folds of frequency, for the cost
_OVERHEAD = 3e6  # multiplications that take as long as the Python around one point
_ROUNDING = 2e-15  # for each term of the series


class _Plan(NamedTuple):
    part: Condensed
    steepest: float
    error: float

    @property
    def slope(self) -> float:
        return min(self.part.slope, self.steepest)

    @property
    def cost(self) -> float:
        terms = laguerre.length(min(self.part.likely_slope, self.steepest), 0, self.error)
        return self.part.systems.cost(_TYPICAL_SCALES / _spacing(terms), terms) + _OVERHEAD


class Rays:
    """A `Law` for reward rates and noise, on a chain with constant rates that can be factorised."""

    def __init__(
        self, chain: Chain, initial: Array, reward: Reward, tolerance: float | None
    ) -> None:
        self._levels, level = merged_levels(reward.rate)
        self._reward = Reward(self._levels[level], None, reward.noise)
        self._aim, self._is_stated = (1 - SEARCH_SHARE) * (tolerance or AIM), tolerance is not None
        self._start = chain, initial
        self._condensed = Condenser(chain, initial, self._reward)
        windows = Windows(chain, initial, self._reward, self._aim / _MARGIN)
        self.atoms = Atoms(chain, initial, self._reward, windows, self._aim / 100)
        self._known: dict[tuple[float, float, bool], float] = {}
        self.near_enough = SEARCH_SHARE * self._aim  # to its probability, for a search to end
        self.accuracy = Accuracy("inversion along rays", self._aim)

    def _plan(self, horizon: float, refine: bool) -> _Plan | None:
        """None if the chain is too large."""
        if not refine:
            return self._planned(horizon, max(self._aim, _ROUGH) / _MARGIN, _ROUGH_SLOPE)
        aim = _LESSER_AIM if self._is_dear(horizon) else self._aim
        return self._planned(horizon, aim / _MARGIN, np.inf)

    def _is_dear(self, horizon: float) -> bool:
        plan = self._planned(horizon, self._aim / _MARGIN, np.inf)
        return not self._is_stated and plan is not None and plan.cost > _DEAR

    def _planned(self, horizon: float, error: float, steepest: float) -> _Plan | None:
        part = self._condensed(horizon, error)
        if part is None or part.likely_slope == np.inf:
            return None
        return _Plan(part, steepest, error)

    @property
    def planning(self) -> float:
        """The multiplications that it takes to know the cost."""
        return self._condensed.work

    def cost(self, horizon: float, *, refine: bool = True) -> float:
        """The multiplications for one point; infinite if the chain is too large."""
        plan = self._plan(horizon or 1.0, refine)
        return np.inf if plan is None else plan.cost

    def span(self, times: Array) -> tuple[Array, Array]:
        return self._reward.extremes(times, self._aim / _MARGIN)

    def moments(self, times: Array) -> Moments:
        """The mean and the variance, for a first guess at a quantile."""
        return accumulate(*self._start, self._reward, times, 2, _ROUGH)

    def snap(self, times: Array, amounts: Array) -> Array:
        return self.atoms.snap(times, amounts)

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        result = (amounts > 0 if strict else amounts >= 0).astype(float)
        with np.errstate(all="ignore"):
            averages = snapped(amounts / times, self._levels, np.abs(self._levels).max())
        on_atom = np.isin(averages, self.atoms.rates) & (times > 0)
        atoms = np.zeros(len(times))
        for k, spikes in zip(np.flatnonzero(on_atom), self.atoms.at(times[on_atom]), strict=True):
            atoms[k] = spikes.masses[np.abs(spikes.places - amounts[k]).argmin()]
        for k in np.flatnonzero(times > 0):
            middle = self._middle(float(times[k]), float(averages[k]), atoms[k], refine)
            result[k] = middle + (-atoms[k] if strict else atoms[k]) / 2
        return result.clip(0, 1)

    def _middle(self, time: float, average: float, atom: float, refine: bool) -> float:
        """The mean of P(Y < average * time) and P(Y <= average * time)."""
        low, high = self.span(np.array([time]))
        if average * time <= low[0]:
            return atom / 2
        if average * time >= high[0]:
            return 1 - atom / 2
        if (key := (time, average, refine)) not in self._known:
            self._known[key] = self._inverted(time, average, refine)
        return self._known[key]

    def _inverted(self, time: float, average: float, refine: bool) -> float:
        if (plan := self._plan(time, refine)) is None or plan.part.slope == np.inf:
            raise TooLargeError(f"The chain is too large for the distribution at time {time:g}.")
        part, slope, error = plan.part, plan.slope, plan.error
        series = laguerre.series(slope, 0, error)
        drift, terms = time * (part.reward.rate - average), len(series.weights)
        noise = time * (np.zeros(len(drift)) if part.reward.noise is None else part.reward.noise)
        frequencies, weights = _nodes(part, drift, noise, series, error)
        work = part.systems.cost(len(frequencies), terms)
        limits.check("work", work, "The distribution", f"Pass a larger tolerance, {OR_SIMULATE}")
        integral = 0.0
        for batch in part.systems.batches(len(frequencies), terms):
            at = frequencies[batch]
            leaks = series.pole - 1j * np.outer(drift, at) + np.outer(noise, at**2 / 2)
            factors = part.systems.factorised(np.full((1, 1), time), leaks)
            seen = factors.reflections(part.initial, 2 * series.pole, terms)
            integral += series.weights @ seen.imag @ weights[batch]
        if refine:
            rounding = _ROUNDING * terms * weights.sum()
            self._check(_MARGIN / 2 * series.error + part.dropped + rounding)
        if refine and self._is_dear(time):
            self.accuracy, self.near_enough = self.accuracy | Accuracy("", _LESSER_AIM), _SETTLED
        return 0.5 - integral / pi

    def _check(self, error: float) -> None:
        if self._is_stated and error > self._aim:
            raise ConvergenceError(
                f"The distribution reached an error of {error:.1e} only. Pass a larger tolerance."
            )
        self.accuracy |= Accuracy("", error)


def _spacing(terms: float) -> float:
    """In log w. The series turns by at most `terms` radians for each unit of it."""
    return 2 * pi / (1.15 * terms + 20)


def _nodes(
    part: Condensed, drift: Array, noise: Array, series: laguerre.Series, error: float
) -> tuple[Array, Array]:
    """The midpoint rule for dw / w in u, where w = unit * sinh u: even steps, then even ratios."""
    depth, step = -log(error), _spacing(len(series.weights))
    widest = np.abs(drift).max() + sqrt(2 * depth * noise.max())
    if not widest:
        return np.empty(0), np.empty(0)
    unit = 2 * pi / step / (3 * widest)
    # Past its own last frequency, a state either dephases or turns too fast for the series.
    jumps, moving = part.horizon * part.chain.exit, drift != 0
    with np.errstate(divide="ignore"):
        by_drift = (4 * len(series.weights) + np.sqrt(2 * depth * jumps)) / np.abs(drift)
        last = np.minimum(by_drift, np.sqrt(4 * depth / noise))
    if np.isinf(last).any():  # on the ray itself, a state leaves a tail that falls only like 1 / w
        slowest = np.abs(drift[moving]).min(initial=widest)
        last[np.isinf(last)] = (1 + jumps.max()) * depth / error / slowest
    u = step * (np.arange(ceil(asinh(last.max() / unit) / step)) + 0.5)
    return unit * np.sinh(u), step / np.tanh(u)
