"""The transform for a stiff chain, by a Laguerre series with one factorisation per frequency.

The series of `evolution.laguerre` approximates exp(t A) for the matrix A of `problem`, and must
cover every oscillation that matters. A total y turns the complex phase of the column for the
frequency w by the angle w y. Within a support window these angles span at most w times its width,
however many jumps the chain makes. Half of that span is the series' band.

The series runs on the smaller chain of `reduction`, whose `slope` bounds how fast the generator's
eigenvectors oscillate relative to their decay. The reduction and the series each get half of the
error.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.reduction import REDUCTION_PAYOFF, ChainReducer
from hierarchy.markov.distributions.transforms.support_windows import SupportWindow, SupportWindows
from hierarchy.markov.evolution import laguerre

_MOST_AMOUNTS = 8  # Up to this many distinct impulses, the count of each gets its own window.
# The method declines a problem that needs more terms, or a smaller error, than these.
_MOST_TERMS = 20_000
_LEAST_ERROR = 1e-12
_SAFETY = 1.2  # the factor on a window's half-width
_COST_PER_TIME = 1e7  # the overhead of setting up the systems and the series for one time


class ResolventSeries:
    """The method for one problem with constant rates.

    The `windows` may be those of a larger chain that contains the problem's chain.
    """

    def __init__(self, problem: TransformProblem, windows: SupportWindows) -> None:
        self._problem, self._windows = problem, windows
        self._reducer = ChainReducer(problem.constant_chain, problem.initial, problem.reward)

    def _angle_ranges(self, grid: FrequencyGrid, time: float) -> tuple[Array, Array]:
        """Return the middle and the half-width of the angles by which each column can rotate."""
        times, amounts = np.array([time]), self._problem.amounts
        # Each part of the reward has an angle per unit in each column, and a window for its units.
        parts: list[tuple[Array, SupportWindow]] = []
        if len(amounts) > _MOST_AMOUNTS:
            parts.append((grid.frequencies, self._windows.of_total(times)[0]))
        else:
            parts.append((grid.frequencies, self._windows.of_rates(times)[0]))
            for amount, phases in zip(amounts.tolist(), grid.phases, strict=True):
                wrapped = (phases + np.pi) % (2 * np.pi) - np.pi  # Whole turns change nothing.
                parts.append((wrapped, self._windows.of_count(amount, times)[0]))
        middle = sum(angle * (window.low + window.high) / 2 for angle, window in parts)
        half_width = sum(np.abs(angle) * window.width / 2 for angle, window in parts)
        return np.asarray(middle), _SAFETY * np.asarray(half_width)

    def cost(
        self, grid: FrequencyGrid, times: Array, negligible: float, rival_cost: float
    ) -> float:
        """Return the cost of `transform`, or infinity if it cannot apply or beat `rival_cost`.

        Each stage of the estimate is dearer than the last, so the estimate stops as early as it
        can. Finding the true `slope` takes factorisations, so `likely_slope` is tried first.
        """
        if negligible < _LEAST_ERROR or np.iscomplexobj(grid.frequencies):
            return np.inf
        if REDUCTION_PAYOFF * self._reducer.work > rival_cost:
            return np.inf
        reduced = self._reducer(times.max(), negligible / 2)
        if reduced is None or reduced.likely_slope == np.inf:
            return np.inf
        bands = self._angle_ranges(grid, times.max())[1]
        terms = laguerre.estimate_terms(reduced.likely_slope, bands.mean(), negligible)
        likely_cost = reduced.slope_cost + reduced.systems.cost(len(bands), terms)
        if likely_cost > rival_cost or reduced.slope == np.inf:
            return np.inf
        if laguerre.estimate_terms(reduced.slope, bands.max(), negligible) > _MOST_TERMS:
            return np.inf
        terms = laguerre.estimate_terms(reduced.slope, bands.mean(), negligible)
        return len(times) * (reduced.systems.cost(len(bands), terms) + _COST_PER_TIME)

    def transform(
        self, problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
    ) -> Array:
        """Return the transform, with the shape (times, columns).

        The constructor's problem is used. `problem` only gives all the methods one signature.
        """
        self._windows.of_rates(times)  # One solve finds and caches the windows of all the times.
        return np.array([self._transform_at(grid, time, negligible) for time in times.tolist()])

    def _transform_at(self, grid: FrequencyGrid, time: float, negligible: float) -> Array:
        result = np.full(len(grid.frequencies), self._problem.initial.sum(), complex)
        if not time:
            return result
        reduced = self._reducer(time, negligible / 2)
        assert reduced is not None
        problem = TransformProblem(
            reduced.chain, reduced.initial, reduced.reward, final=np.ones(len(reduced.chain))
        )
        # The middle angle is taken out of the equations, and restored in the result.
        middles, bands = self._angle_ranges(grid, time)
        middles -= grid.frequencies * grid.centre * time
        # Columns with similar bands share a batch, since its widest band sets its number of terms.
        grid, by_band = grid.for_part(self._problem, problem), np.argsort(bands)
        most_terms = laguerre.estimate_terms(reduced.slope, bands.max(), negligible)
        for batch in reduced.systems.batches(len(by_band), most_terms):
            columns = by_band[batch]
            series = laguerre.series(reduced.slope, float(bands[columns].max()), negligible / 2)
            impulse_factors = problem.impulse_factors(grid.select(columns))
            exponents = problem.exponents(grid.select(columns))[problem.level]
            # The system is pole + i middle - time A, given by its row sums and its edges' factors.
            gains = exponents + reduced.event_rates @ impulse_factors
            losses = time * (reduced.chain.leak[:, None] - gains)
            leaks = series.pole + 1j * middles[columns] + losses
            edge_factors = time * np.vstack([np.ones(len(columns)), impulse_factors])
            factors = reduced.systems.factorise(edge_factors, leaks)
            powers = factors.observe_cayley_powers(
                reduced.initial, scale=2 * series.pole, count=len(series.weights)
            )
            result[columns] = series.weights @ powers * np.exp(1j * middles[columns])
        return result
