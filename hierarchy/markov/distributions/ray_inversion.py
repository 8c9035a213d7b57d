"""The distribution of accumulated reward by inversion along rays, one point at a time.

The accumulated reward Y(t) is at most y exactly when the reward with c = y / t subtracted from its
rates has a total of at most 0. Along the ray y = c t that probability is a smooth function of time,
with no breakpoint or narrow peak, and its Laplace transform is analytic outside the numerical range
of the generator. So in the formula of Gil-Pelaez,

    P = 1/2 - (1/pi) * integral over w > 0 of Im E exp(i w (Y - y)) dw / w,

the matrix exponential may be replaced by a Laguerre series (Weeks' method, in `evolution.laguerre`,
which also defines the sector and its slope). That drops the fast oscillations, which come only from
distant peaks and breakpoints. What remains is smooth in log w, so a fixed number of frequencies
covers each decade of scale, and no scale is left out.

This method therefore answers what the others cannot: stiff chains and long horizons, whose many
jumps defeat Sericola's recursion, and a narrow peak beside a wide tail, for which Fourier inversion
needs too many terms. In return it needs a CTMC with constant rates that is small enough to
factorise, it allows no impulses, and each point needs factorisations of its own.

A point is one time and one amount. It is evaluated roughly while a search for a quantile closes in,
and with `refine` to the full accuracy.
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
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.atoms import AtomFinder
from hierarchy.markov.distributions.method import SEARCH_ERROR_SHARE
from hierarchy.markov.distributions.point_masses import snap_to_nearest
from hierarchy.markov.distributions.transforms.reduction import ChainReducer, ReducedChain
from hierarchy.markov.distributions.transforms.support_windows import SupportWindows
from hierarchy.markov.evolution import laguerre
from hierarchy.markov.measures.moments import Moments, reward_moments

_TARGET_ERROR = 1e-8  # It applies if the user states no tolerance.
# Without a stated tolerance, an expensive point has a larger target error, and a search then ends
# at a larger residual.
_EXPENSIVE_TARGET_ERROR, _EXPENSIVE_SEARCH_TOLERANCE = 1e-7, 1e-6
# The rough values that guide a search have this error, and assume at most this slope of the sector.
_ROUGH_ERROR, _ROUGH_SLOPE = 1e-4, 2.0
# The series and the dropped states are each allowed the target error divided by this margin.
_SAFETY_FACTOR = 10
_TYPICAL_LOG_RANGE = 8  # the range of log w that an estimate of the cost assumes
_ROUNDING_PER_TERM = 2e-15  # the rounding error that each term of the series is assumed to add


class _RayPlan(NamedTuple):
    """A chain without its irrelevant states, and the error allowed to its Laguerre series."""

    reduced: ReducedChain
    max_slope: float
    error: float

    @property
    def slope(self) -> float:
        """The slope of the sector of the complex plane in which the series must be accurate."""
        return min(self.reduced.slope, self.max_slope)

    @property
    def cost(self) -> float:
        """The multiplications for one point."""
        terms = laguerre.estimate_terms(
            min(self.reduced.likely_slope, self.max_slope), band=0, error=self.error
        )
        n_frequencies = _TYPICAL_LOG_RANGE / _log_frequency_step(terms)
        return self.reduced.systems.cost(n_frequencies, terms) + costs.RAY_POINT_OVERHEAD


class RayInversion:
    """A `method.DistributionMethod` for reward rates and noise, on a CTMC that is not too large."""

    def __init__(
        self, chain: Chain, initial: Array, reward: Reward, tolerance: float | None
    ) -> None:
        self._chain, self._initial = chain, initial
        self._levels, level_of_state = merged_levels(reward.rate)
        self._reward = Reward(self._levels[level_of_state], noise=reward.noise)
        self._target = (1 - SEARCH_ERROR_SHARE) * (tolerance or _TARGET_ERROR)
        self._has_tolerance = tolerance is not None
        self._reduce = ChainReducer(chain, initial, self._reward)
        windows = SupportWindows(chain, initial, self._reward, self._target / _SAFETY_FACTOR)
        # The atoms get a hundredth of the target, which makes their error negligible.
        self.atoms = AtomFinder(chain, initial, self._reward, windows, self._target / 100)
        self._cache: dict[tuple[float, float, bool], float] = {}  # by (time, average, refine)
        self.search_tolerance = SEARCH_ERROR_SHARE * self._target  # the residual that ends a search
        self.accuracy = Accuracy("inversion along rays", self._target)

    def _plan(self, horizon: float, refine: bool) -> _RayPlan | None:
        """Return the plan for a refined or a rough point, or None if the chain is too large."""
        if not refine:
            error = max(self._target, _ROUGH_ERROR) / _SAFETY_FACTOR
            return self._plan_for_error(horizon, error, _ROUGH_SLOPE)
        target = _EXPENSIVE_TARGET_ERROR if self._relaxes_target(horizon) else self._target
        return self._plan_for_error(horizon, target / _SAFETY_FACTOR, np.inf)

    def _relaxes_target(self, horizon: float) -> bool:
        """Return whether a point is expensive, and no stated tolerance forbids a larger error."""
        plan = self._plan_for_error(horizon, self._target / _SAFETY_FACTOR, np.inf)
        return not self._has_tolerance and plan is not None and plan.cost > costs.RAY_REFINEMENT

    def _plan_for_error(self, horizon: float, error: float, max_slope: float) -> _RayPlan | None:
        reduced = self._reduce(horizon, error)
        if reduced is None or reduced.likely_slope == np.inf:
            return None
        return _RayPlan(reduced, max_slope, error)

    @property
    def planning_cost(self) -> float:
        """The multiplications that `cost` itself takes."""
        return self._reduce.work

    def cost(self, horizon: float, *, refine: bool = True) -> float:
        """Return the multiplications for one point, or infinity if the chain is too large."""
        plan = self._plan(horizon or 1.0, refine)
        return np.inf if plan is None else plan.cost

    def bounds(self, times: Array) -> tuple[Array, Array]:
        return self._reward.bounds(times, self._target / _SAFETY_FACTOR)

    def rough_moments(self, times: Array) -> Moments:
        """Return the mean and the variance of Y(t), for a first guess at a quantile."""
        return reward_moments(
            self._chain, self._initial, self._reward, times, order=2, tolerance=_ROUGH_ERROR
        )

    def snap(self, times: Array, amounts: Array) -> Array:
        return self.atoms.snap(times, amounts)

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        result = (amounts > 0 if strict else amounts >= 0).astype(float)  # the values at time 0
        with np.errstate(all="ignore"):
            averages = snap_to_nearest(amounts / times, self._levels, np.abs(self._levels).max())
        on_atom = np.isin(averages, self.atoms.rates) & (times > 0)
        masses = np.zeros(len(times))
        for k, atoms in zip(np.flatnonzero(on_atom), self.atoms.at(times[on_atom]), strict=True):
            masses[k] = atoms.masses[np.abs(atoms.values - amounts[k]).argmin()]
        # At an atom the formula gives the middle of the jump, so half the mass is added or removed.
        for k in np.flatnonzero(times > 0):
            middle = self._mid_cdf(float(times[k]), float(averages[k]), masses[k], refine)
            result[k] = middle + (-masses[k] if strict else masses[k]) / 2
        return result.clip(0, 1)

    def _mid_cdf(self, time: float, average: float, atom_mass: float, refine: bool) -> float:
        """Return the mean of P(Y < y) and P(Y <= y), for y = average * time."""
        low, high = self.bounds(np.array([time]))
        if average * time <= low[0]:
            return atom_mass / 2
        if average * time >= high[0]:
            return 1 - atom_mass / 2
        if (key := (time, average, refine)) not in self._cache:
            self._cache[key] = self._gil_pelaez(time, average, refine)
        return self._cache[key]

    def _gil_pelaez(self, time: float, average: float, refine: bool) -> float:
        """Evaluate the formula of Gil-Pelaez, with one factorisation for each frequency.

        With the generator Q and Z = time Q + diag(i w drift - w^2 noise / 2), E exp(i w (Y - y)) is
        initial @ exp(Z) @ 1. The series needs the factors of pole - Z.
        """
        if (plan := self._plan(time, refine)) is None or plan.reduced.slope == np.inf:
            raise TooLargeError(f"The chain is too large for the distribution at time {time:g}.")
        reduced = plan.reduced
        series = laguerre.series(plan.slope, band=0, error=plan.error)
        terms = len(series.weights)
        drift = time * (reduced.reward.rate - average)
        noise = (
            np.zeros(len(drift)) if reduced.reward.noise is None else time * reduced.reward.noise
        )
        frequencies, weights = _quadrature(reduced, drift, noise, terms, plan.error)
        work = reduced.systems.cost(len(frequencies), terms)
        limits.check("work", work, "The distribution", f"Pass a larger tolerance, {OR_SIMULATE}")
        integral = 0.0
        for batch in reduced.systems.batches(len(frequencies), terms):
            w = frequencies[batch]
            shifts = series.pole - 1j * np.outer(drift, w) + np.outer(noise, w**2 / 2)
            factors = reduced.systems.factorise(multipliers=np.full((1, 1), time), leaks=shifts)
            powers = factors.observe_cayley_powers(reduced.initial, 2 * series.pole, terms)
            integral += series.weights @ powers.imag @ weights[batch]
        if refine:
            rounding = _ROUNDING_PER_TERM * terms * weights.sum()
            # The series' error is stated with half the margin, to leave room for the other two.
            self._record_error(_SAFETY_FACTOR / 2 * series.error + reduced.dropped + rounding)
            if self._relaxes_target(time):
                self.accuracy |= Accuracy(error=_EXPENSIVE_TARGET_ERROR)
                self.search_tolerance = _EXPENSIVE_SEARCH_TOLERANCE
        return 0.5 - integral / pi

    def _record_error(self, error: float) -> None:
        """Add an error to `accuracy`, or raise ConvergenceError if it misses a stated tolerance."""
        if self._has_tolerance and error > self._target:
            raise ConvergenceError(
                f"The distribution reached an error of {error:.1e} only. Pass a larger tolerance."
            )
        self.accuracy |= Accuracy(error=error)


def _log_frequency_step(terms: float) -> float:
    """Return the step in log w. The series' phase changes by at most `terms` per unit of log w.

    The step gives one frequency for each turn of that phase. The 1.15 and the 20 are margins.
    """
    return 2 * pi / (1.15 * terms + 20)


def _quadrature(
    reduced: ReducedChain, drift: Array, noise: Array, terms: int, error: float
) -> tuple[Array, Array]:
    """Return the frequencies and the weights of a quadrature rule for dw / w.

    It is the midpoint rule in u, where w = unit * sinh(u), so low frequencies are evenly spaced and
    high ones have even ratios. `drift` and `noise` are the mean and the variance of Y - y for a run
    that stays in each state.
    """
    log_precision, step = -log(error), _log_frequency_step(terms)
    widest = np.abs(drift).max() + sqrt(2 * log_precision * noise.max())
    if not widest:
        return np.empty(0), np.empty(0)
    # At low frequencies this spacing resolves totals within three times the widest likely one.
    unit = 2 * pi / step / (3 * widest)
    # Past its cutoff, a state's contribution has decayed or oscillates too fast for the series. The
    # factors of 4 include a margin.
    jumps = reduced.horizon * reduced.chain.exit_rates
    with np.errstate(divide="ignore"):
        by_drift = (4 * terms + np.sqrt(2 * log_precision * jumps)) / np.abs(drift)
        cutoff = np.minimum(by_drift, np.sqrt(4 * log_precision / noise))
    if np.isinf(cutoff).any():  # A state without drift or noise leaves a tail like 1 / w.
        least_drift = np.abs(drift[drift != 0]).min(initial=widest)
        cutoff[np.isinf(cutoff)] = (1 + jumps.max()) * log_precision / error / least_drift
    u = step * (np.arange(ceil(asinh(cutoff.max() / unit) / step)) + 0.5)
    return unit * np.sinh(u), step / np.tanh(u)
