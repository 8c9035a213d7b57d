"""A quick sufficient test that a large chain is irreducible.

It sweeps over the states in the order in which the state-space search numbered them. That reads
memory sequentially, which a depth-first search for strongly connected components does not.
"""

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel
from hierarchy.markov.compute.csr import CsrArrays

_LEAST_ENTRIES = 1_000_000  # A smaller matrix is left to the depth-first search.
_MOST_SWEEPS = 12  # in alternating directions, after which the test gives up


def is_proven_irreducible(rates: Sparse) -> bool:
    """Return whether a few sweeps show that state 0 reaches every state, and that all reach it.

    A result of False proves nothing.
    """
    if rates.nnz < _LEAST_ENTRIES:
        return False
    indptr, indices = CsrArrays.of(rates)[:2]
    reached, reaches_root = np.zeros((2, rates.shape[0]), bool)
    reached[0] = reaches_root[0] = True
    # The first test shows that state 0 reaches every state, and the second that all reach it.
    return _all_follow_earlier_states(indptr, indices, reached) and any(
        _mark_predecessors(indptr, indices, reaches_root, bool(sweep % 2)) == 0
        for sweep in range(_MOST_SWEEPS)
    )


@kernel
def _all_follow_earlier_states(indptr: Array, indices: Array, reached: Array) -> bool:
    """Return whether each state is already `reached` or has an edge from an earlier state."""
    for state in range(len(reached)):
        if not reached[state]:
            return False
        for entry in range(indptr[state], indptr[state + 1]):
            reached[indices[entry]] = True
    return True


@kernel
def _mark_predecessors(indptr: Array, indices: Array, marked: Array, is_descending: bool) -> int:
    """In one sweep, mark each state with an edge to a marked one. Return the number unmarked."""
    unmarked = 0
    for k in range(len(marked)):
        state = len(marked) - 1 - k if is_descending else k
        if not marked[state]:
            for entry in range(indptr[state], indptr[state + 1]):
                if marked[indices[entry]]:
                    marked[state] = True
                    break
            unmarked += not marked[state]
    return unmarked
