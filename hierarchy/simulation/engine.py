"""The compiled event loop. It returns to Python for submodels, random numbers and interrupts."""

import math
from typing import Any, NamedTuple

import numpy as np

from hierarchy.markov.compute.compilation import Array, inlined, kernel, signed
from hierarchy.markov.statespace.state_table import Packed, intern
from hierarchy.simulation.draws import Draws
from hierarchy.simulation.rules import Rules

DONE, PAUSED, UNKNOWN, STUCK = range(4)  # why the loop returns
_WORKING, _SPARE, _WAITING, _PAUSED, _IN_REPAIR, _EDGE = range(6)
UNIFORM = 0  # the first source of draws
IDLE_EVENTS = 2000  # without output, after which a plant that has lost a unit for good is dead
_SPELL = 5_000_000  # clock updates

PROGRESS = np.dtype(
    [(name, np.int64) for name in ("run", "started", "next_time", "next_lot", "idle")]
    + [(name, np.float64) for name in ("now", "earned", "uptime")]
)


class State(NamedTuple):
    """The run in hand."""

    progress: Array  # one PROGRESS record
    status: Array
    left: Array  # of each clock: time, or cumulative hazard if it ages
    speed: Array
    due: Array
    up: Array  # by column
    row: Array  # (1, columns): `up` with each group's copies sorted
    place: Array  # each column's place in `row`
    key: Array
    number: Array


class Known(NamedTuple):
    """The configurations met so far."""

    table: Packed
    solved: int
    rate: Array
    working: Array
    loads: Array


class Record(NamedTuple):
    """What is asked, in rising order, and each run's answers."""

    times: Array
    lots: Array
    seen: Array  # (runs, times, 4): earned, up time, rate, working
    failed: Array  # the time of the first stoppage
    finished: Array  # (runs, lots)


@inlined
def _draw(draws: Draws, source: int) -> float:
    draws.next[source] += 1
    return draws.values[draws.next[source] - 1]


@kernel
def _choose(
    rules: Rules,
    state: State,
    draws: Draws,
    first: int,
    last: int,
    pool: int,
    low: int,
    high: int,
    sign: int,
) -> int:
    """Of the clocks with a status from `low` to `high`, one of highest sign * priority, or -1."""
    best, ties = -(2**62), 0
    for sweep in range(2):
        pick = 0 if sweep == 0 or ties < 2 else int(_draw(draws, signed(UNIFORM)) * ties)
        for k in range(first, last):
            if low <= state.status[k] <= high and (pool < 0 or rules.clocks[k].pool == pool):
                rank = sign * rules.clocks[k].priority
                if sweep == 0 and rank >= best:
                    best, ties = rank, ties + 1 if rank == best else 1
                elif sweep == 1 and rank == best:
                    if pick == 0:
                        return k
                    pick -= 1
        if ties == 0:
            break
    return -1


@inlined
def _busy_crews(clocks: Array, status: Array, pool: int) -> int:
    busy = 0
    for k in range(len(status)):
        busy += status[k] == _IN_REPAIR and clocks[k].pool == pool
    return busy


@kernel
def _settle(rules: Rules, state: State, draws: Draws) -> None:
    """Fill empty positions with spares, and give the crews their work."""
    status, total, one = state.status, len(state.status), signed(1)
    spare, waiting, paused, repair = (
        signed(_SPARE),
        signed(_WAITING),
        signed(_PAUSED),
        signed(_IN_REPAIR),
    )
    for column in range(len(state.up)):
        first, last = rules.first[column], rules.first[column + 1]
        while state.up[column] < rules.positions[column]:
            k = _choose(rules, state, draws, first, last, -one, spare, spare, one)
            if k < 0:
                break
            status[k] = _WORKING
            state.up[column] += 1
    for pool in range(len(rules.crews)):
        free = rules.crews[pool] - _busy_crews(rules.clocks, status, pool)
        while free > 0 or rules.preemptive:
            k = _choose(rules, state, draws, signed(0), total, pool, waiting, paused, one)
            if k < 0:
                break
            if free == 0:
                victim = _choose(rules, state, draws, signed(0), total, pool, repair, repair, -one)
                if rules.clocks[victim].priority >= rules.clocks[k].priority:
                    break
                status[victim], free = _PAUSED, 1
            if status[k] == _WAITING:
                state.left[k] = rules.clocks[k].repair_scale * _draw(draws, rules.clocks[k].repair)
            status[k], free = _IN_REPAIR, free - 1


@kernel
def _begin(rules: Rules, state: State, draws: Draws) -> None:
    for column in range(len(state.up)):
        state.up[column] = 0
        if rules.positions[column] == 0:
            chance = _draw(draws, signed(UNIFORM))
            while rules.start[column, state.up[column]] <= chance:
                state.up[column] += 1
    for k in range(len(state.status)):
        clock = rules.clocks[k]
        state.left[k] = clock.life_scale * _draw(draws, clock.life)
        state.status[k] = (
            _EDGE if clock.source >= 0 else _WAITING if clock.starts_failed else _SPARE
        )
    _settle(rules, state, draws)


@kernel
def _arrange(rules: Rules, state: State) -> None:
    """Write `row` and `place`: a copy's place is the number of copies that sort before it."""
    up = state.up
    for column in range(len(up)):
        state.place[column] = column
    for group in range(len(rules.groups)):
        start, width, copies = (
            rules.groups[group, 0],
            rules.groups[group, 1],
            rules.groups[group, 2],
        )
        for own in range(start, start + width * copies, width):
            place = start
            for other in range(start, start + width * copies, width):
                j = 0
                while j < width and up[other + j] == up[own + j]:
                    j += 1
                place += width * (other < own if j == width else up[other + j] < up[own + j])
            for j in range(width):
                state.place[own + j] = place + j
    for column in range(len(up)):
        state.row[0, state.place[column]] = up[column]


@inlined
def _hazard(clock: Any, time: float) -> float:
    return ((clock.age + time) / clock.scale) ** clock.shape


@kernel
def _next_event(rules: Rules, state: State, loads: Array, number: int, now: float) -> float:
    """Set each clock's speed, and when it would run out at that speed; give the earliest."""
    earliest = math.inf
    for k in range(len(state.status)):
        clock, status = rules.clocks[k], state.status[k]
        speed = (
            1.0 if status in (_WORKING, _IN_REPAIR) else clock.standby if status == _SPARE else 0.0
        )
        if status == _EDGE:
            speed = 1.0 if state.up[clock.column] == clock.source else 0.0
        elif status <= _SPARE and clock.loaded:
            speed *= loads[number, state.place[clock.column]]
        due = now + state.left[k] / speed if speed > 0 else math.inf
        if speed > 0 and clock.shape > 0 and status != _IN_REPAIR:
            reached = (_hazard(clock, now) + state.left[k] / speed) ** (1 / clock.shape)
            due = max(now, clock.scale * reached - clock.age)
        state.speed[k], state.due[k] = speed, due
        if due < earliest:
            earliest = due
    return earliest


@kernel
def _fire(rules: Rules, state: State, draws: Draws, now: float, then: float) -> None:
    """Run the clocks until `then`. All that run out at that moment do so before any crew acts."""
    for k in range(len(state.status)):
        clock, status = rules.clocks[k], state.status[k]
        if state.due[k] > then * (1 + 1e-14):
            if state.speed[k] > 0:
                ages = clock.shape > 0 and status != _IN_REPAIR
                used = _hazard(clock, then) - _hazard(clock, now) if ages else then - now
                state.left[k] = max(state.left[k] - state.speed[k] * used, 0.0)
        elif status <= _SPARE:
            state.up[clock.column] -= status == _WORKING
            state.status[k] = _WAITING
        else:
            state.left[k] = clock.life_scale * _draw(draws, clock.life)
            if status == _EDGE:
                state.up[clock.column] = clock.target
            else:
                state.status[k] = _SPARE
    _settle(rules, state, draws)


@kernel
def _observe(state: State, record: Record, rate: float, working: bool, then: float) -> None:
    """Answer what falls between now and `then`."""
    at = state.progress[0]
    if not working and record.failed[at.run] > at.now:
        record.failed[at.run] = at.now
    while at.next_time < len(record.times) and record.times[at.next_time] < then:
        elapsed, seen = record.times[at.next_time] - at.now, record.seen[at.run, at.next_time]
        seen[0], seen[1] = at.earned + rate * elapsed, at.uptime + working * elapsed
        seen[2], seen[3] = rate, working
        at.next_time += 1
    while at.next_lot < len(record.lots):
        missing = record.lots[at.next_lot] - at.earned
        if missing > 0 and not (rate > 0 and missing <= rate * (then - at.now) + 1e-13 * at.earned):
            break
        record.finished[at.run, at.next_lot] = at.now + (missing / rate if missing > 0 else 0)
        at.next_lot += 1


@kernel
def _has_lost_a_unit(rules: Rules, state: State) -> bool:
    """Whether a unit is beyond repair, or an element in a state with no way out."""
    for column in range(len(state.up)):
        stuck = rules.positions[column] == 0
        for k in range(rules.first[column], rules.first[column + 1]):
            if state.status[k] == _WAITING and rules.clocks[k].pool < 0:
                return True
            stuck = stuck and rules.clocks[k].source != state.up[column]
        if stuck:
            return True
    return False


@kernel
def advance(rules: Rules, state: State, draws: Draws, known: Known, record: Record) -> int:
    """Simulate until all runs are done or Python is needed. It can always be called again."""
    at = state.progress[0]
    for _ in range(_SPELL // (len(state.status) + 20) + 1):
        if at.run == len(record.failed):
            return DONE
        for source in range(len(draws.next)):
            if draws.next[source] > draws.low[source]:
                return PAUSED
        if not at.started:
            at.started, at.next_time, at.next_lot, at.idle = 1, 0, 0, 0
            at.now = at.earned = at.uptime = 0.0
            _begin(rules, state, draws)
            continue
        _arrange(rules, state)
        intern(known.table, state.row, signed(1), state.key, state.number)
        number = signed(state.number[0])
        if number >= known.solved:
            return UNKNOWN
        rate, working = known.rate[number], known.working[number]
        then = _next_event(rules, state, known.loads, number, at.now)
        _observe(state, record, rate, working, then)
        at.idle = 0 if rate > 0 or at.next_time < len(record.times) else at.idle + 1
        is_dead = at.idle % IDLE_EVENTS == IDLE_EVENTS - 1 and _has_lost_a_unit(rules, state)
        is_over = at.next_time == len(record.times) and at.next_lot == len(record.lots)
        if is_over or is_dead or then == math.inf:
            at.run, at.started = at.run + 1, 0
        elif at.idle > 500 * IDLE_EVENTS:
            return STUCK
        else:
            _fire(rules, state, draws, at.now, then)
            at.earned += rate * (then - at.now)
            at.uptime += working * (then - at.now)
            at.now = then
    return PAUSED
