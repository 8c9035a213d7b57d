"""A net's transitions fired one by one, in compiled code.

A firing touches only the nodes that read a place which it changed. A node is a transition or a
watched expression, and lies in a level: one for each priority, and last the one in which time
passes. It is looked at again only when its level's turn comes, as the search does.
"""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed, subroutine
from hierarchy.base.random_numbers import EXPONENTIAL, STEP, duration, mixed, uniform
from hierarchy.base.records import record
from hierarchy.base.tournament_tree import EMPTY, compete, time_key
from submodels.petri.firing_rule import (
    GUARD,
    INHIBITORS,
    INPUTS,
    REAL,
    SPEED,
    Tables,
    evaluated,
    fire,
)
from submodels.petri.stack_machine import run

NONE = -1
GOING, DONE, FAULT, CROWDED, DEAD, TIMELESS = range(6)  # how the game stands
_REBASED = 1024  # moments, after which the clock is set back to 0 so that it keeps its digits

# In each record the first group of fields is fixed, and the second changes.
# A node's `value` is a weight, a rate, a number of clocks or an expression's value. `offered` adds
# up the time for which a timed one is enabled, or the choices that an immediate one is among.
NODE = record(
    f8="scale  value since offered",
    i8="level law column  fired place latest",
    b1=" is_dirty",
)
# A level's dirty nodes and its enabled ones lie from `first` on, in two arrays.
LEVEL = record(i8="first  dirty enabled")
PLACE = record(f8=" since", i8="first last column")  # its readers are in `Game.readers`
# A firing under way, in a list from its transition's `latest`. One that is due has a `place` among
# the `ripe`; one that is free has no `node`, and `earlier` is then the next such.
CLOCK = record(f8=" due", i8=" node earlier later place")
AT = record(
    f8="together grain  now began",
    u8=" stream word",
    i8="transitions most_at_once  leaves free spare ripe row moment at_once unrebased draws",
    b1="has_delays",
)


class Game(NamedTuple):
    """All that the kernels read and write, beside the net's tables."""

    at: Array  # one record
    marking: Array  # one row
    after: Array  # the same, except while a firing is tried
    nodes: Array
    levels: Array
    places: Array
    readers: Array
    dirty: Array
    enabled: Array
    clocks: Array
    ripe: Array
    tree: Array
    laws: Array
    numbers: Array
    indices: Array


@inlined
def _touch(g: Game, number: int) -> None:
    node = g.nodes[number]
    if not node.is_dirty:
        level, node.is_dirty = g.levels[node.level], True
        g.dirty[level.first + level.dirty] = number
        level.dirty += 1


@inlined
def _set(g: Game, number: int, key: int) -> None:
    compete(g.tree, signed(0), g.at[0].leaves + number, key)


@inlined
def _schedule(g: Game, number: int, due: float) -> None:
    g.clocks[number].due = due
    _set(g, number, time_key(due, number, g.at[0].leaves - 1))


@subroutine
def _start_clock(g: Game, number: int, scale: float) -> None:
    at, node = g.at[0], g.nodes[number]
    new = at.free
    clock = g.clocks[new]
    at.free, at.spare = clock.earlier, at.spare - 1
    clock.node, clock.earlier, clock.later, clock.place = number, node.latest, NONE, NONE
    if node.latest != NONE:
        g.clocks[node.latest].later = new
    node.latest = new
    at.stream += STEP
    _schedule(g, new, at.now + scale * duration(g, node.law, at.stream))


@subroutine
def _drop_clock(g: Game, number: int) -> None:
    at, clock = g.at[0], g.clocks[number]
    if clock.place == NONE:
        _set(g, number, signed(EMPTY))
    else:
        at.ripe -= 1
        g.ripe[clock.place] = g.ripe[at.ripe]
        g.clocks[g.ripe[at.ripe]].place = clock.place
    if clock.earlier != NONE:
        g.clocks[clock.earlier].later = clock.later
    if clock.later != NONE:
        g.clocks[clock.later].earlier = clock.earlier
    else:
        g.nodes[clock.node].latest = clock.earlier
    clock.node, clock.earlier = NONE, at.free
    at.free, at.spare = number, at.spare + 1


@subroutine
def _speed(net: Tables, g: Game, t: int) -> float:
    """A transition's weight or rate times its degree. A delay counts as a rate of 1."""
    table = net.transitions
    if table[t, GUARD] >= 0 and run(net.programs, table[t, GUARD], g.marking, signed(0)) == 0:
        return 0.0
    degree = fire(net, t, g.marking, g.after, signed(0))
    for arc in range(table[t, INPUTS], table[t, INHIBITORS]):
        g.after[0, net.arcs[arc, 0]] = g.marking[0, net.arcs[arc, 0]]
    if degree and table[t, SPEED] >= 0:
        return degree * evaluated(net, t, table[t, SPEED], g.marking, REAL)
    return degree * net.speeds[t]


@inlined
def _catch_up(at: Any, node: Any, row: Array, is_watched: bool) -> None:
    if at.now > node.since:
        if is_watched:
            row[node.column] += node.value * (at.now - node.since)
        elif node.value:
            node.offered += at.now - node.since
        node.since = at.now


@inlined
def _weigh(g: Game, number: int, weight: float) -> None:
    """An immediate transition."""
    node = g.nodes[number]
    level = g.levels[node.level]
    if weight and not node.value:
        node.place = level.first + level.enabled
        g.enabled[node.place] = number
        level.enabled += 1
    elif node.value and not weight:
        level.enabled -= 1
        g.enabled[node.place] = g.enabled[level.first + level.enabled]
        g.nodes[g.enabled[node.place]].place = node.place
    node.value = weight


@inlined
def _wind(g: Game, number: int, speed: float) -> bool:
    """A timed transition. An exponential one has one clock at any rate. False if they run out."""
    at, node = g.at[0], g.nodes[number]
    is_exponential = node.law == EXPONENTIAL
    if speed > node.value and at.spare < (1 if is_exponential else speed - node.value):
        return False
    if is_exponential and speed != node.value:
        if node.value:
            _drop_clock(g, node.latest)
        if speed:
            _start_clock(g, number, 1 / speed)
    elif not is_exponential:
        for _ in range(signed(node.value - speed)):
            _drop_clock(g, node.latest)
        for _ in range(signed(speed - node.value)):
            _start_clock(g, number, node.scale)
    node.value = speed
    return True


@inlined
def _refresh(net: Tables, g: Game, row: Array, number: int) -> int:
    """The dirty nodes of a level."""
    at, level = g.at[0], g.levels[number]
    while level.dirty:
        k = g.dirty[level.first + level.dirty - 1]
        node, watched = g.nodes[k], k - at.transitions
        value = (
            run(net.programs, watched, g.marking, signed(0)) if watched >= 0 else _speed(net, g, k)
        )
        if net.fault[0] >= 0:
            return FAULT
        if number < len(g.levels) - 1:
            _weigh(g, k, value)
        else:
            _catch_up(at, node, row, watched >= 0)
            if watched >= 0:
                node.value = value
            elif not _wind(g, k, value):
                return CROWDED
        node.is_dirty, level.dirty = False, level.dirty - 1
    return GOING


@subroutine
def _disable(net: Tables, g: Game, row: Array) -> None:
    """A marking that is left at once disables a delay too."""
    level = g.levels[len(g.levels) - 1]
    for place in range(level.first, level.first + level.dirty):
        number = g.dirty[place]
        node = g.nodes[number]
        if number < g.at[0].transitions and node.law != EXPONENTIAL and node.value:
            _catch_up(g.at[0], node, row, number < 0)
            _wind(g, number, min(_speed(net, g, number), node.value))
    net.fault[0] = -1  # an expression need only have a value where time passes


@inlined
def _fire(net: Tables, g: Game, row: Array, t: int) -> None:
    at, table, node = g.at[0], net.transitions, g.nodes[t]
    fire(net, t, g.marking, g.after, signed(0))
    for arc in range(table[t, INPUTS], table[t, INHIBITORS]):
        number = net.arcs[arc, 0]
        if g.after[0, number] != g.marking[0, number]:
            place = g.places[number]
            row[place.column] += g.marking[0, number] * (at.now - place.since)
            g.marking[0, number], place.since = g.after[0, number], at.now
            for reader in range(place.first, place.last):
                _touch(g, g.readers[reader])
    row[node.column] += 1
    node.fired += 1
    at.at_once += 1
    at.word += mixed(np.uint64(t) + STEP)


@inlined
def _chosen(g: Game, number: int) -> int:
    """One of a level's enabled transitions, by their weights."""
    at, level, total = g.at[0], g.levels[number], 0.0
    last = level.first + level.enabled - 1
    if level.enabled == 1:
        return g.enabled[last]
    for place in range(level.first, last + 1):
        total += g.nodes[g.enabled[place]].value
        g.nodes[g.enabled[place]].offered += 1
    at.stream, at.draws = at.stream + STEP, at.draws + 1
    total *= uniform(at.stream)
    for place in range(level.first, last):
        total -= g.nodes[g.enabled[place]].value
        if total < 0:
            return g.enabled[place]
    return g.enabled[last]


@inlined
def _ripest(g: Game, row: Array) -> int:
    """Take one of the clocks that are due now, at random, and give its transition."""
    at = g.at[0]
    while g.tree[1] != EMPTY:
        number = g.tree[1] & (at.leaves - 1)
        if g.clocks[number].due > at.now + at.together:
            break
        _set(g, number, signed(EMPTY))
        g.ripe[at.ripe], g.clocks[number].place = number, at.ripe
        at.ripe += 1
    if not at.ripe:
        return NONE
    number = g.ripe[0]
    if at.ripe > 1:
        at.stream, at.draws = at.stream + STEP, at.draws + 1
        number = g.ripe[signed(at.ripe * uniform(at.stream))]
    t = g.clocks[number].node
    node = g.nodes[t]
    _drop_clock(g, number)
    _catch_up(at, node, row, t < 0)
    node.value = 0 if node.law == EXPONENTIAL else node.value - 1
    _touch(g, t)
    return t


@inlined
def _play(net: Tables, g: Game, row: Array) -> int:
    """Fire all that happens now."""
    at, timed = g.at[0], len(g.levels) - 1
    while at.at_once < at.most_at_once:
        t = NONE
        for number in range(timed + 1):
            status = _refresh(net, g, row, number)
            if status != GOING:
                return status
            if g.levels[number].enabled:
                t = _chosen(g, number)
                break
        if t == NONE:
            t = _ripest(g, row)
            if t == NONE:
                return GOING
        elif at.has_delays:
            _disable(net, g, row)
        _fire(net, g, row, t)
    return TIMELESS


@subroutine
def _close(g: Game, row: Array, rebases: bool) -> None:
    """Add up the time until now."""
    at = g.at[0]
    row[0] += at.now - at.began
    at.began = 0.0 if rebases else at.now
    for number in range(len(g.places)):
        place = g.places[number]
        row[place.column] += g.marking[0, number] * (at.now - place.since)
        place.since = at.began
    for number in range(g.levels[len(g.levels) - 1].first, len(g.nodes)):
        _catch_up(at, g.nodes[number], row, number >= at.transitions)
        g.nodes[number].since = at.began
    if rebases:
        for number in range(len(g.clocks)):
            if g.clocks[number].node != NONE:
                _schedule(g, number, g.clocks[number].due - at.now)
        at.now, at.unrebased = 0.0, 0


@subroutine
def _hashed(g: Game) -> np.uint64:
    """The state, and what fired on the way to it."""
    at, word = g.at[0], g.at[0].word
    for number in range(len(g.places)):
        word = mixed(word + np.uint64(g.marking[0, number]) + STEP)
    for clock in g.clocks:
        if clock.node != NONE:
            left = signed((clock.due - at.now) / at.grain + 0.5)
            word += mixed(mixed(np.uint64(left) + STEP) + np.uint64(clock.node))
    return word


@kernel
def advance(net: Tables, g: Game, moments: int, rows: Array, trace: Array) -> int:
    """Go on from `at.row` and `at.moment`. After CROWDED, call it again with more clocks."""
    at = g.at[0]
    while at.row < len(rows):
        row = rows[at.row]
        status = _play(net, g, row)
        if status != GOING:
            return status
        if g.tree[1] == EMPTY:
            return DEAD
        if len(trace):
            trace[at.moment] = _hashed(g)
        at.now = g.clocks[g.tree[1] & (at.leaves - 1)].due
        at.moment, at.unrebased, at.at_once, at.word = at.moment + 1, at.unrebased + 1, 0, 0
        rebases = at.unrebased > _REBASED + len(g.nodes) + len(g.places) + len(g.clocks)
        if rebases or at.moment == moments:
            _close(g, row, rebases)
        if at.moment == moments:
            at.row, at.moment = at.row + 1, 0
    return DONE


@kernel
def add_clocks(g: Game, known: int) -> None:
    """Free those from `known` on, and enter the others in the new tournament."""
    at = g.at[0]
    for number in range(len(g.clocks)):
        clock = g.clocks[number]
        if number >= known:
            clock.node, clock.earlier = NONE, at.free
            at.free, at.spare = number, at.spare + 1
        elif clock.node != NONE and clock.place == NONE:
            _schedule(g, number, clock.due)
