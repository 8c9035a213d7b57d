"""Merging the states that some values cannot tell apart, now or at any later time.

If a reward ignores a chain's deep wells, rounding makes them seem to earn a little differently, and
the ages spent in each blow that up into a variance. The lumped chain has no such wells.
"""

import numpy as np
from scipy import sparse

from hierarchy.base import random_numbers
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import merged_levels

_MOST_WORK = 5e8  # edges looked at, which takes a few seconds


def lumps(chain: Chain, values: Array) -> Array | None:
    """Each state's lump, if some can be merged.

    The states of a lump have one value, and the same rates into each other lump, but for rounding.
    Lumps are split by a 64-bit digest of those rates until none splits.
    """
    rates, digests = chain.rates, np.empty(len(chain), np.uint64)
    lump, level = merged_levels(values)[1], merged_levels(rates.data)[1]
    for _ in range(int(_MOST_WORK / (rates.nnz + 10 * len(chain)))):
        _digest(rates.indptr, rates.indices, level, lump, digests)
        count, lump = lump.max(), np.unique(digests, return_inverse=True)[1]
        if lump.max() + 1 == len(chain):
            return None
        if lump.max() == count:
            return lump
    return None


def lumped(matrix: Sparse, lump: Array, weights: Array) -> Sparse:
    """The matrix summed over the columns of each lump, and averaged by `weights` over its rows."""
    states = np.arange(len(lump))
    shares = weights / np.bincount(lump, weights)[lump]
    averaging = sparse.csr_array((shares, (lump, states)))
    summing = sparse.csr_array((np.ones(len(lump)), (states, lump)))
    return averaging @ matrix @ summing


@inlined
def _mixed(bits: np.uint64) -> np.uint64:
    return random_numbers.mixed(bits + random_numbers.STEP)


@kernel
def _digest(indptr: Array, indices: Array, level: Array, lump: Array, out: Array) -> None:
    for state in range(len(lump)):
        total = _mixed(np.uint64(lump[state]))
        for entry in range(indptr[state], indptr[state + 1]):
            target = lump[indices[entry]]
            if target != lump[state]:
                total += _mixed(np.uint64(level[entry]) ^ _mixed(np.uint64(target)))
        out[state] = total
