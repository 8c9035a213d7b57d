"""Sets of units from which one is drawn at random, and priority queues that are made of such sets.

An indexed set keeps its members side by side and remembers the position of each, so adding,
removing and drawing a member all take constant time. A unit is in at most one set at a time.
A level is a class of priority within a queue, and level 0 is served first.
"""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import signed
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, uniform
from hierarchy.base.records import Int32, Record, Table
from hierarchy.base.table_type import clear
from hierarchy.base.tournament_tree import EMPTY, leaves_for, set_leaf


class PriorityQueue(Record):
    """A set of units for each level. A tournament tree finds the lowest level that has any.

    The key of a level's leaf is the level itself, or EMPTY if it has no unit.
    """

    first_set: Int32  # the set of level 0, which those of the other levels follow
    first_key: Int32  # the position of its tree in `UnitSets.keys`
    leaves: Int32  # the number of leaves of that tree


class UnitSets(NamedTuple):
    """The storage of all sets and priority queues."""

    starts: Table[int]  # for each set, the position of its first member
    sizes: Table[int]  # for each set, the number of its members
    members: Table[int]  # the members of all sets
    positions: Table[int]  # for each unit, its position in `members`
    keys: Table[int]  # the tournament trees of all priority queues


class UnitSetsBuilder:
    """Collects the sets and priority queues of a plant, and then builds their storage."""

    def __init__(self) -> None:
        self._capacities: list[int] = []
        self._keys = 0

    def add_set(self, capacity: int) -> int:
        """Return the number of a new set that can hold so many units."""
        self._capacities.append(capacity)
        return len(self._capacities) - 1

    def add_queue(self, capacities: list[int]) -> tuple[int, int, int]:
        """Return the fields of a new `PriorityQueue`, with one capacity for each level."""
        queue = len(self._capacities), self._keys, leaves_for(len(capacities))
        self._capacities += capacities
        self._keys += 2 * leaves_for(len(capacities))
        return queue

    def build(self, units: int) -> UnitSets:
        """Return the storage, for a plant with so many units."""
        capacities = np.array(self._capacities, np.int64)
        starts: Array = np.cumsum(capacities) - capacities
        lengths = len(capacities), capacities.sum(), units, self._keys
        return UnitSets(starts, *(np.zeros(n, np.int64) for n in lengths))


@subroutine
def empty_all(sets: UnitSets) -> None:
    """Remove every unit from every set."""
    clear(sets.sizes)
    for k in range(len(sets.keys)):
        sets.keys[k] = EMPTY


@inlined
def add(sets: UnitSets, number: int, unit: int) -> None:
    """Add a unit to the set with that number."""
    position = sets.starts[number] + sets.sizes[number]
    sets.members[position], sets.positions[unit] = unit, position
    sets.sizes[number] += 1


@inlined
def remove(sets: UnitSets, number: int, unit: int) -> None:
    """Remove a unit from its set. The set's last member takes its position."""
    sets.sizes[number] -= 1
    position, last = sets.positions[unit], sets.members[sets.starts[number] + sets.sizes[number]]
    sets.members[position], sets.positions[last] = last, position


@inlined
def draw(sets: UnitSets, number: int, owner: Any) -> int:
    """Return any member of a set with equal probability, by the `stream` of the record `owner`."""
    choice = 0
    if sets.sizes[number] > 1:
        owner.stream += STREAM_STEP  # A stream is a counter, which `uniform` hashes into (0, 1).
        choice = signed(uniform(owner.stream) * sets.sizes[number])
    return sets.members[sets.starts[number] + choice]


@inlined
def is_empty(sets: UnitSets, queue: PriorityQueue) -> bool:
    """Return whether a priority queue holds no unit."""
    return sets.keys[queue.first_key + 1] == EMPTY  # A tree's root is at its index 1.


@inlined
def enqueue(sets: UnitSets, queue: PriorityQueue, level: int, unit: int) -> None:
    """Add a unit to a priority queue."""
    add(sets, queue.first_set + level, unit)
    if sets.sizes[queue.first_set + level] == 1:
        set_leaf(sets.keys, queue.first_key, queue.leaves + level, level)


@inlined
def withdraw(sets: UnitSets, queue: PriorityQueue, level: int, unit: int) -> None:
    """Remove a given unit from a priority queue."""
    remove(sets, queue.first_set + level, unit)
    if sets.sizes[queue.first_set + level] == 0:
        set_leaf(sets.keys, queue.first_key, queue.leaves + level, EMPTY)


@inlined
def peek(sets: UnitSets, queue: PriorityQueue) -> int:
    """Return a unit of the lowest occupied level. The queue must not be empty."""
    return sets.members[sets.starts[queue.first_set + sets.keys[queue.first_key + 1]]]


@inlined
def dequeue(sets: UnitSets, queue: PriorityQueue, owner: Any) -> int:
    """Remove and return a unit of the lowest occupied level, drawn by the stream of `owner`."""
    level = sets.keys[queue.first_key + 1]
    unit = draw(sets, queue.first_set + level, owner)
    withdraw(sets, queue, level, unit)
    return unit
