"""A set of integer vectors, bit-packed and hashed, that numbers them in order of arrival."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.compute.compilation import Array, inlined, inlined_kernel, kernel, signed

_CHUNK = 1 << 20  # entries unpacked at a time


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
        intern(self.packed, rows, len(rows), keys, numbers)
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
        slot = _home(table.keys, number, len(table.slots))
        while table.slots[slot]:
            slot = (slot + 1) & (len(table.slots) - 1)
        table.slots[slot] = number + 1


# Kept whole: with the packing as a kernel of its own, it takes a fifth longer to compile.
@inlined_kernel
def intern(table: Packed, rows: Array, count: int, keys: Array, numbers: Array) -> bool:  # noqa: C901
    """Number the first `count` rows, adding the new ones; `keys` is scratch.

    The caller has reserved room. Returns False, with nothing added, if a value overflows its field.
    """
    words = table.keys.shape[1]
    excess = np.uint64(0)
    for row in range(count):
        for word in range(words):
            key = np.uint64(0)
            for field in range(table.starts[word], table.starts[word + 1]):
                value = np.uint64(rows[row, field])
                excess |= value & ~table.mask[field]
                key |= value << table.shift[field]
            keys[row, word] = key
    if excess:
        return False
    # A loop of its own, so that the cache misses of all the first probes overlap.
    for row in range(count):
        numbers[row] = table.slots[_home(keys, row, len(table.slots))]
    for row in range(count):
        slot, held = _home(keys, row, len(table.slots)), numbers[row]
        if held == 0:
            held = table.slots[slot]
        while held:
            word = 0
            while word < words and table.keys[held - 1, word] == keys[row, word]:
                word += 1
            if word == words:
                break
            slot = (slot + 1) & (len(table.slots) - 1)
            held = table.slots[slot]
        if held == 0:
            for word in range(words):
                table.keys[table.size[0], word] = keys[row, word]
            table.size[0] += 1
            held = table.slots[slot] = table.size[0]
        numbers[row] = held - 1
    return True
