"""Who waits for what, and who is served next: by a pool's crews, or by a stock's parts."""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.random_numbers import STEP, duration, mixed, uniform
from hierarchy.base.tournament_tree import EMPTY, compete
from hierarchy.simulation.core.timers import set_time, set_wall_time
from hierarchy.simulation.core.world import IN_REPAIR, NO_QUEUE, OFF_DUTY, PAUSED, WAITING, World


@inlined
def put(w: World, number: int, k: int) -> bool:
    """Put unit k in a bag. Says whether that was empty."""
    bag = w.bags[np.uint64(number)]
    place = w.units[np.uint64(k)].place = bag.first + bag.count
    w.items[place] = k
    bag.count += 1
    return bag.count == 1


@inlined
def remove(w: World, number: int, k: int) -> bool:
    """Take unit k out of its bag. Says whether that is now empty."""
    bag, place = w.bags[np.uint64(number)], w.units[np.uint64(k)].place
    bag.count -= 1
    last = w.items[place] = w.items[bag.first + bag.count]
    w.units[last].place = place
    return bag.count == 0


@inlined
def any_of(w: World, number: int, owner: Any) -> int:
    """One of a bag's units, each with equal chance, by the stream of a pool or a column."""
    bag, pick = w.bags[np.uint64(number)], 0
    if bag.count > 1:
        owner.stream += STEP
        pick = signed(uniform(owner.stream) * bag.count)
    return signed(w.items[np.uint64(bag.first + pick)])


@inlined
def call(w: World, number: int) -> None:
    """Note that a pool is to be settled."""
    at, pool = w.at[0], w.pools[np.uint64(number)]
    if not pool.is_dirty:
        pool.is_dirty, w.work[1, np.uint64(at.dirty_pools)] = True, number
        at.dirty_pools += 1


@inlined
def count(w: World, name: int, down: float, waiting: float) -> None:
    """Open or close spells of being down and of waiting."""
    if w.at[0].is_detailed:
        own, now = w.names[np.uint64(name)], w.at[0].now
        own.down, own.down_time = own.down + down, own.down_time - down * now
        own.waiting, own.waiting_time = own.waiting + waiting, own.waiting_time - waiting * now


@inlined
def _join(w: World, number: int, level: int, k: int) -> None:
    """A pool's first tournament has the best level that is waiting."""
    pool = w.pools[np.uint64(number)]
    pool.waiting += 1
    if put(w, pool.bag + level, k):
        compete(w.tree, signed(pool.tree), pool.size + level, level)


@inlined
def _next_of(w: World, number: int) -> int:
    """Take one of the best level from those that wait."""
    pool = w.pools[np.uint64(number)]
    level = w.tree[pool.tree + 1]
    k = any_of(w, pool.bag + level, pool)
    if remove(w, pool.bag + level, k):
        compete(w.tree, signed(pool.tree), pool.size + level, signed(EMPTY))
    pool.waiting -= 1
    return k


@inlined
def _queue(w: World, k: int) -> None:
    """A repair whose crew has left comes before those that are not `behind` by enough."""
    unit = w.units[np.uint64(k)]
    pool = w.pools[np.uint64(unit.pool)]
    level = signed(unit.level * pool.stride + pool.behind * (unit.status != OFF_DUTY))
    _join(w, signed(unit.pool), level, k)


@inlined
def _begin_repair(w: World, k: int) -> None:
    at, unit = w.at[0], w.units[np.uint64(k)]
    if unit.status == WAITING:
        law, scale = (
            (unit.renewal, unit.renewal_scale)
            if unit.is_planned
            else (unit.next_repair, unit.repair_scale)
        )
        unit.next_repair = unit.repair
        unit.repair_stream += STEP
        unit.left = scale * duration(w, signed(law), unit.repair_stream)
    unit.status = IN_REPAIR
    count(w, signed(unit.name), 0.0, -1.0)
    if at.has_wall and unit.pool >= 0:
        set_wall_time(w, k, at.now + at.offset + unit.left)
    else:
        set_time(w, k, at.now + unit.left)


@inlined
def ask_for_a_crew(w: World, k: int) -> None:
    """For a unit that is down, and has all else that it needs."""
    unit = w.units[np.uint64(k)]
    unit.status = WAITING
    if unit.pool == NO_QUEUE:
        _begin_repair(w, k)
        return
    set_time(w, k, math.inf)
    if unit.pool >= 0:
        _queue(w, k)
        call(w, signed(unit.pool))


@inlined
def occupy(w: World, k: int, change: int) -> None:
    """A crew begins (1) or leaves (-1) a repair. A tournament has the worst level in repair."""
    at, unit = w.at[0], w.units[np.uint64(k)]
    pool, level = w.pools[np.uint64(unit.pool)], signed(unit.level)
    pool.busy += change
    pool.busy_time -= change * (at.now + at.offset)
    if at.has_wall and change < 0:
        set_wall_time(w, k, math.inf)
    if pool.can_interrupt:
        bag = pool.bag + pool.levels + level
        if put(w, signed(bag), k) if change > 0 else remove(w, signed(bag), k):
            key = -level if change > 0 else EMPTY
            compete(w.tree, signed(pool.tree + 2 * pool.size), pool.size + level, key)


@subroutine
def _has_interrupted(w: World, number: int, better: int, status: int) -> bool:
    """One of the repairs of the worst level, if that is worse than the level `better`."""
    at, pool = w.at[0], w.pools[number]
    worst = -w.tree[pool.tree + 2 * pool.size + 1]
    if not pool.busy or worst <= better:
        return False
    k = any_of(w, signed(pool.bag + pool.levels) + worst, pool)
    unit = w.units[k]
    due = w.due[at.wall + at.wall_size + k] - at.offset if at.has_wall else w.due[at.size + k]
    unit.status, unit.left = status, max(due - at.now, 0.0)
    occupy(w, k, signed(-1))
    set_time(w, k, math.inf)
    count(w, signed(unit.name), 0.0, 1.0)
    _queue(w, k)
    return True


@inlined
def give_crews_work(w: World, number: int) -> None:
    """Crews that have left interrupt their repairs, and a free one takes the most urgent unit."""
    pool = w.pools[np.uint64(number)]
    pool.is_dirty = False
    while pool.busy > pool.crews:
        _has_interrupted(w, number, signed(-1), signed(OFF_DUTY))
    while pool.waiting:
        if pool.busy == pool.crews:
            urgency = w.tree[pool.tree + 1] // pool.stride
            if not (w.at[0].is_preemptive and _has_interrupted(w, number, urgency, signed(PAUSED))):
                break
        k = _next_of(w, number)
        occupy(w, k, signed(1))
        _begin_repair(w, k)


@subroutine
def order_a_part(w: World, k: int) -> None:
    """For a unit that has failed. A stock's `busy` is what its shelf lacks of `crews` parts."""
    at, unit = w.at[0], w.units[k]
    stock = w.pools[unit.stock]
    slot = signed(w.items[w.bags[stock.slots].first])
    remove(w, signed(stock.slots), slot)
    order = w.units[slot]
    wait = order.life_scale * duration(w, signed(order.life), mixed(unit.life_stream + STEP))
    if at.has_wall:
        set_wall_time(w, slot, at.now + at.offset + wait)
    else:
        set_time(w, slot, at.now + wait)
    set_time(w, k, math.inf)
    _join(w, signed(unit.stock), signed(unit.stock_level), k)
    at.has_deliveries = True


@subroutine
def deliver(w: World, slot: int) -> None:
    """An order has arrived."""
    stock = w.pools[w.units[slot].stock]
    stock.busy -= 1
    put(w, signed(stock.slots), slot)
    set_time(w, slot, math.inf)
    if w.at[0].has_wall:
        set_wall_time(w, slot, math.inf)
    w.at[0].has_deliveries = True


@subroutine
def hand_out_parts(w: World) -> None:
    """To the most urgent units that wait for one."""
    w.at[0].has_deliveries = False
    for number in range(w.at[0].first_stock, len(w.pools)):
        stock = w.pools[number]
        while stock.waiting and stock.busy < stock.crews:
            stock.busy += 1
            ask_for_a_crew(w, _next_of(w, number))
