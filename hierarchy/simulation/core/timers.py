"""What comes next: tournaments of due times, each on a dial of its own.

A unit that wears with its load is due at a reading of its stage's dial. That turns with the output,
which turns with time. So a change of pace moves one dial, however many units it slows.
"""

import math

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.tournament_tree import EMPTY, compete, time_key
from hierarchy.simulation.core.world import World


@inlined
def set_timer(w: World, offset: int, size: int, leaf: int, due: float) -> None:
    """In the tournament at `offset`, which has `size` leaves."""
    place = size + leaf
    w.due[np.uint64(offset + place)] = due
    compete(w.tree, offset, place, time_key(due, leaf, w.at[0].mask))


@inlined
def set_time(w: World, leaf: int, due: float) -> None:
    """The same on dial 0, where a unit's leaf is its number."""
    set_timer(w, signed(0), w.at[0].size, leaf, due)


@inlined
def set_wall_time(w: World, leaf: int, due: float) -> None:
    """The same on the wall clock, where the clocks' leaves follow the units'."""
    set_timer(w, w.at[0].wall, w.at[0].wall_size, leaf, due)


@inlined
def earliest(w: World, offset: int, size: int) -> tuple[int, float]:
    """The place of a tournament's winner, and when it is due."""
    key = w.tree[np.uint64(offset + 1)]
    place = offset + size + (key & w.at[0].mask)
    return place, math.inf if key == EMPTY else w.due[np.uint64(place)]


@subroutine
def reading(w: World, number: int) -> float:
    """Of a dial, now."""
    value = w.at[0].now
    for steps in range(signed(w.dials[number].depth) - 1, -1, -1):
        ancestor = number
        for _ in range(steps):
            ancestor = signed(w.dials[ancestor].parent)
        dial = w.dials[ancestor]
        value = dial.base + dial.slope * (value - dial.parent_base)
    return value


@subroutine
def pass_on(w: World, number: int) -> None:
    """Tell the dials above this one when its first timer is due."""
    while number:
        dial = w.dials[number]
        parent = w.dials[dial.parent]
        ahead = earliest(w, signed(dial.tree), signed(dial.size))[1] - dial.base
        due = dial.parent_base + max(ahead, 0.0) / dial.slope if dial.slope else math.inf
        set_timer(w, signed(parent.tree), signed(parent.size), signed(dial.leaf), due)
        number = signed(dial.parent)


@subroutine
def set_on_dial(w: World, number: int, leaf: int, due: float) -> None:
    """Set a timer on any dial but time's."""
    set_timer(w, signed(w.dials[number].tree), signed(w.dials[number].size), leaf, due)
    pass_on(w, number)


@inlined
def set_slope(w: World, number: int, slope: float) -> None:
    """Let a dial turn at another pace from now on. As a node's dial, 0 is none."""
    dial = w.dials[np.uint64(number)]
    if number and dial.slope != slope:
        if dial.has_timers:
            _turn(w, number, slope)
        dial.slope = slope


@subroutine
def _turn(w: World, number: int, slope: float) -> None:
    dial = w.dials[number]
    dial.base, dial.parent_base = reading(w, number), reading(w, signed(dial.parent))
    dial.slope = slope
    pass_on(w, number)


@inlined
def pace(w: World, number: int) -> float:
    """How fast a dial turns with time."""
    product = 1.0
    while number:
        product *= w.dials[number].slope
        number = signed(w.dials[number].parent)
    return product


@subroutine
def owner_on_dials(w: World, number: int) -> int:
    """The unit whose timer has made this dial due."""
    first_dial = len(w.units) + len(w.stages)
    owner = first_dial + number
    while owner >= first_dial:
        dial = w.dials[owner - first_dial]
        owner = signed(w.owners[earliest(w, signed(dial.tree), signed(dial.size))[0]])
    return owner
