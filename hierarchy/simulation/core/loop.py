"""The event loop. It returns to Python for a new configuration, and to allow an interrupt."""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, kernel, signed, subroutine
from hierarchy.base.random_numbers import STEP, mixed, normal, uniform
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.simulation.core import (
    buffers,
    capacities,
    configurations,
    factors,
    ledger,
    queues,
    timers,
    units,
    wall,
)
from hierarchy.simulation.core.world import (
    BY_BUFFERS,
    BY_FLOW,
    BY_TABLE,
    EDGE,
    NONE,
    SPARE,
    Known,
    Record,
    World,
)

DONE, PAUSED, UNKNOWN, STUCK = range(4)  # why the loop returns
_IDLE = 2000  # events without output, between two looks at whether a run can ever finish its lot
_MOST_IDLE = 1_000_000
_SPELL = 1_000_000  # events between two returns


@subroutine
def _begin(w: World) -> None:
    at = w.at[0]
    run_key = at.run_key = mixed(at.seed + np.uint64(at.first_run + at.run) * STEP)
    at.is_started, at.noise_stream = True, mixed(run_key)
    at.luck = normal(at.noise_stream) if at.is_noisy else 0.0
    at.now = at.earned = at.uptime = at.variance = at.noted_variance = at.deviation = 0.0
    at.failed = at.running_time = at.output = at.idle_since = 0.0
    at.next_time, at.offset, at.was_working = -1.0, 0.0, 0.0
    at.on_shift, at.is_planned, at.has_deliveries = True, False, False
    at.time = at.lot = at.idle = at.rejected = at.moving = 0
    at.dirty_columns = at.dirty_pools = at.dirty_stages = 0
    at.events += len(w.units)
    for place in range(len(w.tree)):
        w.tree[place] = EMPTY
    for dial in w.dials:
        dial.slope, dial.base, dial.parent_base = dial.first_slope, 0.0, 0.0
    for name in w.names:
        name.failures = name.down = name.waiting = name.lost = 0.0
        name.down_time = name.waiting_time = name.maintenances = name.maintained = 0.0
        name.maintained_time = name.planned_loss = name.lost_mark = 0.0
    capacities.begin(w)
    buffers.begin(w)
    configurations.begin(w)
    if len(w.factors):
        factors.begin(w)
    units.begin(w, run_key)
    if at.has_wall:
        wall.begin(w)


@inlined
def _settle(w: World) -> None:
    """Once all that was due at one moment has happened: spares take over, and crews set to work."""
    at = w.at[0]
    for k in range(at.dirty_columns):
        number = signed(w.work[0, np.uint64(k)])
        column = w.columns[np.uint64(number)]
        column.is_dirty = False
        if column.has_spares:
            units.fill_positions(w, number)
        up = signed(0 if column.closed else column.up)
        if up != column.applied:
            if at.mode == BY_TABLE:
                configurations.apply(w, column, up)
            else:
                capacities.apply(w, column, up)
            column.applied = up
    if at.has_deliveries:
        queues.hand_out_parts(w)
    for k in range(at.dirty_pools):
        queues.give_crews_work(w, signed(w.work[1, np.uint64(k)]))
    at.dirty_columns = at.dirty_pools = 0
    if at.mode != BY_TABLE:
        speed = w.nodes[np.uint64(at.root)].value if at.mode == BY_FLOW else buffers.settle(w)
        at.working = 1.0 * (speed > 0)
        at.rate = at.working if at.counts_uptime else 0.0 if at.counts_events else speed / at.scale


@inlined
def _load(w: World, known: Known, k: int) -> float:
    number = signed(w.units[np.uint64(k)].column)
    if w.at[0].mode == BY_TABLE:
        return configurations.load(w, known, number)
    return timers.pace(w, signed(w.columns[np.uint64(number)].dial))


@subroutine
def _is_rejected(w: World, known: Known, k: int) -> bool:
    """A failure that was proposed as at full load happens with the chance of the load."""
    unit = w.units[k]
    unit.life_stream += STEP
    if uniform(unit.life_stream) < _load(w, known, k):
        return False
    units.begin_life(w, k)
    w.at[0].rejected += 1
    return True


@inlined
def _fire_all(w: World, known: Known, place: int, due: float) -> None:
    """All that is due now, from the winner on."""
    at, first_stage = w.at[0], len(w.units)
    while due <= at.now * at.together:
        k = place - at.size
        at.events += 1
        if k >= first_stage + len(w.stages):
            k = timers.owner_on_dials(w, signed(w.owners[place]) - first_stage - len(w.stages))
        if k >= first_stage:
            buffers.reach_an_end(w, k - first_stage)
        else:
            unit = w.units[np.uint64(k)]
            if not (unit.thinned and unit.status <= SPARE and _is_rejected(w, known, k)):
                units.fire(w, k)
        place, due = timers.earliest(w, signed(0), at.size)


@inlined
def _is_served(unit: Any) -> bool:
    """Whether it is down, and will be back."""
    return (
        SPARE < unit.status < EDGE and unit.pool != NONE and (unit.is_repairable or unit.is_planned)
    )


@subroutine
def _is_frozen(w: World, known: Known) -> bool:
    """Whether all that is due are failures of units without any load."""
    at = w.at[0]
    for column in w.columns:
        if column.closed:
            return False
    for k in range(len(w.units) if at.has_wall else 0):
        unit = w.units[k]
        if _is_served(unit):
            return False
    for leaf in range(at.size):
        if w.tree[at.size + leaf] == EMPTY or w.due[at.size + leaf] == math.inf:
            continue
        is_proposal = (
            leaf < len(w.units) and w.units[leaf].thinned and w.units[leaf].status <= SPARE
        )
        if not is_proposal or _load(w, known, leaf) > 0:
            return False
    return True


@subroutine
def _is_beyond_repair(w: World) -> bool:
    """Whether a unit or an element is lost for good, and all else has been repaired in vain."""
    is_lost = False
    for column in w.columns:
        is_stuck = not column.positions
        for k in range(column.first, column.last):
            unit = w.units[k]
            is_stuck &= unit.source != column.up
            if _is_served(unit) and unit.since <= w.at[0].idle_since:
                return False
            is_lost |= SPARE < unit.status < EDGE and not _is_served(unit)
        is_lost |= is_stuck
    return is_lost


@subroutine
def _is_hopeless(w: World, known: Known) -> bool:
    """After one more event without output, in a run that goes on only for its lots."""
    at = w.at[0]
    if not at.idle or at.earned != at.idle_earned:
        at.idle, at.idle_since, at.idle_earned, at.rejected = 0, at.now, at.earned, 0
    at.idle += 1
    if at.idle % _IDLE:
        return False
    return _is_frozen(w, known) or (at.idle - at.rejected >= _IDLE and _is_beyond_repair(w))


@inlined
def _next(w: World) -> tuple[int, float, float, float]:
    """The first timer's place and time; and when anything next happens, on both clocks."""
    at = w.at[0]
    place, due = timers.earliest(w, signed(0), at.size)
    then = max(due, at.now)
    if not at.has_wall:
        return place, due, then, then
    on_the_wall = timers.earliest(w, at.wall, at.wall_size)[1]
    if not at.on_shift:
        return place, math.inf, at.now, on_the_wall
    if on_the_wall <= (then + at.offset) * at.together:
        return place, due, max(on_the_wall - at.offset, at.now), on_the_wall
    return place, due, then, then + at.offset


@inlined
def _note_stoppage(w: World) -> None:
    at = w.at[0]
    if at.on_shift:
        at.failed = max(at.failed, 1 - at.working)
    if at.counts_events:
        at.earned += at.stoppage_worth * (at.was_working > at.working and not at.is_planned)
        at.was_working, at.is_planned = at.working, False


@inlined
def _has_ended(w: World, known: Known, record: Record, then: float, on_the_wall: float) -> bool:
    """Write down what falls before the next event, and say whether the run is over."""
    at, is_over = w.at[0], on_the_wall == math.inf
    if is_over or on_the_wall > at.next_time or at.earned + at.rate * (then - at.now) >= at.target:
        ledger.write_down(w, known, record, then, on_the_wall)
        is_over |= at.time == len(record.times) and at.lot == len(record.lots)
    is_moving = at.mode == BY_BUFFERS and at.moving and not at.counts_events
    if at.rate > 0 or at.next_time < math.inf or is_moving:
        at.idle = 0
        return is_over
    return is_over or _is_hopeless(w, known)


@kernel
def advance(w: World, known: Known, record: Record) -> int:
    """Simulate until all runs are done or Python is needed. It can always be called again."""
    at = w.at[0]
    pause = at.events + _SPELL
    while at.events < pause:
        if not at.is_started:
            if at.run == len(record.earned):
                return DONE
            _begin(w)
        _settle(w)
        if at.mode == BY_TABLE and not configurations.is_found(w, known):
            return UNKNOWN
        _note_stoppage(w)
        place, due, then, on_the_wall = _next(w)
        if _has_ended(w, known, record, then, on_the_wall):
            at.run, at.is_started = at.run + 1, False
            continue
        if at.idle and at.idle - at.rejected > _MOST_IDLE:
            return STUCK
        ledger.pass_time(w, known, then)
        _fire_all(w, known, place, due)
        if at.has_wall:
            wall.fire_all(w, on_the_wall)
    return PAUSED
