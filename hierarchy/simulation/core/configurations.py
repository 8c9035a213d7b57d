"""For any `configure`: who is up as a hash, and what is known of each configuration met so far.

The hash is a sum over copies, so it changes in constant time, and ignores the order of a group's.
"""

from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.random_numbers import mixed
from hierarchy.simulation.core.timers import set_slope
from hierarchy.simulation.core.world import Known, World

# In `Known.values`. The kernels add to the time SPENT there, to how often the throughput has
# CHANGED to this one's, and to how far it has STEPPED. From LOADS on there is one for each column.
RATE, WORKS, NOISE, THROUGHPUT, SPENT, CHANGED, STEPPED, LOADS = range(8)


@inlined
def _word(column: Any, up: int) -> np.uint64:
    return mixed(column.key + np.uint64(up))


@inlined
def apply(w: World, column: Any, up: int) -> None:
    """Bring the hash into line with an entry of `up`."""
    at, copy = w.at[0], w.columns[column.copy]
    at.hash -= mixed(copy.hash)
    copy.hash += _word(column, up) - _word(column, signed(column.applied))
    at.hash += mixed(copy.hash)


@subroutine
def begin(w: World) -> None:
    """With everything up."""
    w.at[0].hash = 0
    for column in w.columns:
        column.hash = 0
    for column in w.columns:
        w.columns[column.copy].hash += _word(column, signed(column.best))
    for column in w.columns:
        w.at[0].hash += mixed(column.hash)


@inlined
def place_of(known: Known, word: np.uint64) -> int:
    """Where a hash is, or would go."""
    mask = len(known.hashes) - 1
    place = signed(word >> np.uint64(24)) & mask
    while known.numbers[place] >= 0 and known.hashes[place] != word:
        place = (place + 1) & mask
    return place


@subroutine
def load(w: World, known: Known, number: int) -> float:
    """A column's, in this configuration. Its place there follows the copies that sort first."""
    column = w.columns[number]
    own, width = signed(column.copy), signed(column.width)
    place = number - own + column.group
    for other in range(column.group, column.group + width * column.copies, width):
        j = 0
        while j < width and w.columns[other + j].applied == w.columns[own + j].applied:
            j += 1
        place += width * (j < width and w.columns[other + j].applied < w.columns[own + j].applied)
    return known.values[w.at[0].number, LOADS + place]


@subroutine
def _turn_dials(w: World, known: Known) -> None:
    for number in range(len(w.columns)):
        if w.columns[number].dial:
            set_slope(w, signed(w.columns[number].dial), load(w, known, number))


@inlined
def is_found(w: World, known: Known) -> bool:
    """Take the rates of the present configuration, if it has been met."""
    at = w.at[0]
    at.number = known.numbers[place_of(known, at.hash)]
    if at.number < 0:
        return False
    at.rate, at.working = known.values[at.number, RATE], known.values[at.number, WORKS]
    at.noise = known.values[at.number, NOISE]
    step = abs(known.values[at.number, THROUGHPUT] - at.throughput) * (at.now > 0)
    known.values[at.number, CHANGED] += step > 0
    known.values[at.number, STEPPED] += step
    at.throughput = known.values[at.number, THROUGHPUT]
    if at.has_dials:
        _turn_dials(w, known)
    return True


@subroutine
def note_loss(w: World, known: Known, elapsed: float) -> None:
    """Credit each component with its share."""
    number = w.at[0].number
    for k in range(known.ends[number], known.ends[number + 1]):
        w.names[known.blamed[k]].lost += known.losses[k] * elapsed
