"""The transform for a small chain with piecewise constant rates, by dense transition matrices.

A piece is an interval between two jumps of the rates. A calendar has few distinct pieces, and
`dense_squaring` builds the matrices of each once, one for each column (frequency) of `problem`.
`timetabled` uses the same matrices, and this module is kept beside it for its speed. For a year of
daily shifts on six states at 64 frequencies, on one thread, it is about 3 times as fast as the same
pieces on a timetable without a cycle, and over 100 times as fast as `adaptive_ode`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.cost_model import SLOT_OVERHEAD
from hierarchy.markov.distributions.transforms import dense_squaring
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem

_CACHED_PIECES = 32  # the number of pieces whose matrices are kept


class _ConstantPiece(NamedTuple):
    """An interval between two jumps of the rates."""

    start: float
    rate_time: float  # a time in the first piece that has the same rates
    length: float


def _pieces(chain: VaryingChain, horizon: float) -> list[_ConstantPiece]:
    """Return the pieces. Lengths that differ only by rounding are made equal, for the cache."""
    edges = chain.breakpoints(horizon)
    lengths, resolution = np.diff(edges), 16 * np.spacing(horizon)  # The 16 is a margin.
    _, first, group = np.unique(
        np.round(lengths / resolution), return_index=True, return_inverse=True
    )
    fields = edges[:-1], chain.representative_times(edges), lengths[first][group]
    return [_ConstantPiece(*row) for row in zip(*(each.tolist() for each in fields), strict=True)]


def cost(problem: TransformProblem, grid: FrequencyGrid, times: Array) -> float:
    """Return the cost of `transform`, or infinity if the rates are not piecewise constant."""
    chain, horizon = problem.varying_chain, float(times.max())
    if not chain.is_piecewise_constant(horizon):
        return np.inf
    pieces = _pieces(chain, horizon)
    n_distinct = len({(piece.rate_time, piece.length) for piece in pieces})
    n_built = n_distinct if n_distinct <= _CACHED_PIECES else len(pieces)
    longest = np.array([max(piece.length for piece in pieces)])
    build_cost = dense_squaring.cost(
        problem, grid, chain.average(horizon).exit_rates.max(), longest
    )
    # Crossing a piece takes one complex vector-matrix product for each column, plus overheads.
    crossing_cost = len(grid.frequencies) * (5 * len(chain) ** 2 + 50) + SLOT_OVERHEAD
    return (n_built + len(times)) * build_cost + len(pieces) * crossing_cost


def _solve(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, order: int
) -> tuple[Array, Array]:
    """Return the solution x at each time, and its weighted integrals until the last time.

    Integral j is that of t^j / j! times the sum of x over the states, for each j below `order`.
    The results have the shapes (times, columns, states) and (columns, order).
    """
    chain = problem.varying_chain

    @lru_cache(_CACHED_PIECES)
    def matrices_of(rate_time: float, length: float) -> tuple[Array, Array]:
        rates = chain.at(rate_time)
        return dense_squaring.piece_matrices(problem, grid, rates, rate_time, length, order)

    pieces = _pieces(chain, float(times.max()))
    piece_of_time = np.searchsorted([piece.start for piece in pieces], times).clip(1) - 1
    pieces_with_times = set(piece_of_time.tolist())
    x = problem.initial * np.ones((len(grid.frequencies), 1, 1), complex)
    values = np.empty((len(times), len(x), len(chain)), complex)
    integrals = np.zeros((len(x), order), complex)
    for number, (start, rate_time, length) in enumerate(pieces):
        if number in pieces_with_times:
            for k in np.flatnonzero(piece_of_time == number):
                at_time = x @ matrices_of(rate_time, times[k] - start)[0] if times[k] else x
                values[k] = at_time[:, 0]
        matrices, piece_integrals = matrices_of(rate_time, length)
        if order:
            integrals += (x @ piece_integrals)[:, 0] @ dense_squaring.time_shift(start, order)
        x = x @ matrices
    return values, integrals


def transform(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
) -> Array:
    """Return the transform, with the shape (times, columns). `negligible` is not needed here."""
    return _solve(problem, grid, times, order=0)[0] @ problem.final


def transform_integrals(
    problem: TransformProblem, grid: FrequencyGrid, horizon: float, order: int
) -> tuple[Array, Array]:
    """Return the two arrays that `characteristic.transform_integrals` describes."""
    (x,), integrals = _solve(problem, grid, np.array([horizon]), order)
    return x @ (1 - problem.final), (integrals * special.factorial(np.arange(order) + 1)).T
