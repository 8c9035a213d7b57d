"""What happens to a unit: it wears, fails, waits for a crew, is repaired, and takes a position."""

import math
from typing import Any

import numpy as np

from hierarchy.markov.compute.compilation import inlined, signed, subroutine
from hierarchy.simulation.core.draws import STEP, duration, mixed, uniform
from hierarchy.simulation.core.timers import reading, set_on_dial, set_time
from hierarchy.simulation.core.world import (
    EDGE,
    EMPTY,
    IN_REPAIR,
    NO_QUEUE,
    PAUSED,
    SPARE,
    WAITING,
    WORKING,
    World,
    compete,
)


@inlined
def _put(w: World, number: int, k: int) -> bool:
    """Put unit k in a bag. Says whether that was empty."""
    bag = w.bags[np.uint64(number)]
    place = w.units[np.uint64(k)].place = bag.first + bag.count
    w.items[place] = k
    bag.count += 1
    return bag.count == 1


@inlined
def _remove(w: World, number: int, k: int) -> bool:
    """Take unit k out of its bag. Says whether that is now empty."""
    bag, place = w.bags[np.uint64(number)], w.units[np.uint64(k)].place
    bag.count -= 1
    last = w.items[place] = w.items[bag.first + bag.count]
    w.units[last].place = place
    return bag.count == 0


@inlined
def _any_of(w: World, number: int, owner: Any) -> int:
    """One of a bag's units, each with equal chance, by the stream of a pool or a column."""
    bag, pick = w.bags[np.uint64(number)], 0
    if bag.count > 1:
        owner.stream += STEP
        pick = signed(uniform(owner.stream) * bag.count)
    return signed(w.items[np.uint64(bag.first + pick)])


@inlined
def _touch(w: World, number: int) -> None:
    """Note that a column is to be settled."""
    at, column = w.at[0], w.columns[np.uint64(number)]
    if not column.is_dirty:
        column.is_dirty, w.work[0, np.uint64(at.dirty_columns)] = True, number
        at.dirty_columns += 1


@inlined
def _call(w: World, number: int) -> None:
    """Note that a pool is to be settled."""
    at, pool = w.at[0], w.pools[np.uint64(number)]
    if not pool.is_dirty:
        pool.is_dirty, w.work[1, np.uint64(at.dirty_pools)] = True, number
        at.dirty_pools += 1


@inlined
def _count(w: World, name: int, down: float, waiting: float) -> None:
    """Open or close spells of being down and of waiting."""
    if w.at[0].is_detailed:
        own, now = w.names[np.uint64(name)], w.at[0].now
        own.down, own.down_time = own.down + down, own.down_time - down * now
        own.waiting, own.waiting_time = own.waiting + waiting, own.waiting_time - waiting * now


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
        ahead = unit.scale * (_hazard(unit, now) + ahead) ** (1 / unit.shape) - unit.age - now
    set_time(w, k, now + max(ahead, 0.0))


@inlined
def begin_life(w: World, k: int) -> None:
    """Draw a life, and start on it."""
    unit = w.units[np.uint64(k)]
    unit.life_stream += STEP
    unit.left = unit.life_scale * duration(w, signed(unit.life), unit.life_stream)
    if unit.status == SPARE or unit.dial or unit.shape:
        _wear(w, k, unit.standby if unit.status == SPARE else 1.0)
    else:
        set_time(w, k, w.at[0].now + unit.left)


@subroutine
def fill_positions(w: World, number: int) -> None:
    """With spares, which keep what they have worn."""
    column, now = w.columns[number], w.at[0].now
    while column.up < column.positions and w.bags[column.bag].count:
        k = _any_of(w, signed(column.bag), column)
        unit, dial = w.units[k], w.dials[w.units[k].dial]
        _remove(w, signed(column.bag), k)
        if unit.standby:
            due = w.due[dial.tree + dial.size + (unit.leaf if unit.dial else k)]
            now_there = reading(w, signed(unit.dial))
            ahead = _hazard(unit, due) - _hazard(unit, now) if unit.shape else due - now_there
            unit.left = unit.standby * max(ahead, 0.0)
        unit.status = WORKING
        column.up += 1
        _wear(w, k, 1.0)


@inlined
def _return_to_work(w: World, k: int) -> None:
    unit = w.units[np.uint64(k)]
    column = w.columns[unit.column]
    unit.status = SPARE if column.has_spares else WORKING
    if column.has_spares:
        _put(w, signed(column.bag), k)
    else:
        column.up += 1
    begin_life(w, k)


@inlined
def _begin_repair(w: World, k: int) -> None:
    unit = w.units[np.uint64(k)]
    if unit.status == WAITING:
        unit.repair_stream += STEP
        unit.left = unit.repair_scale * duration(w, signed(unit.repair), unit.repair_stream)
    unit.status = IN_REPAIR
    _count(w, signed(unit.name), 0.0, -1.0)
    set_time(w, k, w.at[0].now + unit.left)


@inlined
def _queue(w: World, k: int) -> None:
    """Let a unit wait for its pool, whose first tournament has the best level that is waiting."""
    unit = w.units[np.uint64(k)]
    pool, level = w.pools[np.uint64(unit.pool)], signed(unit.level)
    pool.waiting += 1
    if _put(w, pool.bag + level, k):
        compete(w.tree, signed(pool.tree), pool.size + level, level)


@inlined
def _occupy(w: World, k: int, change: int) -> None:
    """A crew begins (1) or leaves (-1) a repair. A tournament has the worst level in repair."""
    unit = w.units[np.uint64(k)]
    pool, level = w.pools[np.uint64(unit.pool)], signed(unit.level)
    pool.busy += change
    pool.busy_time -= change * w.at[0].now
    if w.at[0].is_preemptive:
        bag = pool.bag + pool.levels + level
        if _put(w, signed(bag), k) if change > 0 else _remove(w, signed(bag), k):
            key = -level if change > 0 else EMPTY
            compete(w.tree, signed(pool.tree + 2 * pool.size), pool.size + level, key)


@subroutine
def _has_preempted(w: World, number: int, level: int) -> bool:
    """Interrupt a repair of strictly lower priority, if there is one."""
    at, pool = w.at[0], w.pools[number]
    worst = -w.tree[pool.tree + 2 * pool.size + 1]
    if worst <= level:
        return False
    k = _any_of(w, signed(pool.bag + pool.levels) + worst, pool)
    unit = w.units[k]
    _occupy(w, k, signed(-1))
    unit.status, unit.left = PAUSED, max(w.due[at.size + k] - at.now, 0.0)
    set_time(w, k, math.inf)
    _count(w, signed(unit.name), 0.0, 1.0)
    _queue(w, k)
    return True


@inlined
def give_crews_work(w: World, number: int) -> None:
    """A free crew takes a waiting unit of the highest priority."""
    pool = w.pools[np.uint64(number)]
    pool.is_dirty = False
    while pool.waiting:
        level = w.tree[pool.tree + 1]
        if pool.busy == pool.crews and not (
            w.at[0].is_preemptive and _has_preempted(w, number, level)
        ):
            break
        k = _any_of(w, pool.bag + level, pool)
        if _remove(w, pool.bag + level, k):
            compete(w.tree, signed(pool.tree), pool.size + level, signed(EMPTY))
        pool.waiting -= 1
        _occupy(w, k, signed(1))
        _begin_repair(w, k)


@inlined
def _go_down(w: World, k: int) -> None:
    unit = w.units[np.uint64(k)]
    unit.status, unit.since = WAITING, w.at[0].now
    _count(w, signed(unit.name), 1.0, 1.0 * unit.is_repairable)
    if unit.pool == NO_QUEUE:
        _begin_repair(w, k)
        return
    set_time(w, k, math.inf)
    if unit.pool >= 0:
        _queue(w, k)
        _call(w, signed(unit.pool))


@subroutine
def _enter(w: World, number: int, state: int) -> None:
    """Put an element in a state. Its edges have no memory, so each is drawn anew."""
    column = w.columns[number]
    was_down = column.up >= 0 and w.numbers[column.levels + column.states + column.up] == 0
    is_down = w.numbers[column.levels + column.states + state] == 0
    _count(w, signed(column.name), 1.0 * is_down - was_down, 0.0)
    w.names[column.name].failures += is_down and not was_down and column.up >= 0
    for k in range(signed(column.first), signed(column.last)):
        if w.units[k].source == state:
            begin_life(w, k)
        elif w.units[k].source == column.up:
            set_time(w, k, math.inf)
    column.up = state


@inlined
def fire(w: World, k: int) -> None:
    """A unit's timer has run out."""
    unit = w.units[np.uint64(k)]
    column = w.columns[unit.column]
    _touch(w, signed(unit.column))
    if unit.status == IN_REPAIR:
        _count(w, signed(unit.name), -1.0, 0.0)
        if unit.pool >= 0:
            _occupy(w, k, signed(-1))
            _call(w, signed(unit.pool))
        _return_to_work(w, k)
    elif unit.status == EDGE:
        _enter(w, signed(unit.column), signed(unit.target))
    else:
        if unit.status == SPARE:
            _remove(w, signed(column.bag), k)
        else:
            column.up -= 1
        if unit.dial:
            set_on_dial(w, signed(unit.dial), signed(unit.leaf), math.inf)
        if w.at[0].is_detailed:
            w.names[unit.name].failures += 1
        _go_down(w, k)


@subroutine
def begin(w: World, run_key: np.uint64) -> None:
    """Seed every stream, and put the units as they are at time 0."""
    for pool in w.pools:
        pool.stream, pool.is_dirty = mixed(pool.key ^ run_key), False
        pool.busy = pool.waiting = 0
        pool.busy_time = 0.0
    for bag in w.bags:
        bag.count = 0
    for unit in w.units:
        unit.life_stream = mixed(unit.key ^ run_key)
        unit.repair_stream = mixed(unit.life_stream)
    for number in range(len(w.columns)):
        column = w.columns[number]
        column.stream = mixed((column.key + np.uint64(number - column.group)) ^ run_key)
        column.applied, column.is_dirty = column.best, False
        _touch(w, number)
        column.up = 0 if column.positions else -1
        if not column.positions:
            state, chance = signed(0), uniform(column.stream)
            while w.numbers[column.levels + 2 * column.states + state] <= chance:
                state += 1
            _enter(w, number, state)
        for k in range(signed(column.first), signed(column.last if column.positions else 0)):
            if w.units[k].starts_failed:
                _go_down(w, k)
            else:
                _return_to_work(w, k)
