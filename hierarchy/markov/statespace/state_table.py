"""A set of integer vectors, bit-packed and hashed, that numbers them in order of arrival."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, inlined_kernel, kernel, signed
from hierarchy.markov.compute import simd

_CHUNK = 1 << 20  # entries unpacked at a time
_AHEAD = 32  # keys


class Packed(NamedTuple):
    """The arrays of a `StateTable`, as kernels see them."""

    size: Array  # one entry: the number of vectors held
    starts: Array  # the first field of each word
    shift: Array
    mask: Array
    keys: Array  # (capacity, words)
    slots: Array  # open addressing; a vector's number plus one, or 0 where free


class StateTable:
    """Numbers vectors of non-negative integers. Fields widen when a larger value arrives."""

    def __init__(self, bounds: Array) -> None:
        self._lay_out(np.asarray(bounds, np.int64), 1024)

    def __len__(self) -> int:
        return int(self.packed.size[0])

    def _lay_out(self, bounds: Array, capacity: int) -> None:
        widths = [max(1, int(bound).bit_length()) for bound in bounds]
        starts, shift, used = [0], [], 0
        for field, width in enumerate(widths):
            if used + width > 64:
                starts.append(field)
                used = 0
            shift.append(used)
            used += width
        self.packed = Packed(
            np.zeros(1, np.int64),
            np.array([*starts, len(widths)], np.uint64),
            np.array(shift, np.uint64),
            np.array([(1 << width) - 1 for width in widths], np.uint64),
            np.empty((capacity, len(starts)), np.uint64),
            np.zeros(2 * capacity, np.uint32),
        )

    def reserve(self, extra: int) -> None:
        """Make room for `extra` more vectors."""
        old, size = self.packed, len(self)
        if size + extra <= len(old.keys):
            return
        capacity = 1 << (size + extra).bit_length()
        limits.check("memory", capacity * old.keys[0].nbytes, "The table of states", _SMALLER)
        keys = np.empty((capacity, old.keys.shape[1]), np.uint64)
        keys[:size] = old.keys[:size]
        self.packed = old._replace(keys=keys, slots=np.zeros(2 * capacity, np.uint32))
        _rehash(self.packed)

    def widen(self, rows: Array) -> None:
        """Repack, if need be, so that every one of `rows` fits."""
        largest, mask = rows.max(axis=0, initial=0), self.packed.mask.astype(np.int64)
        if (largest <= mask).all():
            return
        old = StateTable.__new__(StateTable)
        old.packed = self.packed
        roomy = np.minimum(np.maximum(largest, mask) ** 2 + 1, 2**31 - 1)
        self._lay_out(np.where(largest > mask, roomy, mask), len(old.packed.keys))
        for chunk in old.chunks():
            self.add(chunk)

    def add(self, rows: Array) -> Array:
        """The number of each row; those not yet held are added."""
        rows = np.ascontiguousarray(rows, np.int32)
        self.widen(rows)
        self.reserve(len(rows))
        numbers = np.empty(len(rows), np.int32)
        keys = np.empty((len(rows), self.packed.keys.shape[1]), np.uint64)
        pack(self.packed, rows, len(rows), keys, 0)
        intern(self.packed, keys, len(rows), numbers)
        return numbers

    def seal(self) -> None:
        """Free the hash table. The vectors can still be read, but no more can be added."""
        self.packed = self.packed._replace(slots=np.zeros(0, np.uint32))

    def rows(self, first: int = 0, last: int | None = None) -> Array:
        """The vectors numbered from `first` up to `last`."""
        last = len(self) if last is None else min(last, len(self))
        rows = np.empty((last - first, len(self.packed.mask)), np.int32)
        unpack(self.packed, first, rows)
        return rows

    def chunks(self) -> Iterator[Array]:
        """All vectors in order, a few megabytes at a time."""
        step = max(1, _CHUNK // len(self.packed.mask))
        return (self.rows(first, first + step) for first in range(0, len(self), step))


_SMALLER = "Describe the model with fewer parts."


@inlined_kernel
def unpack(table: Packed, first: int, rows: Array) -> None:
    """Fill `rows` with the vectors numbered from `first` on."""
    for row in range(len(rows)):
        for word in range(table.keys.shape[1]):
            key = table.keys[first + row, word]
            for field in range(table.starts[word], table.starts[word + 1]):
                rows[row, field] = (key >> table.shift[field]) & table.mask[field]


@inlined
def _home(keys: Array, row: int, slots: int) -> int:
    """Where the search for a key starts: a multiplicative hash, folded to mix the high bits."""
    mixed = np.uint64(0)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ keys[row, word]) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return signed(mixed >> np.uint64(32)) & (slots - 1)


@kernel
def _rehash(table: Packed) -> None:
    for number in range(table.size[0]):
        soon = min(number + _AHEAD, table.size[0] - 1)
        simd.prefetch(table.slots, _home(table.keys, soon, len(table.slots)))
        slot = _home(table.keys, number, len(table.slots))
        while table.slots[slot]:
            slot = (slot + 1) & (len(table.slots) - 1)
        table.slots[slot] = number + 1


@inlined_kernel
def pack(table: Packed, rows: Array, count: int, keys: Array, at: int) -> bool:
    """Write the keys of the first `count` rows from `at` on. False if a value is too large."""
    excess = np.uint64(0)
    for row in range(np.uint64(count)):
        for word in range(np.uint64(keys.shape[1])):
            key = np.uint64(0)
            for field in range(table.starts[word], table.starts[word + np.uint64(1)]):
                value = np.uint64(rows[row, field])
                excess |= value & ~table.mask[field]
                key |= value << table.shift[field]
            keys[np.uint64(at) + row, word] = key
    return not excess


@kernel
def intern(table: Packed, keys: Array, count: int, numbers: Array) -> None:
    """Number the first `count` keys, adding the new ones. The caller has reserved room."""
    slots, words, size = table.slots, np.uint64(keys.shape[1]), np.uint64(table.size[0])
    one, ahead = np.uint64(1), np.uint64(_AHEAD)
    for row in range(np.uint64(count)):
        numbers[row] = _home(keys, signed(row), len(slots))
    for row in range(np.uint64(count)):
        # Memory is asked early for a key's slot, and then for the key that the slot holds.
        if row + ahead + ahead < np.uint64(count):
            simd.prefetch(slots, numbers[row + ahead + ahead])
            simd.prefetch(table.keys, (slots[np.uint64(numbers[row + ahead])] - one) * words)
        slot = np.uint64(numbers[row])
        while slots[slot]:
            held, word = slots[slot] - one, np.uint64(0)
            while word < words and table.keys[held, word] == keys[row, word]:
                word += one
            if word == words:
                break
            slot = (slot + one) & np.uint64(len(slots) - 1)
        if not slots[slot]:
            for each in range(words):
                table.keys[size, each] = keys[row, each]
            slots[slot] = size = size + one
        numbers[row] = slots[slot] - one
    table.size[0] = size
