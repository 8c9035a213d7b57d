"""A few numbers that stand for all the rates at one time, so that a scan is cheap at any size."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array

_SUMS = 13  # a prime, so that the rates along a band of a matrix spread over all the sums
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


class Readings(NamedTuple):
    """What the rates were at some times."""

    sums: Array  # (times, sums): weighted sums of the rates, not finite if a rate is unsound
    edges: Array  # (times,): a hash of which rates are positive


def _hashes(places: Array) -> Array:
    mixed = (places.astype(np.uint64) + np.uint64(1)) * _SCRAMBLE
    return (mixed ^ (mixed >> np.uint64(29))) * _SCRAMBLE


def _weights(hashes: Array) -> Array:
    """Unequal, so that a rate that moves from one edge to another changes the sums."""
    return 1 + hashes / 2.0**64


def of_table(rates: Array) -> Readings:
    """From a row of rates for each time."""
    hashes = _hashes(np.arange(rates.shape[1]))
    weighted = np.where(rates >= 0, rates, np.nan) * _weights(hashes)
    sums = np.zeros((len(rates), min(max(rates.shape[1], 1), _SUMS)))
    for k in range(sums.shape[1]):
        sums[:, k] = weighted[:, k::_SUMS].sum(axis=1)
    return Readings(sums, (rates > 0) @ hashes)


def of_generator(generator: Any, size: int) -> Readings:
    """From the generator at one time, dense or sparse."""
    if sparse.issparse(generator):
        rows = generator.tocsr()
        sources = np.repeat(np.arange(size), np.diff(rows.indptr))
        targets, rates = rows.indices, rows.data
    else:
        table = np.asarray(generator, float).reshape(size, size)
        sources, targets = np.nonzero(table)
        rates = table[sources, targets]
    kept = (sources != targets) & (rates != 0)
    rates, hashes = rates[kept], _hashes((sources * size + targets)[kept])
    weighted = np.where(rates > 0, rates, np.nan) * _weights(hashes)
    sums = np.bincount((hashes % np.uint64(_SUMS)).astype(np.intp), weighted, _SUMS)
    return Readings(sums[None].astype(float), hashes.sum(keepdims=True))


def unsound() -> Readings:
    """In place of a generator that could not be read."""
    return Readings(np.full((1, _SUMS), np.nan), np.zeros(1, np.uint64))


def joined(parts: list[Readings]) -> Readings:
    """One after another."""
    return Readings(*map(np.concatenate, zip(*parts, strict=True)))
