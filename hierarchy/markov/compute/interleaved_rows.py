"""The product with one vector, for a large chain that takes many steps.

Row by row, the time goes in loads and in mispredicting where each short row ends. Here an entry is
one word, its column and the code of its rate; and four rows go together, padded to one length.
"""

import numpy as np

from hierarchy.markov.compute.coded_rows import Rows
from hierarchy.markov.compute.compilation import Array, inlined, kernel
from hierarchy.markov.compute.threads import in_parts

_HEIGHT = 4
_CODE_BITS = 8


def _lengths(matrix: Rows) -> Array:
    """Of each group of rows. The last group overlaps its neighbour, so that it is whole."""
    lengths = np.diff(matrix.indptr)
    whole = (len(lengths) - 1) // _HEIGHT * _HEIGHT
    return np.append(lengths[:whole], lengths[-_HEIGHT:]).reshape(-1, _HEIGHT).max(axis=1)


def suits(matrix: Rows) -> bool:
    """Whether each entry fits a word, and neighbouring rows are of similar length."""
    if not matrix.codes.size:
        return False
    fits = np.count_nonzero(matrix.data) < 2**_CODE_BITS and len(matrix.indptr) < 2 ** (
        32 - _CODE_BITS
    )
    return bool(fits and _HEIGHT * _lengths(matrix).sum() < 1.3 * len(matrix.codes))


class Sliced:
    """The same map as `Product`, for a square matrix that `suits` it and one real column."""

    def __init__(self, matrix: Rows, diagonal: Array, scale: float) -> None:
        values, codes = np.unique(matrix.data, return_inverse=True)  # code 0 is the padding's 0
        starts = _HEIGHT * np.append(0, np.cumsum(_lengths(matrix), dtype=np.int64))
        words = np.zeros(starts[-1], np.uint32)
        _interleave(matrix, codes, starts, words)
        self.arrays = starts, words, scale * values, diagonal

    def __call__(self, x: Array, out: Array) -> Array:
        starts, words = self.arrays[:2]
        in_parts(_multiply, len(starts) - 1, len(words), *self.arrays, x[:, 0], out[:, 0])
        return out


@kernel
def _interleave(matrix: Rows, codes: Array, starts: Array, words: Array) -> None:
    for group in range(len(starts) - 1):
        for lane in range(_HEIGHT):
            row = min(_HEIGHT * group, len(matrix.indptr) - 1 - _HEIGHT) + lane
            place = starts[group] + lane
            for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
                words[place] = (matrix.indices[entry] << _CODE_BITS) + codes[matrix.codes[entry]]
                place += _HEIGHT


@inlined
def _term(words: Array, place: int, values: Array, x: Array) -> float:
    word = np.uint64(words[np.uint64(place)])
    return values[word & np.uint64(2**_CODE_BITS - 1)] * x[word >> np.uint64(_CODE_BITS)]


@kernel
def _multiply(
    starts: Array,
    words: Array,
    values: Array,
    diagonal: Array,
    x: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    place = starts[first]
    for group in range(first, last):
        top = min(_HEIGHT * group, len(out) - _HEIGHT)
        i, j, k, m = np.uint64(top), np.uint64(top + 1), np.uint64(top + 2), np.uint64(top + 3)
        a, b, c, d = diagonal[i] * x[i], diagonal[j] * x[j], diagonal[k] * x[k], diagonal[m] * x[m]
        end = starts[np.uint64(group + 1)]
        while place < end:
            a += _term(words, place, values, x)
            b += _term(words, place + 1, values, x)
            c += _term(words, place + 2, values, x)
            d += _term(words, place + 3, values, x)
            place += _HEIGHT
        out[i], out[j], out[k], out[m] = a, b, c, d
