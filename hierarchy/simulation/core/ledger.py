"""The totals of a run, and what is written down of them."""

import math

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.random_numbers import STEP, normal
from hierarchy.simulation.core import buffers, capacities, configurations
from hierarchy.simulation.core.units import planned_part
from hierarchy.simulation.core.world import BY_BUFFERS, BY_FLOW, BY_TABLE, Known, Record, World

# The figures in `Record.sums`: these four, and if detailed those of each name, pool and stage.
GENERAL = ("availability", "reliability", "interval_availability", "expected_rate")
OF_MAINTENANCE = ("lost_to_maintenance", "maintenance_count", "maintenance_time")
BY_NAME = ("lost_output", "failure_count", "downtime", "waiting_time", *OF_MAINTENANCE)
COUNTS = ("failure_count", "maintenance_count")
BY_STAGE = ("starved", "blocked", "down", "buffer_level")
_ROUNDING = 1e-13  # of the output, within which a lot counts as finished


@inlined
def pass_time(w: World, known: Known, then: float) -> None:
    """Until `then`, with nothing happening."""
    at = w.at[0]
    elapsed, at.now = then - at.now, then
    at.earned += at.rate * elapsed
    at.uptime += at.working * elapsed
    at.variance += at.noise * elapsed
    if at.mode == BY_TABLE:
        known.values[at.number, configurations.SPENT] += elapsed
    if not at.is_detailed:
        return
    if at.mode == BY_FLOW:
        capacities.note_pace(w, elapsed)
    elif at.mode == BY_BUFFERS:
        buffers.note_loss(w, elapsed)
    else:
        configurations.note_loss(w, known, elapsed)


@subroutine
def _made(at_array: Array, elapsed: float) -> float:
    """The output after so much more time. For lots, noise is drawn once a run."""
    at = at_array[0]
    return at.earned + at.rate * elapsed + at.luck * math.sqrt(at.variance + at.noise * elapsed)


@subroutine
def _time_to_make(at_array: Array, lot: float, longest: float) -> float:
    """Infinite if that takes longer."""
    at = at_array[0]
    missing = lot - _made(at_array, 0.0)
    if missing <= 0:
        return 0.0
    if at.rate <= 0 or (longest < math.inf and _made(at_array, longest) < lot * (1 - _ROUNDING)):
        return math.inf
    low, high = 0.0, missing / at.rate
    if not at.noise:
        return high
    while _made(at_array, high) < lot:
        high *= 2
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _made(at_array, middle) < lot else (low, middle)
    return high


@inlined
def _add(sums: Array, time: int, figure: int, value: float) -> int:
    sums[time, figure, 0] += value
    sums[time, figure, 1] += value * value
    return figure + 1


@subroutine
def _write_details(w: World, sums: Array, figure: int, wall: float) -> None:
    at = w.at[0]
    time, now, beyond = at.time, at.now, 0.0
    for number in range(len(w.nodes)):
        capacities.hand_down(w, w.nodes[number])
    for number in range(len(w.stages)):
        stage = w.stages[number]
        if at.mode == BY_FLOW:
            capacities.bring_up_to_date(w, number)
        else:
            buffers.bring_up_to_date(at, stage)
            beyond += (stage.level - stage.first_level) * (number >= at.slowest)
    if at.mode == BY_BUFFERS:  # the last name is what lies in buffers
        w.names[len(w.names) - 1].lost = beyond
    for name in w.names:
        figure = _add(sums, time, figure, name.lost / at.scale)
        figure = _add(sums, time, figure, name.failures)
        figure = _add(sums, time, figure, name.down_time + name.down * now)
        figure = _add(sums, time, figure, name.waiting_time + name.waiting * now)
        figure = _add(sums, time, figure, (name.planned_loss + planned_part(name)) / at.scale)
        figure = _add(sums, time, figure, name.maintenances)
        figure = _add(sums, time, figure, name.maintained_time + name.maintained * now)
    for number in range(at.first_stock):  # the mean number that are busy
        pool = w.pools[number]
        figure = _add(sums, time, figure, pool.busy_time / wall + pool.busy)
    for stage in w.stages:
        full = w.nodes[stage.node].full
        share, now = 1 / full if full and at.now else 0.0, at.now or math.inf
        figure = _add(sums, time, figure, stage.starved / now * share)
        figure = _add(sums, time, figure, stage.blocked / now * share)
        figure = _add(sums, time, figure, (full - stage.able / now) * share)
        figure = _add(sums, time, figure, stage.stored / now / at.scale)


@subroutine
def write_down(
    w: World, known: Known, record: Record, then: float, then_on_the_wall: float
) -> None:
    """Answer what falls between now and `then`. A time on a boundary comes after it."""
    at = w.at[0]
    while at.lot < len(record.lots):
        wait = _time_to_make(w.at, record.lots[at.lot], then - at.now)
        if wait == math.inf:
            break
        record.finished[at.run, at.lot] = at.now + wait + at.offset
        at.lot += 1
    while at.time < len(record.times) and record.times[at.time] * at.together < then_on_the_wall:
        wall = record.times[at.time]
        pass_time(w, known, min(max(wall - at.offset, at.now), then))
        at.noise_stream += STEP
        at.deviation += math.sqrt(at.variance - at.noted_variance) * normal(at.noise_stream)
        at.noted_variance = at.variance
        record.earned[at.run, at.time] = at.earned + at.deviation
        figure = _add(record.sums, at.time, signed(0), at.working)
        figure = _add(record.sums, at.time, figure, 1.0 - at.failed)
        figure = _add(record.sums, at.time, figure, at.uptime / at.now if at.now else at.working)
        figure = _add(record.sums, at.time, figure, at.rate * at.on_shift)
        if at.is_detailed:
            _write_details(w, record.sums, figure, wall)
        at.time += 1
    at.next_time = record.times[at.time] if at.time < len(record.times) else math.inf
    at.target = math.inf
    if at.lot < len(record.lots):  # with noise, the mean output does not say when to look
        at.target = -math.inf if at.is_noisy else record.lots[at.lot] * (1 - _ROUNDING)
