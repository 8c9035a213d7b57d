"""Gaussian elimination without subtraction, inside the envelope of a sparse chain.

Each pivot is the sum of what remains of its row, as in Grassmann, Taksar and Heyman, "Regenerative
analysis and steady state distributions for Markov chains". Every probability then keeps its
relative accuracy, however far apart the rates are.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel, summing_kernel
from hierarchy.markov.chains.continuous import Chain

_SPELL = 3e8  # multiplications between two chances for an interrupt
SMALLEST_PIVOT = 1e-300  # in place of 0, which a closed chain ends on


class Elimination:
    """The factors of -Q. `work` and `memory` are known before they are computed."""

    def __init__(self, chain: Chain, *, reorder: bool = True) -> None:
        size = len(chain)
        self._chain = chain
        self.order = np.arange(size)
        if reorder and chain.rates.nnz:
            self.order = csgraph.reverse_cuthill_mckee(chain.rates).astype(np.int64)
        self.place = np.empty(size, np.int64)
        self.place[self.order] = np.arange(size)
        reach = np.arange(size)
        _find_reach(chain.rates.indptr, chain.rates.indices, self.place, reach)
        # Row i holds the columns from low[i] up to high[i], at values[base[i] + column].
        self._high = np.maximum.accumulate(reach) + 1
        self._low = np.searchsorted(self._high, np.arange(size), side="right")
        ends = np.cumsum(self._high - self._low)
        self._base = ends - self._high
        self._work = np.cumsum((self._high - np.arange(size)).astype(float) ** 2)
        self.work = float(self._work[-1])
        self.memory = 8 * int(ends[-1])

    @property
    def envelope(self) -> tuple[Array, Array, Array]:
        """For each row: its first column, the end of its columns, and its offset in the values."""
        return self._low, self._high, self._base

    def of(self, chain: Chain) -> "Elimination":
        """The elimination of a chain with the same edges, which needs no new plan."""
        other = object.__new__(Elimination)
        other.__dict__ = self.__dict__ | {"_chain": chain}
        other.__dict__.pop("_factors", None)
        return other

    def laid_out(self, rates: Sparse, entries: Array) -> Array:
        """The envelope's values, with one of `entries` for each entry of `rates`."""
        values = np.zeros(self.memory // 8, entries.dtype)
        rows = np.repeat(self._base[self.place], np.diff(rates.indptr))
        values[rows + self.place[rates.indices]] = entries
        return values

    def spells(self) -> Iterator[tuple[int, int]]:
        """Ranges of rows that are each eliminated in a moment."""
        cuts = np.searchsorted(self._work, np.arange(_SPELL, self.work, _SPELL))
        return pairwise([0, *cuts.tolist(), len(self.order)])

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array, Array]:
        rates = self._chain.rates
        factors = (*self.envelope, self.laid_out(rates, rates.data), np.empty(len(self._chain)))
        leak = self._chain.leak[self.order]
        for first, last in self.spells():
            _eliminate(*factors, leak, first, last)
        return factors

    def solve(self, right: Array) -> Array:
        """The x with -Q x = right."""
        x = right[self.order].astype(float)
        _solve(*self._factors, x)
        return x[self.place]

    def occupancy(self, start: Array) -> Array:
        """The x with x (-Q) = start: the expected time in each state before the chain leaks."""
        x = start[self.order].astype(float)
        _spread(*self._factors, x)
        return self._collected(x, closed=False)

    def stationary(self) -> Array:
        """The stationary distribution of an irreducible chain."""
        x = self._collected(np.zeros(len(self._chain)), closed=True)
        return x / x.sum()

    def _collected(self, x: Array, *, closed: bool) -> Array:
        exponents = np.zeros(len(x), np.int32)
        _collect(*self._factors, x, exponents, closed)
        return (np.ldexp(x, exponents - exponents.max()) if closed else x)[self.place]


@kernel
def _find_reach(indptr: Array, indices: Array, place: Array, reach: Array) -> None:
    for row in range(len(place)):
        for entry in range(indptr[row], indptr[row + 1]):
            low, high = place[row], place[indices[entry]]
            if low > high:
                low, high = high, low
            if reach[low] < high:
                reach[low] = high


@summing_kernel
def _eliminate(
    low: Array,
    high: Array,
    base: Array,
    values: Array,
    pivot: Array,
    leak: Array,
    first: int,
    last: int,
) -> None:
    """Row by row, reroute the rate into each earlier state k along k's jump probabilities."""
    for i in range(first, last):
        for k in range(low[i], i):
            rate = values[base[i] + k]
            if rate > 0:
                own, other = np.uint64(base[i] + k + 1), np.uint64(base[k] + k + 1)
                for j in range(np.uint64(high[k] - k - 1)):
                    values[own + j] += rate * values[other + j]
                leak[i] += rate * leak[k]
        total = leak[i]
        for j in range(base[i] + i + 1, base[i] + high[i]):
            total += values[j]
        pivot[i] = total = total if total > SMALLEST_PIVOT else SMALLEST_PIVOT
        leak[i] /= total
        for j in range(base[i] + i + 1, base[i] + high[i]):
            values[j] /= total


@summing_kernel
def _solve(low: Array, high: Array, base: Array, values: Array, pivot: Array, x: Array) -> None:
    for i in range(len(x)):
        total = x[i]
        for k in range(np.uint64(low[i]), np.uint64(i)):
            total += values[np.uint64(base[i]) + k] * x[k]
        x[i] = total / pivot[i]
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for k in range(np.uint64(i + 1), np.uint64(high[i])):
            total += values[np.uint64(base[i]) + k] * x[k]
        x[i] = total


@kernel
def _spread(low: Array, high: Array, base: Array, values: Array, pivot: Array, x: Array) -> None:
    for i in range(len(x)):
        for j in range(i + 1, high[i]):
            x[j] += x[i] * values[base[i] + j]


@kernel
def _collect(
    low: Array,
    high: Array,
    base: Array,
    values: Array,
    pivot: Array,
    x: Array,
    exponents: Array,
    closed: bool,
) -> None:
    """x[i] = (x[i] + inflow from later states) / pivot[i], from the last state to the first.

    A closed chain starts from 1 in its last state. Its weights can span more than a double's
    range, so the entries still in play are rescaled by a power of 2, which each state remembers.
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
            x[k] += x[i] * values[np.uint64(base[i]) + k]
