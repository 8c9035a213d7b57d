"""Many complex systems on the edges of one chain, factorised and solved eight at a time.

A transform turns each of a chain's rates by a complex factor, and adds a complex leak to each
state. The matrix has minus those rates off its diagonal, and the leaks as its row sums. As in
`elimination`, each pivot is the sum of what remains of its row, so a fast rate hides no slow one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.compute import simd
from hierarchy.markov.linear.fill_pattern import Pattern

_SLOT = 2 * simd.WIDTH  # the doubles of one entry: eight real parts, then eight imaginary ones
_DUST = 1e-100  # added to every entry, since subnormal numbers are very slow
_BATCH_BYTES = 2**25
_SPELL = 1e9  # complex multiplications between two chances for an interrupt


class Edges(NamedTuple):
    """Edges between different states. Those of one kind share their factor in each system."""

    source: Array
    target: Array
    rate: Array
    kind: Array


class Systems:
    """What all the systems share. The `edges` lie within the `pattern`."""

    def __init__(self, pattern: Pattern, edges: Edges) -> None:
        self.pattern = pattern
        rows, columns = pattern.place[edges.source], pattern.place[edges.target]
        by_row = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[by_row], np.arange(len(pattern.place) + 1))
        self.edges = starts, columns[by_row], edges.rate[by_row], edges.kind[by_row].astype(int)

    def cost(self, count: float, solves: float) -> float:
        """In sparse real multiplications, for so many systems that are each solved so often."""
        each_solve = self.pattern.entries + 3 * len(self.pattern.place)  # rows wait for each other
        return (count + simd.WIDTH) * (self.pattern.work + solves * each_solve + 1e3) / 2

    def batches(self, count: int, solves: float) -> Iterator[slice]:
        """Slices of `count` systems, small enough to factorise together."""
        by_memory = _BATCH_BYTES / (16 * (self.pattern.entries + solves))
        by_time = _SPELL / (self.pattern.work + solves * self.pattern.entries)
        length = 2 * simd.WIDTH * max(1, int(min(by_memory, by_time)) // (2 * simd.WIDTH))
        return (slice(first, first + length) for first in range(0, count, length))

    def factorised(self, turns: Array, leaks: Array) -> "Factors":
        """For `turns` of shape (kinds of edge, systems), and `leaks` of shape (states, systems)."""
        return Factors(self, turns, leaks)


class Factors:
    """The factors of some systems. Vectors have the shape (states, systems)."""

    def __init__(self, systems: Systems, turns: Array, leaks: Array) -> None:
        self._pattern, self._count = systems.pattern, leaks.shape[1]
        self._order = np.argsort(self._pattern.place)
        remaining = _packed(leaks[self._order])
        blocks, entries = len(remaining), len(self._pattern.lower)
        self._values = (*np.empty((2, blocks, entries, _SLOT)), np.empty_like(remaining))
        turns = _packed(np.broadcast_to(turns, (len(turns), self._count)))
        arrays = systems.edges, turns, remaining, np.empty_like(remaining)
        self._run(_factorise, self._pattern.work, *arrays)

    def _run(self, function: Any, work: float, *arrays: Any) -> None:
        blocks = len(self._values[0])
        in_parts(function, blocks, 4 * work * blocks, self._pattern, self._values, *arrays)

    def is_definite(self) -> Array:
        """For each system that is similar to a Hermitian one, whether it is positive definite."""
        return _unpacked(self._values[2], self._count).real.min(axis=0) > 0

    def solve(self, right: Array) -> Array:
        """Each system's solution."""
        x = _packed(right[self._order])
        self._run(_solve, self._pattern.entries, x)
        return _unpacked(x, self._count)[self._pattern.place]

    def reflections(self, observer: Array, scale: float, count: int) -> Array:
        """observer @ (scale * inverse - 1)^n @ ones, of shape (count, systems), from n = 0 on."""
        x = _packed(np.ones((len(observer), self._count)))
        seen, weights = np.empty((len(x), count, _SLOT)), observer[self._order]
        watched = np.flatnonzero(weights)
        arrays = watched, weights[watched], float(scale), x, x.copy(), seen
        self._run(_reflect, count * self._pattern.entries, *arrays)
        return _unpacked(seen, self._count)


def _packed(values: Array) -> Array:
    """From (rows, systems) to (blocks, rows, _SLOT). The last system fills up the last block."""
    rows, count = values.shape
    padded = np.pad(values, ((0, 0), (0, -count % simd.WIDTH)), "edge")
    blocks = padded.reshape(rows, -1, simd.WIDTH).transpose(1, 0, 2)
    return np.ascontiguousarray(np.concatenate([blocks.real, blocks.imag], axis=2), float)


def _unpacked(blocks: Array, count: int) -> Array:
    values = blocks[:, :, : simd.WIDTH] + 1j * blocks[:, :, simd.WIDTH :]
    return values.transpose(1, 0, 2).reshape(blocks.shape[1], -1)[:, :count]


@inlined
def _get(array: Array, entry: int) -> Any:
    return simd.load(array, entry * _SLOT), simd.load(array, entry * _SLOT + simd.WIDTH)


@inlined
def _put(array: Array, entry: int, value: Any) -> None:
    simd.store(array, entry * _SLOT, value[0])
    simd.store(array, entry * _SLOT + simd.WIDTH, value[1])


@inlined
def _add_product(total: Any, a: Any, b: Any) -> Any:
    real = simd.add_product(simd.add_product(total[0], a[0], b[0]), simd.negated(a[1]), b[1])
    return real, simd.add_product(simd.add_product(total[1], a[0], b[1]), a[1], b[0])


@inlined
def _add_scaled(total: Any, factor: float, value: Any) -> Any:
    return simd.add_scaled(total[0], factor, value[0]), simd.add_scaled(total[1], factor, value[1])


@inlined
def _dust() -> Any:
    return simd.spread(_DUST), simd.spread(_DUST)


@kernel
def _factorise(
    pattern: Pattern,
    values: tuple[Array, Array, Array],
    edges: tuple[Array, Array, Array, Array],
    turns: Array,
    remaining: Array,
    rows: Array,
    first: int,
    last: int,
) -> None:
    """Row by row, reroute the rate into each earlier state k along k's jump weights.

    `values` gets those rates, the jump weights, and the pivots' reciprocals. `remaining` starts as
    the leaks, and ends as each one's share of its pivot.
    """
    starts, targets, rates, kinds = edges
    for block in range(first, last):
        lower, upper, inverse = values[0][block], values[1][block], values[2][block]
        row, leaks, turn = rows[block], remaining[block], turns[block]
        for i in range(len(row)):
            _put(row, i, _dust())
        for i in range(len(row)):
            for edge in range(starts[i], starts[i + 1]):
                j = targets[edge]
                _put(row, j, _add_scaled(_get(row, j), rates[edge], _get(turn, kinds[edge])))
            leak = _get(leaks, i)
            for entry in range(pattern.lower_starts[i], pattern.lower_starts[i + 1]):
                k = pattern.lower[entry]
                rate = _get(row, k)
                _put(lower, entry, rate)
                _put(row, k, _dust())
                for jump in range(pattern.upper_starts[k], pattern.upper_starts[k + 1]):
                    j = pattern.upper[np.uint64(jump)]
                    _put(row, j, _add_product(_get(row, j), rate, _get(upper, jump)))
                leak = _add_product(leak, rate, _get(leaks, k))
            _put(row, i, _dust())  # a way back to i itself changes nothing
            pivot, onward = leak, range(pattern.upper_starts[i], pattern.upper_starts[i + 1])
            for jump in onward:
                pivot = _add_scaled(pivot, 1.0, _get(row, pattern.upper[jump]))
            conjugate = pivot[0], simd.negated(pivot[1])
            square = _add_product(_dust(), pivot, conjugate)[0]
            reciprocal = simd.divided(conjugate[0], square), simd.divided(conjugate[1], square)
            _put(inverse, i, reciprocal)
            _put(leaks, i, _add_product(_dust(), leak, reciprocal))
            for jump in onward:
                _put(upper, jump, _add_product(_dust(), _get(row, pattern.upper[jump]), reciprocal))
                _put(row, pattern.upper[jump], _dust())


@kernel
def _substitute(pattern: Pattern, lower: Array, upper: Array, inverse: Array, x: Array) -> None:
    for i in range(len(x)):
        total = _get(x, i)
        for entry in range(pattern.lower_starts[i], pattern.lower_starts[i + 1]):
            known = _get(x, pattern.lower[np.uint64(entry)])
            total = _add_product(total, _get(lower, entry), known)
        _put(x, i, _add_product(_dust(), total, _get(inverse, i)))
    for i in range(len(x) - 1, -1, -1):
        total = _get(x, i)
        for entry in range(pattern.upper_starts[i + 1] - 1, pattern.upper_starts[i] - 1, -1):
            known = _get(x, pattern.upper[np.uint64(entry)])
            total = _add_product(total, _get(upper, entry), known)
        _put(x, i, total)


@kernel
def _solve(
    pattern: Pattern, values: tuple[Array, Array, Array], x: Array, first: int, last: int
) -> None:
    for block in range(first, last):
        _substitute(pattern, values[0][block], values[1][block], values[2][block], x[block])


@kernel
def _reflect(
    pattern: Pattern,
    values: tuple[Array, Array, Array],
    watched: Array,
    weights: Array,
    scale: float,
    vectors: Array,
    spares: Array,
    seen: Array,
    first: int,
    last: int,
) -> None:
    for block in range(first, last):
        x, solved = vectors[block], spares[block]
        for n in range(seen.shape[1]):
            total = _dust()
            for k in range(len(watched)):
                total = _add_scaled(total, weights[k], _get(x, watched[k]))
            _put(seen[block], n, total)
            _substitute(pattern, values[0][block], values[1][block], values[2][block], solved)
            for i in range(len(x)):
                real, imaginary = _get(x, i)
                mirrored = simd.negated(real), simd.negated(imaginary)
                value = _add_scaled(mirrored, scale, _get(solved, i))
                _put(x, i, value)
                _put(solved, i, value)
