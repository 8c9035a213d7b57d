"""A quick proof that a large chain is irreducible, for the order in which a search numbers it."""

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel
from hierarchy.markov.compute.coded_rows import Rows

_WORTH_TRYING = 1_000_000  # entries
_PASSES = 12


def is_plainly_irreducible(rates: Sparse) -> bool:
    """Whether a few passes in order show that state 0 leads to all, and that all lead to it.

    They read memory in order, which a depth-first search does not. False proves nothing.
    """
    if rates.nnz < _WORTH_TRYING:
        return False
    (indptr, indices, *_), marks = Rows.of(rates), np.zeros((2, rates.shape[0]), bool)
    marks[:, 0] = True
    return _spreads(indptr, indices, marks[0]) and any(
        not _gather(indptr, indices, marks[1], bool(k % 2)) for k in range(_PASSES)
    )


@kernel
def _spreads(indptr: Array, indices: Array, reached: Array) -> bool:
    """Whether an earlier state leads to each."""
    for state in range(len(reached)):
        if not reached[state]:
            return False
        for entry in range(indptr[state], indptr[state + 1]):
            reached[indices[entry]] = True
    return True


@kernel
def _gather(indptr: Array, indices: Array, marked: Array, is_falling: bool) -> int:
    """Mark the states that lead to a marked one. Returns how many are left."""
    left = 0
    for k in range(len(marked)):
        state = len(marked) - 1 - k if is_falling else k
        if not marked[state]:
            for entry in range(indptr[state], indptr[state + 1]):
                if marked[indices[entry]]:
                    marked[state] = True
                    break
            left += not marked[state]
    return left
