"""What happens to a unit: it wears, fails or falls due, comes back, and takes a position."""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.random_numbers import STEP, duration, mixed, uniform
from hierarchy.simulation.core import capacities, queues
from hierarchy.simulation.core.timers import reading, set_on_dial, set_time
from hierarchy.simulation.core.world import (
    AGE,
    EDGE,
    IN_REPAIR,
    ORDER,
    SHORT,
    SPARE,
    WAITING,
    WORKING,
    World,
)


@inlined
def touch(w: World, number: int) -> None:
    """Note that a column is to be settled."""
    at, column = w.at[0], w.columns[np.uint64(number)]
    if not column.is_dirty:
        column.is_dirty, w.work[0, np.uint64(at.dirty_columns)] = True, number
        at.dirty_columns += 1


@inlined
def _hazard(unit: Any, time: float) -> float:
    return ((unit.age + time) / unit.scale) ** unit.shape


@subroutine
def _wear(w: World, k: int, speed: float) -> None:
    """Let a unit use up what is `left` of its life: time, or for a Weibull cumulative hazard."""
    unit, now = w.units[k], w.at[0].now
    ahead = unit.left / speed if speed else math.inf
    if unit.dial:
        set_on_dial(w, signed(unit.dial), signed(unit.leaf), reading(w, signed(unit.dial)) + ahead)
        ahead = math.inf
    elif unit.shape:
        ahead = unit.scale * (_hazard(unit, now) + ahead) ** (1 / unit.shape) - (unit.age + now)
    set_time(w, k, now + max(ahead, 0.0))


@subroutine
def _time_its_age(w: World, k: int, speed: float) -> None:
    """Start (1) or stop (0) the timer of a unit's maintenance by age."""
    timer = w.units[w.units[k].timer]
    timer.left = timer.life_scale
    _wear(w, signed(w.units[k].timer), speed)


@inlined
def begin_life(w: World, k: int) -> None:
    """Draw a life, and start on it."""
    unit = w.units[np.uint64(k)]
    unit.life_stream += STEP
    unit.left = unit.life_scale * duration(w, signed(unit.next_life), unit.life_stream)
    unit.next_life = unit.life
    if unit.status == SPARE or unit.dial or unit.shape:
        _wear(w, k, unit.standby if unit.status == SPARE else 1.0)
    else:
        set_time(w, k, w.at[0].now + unit.left)


@inlined
def _start_wearing(w: World, k: int) -> None:
    begin_life(w, k)
    if w.units[np.uint64(k)].timer and w.units[np.uint64(k)].status == WORKING:
        _time_its_age(w, k, 1.0)


@subroutine
def _life_left(w: World, k: int, speed: float) -> float:
    """Of a unit that has been wearing at that speed."""
    unit, dial, now = w.units[k], w.dials[w.units[k].dial], w.at[0].now
    if not speed:
        return unit.left
    due = w.due[dial.tree + dial.size + (unit.leaf if unit.dial else k)]
    now_there = reading(w, signed(unit.dial))
    ahead = _hazard(unit, due) - _hazard(unit, now) if unit.shape else due - now_there
    return speed * max(ahead, 0.0)


@subroutine
def stretch_life(w: World, k: int, ratio: float) -> None:
    """What is left of it, for a unit that works or is a spare."""
    unit = w.units[k]
    speed = unit.standby if unit.status == SPARE else 1.0
    unit.left = ratio * _life_left(w, k, speed)
    _wear(w, k, speed)


@subroutine
def fill_positions(w: World, number: int) -> None:
    """With spares, which keep what they have worn."""
    column = w.columns[number]
    while column.up < column.positions and w.bags[column.bag].count:
        k = queues.any_of(w, signed(column.bag), column)
        unit = w.units[k]
        queues.remove(w, signed(column.bag), k)
        unit.status = WORKING
        column.up += 1
        if column.closed:
            continue
        unit.left = _life_left(w, k, unit.standby)
        _wear(w, k, 1.0)
        if unit.timer:
            _time_its_age(w, k, 1.0)


@inlined
def _return_to_work(w: World, k: int) -> None:
    unit = w.units[np.uint64(k)]
    column = w.columns[unit.column]
    unit.status = SPARE if column.has_spares else WORKING
    if column.has_spares:
        queues.put(w, signed(column.bag), k)
    else:
        column.up += 1
    if column.closed:
        set_time(w, k, math.inf)
    else:
        _start_wearing(w, k)


@subroutine
def _note_maintenance(w: World, column: Any, units: float) -> None:
    """So many more of its units are out for maintenance. Call it before any other change."""
    if w.at[0].is_detailed:
        name = w.names[column.name]
        capacities.hand_down_to_copies(w, column)
        name.planned_loss += planned_part(name)
        name.lost_mark, name.maintained = name.lost, name.maintained + units
        name.maintained_time -= units * w.at[0].now


@inlined
def planned_part(name: Any) -> float:
    """Of what a component has lost since its mark, by its units that are out for maintenance."""
    return (name.lost - name.lost_mark) * name.maintained / max(name.down, 1.0)


@inlined
def _go_down(w: World, k: int) -> None:
    unit = w.units[np.uint64(k)]
    unit.status, unit.since = WAITING, w.at[0].now
    is_served = unit.is_repairable or unit.is_planned
    queues.count(w, signed(unit.name), 1.0, 1.0 * is_served)
    if not is_served:
        set_time(w, k, math.inf)
    elif unit.stock >= 0 and not unit.is_planned:
        unit.status = SHORT
        queues.order_a_part(w, k)
    else:
        queues.ask_for_a_crew(w, k)


@inlined
def _leave(w: World, k: int) -> None:
    """A unit stops working, or being a spare."""
    unit = w.units[np.uint64(k)]
    column = w.columns[unit.column]
    if unit.status == SPARE:
        queues.remove(w, signed(column.bag), k)
    else:
        column.up -= 1
    if unit.dial:
        set_on_dial(w, signed(unit.dial), signed(unit.leaf), math.inf)
    if unit.timer:
        _time_its_age(w, k, 0.0)
    _go_down(w, k)


@subroutine
def _enter(w: World, number: int, state: int) -> None:
    """Put an element in a state. Its edges have no memory, so each is drawn anew."""
    column = w.columns[number]
    name, is_change = w.names[column.name], column.up >= 0
    was_down = is_change and w.numbers[column.levels + column.states + column.up] == 0
    is_down = w.numbers[column.levels + column.states + state] == 0
    queues.count(w, signed(column.name), 1.0 * is_down - was_down, 0.0)
    if is_change and is_down != was_down:
        name.failures += is_down
        w.at[0].earned += name.failure_worth if is_down else name.repair_worth
    for k in range(signed(column.first), signed(column.last)):
        if w.units[k].source == state:
            begin_life(w, k)
        elif w.units[k].source == column.up:
            set_time(w, k, math.inf)
    column.up = state


@inlined
def _come_back(w: World, k: int) -> None:
    at, unit = w.at[0], w.units[np.uint64(k)]
    column = w.columns[unit.column]
    if column.is_maintained:
        _note_maintenance(w, column, -1.0 * (unit.is_planned and not column.closed))
    if unit.is_planned:
        unit.age, unit.is_planned = -at.now, False
    elif at.counts_events:
        at.earned += w.names[unit.name].repair_worth
    queues.count(w, signed(unit.name), -1.0 * (not column.closed), 0.0)
    if unit.pool >= 0:
        queues.occupy(w, k, signed(-1))
        queues.call(w, signed(unit.pool))
    _return_to_work(w, k)


@subroutine
def _fall_due(w: World, k: int) -> None:
    """For maintenance by age."""
    at, unit = w.at[0], w.units[k]
    _note_maintenance(w, w.columns[unit.column], 1.0)
    w.names[unit.name].maintenances += 1
    at.earned += w.names[unit.name].maintenance_worth
    unit.is_planned = at.is_planned = True
    _leave(w, k)


@inlined
def fire(w: World, k: int) -> None:
    """A unit's timer has run out."""
    at, unit = w.at[0], w.units[np.uint64(k)]
    if unit.status == ORDER:
        queues.deliver(w, k)
        return
    touch(w, signed(unit.column))
    if unit.status == IN_REPAIR:
        _come_back(w, k)
    elif unit.status == EDGE:
        _enter(w, signed(unit.column), signed(unit.target))
    elif unit.status == AGE:
        _fall_due(w, signed(unit.target))
    else:
        if w.columns[unit.column].is_maintained:
            _note_maintenance(w, w.columns[unit.column], 0.0)
        if at.is_detailed or at.counts_events:
            w.names[unit.name].failures += 1
            at.earned += w.names[unit.name].failure_worth
        _leave(w, k)


@subroutine
def maintain(w: World, number: int, change: int) -> None:
    """A maintenance by the calendar begins (1) or ends (-1) for a column."""
    at, column = w.at[0], w.columns[number]
    if change > 0:
        w.names[column.name].maintenances += column.last - column.first
        at.earned += (column.last - column.first) * w.names[column.name].maintenance_worth
        at.is_planned = True
    column.closed += change
    if column.closed != (change > 0):  # another is going on
        return
    touch(w, number)
    for k in range(signed(column.first), signed(column.last)):
        unit = w.units[k]
        _note_maintenance(w, column, 1.0 * change * (not unit.is_planned))
        unit.age = -at.now
        if unit.status > SPARE:
            continue
        queues.count(w, signed(unit.name), 1.0 * change, 0.0)
        if change < 0:
            _start_wearing(w, k)
            continue
        _wear(w, k, 0.0)
        if unit.timer:
            _time_its_age(w, k, 0.0)


@subroutine
def begin(w: World, run_key: np.uint64) -> None:
    """Seed every stream, and put the units as they are at time 0."""
    for pool in w.pools:
        pool.stream, pool.is_dirty = mixed(pool.key ^ run_key), False
        pool.busy = pool.waiting = 0
        pool.busy_time = 0.0
    for bag in w.bags:
        bag.count = 0
    for k in range(len(w.units)):
        unit = w.units[k]
        unit.life_stream = mixed(unit.key ^ run_key)
        unit.repair_stream = mixed(unit.life_stream)
        unit.age, unit.is_planned = unit.first_age, False
        unit.next_life = unit.life if unit.starts_failed else unit.first_life
        unit.next_repair = unit.first_repair if unit.starts_failed else unit.repair
        if unit.status == ORDER:
            queues.put(w, signed(w.pools[unit.stock].slots), k)
    for number in range(len(w.columns)):
        _begin_column(w, number, run_key)


@subroutine
def _begin_column(w: World, number: int, run_key: np.uint64) -> None:
    column = w.columns[number]
    column.stream = mixed((column.key + np.uint64(number - column.group)) ^ run_key)
    column.applied, column.is_dirty, column.closed = column.best, False, 0
    touch(w, number)
    column.up = 0 if column.positions else -1
    if not column.positions:
        state, chance = signed(0), uniform(column.stream)
        while w.numbers[column.levels + 2 * column.states + state] <= chance:
            state += 1
        _enter(w, number, state)
    for k in range(signed(column.first), signed(column.last if column.positions else 0)):
        if w.units[k].starts_failed:
            w.units[k].life_stream += STEP
            _go_down(w, k)
        else:
            _return_to_work(w, k)
