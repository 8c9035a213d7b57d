"""The characteristic function and the Laplace transform of a reward, by the cheapest method.

Y(t) is the accumulated reward. `problem` gives the equations, which have one column for each
frequency, and this folder's `__init__` lists the methods.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.threads import run_tasks
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.transforms import (
    adaptive_ode,
    constant_pieces,
    dense_squaring,
    sparse_stepping,
    timetabled,
)
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.resolvent_series import ResolventSeries
from hierarchy.markov.distributions.transforms.support_windows import SupportWindows

_LEAST_COST_TO_FACTORISE = 3e8  # Below this cost, it does not pay to plan a factorisation.
_CACHE_ENTRIES = 2**18  # the entries of the columns that are stepped together, to fit the cache
_DENSE_ENTRIES = 2**21  # the entries of the matrices that are squared together
_MOST_STATES_FOR_PARALLEL_BATCHES = 2**15  # With more, the threads share the rows of one batch.


class _TransformMethod(NamedTuple):
    """A method with its cost for one problem."""

    cost: float
    solve: Callable[..., Array]  # It takes a problem, a grid, times and a negligible error.
    batch_size: int  # the number of columns that it solves together
    is_open_ended: bool = False  # It steps until convergence, checking the limit on work.

    def solve_in_batches(
        self, problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
    ) -> Array:
        """Return the transform, with the shape (times, columns).

        Open-ended batches share the limit on work, and on a small chain they run in parallel.
        """
        batches = grid.batches(self.batch_size)
        options = {"batches": len(batches)} if self.is_open_ended else {}
        tasks = [partial(self.solve, problem, b, times, negligible, **options) for b in batches]
        if self.is_open_ended and len(problem.chain) < _MOST_STATES_FOR_PARALLEL_BATCHES:
            # The highest frequencies take longest, so they go first.
            return np.hstack(run_tasks(tasks[::-1], self.cost)[::-1])
        return np.hstack([task() for task in tasks])


class CharacteristicFunction:
    """The characteristic function E exp(i w Y(t)), to an absolute error of `negligible`.

    Its methods take optional `phases` in place of frequency times amount; see `FrequencyGrid`.
    """

    def __init__(
        self,
        chain: AnyChain,
        initial: Array,
        reward: Reward,
        windows: SupportWindows,
        negligible: float,
    ) -> None:
        self._problem = TransformProblem(chain, initial, reward, final=np.ones(len(chain)))
        self._windows, self._negligible = windows, negligible

    @cached_property
    def _resolvent_series(self) -> ResolventSeries:
        return ResolventSeries(self._problem, self._windows)

    def _centred_grid(
        self, frequencies: Array, phases: Array | None, horizon: float
    ) -> FrequencyGrid:
        chain, rate = self._problem.chain, self._problem.reward.rate
        centre = (rate.min() + rate.max()) / 2  # This centre halves the fastest oscillation.
        if chain.has_varying_rates and adaptive_ode.is_stiff(chain, horizon):
            # An implicit method follows only the slowest eigenvector, which hardly rotates once the
            # mean reward rate is subtracted.
            centre = self._windows.of_rates(np.array([horizon]))[0].mean / horizon
        if phases is None:
            phases = np.outer(self._problem.amounts, frequencies)
        return FrequencyGrid(frequencies, phases, centre)

    def _cheapest_method(self, grid: FrequencyGrid, times: Array) -> _TransformMethod:
        method = _cheapest_without_windows(self._problem, grid, times)
        if method.cost <= _LEAST_COST_TO_FACTORISE or not self._problem.chain.has_constant_rates:
            return method
        cost = self._resolvent_series.cost(grid, times, self._negligible, method.cost)
        if cost < method.cost:
            return _TransformMethod(cost, self._resolvent_series.transform, len(grid.frequencies))
        return method

    def cost(self, frequencies: Array, times: Array, phases: Array | None = None) -> float:
        """Return the cost of evaluating the function, in the unit of `cost_model`."""
        grid = self._centred_grid(frequencies, phases, times.max())
        return self._cheapest_method(grid, times).cost

    def cost_without_windows(self, frequencies: Array, times: Array) -> float:
        """Return a quicker estimate of `cost`, from the methods that need no support windows."""
        grid = FrequencyGrid(frequencies, np.outer(self._problem.amounts, frequencies))
        return _cheapest_without_windows(self._problem, grid, times).cost

    def __call__(self, frequencies: Array, times: Array, phases: Array | None = None) -> Array:
        """Return the function's values, with the shape (times, frequencies)."""
        grid = self._centred_grid(frequencies, phases, times.max())
        method = self._cheapest_method(grid, times)
        values = method.solve_in_batches(self._problem, grid, times, self._negligible)
        # This restores the rate that the grid subtracted from the reward.
        return values * np.exp(1j * grid.centre * np.outer(times, frequencies))


def laplace_transform(
    problem: TransformProblem, damping: float, times: Array, negligible: float
) -> Array:
    """Return E exp(-damping * Y(t)) at each time, over the paths then in `problem.final`."""
    grid = FrequencyGrid(np.array([1j * damping]), 1j * damping * problem.amounts[:, None])
    method = _cheapest_without_windows(problem, grid, times)
    return method.solve(problem, grid, times, negligible)[:, 0].real


def transform_integrals(
    problem: TransformProblem, grid: FrequencyGrid, horizon: float, order: int
) -> tuple[Array, Array]:
    """Return a transform at the horizon and its integrals over time, for rates that vary.

    The first array has one entry for each column, and covers the paths that end outside the mask
    `problem.final`. The second covers all paths, and has the shape (order, columns). Its row k - 1
    is the integral of the transform times k t^(k-1), from 0 to the horizon.
    """
    method = _cheapest_without_windows(problem, grid, np.array([horizon]))
    if method.solve is adaptive_ode.transform:
        return adaptive_ode.transform_integrals(problem, grid, horizon, order)
    results = [
        constant_pieces.transform_integrals(problem, batch, horizon, order)
        for batch in grid.batches(method.batch_size)
    ]
    at_horizon, integrals = zip(*results, strict=True)
    return np.hstack(at_horizon), np.hstack(integrals)


def _cheapest_without_windows(
    problem: TransformProblem, grid: FrequencyGrid, times: Array
) -> _TransformMethod:
    """Return the cheapest of the methods that need no support windows."""
    chain, size, horizon = problem.chain, len(problem.chain), float(times.max())
    # The bounds and divisors in the batch sizes are rough tuning for speed and memory.
    sparse_batch = int(np.clip(_CACHE_ENTRIES // size, 16, 2048))
    dense_batch = max(1, _DENSE_ENTRIES // (size * (size + len(times))))
    if chain.is_discrete:
        cost = sparse_stepping.cost(problem, grid, horizon)
        return _TransformMethod(cost, sparse_stepping.discrete_transform, sparse_batch)
    if chain.is_timetabled:
        cost = timetabled.cost(problem, grid, times)
        return _TransformMethod(cost, timetabled.transform, timetabled.batch_size(chain))
    if chain.has_varying_rates:
        ode_cost = adaptive_ode.cost(problem, grid, horizon)
        pieces_cost = constant_pieces.cost(problem, grid, times)
        methods = [
            _TransformMethod(ode_cost, adaptive_ode.transform, max(sparse_batch // 8, 8)),
            _TransformMethod(pieces_cost, constant_pieces.transform, dense_batch // 8 + 1),
        ]
    else:
        # A vector register holds four columns.
        taylor_batch = 4 * int(np.clip(_CACHE_ENTRIES // (16 * size), 1, 512))
        squaring_cost = dense_squaring.cost(problem, grid, chain.exit_rates.max(), times)
        taylor_cost = sparse_stepping.cost(problem, grid, horizon)
        methods = [
            _TransformMethod(
                taylor_cost, sparse_stepping.continuous_transform, taylor_batch, is_open_ended=True
            ),
            _TransformMethod(squaring_cost, dense_squaring.transform, dense_batch),
        ]
    return min(methods, key=lambda method: method.cost)
