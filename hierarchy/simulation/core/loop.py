"""The event loop. It returns to Python for a new configuration, and to allow an interrupt."""

import math

import numpy as np

from hierarchy.markov.compute.compilation import inlined, kernel, signed, subroutine
from hierarchy.simulation.core import buffers, capacities, configurations, ledger, timers, units
from hierarchy.simulation.core.draws import STEP, mixed, normal, uniform
from hierarchy.simulation.core.world import (
    BY_BUFFERS,
    BY_FLOW,
    BY_TABLE,
    EDGE,
    EMPTY,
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
    run_key = mixed(at.seed + np.uint64(at.first_run + at.run) * STEP)
    at.is_started, at.noise_stream = True, mixed(run_key)
    at.luck = normal(at.noise_stream) if at.is_noisy else 0.0
    at.now = at.earned = at.uptime = at.variance = at.noted_variance = at.deviation = 0.0
    at.failed = at.running_time = at.output = at.idle_since = 0.0
    at.next_time = -1.0
    at.time = at.lot = at.idle = at.rejected = at.moving = 0
    at.dirty_columns = at.dirty_pools = at.dirty_stages = 0
    at.events += len(w.units)
    for place in range(len(w.tree)):
        w.tree[place] = EMPTY
    for dial in w.dials:
        dial.slope, dial.base, dial.parent_base = dial.first_slope, 0.0, 0.0
    for name in w.names:
        name.failures = name.down = name.waiting = name.lost = 0.0
        name.down_time = name.waiting_time = 0.0
    capacities.begin(w)
    buffers.begin(w)
    configurations.begin(w)
    units.begin(w, run_key)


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
        if column.up != column.applied:
            if at.mode == BY_TABLE:
                configurations.apply(w, column)
            else:
                capacities.apply(w, column)
            column.applied = column.up
    for k in range(at.dirty_pools):
        units.give_crews_work(w, signed(w.work[1, np.uint64(k)]))
    at.dirty_columns = at.dirty_pools = 0
    if at.mode != BY_TABLE:
        speed = w.nodes[np.uint64(at.root)].value if at.mode == BY_FLOW else buffers.settle(w)
        at.working = 1.0 * (speed > 0)
        at.rate = at.working if at.counts_uptime else speed / at.scale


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
def _fire_all(w: World, known: Known, place: int) -> None:
    """All that is due now, from the winner on."""
    at, first_stage = w.at[0], len(w.units)
    due = at.now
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


@subroutine
def _is_frozen(w: World, known: Known) -> bool:
    """Whether all that is due are failures of units without any load."""
    at = w.at[0]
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
            if SPARE < unit.status < EDGE:
                if unit.pool != NONE and unit.since <= w.at[0].idle_since:
                    return False
                is_lost |= unit.pool == NONE
        is_lost |= is_stuck
    return is_lost


@subroutine
def _is_hopeless(w: World, known: Known) -> bool:
    """After one more event without output, in a run that goes on only for its lots."""
    at = w.at[0]
    if not at.idle:
        at.idle_since, at.rejected = at.now, 0
    at.idle += 1
    if at.idle % _IDLE:
        return False
    return _is_frozen(w, known) or (at.idle - at.rejected >= _IDLE and _is_beyond_repair(w))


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
        place, then = timers.earliest(w, signed(0), at.size)
        then, at.failed = max(then, at.now), max(at.failed, 1 - at.working)
        is_over = then == math.inf
        if is_over or then > at.next_time or at.earned + at.rate * (then - at.now) >= at.target:
            ledger.write_down(w, known, record, then)
            is_over |= at.time == len(record.times) and at.lot == len(record.lots)
        if at.rate > 0 or at.next_time < math.inf or (at.mode == BY_BUFFERS and at.moving):
            at.idle = 0
        elif not is_over:
            is_over = _is_hopeless(w, known)
            if at.idle - at.rejected > _MOST_IDLE:
                return STUCK
        if is_over:
            at.run, at.is_started = at.run + 1, False
        else:
            ledger.pass_time(w, known, then)
            _fire_all(w, known, place)
    return PAUSED
