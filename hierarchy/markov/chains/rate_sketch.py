"""A sketch of a generator: a few hashed sums that change whenever any of its rates changes.

The search for discontinuities samples the generator at many times. It keeps and compares only the
sketches, whose size does not grow with the chain.
Each rate is multiplied by a pseudo-random weight and added to one of a few sums, called buckets.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array

_BUCKETS = 13  # It is prime, so that the rates along a band of a matrix spread over all buckets.
_FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 divided by the golden ratio


class RateSketch(NamedTuple):
    """The sketches of a generator at several times."""

    sums: Array  # (times, buckets): weighted sums of the rates, not finite if a rate is invalid
    patterns: Array  # (times,): a hash of the set of positive rates


def _hashes(positions: Array) -> Array:
    """Return a 64-bit hash of each position, by two rounds of multiplicative hashing."""
    mixed = (positions.astype(np.uint64) + np.uint64(1)) * _FIBONACCI_MULTIPLIER
    # The shift, whose size is not critical, mixes the high bits into the low ones.
    return (mixed ^ (mixed >> np.uint64(29))) * _FIBONACCI_MULTIPLIER


def _weights(hashes: Array) -> Array:
    """Return unequal weights, so that a rate that moves to another edge changes the sums."""
    return 1 + hashes / 2.0**64


def from_table(rates: Array) -> RateSketch:
    """Return the sketches of an array that has one row of rates for each time."""
    hashes = _hashes(np.arange(rates.shape[1]))
    weighted = np.where(rates >= 0, rates, np.nan) * _weights(hashes)
    sums = np.zeros((len(rates), min(max(rates.shape[1], 1), _BUCKETS)))
    for bucket in range(sums.shape[1]):
        sums[:, bucket] = weighted[:, bucket::_BUCKETS].sum(axis=1)
    return RateSketch(sums, (rates > 0) @ hashes)


def from_generator(generator: Any, size: int) -> RateSketch:
    """Return the sketch of a dense or sparse generator at one time."""
    if sparse.issparse(generator):
        rows = generator.tocsr()
        sources = np.repeat(np.arange(size), np.diff(rows.indptr))
        targets, rates = rows.indices, rows.data
    else:
        table = np.asarray(generator, float).reshape(size, size)
        sources, targets = np.nonzero(table)
        rates = table[sources, targets]
    is_edge = (sources != targets) & (rates != 0)
    rates, hashes = rates[is_edge], _hashes((sources * size + targets)[is_edge])
    weighted = np.where(rates > 0, rates, np.nan) * _weights(hashes)
    sums = np.bincount((hashes % np.uint64(_BUCKETS)).astype(np.intp), weighted, _BUCKETS)
    return RateSketch(sums[None].astype(float), hashes.sum(keepdims=True))


def invalid() -> RateSketch:
    """Return the sketch that stands for a generator that could not be evaluated."""
    return RateSketch(np.full((1, _BUCKETS), np.nan), np.zeros(1, np.uint64))


def concatenate(parts: list[RateSketch]) -> RateSketch:
    """Join sketches along their time axis."""
    return RateSketch(*map(np.concatenate, zip(*parts, strict=True)))
