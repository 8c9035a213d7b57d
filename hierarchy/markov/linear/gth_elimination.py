"""GTH elimination of a sparse CTMC, within the envelope (skyline) of its generator.

This is Gaussian elimination in which each pivot is the sum of what remains of its row, as in
Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov
chains". Nothing is subtracted, so every probability keeps its relative accuracy, however far apart
the rates are. The reverse Cuthill-McKee ordering keeps the envelope narrow.

Q is the generator. A state's leak is its rate of leaving the chain for good, and a closed chain has
none. The kernels cast indices to unsigned integers, so that Numba omits its test for negative ones.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel, summing_kernel
from hierarchy.markov.chains.continuous import Chain

_CHUNK_WORK = 3e8  # multiplications between two chances for a keyboard interrupt
SMALLEST_PIVOT = 1e-300  # It replaces 0, which is the last pivot of a closed chain.


class GTHElimination:
    """The LU factors of -Q, which are computed on first use.

    The constructor only orders the states and finds the envelope. That gives the factorisation's
    `work` in multiplications and its `memory` in bytes. `order` lists the states in the order of
    elimination, and `position` is the inverse permutation.
    """

    def __init__(self, chain: Chain, *, reorder: bool = True) -> None:
        size = len(chain)
        self._chain = chain
        self.order = np.arange(size)
        if reorder and chain.rates.nnz:
            self.order = csgraph.reverse_cuthill_mckee(chain.rates).astype(np.int64)
        self.position = np.empty(size, np.int64)
        self.position[self.order] = np.arange(size)
        last_neighbour = np.arange(size)
        _find_last_neighbours(
            chain.rates.indptr, chain.rates.indices, self.position, last_neighbour
        )
        # No row ends before an earlier one, so the envelope also holds all the fill-in.
        self._high = np.maximum.accumulate(last_neighbour) + 1
        self._low = np.searchsorted(self._high, np.arange(size), side="right")
        row_ends = np.cumsum(self._high - self._low)
        self._offset = row_ends - self._high
        self._cumulative_work = np.cumsum((self._high - np.arange(size)).astype(float) ** 2)
        self.work = float(self._cumulative_work[-1])
        self.memory = 8 * int(row_ends[-1])

    @property
    def envelope(self) -> tuple[Array, Array, Array]:
        """The arrays `low`, `high` and `offset`, which describe how the factors are stored.

        Row i holds the columns j with low[i] <= j < high[i], at values[offset[i] + j].
        """
        return self._low, self._high, self._offset

    def with_chain(self, chain: Chain) -> "GTHElimination":
        """Return the elimination of a chain with the same sparsity pattern, in the same order."""
        other = object.__new__(GTHElimination)
        other.__dict__ = self.__dict__ | {"_chain": chain}
        other.__dict__.pop("_factors", None)
        return other

    def scatter(self, rates: Sparse, entries: Array) -> Array:
        """Return the envelope's values, with `entries` in the places of the entries of `rates`."""
        values = np.zeros(self.memory // 8, entries.dtype)
        offsets = np.repeat(self._offset[self.position], np.diff(rates.indptr))
        values[offsets + self.position[rates.indices]] = entries
        return values

    def row_chunks(self) -> Iterator[tuple[int, int]]:
        """Return ranges (first, last) of rows, each of about `_CHUNK_WORK` multiplications."""
        marks = np.arange(_CHUNK_WORK, self.work, _CHUNK_WORK)
        cuts = np.searchsorted(self._cumulative_work, marks)
        return pairwise([0, *cuts.tolist(), len(self.order)])

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array, Array]:
        """The three arrays of the envelope, the factors' off-diagonal values, and the pivots."""
        rates = self._chain.rates
        factors = (*self.envelope, self.scatter(rates, rates.data), np.empty(len(self._chain)))
        leak = self._chain.leak[self.order]
        for first, last in self.row_chunks():
            _eliminate_rows(*factors, leak, first, last)
        return factors

    def solve(self, right: Array) -> Array:
        """Return the x with -Q x = right."""
        x = right[self.order].astype(float)
        _solve_backward(*self._factors, x)
        return x[self.position]

    def occupancy(self, start: Array) -> Array:
        """Return the x with x (-Q) = start: the expected time in each state before a leak."""
        x = start[self.order].astype(float)
        _solve_transposed_upper(*self._factors, x)
        return self._back_substitute(x, closed=False)

    def stationary(self) -> Array:
        """Return the stationary distribution of an irreducible chain."""
        x = self._back_substitute(np.zeros(len(self._chain)), closed=True)
        return x / x.sum()

    def _back_substitute(self, x: Array, *, closed: bool) -> Array:
        """Finish the solution of a forward system, and return it in the chain's order of states."""
        exponents = np.zeros(len(x), np.int32)
        _solve_transposed_lower(*self._factors, x, exponents, closed)
        if closed:
            x = np.ldexp(x, exponents - exponents.max())
        return x[self.position]


@kernel
def _find_last_neighbours(
    indptr: Array, indices: Array, position: Array, last_neighbour: Array
) -> None:
    """Write, for each position, the last position to which a transition joins it, if later."""
    for row in range(len(position)):
        for entry in range(indptr[row], indptr[row + 1]):
            earlier, later = position[row], position[indices[entry]]
            if earlier > later:
                earlier, later = later, earlier
            if last_neighbour[earlier] < later:
                last_neighbour[earlier] = later


@summing_kernel
def _eliminate_rows(
    low: Array,
    high: Array,
    offset: Array,
    values: Array,
    pivot: Array,
    leak: Array,
    first: int,
    last: int,
) -> None:
    """Apply GTH elimination to the rows from `first` up to `last`, in place.

    The rate a[i, k] into each earlier state k is redirected along k's jump probabilities:
    a[i, j] += a[i, k] a[k, j] for j > k, and leak[i] += a[i, k] leak[k]. Then
    pivot[i] = leak[i] + the sum of a[i, j] over j > i, and dividing these terms by the pivot turns
    them into jump probabilities.

    Afterwards -Q = L U. L has the pivots on its diagonal and -a below it. U has ones on its
    diagonal and -a above it.
    """
    for i in range(first, last):
        for k in range(low[i], i):
            rate = values[offset[i] + k]
            if rate > 0:
                row_i, row_k = np.uint64(offset[i] + k + 1), np.uint64(offset[k] + k + 1)
                for j in range(np.uint64(high[k] - k - 1)):
                    values[row_i + j] += rate * values[row_k + j]
                leak[i] += rate * leak[k]
        total = leak[i]
        for j in range(offset[i] + i + 1, offset[i] + high[i]):
            total += values[j]
        pivot[i] = total = total if total > SMALLEST_PIVOT else SMALLEST_PIVOT
        leak[i] /= total
        for j in range(offset[i] + i + 1, offset[i] + high[i]):
            values[j] /= total


@summing_kernel
def _solve_backward(
    low: Array, high: Array, offset: Array, values: Array, pivot: Array, x: Array
) -> None:
    """Overwrite x with the solution y of L U y = x, by forward and back substitution."""
    for i in range(len(x)):
        total = x[i]
        for k in range(np.uint64(low[i]), np.uint64(i)):
            total += values[np.uint64(offset[i]) + k] * x[k]
        x[i] = total / pivot[i]
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for k in range(np.uint64(i + 1), np.uint64(high[i])):
            total += values[np.uint64(offset[i]) + k] * x[k]
        x[i] = total


@kernel
def _solve_transposed_upper(
    low: Array, high: Array, offset: Array, values: Array, pivot: Array, x: Array
) -> None:
    """Overwrite the row vector x with the solution y of y U = x, by forward substitution."""
    for i in range(len(x)):
        for j in range(i + 1, high[i]):
            x[j] += x[i] * values[offset[i] + j]


@kernel
def _solve_transposed_lower(
    low: Array,
    high: Array,
    offset: Array,
    values: Array,
    pivot: Array,
    x: Array,
    exponents: Array,
    closed: bool,
) -> None:
    """Overwrite the row vector x with the solution y of y L = x, by back substitution.

    From the last state to the first, y[i] = (x[i] + inflow from later states) / pivot[i].

    A closed chain starts from y = 1 in its last state. Its entries can span more than the range of
    a double. So whenever one strays beyond 1e50 or 1e-50, the unfinished entries are rescaled by a
    power of 2. The true solution is then x[i] * 2**exponents[i].
    """
    exponent = 0
    if closed:
        x[len(x) - 1] = pivot[len(x) - 1]
    for i in range(len(x) - 1, -1, -1):
        if closed and not 1e-50 * pivot[i] < x[i] < 1e50 * pivot[i]:
            largest = SMALLEST_PIVOT
            for k in range(low[i], i + 1):
                if x[k] > largest * pivot[k]:
                    largest = x[k] / pivot[k] if x[k] < 1e300 * pivot[k] else 1e300
            shift = int(np.log2(largest))
            for k in range(low[i], i + 1):
                x[k] *= 2.0**-shift
            exponent += shift
        x[i] /= pivot[i]
        exponents[i] = exponent
        for k in range(np.uint64(low[i]), np.uint64(i)):
            x[k] += x[i] * values[np.uint64(offset[i]) + k]
