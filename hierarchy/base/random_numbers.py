"""Random streams, and draws from them.

A stream is one word of the SplitMix generator of Steele, Lea and Flood. Its owner adds
`STREAM_STEP` to the word before each draw, and the functions here turn the word into a number.
Each draw takes one step, whatever its distribution, so two designs can use common random numbers.

Times are drawn by the inverse-CDF method, but a phase-type time by simulating its phases. Normal
numbers come from the Box-Muller transform. A draw that needs further uniform numbers gets them by
hashing the word again.
"""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import signed
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.records import Record, Table, Word

EXPONENTIAL, FIXED = -1, -2  # These are the numbers of the distributions that need no table.
STREAM_STEP = Word(0x9E3779B97F4A7C15)


class TabulatedDistribution(Record):
    """The place of one distribution in the arrays `numbers` and `indices` that all of them share.

    For an inverse CDF, `numbers` holds the probabilities of the knots and then their times, and
    `indices` holds a guide table: the last knot at or before each of some evenly spaced
    probabilities. For a phase-type distribution, `numbers` has a row for the start and for each
    phase, with the mean sojourn time and the cumulative probabilities of the next phases, and
    `indices` has the offset of the row to which each of those leads, or -1 for absorption.
    """

    first: int  # the position of its first entry in `numbers`
    count: int  # the number of its knots
    guide: int  # the position of its first entry in `indices`
    guides: int  # the number of ranges in its guide table
    is_phase_type: bool  # whether it is a phase-type distribution


@inlined
def mix(word: Word) -> Word:
    """Return SplitMix's hash of a word, in which every bit depends on all the bits of the word."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(stream: Word) -> float:
    """Return the uniform number at this position of a stream, strictly between 0 and 1."""
    # The top 52 bits choose one of 2**52 equal intervals, and the result is its midpoint.
    return (signed(mix(stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def normal(stream: Word) -> float:
    """Return a standard normal number, by the Box-Muller transform."""
    angle = 2 * math.pi * uniform(mix(stream))
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(angle)


@inlined
def draw_time(tables: Any, distribution: int, stream: Word) -> float:
    """Draw a time from the distribution with that number. The caller multiplies it by its scale.

    `tables` has the arrays `distributions`, `numbers` and `indices`.
    """
    if distribution == EXPONENTIAL:
        return -math.log(uniform(stream))
    if distribution == FIXED:
        return 1.0
    return _draw_from_table(
        tables.distributions[distribution], tables.numbers, tables.indices, stream
    )


@subroutine
def _draw_from_table(
    table: TabulatedDistribution, numbers: Table[float], indices: Table[int], stream: Word
) -> float:
    probability = uniform(stream)
    if not table.is_phase_type:
        return quantile(table, numbers, indices, probability)
    # The walk through the phases takes its numbers from a stream of its own. `row` is a position in
    # `numbers`: first that of a row's mean sojourn time, and then that of the exit which is chosen.
    time, row, stream = 0.0, table.first, mix(stream)
    while row >= table.first:
        stream += STREAM_STEP
        time -= numbers[row] * math.log(uniform(stream))
        row += 1
        while numbers[row] < probability:
            row += 1
        row = table.first + indices[table.guide + row - table.first]
        probability = uniform(mix(stream))
    return time


@inlined
def quantile(
    table: TabulatedDistribution, numbers: Table[float], indices: Table[int], probability: float
) -> float:
    """Interpolate an inverse CDF. The guide table narrows the binary search for the two knots."""
    guide, one = np.uint64(table.guide + signed(probability * table.guides)), np.uint64(1)
    low = np.uint64(table.first + indices[guide])
    high = np.uint64(table.first + indices[guide + one] + 1)
    while high - low > one:
        middle = (low + high) >> one
        low, high = (middle, high) if numbers[middle] <= probability else (low, middle)
    share = (probability - numbers[low]) / (numbers[low + one] - numbers[low])
    # The knots' times lie `count` entries after their probabilities.
    low += np.uint64(table.count)
    start, end = numbers[low], numbers[low + one]
    # The tests keep an infinite time from giving NaN.
    return start if start == end or not share else start + share * (end - start)
