"""Ordinary lumping of a CTMC, which merges states that a reward can never tell apart.

Suppose that a chain has very weakly coupled blocks that all earn the same. Rounding makes their
rewards differ slightly, and the very long sojourn in each block magnifies that into a spurious
variance. The lumped chain no longer has such blocks.
"""

import numpy as np
from scipy import sparse

from hierarchy.base import random_numbers
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import merged_levels

_MAX_WORK = 5e8  # transitions examined, which takes a few seconds


def find_lumps(chain: Chain, values: Array) -> Array | None:
    """Return the number of each state's lump, by partition refinement.

    The states of a lump have equal `values`, and the same rates into each other lump, up to
    rounding. The rates are compared one by one and not as a total, which is stricter than ordinary
    lumpability. Lumps are split by a 64-bit signature of those rates until none splits. Return None
    if no states can be merged, or if the refinement takes too long.
    """
    rates, signatures = chain.rates, np.empty(len(chain), np.uint64)
    # `merged_levels` numbers the distinct values, and ignores differences that are only rounding.
    _, lump = merged_levels(values)
    _, rate_index = merged_levels(rates.data)
    # A round examines every transition, and sorts the states at roughly ten times that cost each.
    for _ in range(int(_MAX_WORK / (rates.nnz + 10 * len(chain)))):
        _compute_signatures(rates.indptr, rates.indices, rate_index, lump, signatures)
        previous_max, lump = lump.max(), np.unique(signatures, return_inverse=True)[1]
        if lump.max() + 1 == len(chain):
            return None
        if lump.max() == previous_max:
            return lump
    return None


def lump_matrix(matrix: Sparse, lump: Array, weights: Array) -> Sparse:
    """Return `matrix` with each lump's columns summed, and its rows averaged by `weights`."""
    states = np.arange(len(lump))
    shares = weights / np.bincount(lump, weights)[lump]
    averaging = sparse.csr_array((shares, (lump, states)))
    summing = sparse.csr_array((np.ones(len(lump)), (states, lump)))
    return averaging @ matrix @ summing


@inlined
def _hash(bits: np.uint64) -> np.uint64:
    return random_numbers.mix(bits + random_numbers.STREAM_STEP)  # `mix` alone would keep 0 at 0.


@kernel
def _compute_signatures(
    indptr: Array, indices: Array, rate_index: Array, lump: Array, out: Array
) -> None:
    """Hash each state's lump with the rate and target lump of each transition to another lump.

    The hashes are added, so the order of the transitions does not matter.
    """
    for state in range(len(lump)):
        total = _hash(np.uint64(lump[state]))
        for entry in range(indptr[state], indptr[state + 1]):
            target = lump[indices[entry]]
            if target != lump[state]:
                total += _hash(np.uint64(rate_index[entry]) ^ _hash(np.uint64(target)))
        out[state] = total
