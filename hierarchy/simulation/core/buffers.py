"""The speeds of stages with buffers between them.

An event touches only its stretch: the stages that empty or full buffers tie to it.
"""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.simulation.core.timers import set_slope, set_time
from hierarchy.simulation.core.world import World

_RUNNING_DIAL = 1  # which turns while any stage does


@inlined
def _mark(w: World, number: int) -> None:
    at, stage = w.at[0], w.stages[np.uint64(number)]
    if not stage.is_dirty:
        stage.is_dirty, w.work[2, np.uint64(at.dirty_stages)] = True, number
        at.dirty_stages += 1


@inlined
def disturb(w: World, number: int) -> None:
    """Note that a stage's speed may change; with -1, that of all."""
    for each in range(max(number, 0), number + 1 if number >= 0 else len(w.stages)):
        _mark(w, each)


@inlined
def bring_up_to_date(at: Any, stage: Any) -> None:
    """A stage's totals, and the level after it."""
    elapsed, stage.since = at.now - stage.since, at.now
    level = min(max(stage.level + stage.net * elapsed, 0.0), stage.room)
    if at.is_detailed:
        stage.stored += (stage.level + level) / 2 * elapsed
        stage.starved += stage.starving * elapsed
        stage.blocked += stage.blocking * elapsed
        stage.able += stage.capacity * elapsed
    stage.level = level


@inlined
def reach_an_end(w: World, number: int) -> None:
    """The buffer after a stage has become full or empty."""
    stage = w.stages[np.uint64(number)]
    bring_up_to_date(w.at[0], stage)
    stage.is_full, stage.is_empty = stage.net > 0, stage.net < 0
    stage.level, stage.net = stage.room if stage.is_full else 0.0, 0.0
    set_time(w, len(w.units) + number, math.inf)
    _mark(w, number)


@inlined
def _set_speeds(w: World, first: int, last: int) -> None:
    """One pass downstream through the empty buffers, and one upstream through the full ones."""
    at, supply = w.at[0], math.inf
    gate = w.nodes[np.uint64(at.gate)].value
    for number in range(np.uint64(first), np.uint64(last + 1)):
        stage = w.stages[number]
        bring_up_to_date(at, stage)
        stage.is_dirty, stage.capacity = False, min(w.nodes[stage.node].value, gate)
        stage.supply = supply
        supply = min(supply, stage.capacity) if stage.is_empty else math.inf
    taken = at.demand if last == len(w.stages) - 1 else math.inf
    for number in range(last, first - 1, -1):
        stage = w.stages[np.uint64(number)]
        taken = taken if stage.is_full or number == last else math.inf
        speed = min(stage.capacity, stage.supply, taken)
        stage.starving = (stage.capacity - speed) * (stage.supply <= taken + at.tied)
        stage.blocking = stage.capacity - speed - stage.starving
        at.moving += (speed > 0) - (stage.speed > 0)
        stage.speed, taken = speed, min(taken, stage.capacity)
        if at.is_loaded:
            set_slope(w, signed(stage.dial), speed / stage.capacity if speed else 0.0)


@inlined
def _set_levels_moving(w: World, first: int, last: int) -> None:
    at = w.at[0]
    for number in range(max(first - 1, 0), min(last + 1, len(w.stages) - 1)):
        stage = w.stages[np.uint64(number)]
        net = stage.speed - w.stages[np.uint64(number + 1)].speed
        if net != stage.net:
            bring_up_to_date(at, stage)
            stage.net, ahead = net, math.inf
            if net:
                stage.is_empty = stage.is_full = False
                ahead = ((stage.room if net > 0 else 0.0) - stage.level) / net
            set_time(w, len(w.units) + number, at.now + ahead)


@subroutine
def _trace(w: World) -> None:
    """Find the stages that can hold the slowest one back, and count those that do."""
    at = w.at[0]
    first = last = at.slowest
    while first and w.stages[first - 1].is_empty:
        first -= 1
    while last < len(w.stages) - 1 and w.stages[last].is_full:
        last += 1
    at.pace_first, at.pace_last, at.pace_ties = first, last, 0
    for number in range(first, last + 1):
        at.pace_ties += w.nodes[w.stages[number].node].value <= w.stages[at.slowest].speed + at.tied


@inlined
def note_loss(w: World, elapsed: float) -> None:
    """Credit what the slowest stage loses to the stages that set its pace, and to unmet needs."""
    at = w.at[0]
    speed, gate = w.stages[np.uint64(at.slowest)].speed, w.nodes[np.uint64(at.gate)]
    if speed < at.ideal:
        each = (at.ideal - speed) * elapsed / (at.pace_ties + (gate.value == 0) * gate.ties)
        gate.credit += each * (gate.value == 0)
        for number in range(at.pace_first, at.pace_last + 1):
            node = w.nodes[w.stages[np.uint64(number)].node]
            node.credit += each * (node.value <= speed + at.tied)


@inlined
def settle(w: World) -> float:
    """Find the speeds anew where they may have changed. Gives the last stage's."""
    at, end, is_traced = w.at[0], len(w.stages) - 1, True
    for k in range(at.dirty_stages):
        first = last = signed(w.work[2, np.uint64(k)])
        if not w.stages[np.uint64(first)].is_dirty:
            continue
        while first and (
            w.stages[np.uint64(first - 1)].is_empty or w.stages[np.uint64(first - 1)].is_full
        ):
            first -= 1
        while last < end and (
            w.stages[np.uint64(last)].is_empty or w.stages[np.uint64(last)].is_full
        ):
            last += 1
        _set_speeds(w, first, last)
        _set_levels_moving(w, first, last)
        is_traced &= not first <= at.slowest <= last
    at.dirty_stages = 0
    if at.is_detailed and not is_traced:
        _trace(w)
    if at.is_loaded:
        set_slope(w, signed(_RUNNING_DIAL), 1.0 * (at.moving > 0))
    return w.stages[np.uint64(end)].speed


@subroutine
def begin(w: World) -> None:
    """With the buffers at their first levels, and nothing moving yet."""
    for stage in w.stages:
        stage.level, stage.is_dirty = stage.first_level, False
        stage.is_empty, stage.is_full = stage.level == 0, stage.level == stage.room
        stage.net = stage.speed = stage.since = stage.starving = stage.blocking = 0.0
        stage.capacity = stage.starved = stage.blocked = stage.able = stage.stored = 0.0
        stage.before_time = stage.before_output = 0.0
        stage.mark_time = stage.mark_output = stage.mark_running = 0.0
    disturb(w, signed(-1))
