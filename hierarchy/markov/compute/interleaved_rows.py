"""The sliced ELLPACK format, for repeated products of a large chain's rates with one vector.

A CSR product spends its time on loads, and on mispredicting where each short row ends. Here four
consecutive rows form a slice. They are padded to one length, and their entries are interleaved. A
generated chain has millions of transitions but few distinct rates, so each entry is one 32-bit
word: its column, and an 8-bit code that indexes a table of the rates.

The format is kept beside CSR for its speed. On one thread, the transient solution of the patrol
benchmark (160,000 states) is about 1.6 times as fast with it. On the Kanban benchmarks the factor
is between 1.0 and 1.4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.csr import CsrArrays

SLICE_HEIGHT = 4  # rows
MIN_ENTRIES = 1_000_000  # A smaller matrix stays in the processor's cache, and gains nothing.
_CODE_BITS = 8
_MAX_PADDING = 1.3  # the greatest ratio of stored words to entries
_PREFETCH_DISTANCE = 256  # words
_HASH_BITS = 13  # The hash table of distinct rates has 2**13 slots, so collisions are rare.


class SlicedEllpack(NamedTuple):
    """A square matrix of non-negative entries, in sliced ELLPACK format."""

    starts: Array  # the first word of each slice, and then the number of words
    words: Array  # column << _CODE_BITS | code, for each entry
    values: Array  # the value of each code; code 0 has the value 0, and is used for padding

    @classmethod
    def of(cls, matrix: CsrArrays, *, transposed: bool) -> "SlicedEllpack | None":
        """Return the matrix or its transpose in this format, or None if the format does not suit.

        It suits a matrix whose entries each fit in a word, and whose neighbouring rows are of
        similar length.
        """
        size, entries = len(matrix.indptr) - 1, len(matrix.indices)
        if size >= 2 ** (32 - _CODE_BITS):
            return None
        table, slots = np.zeros(2**_HASH_BITS), np.empty(entries, np.uint16)
        if not _hash_values(matrix.data.view(np.uint64), table.view(np.uint64), slots):
            return None
        # The table's free slots hold 0, which sorts first and so gets code 0.
        values, code_of_slot = np.unique(table, return_inverse=True)
        n_slices = -(-size // SLICE_HEIGHT)
        lengths = np.zeros(n_slices * SLICE_HEIGHT, np.int32)
        if transposed:
            _count_columns(matrix.indices, lengths)
        else:
            lengths[:size] = np.diff(matrix.indptr)
        longest = np.maximum.reduce([lengths[k::SLICE_HEIGHT] for k in range(SLICE_HEIGHT)])
        starts = SLICE_HEIGHT * np.append(0, np.cumsum(longest, dtype=np.int64))
        if starts[-1] > _MAX_PADDING * entries:
            return None
        sliced = cls(starts, np.empty(starts[-1], np.uint32), values)
        lengths[:] = 0  # The kernel counts each row's words again as it writes them.
        arguments = matrix, slots, code_of_slot, transposed, sliced, lengths
        work = 4 * entries  # a rough cost in multiplications, which sets the number of threads
        run_in_slices(_fill_slices, n_slices, work, *arguments)
        return sliced

    def columns_used(self, first: int, last: int) -> slice:
        """Return the range of columns that the slices `first:last` use, with their diagonal."""
        words = self.words[self.starts[first] : self.starts[last]]
        lowest = words.min(initial=SLICE_HEIGHT * first << _CODE_BITS) >> _CODE_BITS
        highest = int(words.max(initial=0)) >> _CODE_BITS
        return slice(lowest, max(highest + 1, SLICE_HEIGHT * last))


class SlicedProduct:
    """The map x -> scale * matrix @ x + diagonal * x, for real arrays of shape (states, 1)."""

    def __init__(self, matrix: SlicedEllpack, diagonal: Array, scale: float) -> None:
        self._matrix, self._diagonal = matrix._replace(values=scale * matrix.values), diagonal

    def __call__(self, x: Array, out: Array) -> Array:
        self.run(_multiply_slices, x[:, 0], out[:, 0])
        return out

    def run(self, function: Callable[..., None], *arguments: Any) -> None:
        """Call `function(matrix, diagonal, *arguments, first, last)` on each thread's slices."""
        starts, words, _ = self._matrix
        run_in_slices(
            function, len(starts) - 1, len(words), self._matrix, self._diagonal, *arguments
        )


@kernel
def _hash_values(bits: Array, table: Array, slots: Array) -> bool:
    """Enter values, given as their bits, into a hash table, and write the slot of each.

    The table uses Fibonacci hashing and linear probing, and holds 0 in a free slot. Return False if
    there are more distinct values than codes.
    """
    distinct = 1  # The padding's value, 0, always has a code.
    for entry in range(len(bits)):
        slot = (bits[entry] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _HASH_BITS)
        while table[slot] != bits[entry]:
            if table[slot] == 0:
                table[slot], distinct = bits[entry], distinct + 1
                if distinct > 2**_CODE_BITS:
                    return False
            else:
                slot = (slot + np.uint64(1)) & np.uint64(2**_HASH_BITS - 1)
        slots[entry] = slot
    return True


@kernel
def _count_columns(indices: Array, counts: Array) -> None:
    for entry in range(len(indices)):
        counts[indices[entry]] += 1


@kernel
def _fill_slices(
    matrix: CsrArrays,
    slots: Array,
    code_of_slot: Array,
    transposed: bool,
    sliced: SlicedEllpack,
    lengths: Array,
    first: int,
    last: int,
) -> None:
    """Write the words of the slices from `first` up to `last`.

    `slots` has each entry's place in the hash table of values, and `lengths` counts the words that
    each row has so far. The padding's column is the first row of its own slice.
    """
    for index in range(first, last):
        for word in range(np.uint64(sliced.starts[index]), np.uint64(sliced.starts[index + 1])):
            sliced.words[word] = SLICE_HEIGHT * index << _CODE_BITS
    size, height = len(matrix.indptr) - 1, np.uint64(SLICE_HEIGHT)
    low, high = np.uint64(SLICE_HEIGHT * first), np.uint64(min(SLICE_HEIGHT * last, size))
    # Any row of the matrix may have entries in these rows of its transpose.
    sources = range(np.uint64(0), np.uint64(size)) if transposed else range(low, high)
    for source in sources:
        for entry in range(matrix.indptr[source], matrix.indptr[source + np.uint64(1)]):
            target = np.uint64(matrix.indices[entry])
            row, column = (target, source) if transposed else (source, target)
            if low <= row < high:
                start = np.uint64(sliced.starts[row // height] + SLICE_HEIGHT * lengths[row])
                code = np.uint64(code_of_slot[slots[entry]])
                sliced.words[start + row % height] = (column << np.uint64(_CODE_BITS)) | code
                lengths[row] += 1


@inlined
def _entry_times_vector(matrix: SlicedEllpack, position: int, x: Array) -> float:
    word = np.uint64(matrix.words[np.uint64(position)])
    return matrix.values[word & np.uint64(2**_CODE_BITS - 1)] * x[word >> np.uint64(_CODE_BITS)]


@inlined
def slice_dots(matrix: SlicedEllpack, index: int, x: Array) -> tuple[float, float, float, float]:
    """Return the product of each of the four rows of a slice with a vector."""
    a = b = c = d = 0.0
    position, end = matrix.starts[np.uint64(index)], matrix.starts[np.uint64(index + 1)]
    while position < end:
        simd.prefetch(matrix.words, position + _PREFETCH_DISTANCE)
        a += _entry_times_vector(matrix, position, x)
        b += _entry_times_vector(matrix, position + 1, x)
        c += _entry_times_vector(matrix, position + 2, x)
        d += _entry_times_vector(matrix, position + 3, x)
        position += SLICE_HEIGHT
    return a, b, c, d


@inlined
def slice_rows(index: int, size: int) -> tuple[Any, Any, Any, Any]:
    """Return the numbers of the four rows of a slice, in a matrix with `size` rows.

    A row past the end gets the number of the last row. So a kernel must write its four results in
    reverse order, which leaves the true one in place.
    """
    first, last = np.uint64(SLICE_HEIGHT * index), np.uint64(size - 1)
    return (
        first,
        min(first + np.uint64(1), last),
        min(first + np.uint64(2), last),
        min(first + np.uint64(3), last),
    )


@kernel
def _multiply_slices(
    matrix: SlicedEllpack, diagonal: Array, x: Array, out: Array, first: int, last: int
) -> None:
    for index in range(first, last):
        (a, b, c, d), (i, j, k, m) = slice_dots(matrix, index, x), slice_rows(index, len(x))
        out[m] = d + diagonal[m] * x[m]
        out[k] = c + diagonal[k] * x[k]
        out[j] = b + diagonal[j] * x[j]
        out[i] = a + diagonal[i] * x[i]
