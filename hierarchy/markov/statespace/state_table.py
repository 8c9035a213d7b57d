"""A hash table that numbers state vectors in their order of arrival.

A state is a vector of non-negative integers, its fields. They are bit-packed into a key of one or
more 64-bit words. The table uses open addressing with linear probing, and is at most half full.
The kernels cast indices to unsigned integers, so that Numba omits its test for negative ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, inlined_kernel, kernel, signed
from hierarchy.markov.compute import simd

_INITIAL_CAPACITY = 1024  # states
_CHUNK_FIELDS = 1 << 20  # the number of fields that `chunks` unpacks at a time
_PREFETCH_DISTANCE = 32  # how many keys ahead memory is fetched into the processor's cache


class PackedStates(NamedTuple):
    """The arrays of a `StateTable`, in the form that kernels take."""

    size: Array  # Its one entry is the number of states in the table.
    word_starts: Array  # the first field of each word, and then the number of fields
    shift: Array  # the position of each field's lowest bit in its word
    mask: Array  # the largest value that each field can hold
    keys: Array  # (capacity, words), by state number
    slots: Array  # the hash index: a state's number plus one, or 0 in a free slot


class StateTable:
    """A numbered set of states. Fields start wide enough for `bounds`, and widen as needed."""

    def __init__(self, bounds: Array) -> None:
        self._allocate(np.asarray(bounds, np.int64), _INITIAL_CAPACITY)

    def __len__(self) -> int:
        return int(self.packed.size[0])

    def _allocate(self, bounds: Array, capacity: int) -> None:
        """Start an empty table whose fields can hold `bounds`. No field spans two words."""
        widths = [max(1, int(bound).bit_length()) for bound in bounds]
        word_starts, shift, bits_used = [0], [], 0
        for field, width in enumerate(widths):
            if bits_used + width > 64:
                word_starts.append(field)
                bits_used = 0
            shift.append(bits_used)
            bits_used += width
        self.packed = PackedStates(
            size=np.zeros(1, np.int64),
            word_starts=np.array([*word_starts, len(widths)], np.uint64),
            shift=np.array(shift, np.uint64),
            mask=np.array([(1 << width) - 1 for width in widths], np.uint64),
            keys=np.empty((capacity, len(word_starts)), np.uint64),
            slots=np.zeros(2 * capacity, np.uint32),
        )

    def reserve(self, extra: int) -> None:
        """Make room for `extra` more states."""
        old, size = self.packed, len(self)
        if size + extra <= len(old.keys):
            return
        capacity = 1 << (size + extra).bit_length()
        remedy = "Describe the model with fewer parts."
        limits.check("memory", capacity * old.keys[0].nbytes, "The table of states", remedy)
        keys = np.empty((capacity, old.keys.shape[1]), np.uint64)
        keys[:size] = old.keys[:size]
        self.packed = old._replace(keys=keys, slots=np.zeros(2 * capacity, np.uint32))
        _rehash(self.packed)

    def widen(self, rows: Array) -> None:
        """Repack the table if necessary, so that every state in `rows` fits. Numbers are kept."""
        largest, mask = rows.max(axis=0, initial=0), self.packed.mask.astype(np.int64)
        if (largest <= mask).all():
            return
        old = StateTable.__new__(StateTable)
        old.packed = self.packed
        # A field that overflows gets twice the bits that it needs, so that repacking is rare.
        wider = np.minimum(np.maximum(largest, mask) ** 2 + 1, 2**31 - 1)
        self._allocate(np.where(largest > mask, wider, mask), len(old.packed.keys))
        for chunk in old.chunks():
            self.add(chunk)

    def add(self, rows: Array) -> Array:
        """Return the number of each state in `rows`, adding those that are new."""
        rows = np.ascontiguousarray(rows, np.int32)
        self.widen(rows)
        self.reserve(len(rows))
        numbers = np.empty(len(rows), np.int32)
        keys = np.empty((len(rows), self.packed.keys.shape[1]), np.uint64)
        start = 0
        pack(self.packed, rows, len(rows), keys, start)
        find_or_insert(self.packed, keys, len(rows), numbers)
        return numbers

    def free_index(self) -> None:
        """Free the hash index. The states can still be read, but no more can be added."""
        self.packed = self.packed._replace(slots=np.zeros(0, np.uint32))

    def rows(self, first: int = 0, last: int | None = None) -> Array:
        """Return the states numbered from `first` up to `last`, with the shape (states, fields)."""
        last = len(self) if last is None else min(last, len(self))
        rows = np.empty((last - first, len(self.packed.mask)), np.int32)
        unpack(self.packed, first, rows)
        return rows

    def chunks(self) -> Iterator[Array]:
        """Yield all the states in order, as arrays of a few megabytes."""
        step = max(1, _CHUNK_FIELDS // len(self.packed.mask))
        return (self.rows(first, first + step) for first in range(0, len(self), step))


@inlined_kernel
def pack(table: PackedStates, rows: Array, count: int, keys: Array, start: int) -> bool:
    """Write the keys of the first `count` rows into `keys`, from `start` on.

    Return False if some value is too large for its field.
    """
    excess = np.uint64(0)
    for row in range(np.uint64(count)):
        for word in range(np.uint64(keys.shape[1])):
            key = np.uint64(0)
            for field in range(table.word_starts[word], table.word_starts[word + np.uint64(1)]):
                value = np.uint64(rows[row, field])
                excess |= value & ~table.mask[field]
                key |= value << table.shift[field]
            keys[np.uint64(start) + row, word] = key
    return not excess


@inlined_kernel
def unpack(table: PackedStates, first: int, rows: Array) -> None:
    """Fill `rows` with the states numbered from `first` on."""
    for row in range(len(rows)):
        for word in range(table.keys.shape[1]):
            key = table.keys[first + row, word]
            for field in range(table.word_starts[word], table.word_starts[word + 1]):
                rows[row, field] = (key >> table.shift[field]) & table.mask[field]


@inlined
def _first_slot(keys: Array, row: int, n_slots: int) -> int:
    """Return the slot where probing for keys[row] starts. `n_slots` is a power of 2.

    The hash is multiplicative, and folds its high bits into the low ones after each word. Its
    multipliers are odd constants with well-mixed bits, of which the first is 2^64 over the golden
    ratio.
    """
    mixed = np.uint64(0)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ keys[row, word]) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return signed(mixed >> np.uint64(32)) & (n_slots - 1)


@kernel
def _rehash(table: PackedStates) -> None:
    """Enter every key into an empty hash index."""
    for number in range(table.size[0]):
        upcoming = min(number + _PREFETCH_DISTANCE, table.size[0] - 1)
        simd.prefetch(table.slots, _first_slot(table.keys, upcoming, len(table.slots)))
        slot = _first_slot(table.keys, number, len(table.slots))
        while table.slots[slot]:
            slot = (slot + 1) & (len(table.slots) - 1)
        table.slots[slot] = number + 1


@kernel
def find_or_insert(table: PackedStates, keys: Array, count: int, numbers: Array) -> None:
    """Write the state number of each of the first `count` keys, inserting those that are new.

    The caller must have reserved room for all of them.
    """
    slots, words, size = table.slots, np.uint64(keys.shape[1]), np.uint64(table.size[0])
    one, ahead = np.uint64(1), np.uint64(_PREFETCH_DISTANCE)
    for row in range(np.uint64(count)):  # Until a key is looked up, `numbers` holds its first slot.
        numbers[row] = _first_slot(keys, signed(row), len(slots))
    for row in range(np.uint64(count)):
        # A lookup misses the cache twice, so prefetch first its slot and later that slot's key.
        # If the slot is free, that address is meaningless, but a prefetch cannot fault.
        if row + ahead + ahead < np.uint64(count):
            simd.prefetch(slots, numbers[row + ahead + ahead])
            simd.prefetch(table.keys, (slots[np.uint64(numbers[row + ahead])] - one) * words)
        slot = np.uint64(numbers[row])
        while slots[slot]:
            occupant, word = slots[slot] - one, np.uint64(0)
            while word < words and table.keys[occupant, word] == keys[row, word]:
                word += one
            if word == words:
                break
            slot = (slot + one) & np.uint64(len(slots) - 1)
        if not slots[slot]:
            for k in range(words):
                table.keys[size, k] = keys[row, k]
            slots[slot] = size = size + one
        numbers[row] = slots[slot] - one
    table.size[0] = size
