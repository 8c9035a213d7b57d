"""Random numbers. A stream is one word of Steele, Lea and Flood's SplitMix generator."""

import math
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.records import record

EXPONENTIAL, FIXED = -1, -2  # the laws that need no table
# For each of `guides` equal ranges of probability, a table says where its knots begin.
LAW = record(i8="first count guide guides", b1="is_phases")
STEP = np.uint64(0x9E3779B97F4A7C15)  # by which a stream moves on for each number


@inlined
def mixed(word: np.uint64) -> np.uint64:
    """A word in which every bit depends on all of this one's."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(stream: np.uint64) -> float:
    """The number at this point of a stream, strictly between 0 and 1."""
    return (signed(mixed(stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def normal(stream: np.uint64) -> float:
    """A standard normal number, by Box and Muller's method."""
    angle = 2 * math.pi * uniform(mixed(stream))
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(angle)


@inlined
def duration(tables: Any, law: int, stream: np.uint64) -> float:
    """A time of that law, before its scale. Each takes one point of a stream, so runs pair.

    `tables` has the arrays `laws`, `numbers` and `indices`.
    """
    if law == EXPONENTIAL:
        return -math.log(uniform(stream))
    if law == FIXED:
        return 1.0
    return _tabulated(tables.laws, tables.numbers, tables.indices, law, stream)


@subroutine
def _tabulated(laws: Array, numbers: Array, indices: Array, law: int, stream: np.uint64) -> float:
    first, guide = laws[law].first, laws[law].guide
    chance = uniform(stream)
    if laws[law].is_phases:
        # Each row has a mean stay and then cumulative chances. `indices` says where each leads.
        time, row, stream = 0.0, first, mixed(stream)
        while row >= first:
            stream += STEP
            time -= numbers[row] * math.log(uniform(stream))
            row += 1
            while numbers[row] < chance:
                row += 1
            row, chance = first + indices[guide + row - first], uniform(mixed(stream))
        return time
    return quantile(laws[law], numbers, indices, chance)


@inlined
def quantile(law: Any, numbers: Array, indices: Array, chance: float) -> float:
    """Of a law that has knots."""
    bucket, one = np.uint64(law.guide + signed(chance * law.guides)), np.uint64(1)
    low, high = (
        np.uint64(law.first + indices[bucket]),
        np.uint64(law.first + indices[bucket + one] + 1),
    )
    while high - low > one:
        middle = (low + high) >> one
        low, high = (middle, high) if numbers[middle] <= chance else (low, middle)
    share = (chance - numbers[low]) / (numbers[low + one] - numbers[low])
    low += np.uint64(law.count)
    start, end = numbers[low], numbers[low + one]
    return start if start == end else start + share * (end - start) if share else start
