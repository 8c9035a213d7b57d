"""Sparse LU factorisation of many complex systems that share the transitions of one chain.

A Laplace or Fourier transform needs one system for each of its points. The system multiplies each
of the chain's rates by a complex factor, and gives each state a complex leak, or killing rate. Its
matrix has minus those rates off the diagonal, and the leaks as its row sums. As in GTH elimination,
each pivot is the sum of what remains of its row, so a fast rate does not hide a slow one.

Eight systems form a block, and are processed together in SIMD registers. Inside the kernels, a
complex value is a pair of SIMD vectors: the eight real parts and the eight imaginary parts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.compute import simd
from hierarchy.markov.linear.fill_pattern import FillPattern

_ENTRY_WIDTH = 2 * simd.WIDTH  # doubles in one entry: eight real parts, then eight imaginary ones
_TINY = 1e-100  # It stands in for 0 in every sum, because subnormal numbers are very slow.
_BATCH_BYTES = 2**25  # the memory for the systems that are factorised together
_BATCH_WORK = 1e9  # complex multiplications between two chances for a keyboard interrupt


class ComplexSystemEdges(NamedTuple):
    """Transitions between different states. Those of one kind share a multiplier in each system."""

    source: Array
    target: Array
    rate: Array
    kind: Array


class ComplexSystems:
    """The structure that a family of systems shares. The `edges` must lie within the `pattern`.

    The pattern says which entries of the LU factors are not 0. Its `position` is each state's place
    in the order of elimination, and its `work` counts the products of one factorisation.
    """

    def __init__(self, pattern: FillPattern, edges: ComplexSystemEdges) -> None:
        self.pattern = pattern
        rows, columns = pattern.position[edges.source], pattern.position[edges.target]
        by_row = np.argsort(rows, kind="stable")
        indptr = np.searchsorted(rows[by_row], np.arange(len(pattern.position) + 1))
        # These are the edges in CSR form, in the order of elimination.
        self.edges = indptr, columns[by_row], edges.rate[by_row], edges.kind[by_row].astype(int)

    def cost(self, count: float, solves: float) -> float:
        """Return the cost of factorising `count` systems and solving each `solves` times.

        The unit is one real multiplication in a sparse product. `simd.WIDTH` allows for padding the
        last block, and the other numbers are rough calibrations.
        """
        # Each row costs extra, because it must wait for the rows before it.
        each_solve = self.pattern.entries + 3 * len(self.pattern.position)
        return (count + simd.WIDTH) * (self.pattern.work + solves * each_solve + 1e3) / 2

    def batches(self, count: int, solves: float) -> Iterator[slice]:
        """Split `count` systems into slices that are small enough to factorise together."""
        # A complex number takes 16 bytes.
        by_memory = _BATCH_BYTES / (16 * (self.pattern.entries + solves))
        by_time = _BATCH_WORK / (self.pattern.work + solves * self.pattern.entries)
        # A batch is a whole number of pairs of blocks.
        length = 2 * simd.WIDTH * max(1, int(min(by_memory, by_time)) // (2 * simd.WIDTH))
        return (slice(first, first + length) for first in range(0, count, length))

    def factorise(self, multipliers: Array, leaks: Array) -> "ComplexFactors":
        """Return the factors of some systems.

        `multipliers` has the shape (kinds of edge, systems), and `leaks` (states, systems).
        """
        return ComplexFactors(self, multipliers, leaks)


class ComplexFactors:
    """The LU factors of a batch of systems. Vectors have the shape (states, systems)."""

    def __init__(self, systems: ComplexSystems, multipliers: Array, leaks: Array) -> None:
        self._pattern, self._count = systems.pattern, leaks.shape[1]
        self._order = np.argsort(self._pattern.position)
        leaks = _to_blocks(leaks[self._order])
        blocks, entries = len(leaks), len(self._pattern.lower_indices)
        lower, upper = np.empty((2, blocks, entries, _ENTRY_WIDTH))
        self._inverse_pivots = np.empty_like(leaks)
        self._values = lower, upper, self._inverse_pivots
        multipliers = _to_blocks(np.broadcast_to(multipliers, (len(multipliers), self._count)))
        work_rows = np.empty_like(leaks)
        arrays = systems.edges, multipliers, leaks, work_rows
        self._run_on_blocks(_factorise, self._pattern.work, *arrays)

    def _run_on_blocks(self, function: Any, work: float, *arrays: Any) -> None:
        """Share the blocks among the threads. `work` counts one system's complex products."""
        # A complex product takes four real ones, and SIMD serves a block's systems at once.
        blocks = len(self._inverse_pivots)
        run_in_slices(function, blocks, 4 * work * blocks, self._pattern, self._values, *arrays)

    def is_definite(self) -> Array:
        """Return whether all the pivots of each system have positive real parts.

        This tests positive definiteness if the matrix is diagonally similar to a Hermitian one.
        """
        return _from_blocks(self._inverse_pivots, self._count).real.min(axis=0) > 0

    def solve(self, right: Array) -> Array:
        """Return the solution of each system for its column of `right`."""
        x = _to_blocks(right[self._order])
        self._run_on_blocks(_solve, self._pattern.entries, x)
        return _from_blocks(x, self._count)[self._pattern.position]

    def observe_cayley_powers(self, observer: Array, scale: float, count: int) -> Array:
        """Return observer @ W**n @ ones for n = 0, ..., count - 1, with the shape (count, systems).

        W = scale * inverse(A) - I is a Cayley transform of the system's matrix A. A Laguerre series
        for a matrix exponential is a weighted sum of these powers.
        """
        x = _to_blocks(np.ones((len(observer), self._count)))
        out, weights = np.empty((len(x), count, _ENTRY_WIDTH)), observer[self._order]
        observed = np.flatnonzero(weights)
        arrays = observed, weights[observed], float(scale), x, x.copy(), out
        self._run_on_blocks(_observe_cayley_powers, count * self._pattern.entries, *arrays)
        return _from_blocks(out, self._count)


def _to_blocks(values: Array) -> Array:
    """Return complex (rows, systems) values as real (blocks, rows, _ENTRY_WIDTH) ones.

    Copies of the last system fill up the last block.
    """
    rows, count = values.shape
    padded = np.pad(values, ((0, 0), (0, -count % simd.WIDTH)), "edge")
    blocks = padded.reshape(rows, -1, simd.WIDTH).transpose(1, 0, 2)
    return np.ascontiguousarray(np.concatenate([blocks.real, blocks.imag], axis=2), float)


def _from_blocks(blocks: Array, count: int) -> Array:
    """Invert `_to_blocks` for `count` systems."""
    values = blocks[:, :, : simd.WIDTH] + 1j * blocks[:, :, simd.WIDTH :]
    return values.transpose(1, 0, 2).reshape(blocks.shape[1], -1)[:, :count]


@inlined
def _load(array: Array, entry: int) -> Any:
    start = entry * _ENTRY_WIDTH
    return simd.load(array, start), simd.load(array, start + simd.WIDTH)


@inlined
def _store(array: Array, entry: int, value: Any) -> None:
    simd.store(array, entry * _ENTRY_WIDTH, value[0])
    simd.store(array, entry * _ENTRY_WIDTH + simd.WIDTH, value[1])


@inlined
def _add_product(total: Any, a: Any, b: Any) -> Any:
    """Return total + a * b, for complex values."""
    real = simd.add_product(simd.add_product(total[0], a[0], b[0]), simd.negate(a[1]), b[1])
    return real, simd.add_product(simd.add_product(total[1], a[0], b[1]), a[1], b[0])


@inlined
def _add_scaled(total: Any, factor: float, value: Any) -> Any:
    """Return total + factor * value, for a real scalar factor."""
    return simd.add_scaled(total[0], factor, value[0]), simd.add_scaled(total[1], factor, value[1])


@inlined
def _almost_zero() -> Any:
    return simd.broadcast(_TINY), simd.broadcast(_TINY)


@inlined
def _multiply(a: Any, b: Any) -> Any:
    return _add_product(_almost_zero(), a, b)


@inlined
def _reciprocal(value: Any) -> Any:
    conjugate = value[0], simd.negate(value[1])
    square = _multiply(value, conjugate)[0]
    return simd.divide(conjugate[0], square), simd.divide(conjugate[1], square)


@kernel
def _factorise(
    pattern: FillPattern,
    values: tuple[Array, Array, Array],
    edges: tuple[Array, Array, Array, Array],
    all_multipliers: Array,
    all_leaks: Array,
    work_rows: Array,
    first: int,
    last: int,
) -> None:
    """Factorise the blocks from `first` up to `last`, by the recurrence of `gth_elimination`.

    Each row is expanded into a dense work row, where the rate into each earlier state k is
    redirected along k's jump weights, which are the complex counterparts of jump probabilities. The
    three arrays of `values` receive those rates, the jump weights, and the pivots' reciprocals.
    Each leak is overwritten by its share of its pivot.
    """
    indptr, targets, rates, kinds = edges
    for block in range(first, last):
        lower, upper, inverse_pivots = values[0][block], values[1][block], values[2][block]
        row, leaks, multipliers = work_rows[block], all_leaks[block], all_multipliers[block]
        for i in range(len(row)):
            _store(row, i, _almost_zero())
        for i in range(len(row)):
            for edge in range(indptr[i], indptr[i + 1]):
                j, multiplier = targets[edge], _load(multipliers, kinds[edge])
                _store(row, j, _add_scaled(_load(row, j), rates[edge], multiplier))
            leak = _load(leaks, i)
            for entry in range(pattern.lower_indptr[i], pattern.lower_indptr[i + 1]):
                k = pattern.lower_indices[entry]
                rate = _load(row, k)
                _store(lower, entry, rate)
                _store(row, k, _almost_zero())
                for jump in range(pattern.upper_indptr[k], pattern.upper_indptr[k + 1]):
                    j = pattern.upper_indices[np.uint64(jump)]
                    _store(row, j, _add_product(_load(row, j), rate, _load(upper, jump)))
                leak = _add_product(leak, rate, _load(leaks, k))
            _store(row, i, _almost_zero())  # A path back to state i changes nothing.
            pivot, jumps = leak, range(pattern.upper_indptr[i], pattern.upper_indptr[i + 1])
            for jump in jumps:
                pivot = _add_scaled(pivot, 1.0, _load(row, pattern.upper_indices[jump]))
            inverse_pivot = _reciprocal(pivot)
            _store(inverse_pivots, i, inverse_pivot)
            _store(leaks, i, _multiply(leak, inverse_pivot))
            for jump in jumps:
                j = pattern.upper_indices[jump]
                _store(upper, jump, _multiply(_load(row, j), inverse_pivot))
                _store(row, j, _almost_zero())


@kernel
def _substitute(
    pattern: FillPattern, lower: Array, upper: Array, inverse_pivots: Array, x: Array
) -> None:
    """Overwrite one block's right-hand sides x by forward and back substitution."""
    for i in range(len(x)):
        total = _load(x, i)
        for entry in range(pattern.lower_indptr[i], pattern.lower_indptr[i + 1]):
            known = _load(x, pattern.lower_indices[np.uint64(entry)])
            total = _add_product(total, _load(lower, entry), known)
        _store(x, i, _multiply(total, _load(inverse_pivots, i)))
    for i in range(len(x) - 1, -1, -1):
        total = _load(x, i)
        for entry in range(pattern.upper_indptr[i + 1] - 1, pattern.upper_indptr[i] - 1, -1):
            known = _load(x, pattern.upper_indices[np.uint64(entry)])
            total = _add_product(total, _load(upper, entry), known)
        _store(x, i, total)


@kernel
def _solve(
    pattern: FillPattern, values: tuple[Array, Array, Array], x: Array, first: int, last: int
) -> None:
    for block in range(first, last):
        _substitute(pattern, values[0][block], values[1][block], values[2][block], x[block])


@kernel
def _observe_cayley_powers(
    pattern: FillPattern,
    values: tuple[Array, Array, Array],
    observed: Array,
    weights: Array,
    scale: float,
    vectors: Array,
    copies: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    """Iterate x <- scale * inverse(A) x - x, and write weights @ x[observed] before each step.

    `vectors` holds the first x of each block, and `copies` a copy in which the solves work.
    """
    for block in range(first, last):
        x, solved = vectors[block], copies[block]
        for n in range(out.shape[1]):
            total = _almost_zero()
            for k in range(len(observed)):
                total = _add_scaled(total, weights[k], _load(x, observed[k]))
            _store(out[block], n, total)
            _substitute(pattern, values[0][block], values[1][block], values[2][block], solved)
            for i in range(len(x)):
                real, imaginary = _load(x, i)
                minus_x = simd.negate(real), simd.negate(imaginary)
                value = _add_scaled(minus_x, scale, _load(solved, i))
                _store(x, i, value)
                _store(solved, i, value)
