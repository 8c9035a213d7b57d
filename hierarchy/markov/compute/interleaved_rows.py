"""The product with one vector, for a large chain that takes many steps.

Row by row, the time goes in loads and in mispredicting where each short row ends. Here an entry is
one word, its column and the code of its rate; and four rows go together, padded to one length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.coded_rows import Rows

HEIGHT = 4
_CODE_BITS = 8
_MOST_PADDED = 1.3
_AHEAD = 256  # words


class Interleaved(NamedTuple):
    """The words of each group of rows. Code 0 is the padding's, and its value is 0."""

    starts: Array
    words: Array
    values: Array

    @classmethod
    def of(cls, coded: Rows, *, transposed: bool) -> "Interleaved | None":
        """None unless each entry fits a word, and neighbouring rows are of similar length."""
        size, entries = len(coded.indptr) - 1, len(coded.indices)
        values, code = np.unique(coded.data, return_inverse=True)
        if size >= 2 ** (32 - _CODE_BITS) or len(values) > 2**_CODE_BITS:
            return None
        lengths = np.zeros(-(-size // HEIGHT) * HEIGHT, np.int32)
        if transposed:
            _count(coded.indices, lengths)
        else:
            lengths[:size] = np.diff(coded.indptr)
        longest = np.maximum.reduce([lengths[lane::HEIGHT] for lane in range(HEIGHT)])
        starts = HEIGHT * np.append(0, np.cumsum(longest, dtype=np.int64))
        if starts[-1] > _MOST_PADDED * entries:
            return None
        rows = cls(starts, np.empty(starts[-1], np.uint32), values)
        lengths[:] = 0
        in_parts(_fill, len(longest), 4 * entries, coded, code, transposed, rows, lengths)
        return rows

    def columns(self, first: int, last: int) -> slice:
        """Those that some groups read, their own among them."""
        words = self.words[self.starts[first] : self.starts[last]]
        least = words.min(initial=HEIGHT * first << _CODE_BITS) >> _CODE_BITS
        return slice(least, max((int(words.max(initial=0)) >> _CODE_BITS) + 1, HEIGHT * last))


class Sliced:
    """The same map as `Product`, for one real column."""

    def __init__(self, matrix: Interleaved, diagonal: Array, scale: float) -> None:
        self._matrix, self._diagonal = matrix._replace(values=scale * matrix.values), diagonal

    def __call__(self, x: Array, out: Array) -> Array:
        self.run(_multiply, x[:, 0], out[:, 0])
        return out

    def run(self, groups: Callable[..., None], *arguments: Any) -> None:
        """A kernel on all the groups. It is given the matrix and the diagonal first."""
        starts, words, _ = self._matrix
        in_parts(groups, len(starts) - 1, len(words), self._matrix, self._diagonal, *arguments)


@kernel
def _count(indices: Array, counts: Array) -> None:
    for entry in range(len(indices)):
        counts[indices[entry]] += 1


@kernel
def _fill(
    matrix: Rows,
    code: Array,
    transposed: bool,
    rows: Interleaved,
    lengths: Array,
    first: int,
    last: int,
) -> None:
    """Write some groups. The padding reads a group's own first row."""
    for group in range(first, last):
        for place in range(np.uint64(rows.starts[group]), np.uint64(rows.starts[group + 1])):
            rows.words[place] = HEIGHT * group << _CODE_BITS
    size, height = len(matrix.indptr) - 1, np.uint64(HEIGHT)
    low, high = np.uint64(HEIGHT * first), np.uint64(min(HEIGHT * last, size))
    for source in range(
        np.uint64(0) if transposed else low, np.uint64(size) if transposed else high
    ):
        for entry in range(matrix.indptr[source], matrix.indptr[source + np.uint64(1)]):
            target = np.uint64(matrix.indices[entry])
            row, column = (target, source) if transposed else (source, target)
            if low <= row < high:
                at = np.uint64(rows.starts[row // height] + HEIGHT * lengths[row]) + row % height
                rows.words[at] = (column << np.uint64(_CODE_BITS)) | np.uint64(
                    code[matrix.codes[entry]]
                )
                lengths[row] += 1


@inlined
def _term(matrix: Interleaved, place: int, x: Array) -> float:
    word = np.uint64(matrix.words[np.uint64(place)])
    return matrix.values[word & np.uint64(2**_CODE_BITS - 1)] * x[word >> np.uint64(_CODE_BITS)]


@inlined
def dots(matrix: Interleaved, group: int, x: Array) -> tuple[float, float, float, float]:
    """Each row of a group times a vector."""
    a = b = c = d = 0.0
    place, end = matrix.starts[np.uint64(group)], matrix.starts[np.uint64(group + 1)]
    while place < end:
        simd.prefetch(matrix.words, place + _AHEAD)
        a += _term(matrix, place, x)
        b += _term(matrix, place + 1, x)
        c += _term(matrix, place + 2, x)
        d += _term(matrix, place + 3, x)
        place += HEIGHT
    return a, b, c, d


@inlined
def rows_of(group: int, size: int) -> tuple[Any, Any, Any, Any]:
    """Those past the end stand for the last row, which must therefore be written last."""
    top, end = np.uint64(HEIGHT * group), np.uint64(size - 1)
    return (
        top,
        min(top + np.uint64(1), end),
        min(top + np.uint64(2), end),
        min(top + np.uint64(3), end),
    )


@kernel
def _multiply(
    matrix: Interleaved, diagonal: Array, x: Array, out: Array, first: int, last: int
) -> None:
    for group in range(first, last):
        (a, b, c, d), (i, j, k, m) = dots(matrix, group, x), rows_of(group, len(x))
        out[m] = d + diagonal[m] * x[m]
        out[k] = c + diagonal[k] * x[k]
        out[j] = b + diagonal[j] * x[j]
        out[i] = a + diagonal[i] * x[i]
