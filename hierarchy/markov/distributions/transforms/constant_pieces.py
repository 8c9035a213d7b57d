"""The transform of a small chain whose rates are constant between jumps, piece by piece.

A calendar has few different pieces, and each gets its matrices once.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.bisection import inner_times
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.transforms import dense_squaring as by_squaring
from hierarchy.markov.distributions.transforms.dense_squaring import TERMS, Leaps
from hierarchy.markov.distributions.transforms.waves import Total, Waves

_KEPT = 32  # pieces whose matrices are held at a time


class _Piece(NamedTuple):
    start: float
    level: float  # the first time that has its rates
    length: float


def _pieces(chain: VaryingChain, horizon: float) -> list[_Piece]:
    edges = chain.breakpoints(horizon)
    middles = inner_times(edges)
    _, first, alike = np.unique(
        chain.rate_sums(middles), return_index=True, return_inverse=True, axis=0
    )
    # Lengths that differ only by the rounding of the jumps are the same.
    lengths, grain = np.diff(edges), 16 * np.spacing(horizon)
    _, one_of, same = np.unique(np.round(lengths / grain), return_index=True, return_inverse=True)
    columns = edges[:-1], middles[first][alike.ravel()], lengths[one_of][same]
    return [_Piece(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def cost(total: Total, waves: Waves, times: Array) -> float:
    """A rough count of the multiplications; infinite if the method does not apply."""
    chain, horizon = total.chain, float(times.max())
    assert isinstance(chain, VaryingChain)
    if not chain.is_piecewise_constant(horizon):
        return np.inf
    pieces = _pieces(chain, horizon)
    different = len({piece[1:] for piece in pieces})
    longest = np.array([max(piece.length for piece in pieces)])
    making = by_squaring.cost(total, waves, chain.average(horizon).exit.max(), longest)
    crossing = len(waves.frequencies) * (5 * len(chain) ** 2 + 50) + 2e4
    made = different if different <= _KEPT else len(pieces)
    return (made + len(times)) * making + len(pieces) * crossing


def leap(
    total: Total, waves: Waves, chain: Chain, level: float, length: float, order: int
) -> tuple[Array, Array]:
    """Each column's matrix, and its row sums integrated with t^j / j!, for j below `order`."""
    leaps, j = Leaps(total, waves, chain, level, length), np.arange(order)
    integrals = np.zeros((len(waves.frequencies), len(total.chain), order), complex)
    for term, k in zip(leaps.terms(), TERMS, strict=True):
        weights = leaps.length ** (j + 1) * special.comb(k + j, j) * special.gammainc(k + j + 1, 1)
        integrals += term.sum(axis=2, keepdims=True) * weights
    while leaps.length < length:
        integrals = integrals + leaps.matrices @ integrals @ delay(leaps.length, order)
        leaps.double()
    return leaps.matrices, integrals


@lru_cache(1024)
def delay(time: float, order: int) -> Array:
    """From the terms t^j / j! along the last axis to those of t + time."""
    steps = np.arange(order) - np.arange(order)[:, None]
    return np.triu(time ** np.abs(steps) / special.factorial(np.abs(steps)))


def _follow(total: Total, waves: Waves, times: Array, order: int) -> tuple[Array, Array]:
    """x at each time, as (times, columns, states), and the integrals until the last of them."""
    assert isinstance(total.chain, VaryingChain)
    at = total.chain.at
    kept = lru_cache(_KEPT)(lambda level, span: leap(total, waves, at(level), level, span, order))
    pieces = _pieces(total.chain, float(times.max()))
    within = np.searchsorted([piece.start for piece in pieces], times).clip(1) - 1
    x = total.initial * np.ones((len(waves.frequencies), 1, 1), complex)
    found = np.empty((len(times), len(x), len(total.chain)), complex)
    integrals, ends = np.zeros((len(x), order), complex), set(within.tolist())
    for number, (start, level, length) in enumerate(pieces):
        for k in np.flatnonzero(within == number) if number in ends else ():
            found[k] = (x @ kept(level, times[k] - start)[0] if times[k] else x)[:, 0]
        matrices, own = kept(level, length)
        if order:
            integrals += (x @ own)[:, 0] @ delay(start, order)
        x = x @ matrices
    return found, integrals


def by_pieces(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """The transform, of shape (times, columns)."""
    return _follow(total, waves, times, 0)[0] @ total.final


def integrated(total: Total, waves: Waves, horizon: float, order: int) -> tuple[Array, Array]:
    """See `characteristic.integrated`."""
    found, integrals = _follow(total, waves, np.array([horizon]), order)
    return found[0] @ (1 - total.final), (integrals * special.factorial(np.arange(order) + 1)).T
