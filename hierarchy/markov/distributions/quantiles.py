"""Quantiles of accumulated reward, and due dates, by root finding on the distribution function.

Y(t) is the accumulated reward, and a level is a probability p. A quantile is the amount y at which
P(Y(t) <= y) reaches p. A due date is the time t at which P(Y(t) >= lot) reaches p. Where each value
is expensive, a search first converges on rough values and then repeats on refined ones, whose error
is controlled (see `method`). That is the case for `RayInversion`, which inverts the transform
separately at each point. The other methods compute many points at little extra cost.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.distributions.distribution_solver import DistributionSolver
from hierarchy.markov.distributions.method import SEARCH_ERROR_SHARE, DistributionMethod
from hierarchy.markov.distributions.ray_inversion import RayInversion
from hierarchy.markov.distributions.root_search import QuantileSearch, bisect_first_true

# The numbers of refined and of rough values that one search is assumed to need.
_REFINED_VALUES, _ROUGH_VALUES = 1.5, 10
# The cost of a value on an atom, in refined values. Most atoms are at the upper bound of Y, where
# no inversion is needed.
_ATOM_COST = 0.1
_MAX_ROUNDS = 300
_ROUGH_TOLERANCE = 1e-7  # the residual at which a search on rough values ends

# It maps (method, the index of each point's search, the points, refine) to the probabilities.
_SearchFunction = Callable[[DistributionMethod, Array, Array, bool], Array]


def quantiles(solver: DistributionSolver, times: Array, levels: Array) -> Array:
    """Return the least y with P(Y(t) <= y) >= level, for each pair of a time and a level."""

    def search(method: DistributionMethod) -> Array:
        if isinstance(method, RayInversion):
            return _quantiles_by_interpolation(method, times, levels)
        return _quantiles_by_bisection(method, times, levels)

    # The rough values are counted as the number of refined ones that would cost as much. The ratio
    # is 0 if ray inversion is unlikely to be used, and a rough value then counts in full.
    rough_values = _ROUGH_VALUES * (solver.rough_cost_ratio(times.max()) or 1)
    return solver.evaluate(times, len(times) * (_REFINED_VALUES + rough_values), search)


def _quantiles_by_bisection(method: DistributionMethod, times: Array, levels: Array) -> Array:
    """Find the quantiles with a method for which one more amount costs little."""
    cdf = partial(method.cdf, times, strict=False)
    low, high = method.bounds(times)
    while True:  # Refining adds Fourier coefficients, which may move the quantiles.
        roots = bisect_first_true(lambda y: cdf(y, refine=False) >= levels - ROUNDING, low, high)
        roots = method.snap(times, np.where(levels == 1, high, roots))
        change = np.abs(cdf(roots, refine=False) - cdf(roots, refine=True)).max()
        if change <= max(SEARCH_ERROR_SHARE * method.accuracy.error, ROUNDING):
            return roots


def _quantiles_by_interpolation(rays: RayInversion, times: Array, levels: Array) -> Array:
    """Find the quantiles from few values, starting from the normal approximation."""
    low, high = rays.bounds(times)
    roots = np.where(levels == 1, high, low)
    interior = np.flatnonzero((levels > 0) & (levels < 1) & (low < high))
    if not len(interior):
        return roots
    times = times[interior]
    moments = rays.rough_moments(times)
    stds, searches = np.sqrt(moments.variance), []
    for k, (index, atoms) in enumerate(zip(interior, rays.atoms.at(times), strict=True)):
        guess = moments.mean[k] + special.ndtri(levels[index]) * stds[k]
        scale = stds[k] or high[index] - low[index]
        search = QuantileSearch(levels[index], low[index], high[index], guess, scale)
        for amount in atoms.values[atoms.masses > SEARCH_ERROR_SHARE * rays.accuracy.error]:
            point = times[k : k + 1], np.array([amount])
            before, after = (rays.cdf(*point, strict=strict)[0] for strict in (True, False))
            search.record_jump(amount, before, after)
        searches.append(search)

    def cdf(
        method: DistributionMethod, search_indices: Array, amounts: Array, refine: bool
    ) -> Array:
        return method.cdf(times[search_indices], amounts, strict=False, refine=refine)

    # The searches change `rays.accuracy`, so it is read only after they have run.
    accuracy = _run_searches(searches, partial(_advance_searches, rays, cdf))
    rays.accuracy |= accuracy
    roots[interior] = [search.root for search in searches]
    return roots


def due_dates(solver: DistributionSolver, lot: float, searches: list[QuantileSearch]) -> Array:
    """Return the first time at which P(Y(t) >= lot) reaches the level of each search."""
    # The completion time has an atom wherever a run that keeps its first rate finishes the lot.
    for time in lot / solver.atoms.rates[solver.atoms.rates > 0]:
        point = np.array([time]), np.array([lot])

        def jump(method: DistributionMethod, point: tuple[Array, Array] = point) -> list[float]:
            return [1 - method.cdf(*point, strict=strict)[0] for strict in (False, True)]

        before, after = solver.evaluate(point[0], _ATOM_COST, jump)
        for search in searches:
            search.record_jump(time, before, after)

    def finished(
        method: DistributionMethod, search_indices: Array, times: Array, refine: bool
    ) -> Array:
        return 1 - method.cdf(times, np.full(len(times), lot), strict=True, refine=refine)

    def advance(pending: dict[int, QuantileSearch], refine: bool) -> float:
        times = np.concatenate([search.propose(several=False) for search in pending.values()])
        ratio = solver.rough_cost_ratio(times.max())  # 0 if ray inversion is unlikely to be used
        points = len(times) * (ratio if ratio and not refine else 1)
        # The methods other than rays step through time, so further times cost them little.
        return solver.evaluate(
            times,
            points,
            lambda method: _advance_searches(method, finished, pending, refine, several=not ratio),
        )

    accuracy = _run_searches(searches, advance)
    solver.accuracy |= accuracy
    return np.array([search.root for search in searches])


def _advance_searches(
    method: DistributionMethod,
    function: _SearchFunction,
    pending: dict[int, QuantileSearch],
    refine: bool,
    *,
    several: bool = False,
) -> float:
    """Take one step of each pending search, and return the error of the method's values.

    With `several`, each search also evaluates some points around its next one.
    """
    is_rough = isinstance(method, RayInversion) and not refine
    proposals = [search.propose(several=several) for search in pending.values()]
    search_indices = np.repeat(list(pending), [len(points) for points in proposals])
    values = function(method, search_indices, np.concatenate(proposals), not is_rough)
    tolerance = max(SEARCH_ERROR_SHARE * method.accuracy.error, ROUNDING)
    if isinstance(method, RayInversion):
        tolerance = _ROUGH_TOLERANCE if is_rough else method.search_tolerance
    for (k, search), points in zip(pending.items(), proposals, strict=True):
        search.record(points, values[search_indices == k], tolerance)
    return method.accuracy.error


def _run_searches(
    searches: list[QuantileSearch], advance: Callable[[dict[int, QuantileSearch], bool], float]
) -> Accuracy:
    """Run the searches on rough values and then on refined ones, and return their accuracy.

    `advance(pending, refine)` steps the pending searches once, and returns the values' error.
    """
    error = 0.0
    for refine in (False, True):
        for search in searches:
            search.restart()
        for _ in range(_MAX_ROUNDS):
            if not (pending := {k: s for k, s in enumerate(searches) if s.root is None}):
                break
            error = advance(pending, refine)
        else:
            raise ConvergenceError(
                f"The search for the probability {pending.popitem()[1].level:g} does not converge. "
                "That may be the largest probability that is ever reached, so ask for a slightly "
                "smaller one."
            )
    return Accuracy("", error + max(search.residual for search in searches))
