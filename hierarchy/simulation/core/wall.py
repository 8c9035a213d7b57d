"""What follows the calendar: shifts, crews' hours, maintenance, and with them repairs and orders.

The plant's own clock, `now`, counts only the hours on shift. The wall clock is `offset` ahead of
it.
"""

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.simulation.core import factors, queues, units
from hierarchy.simulation.core.timers import earliest, set_wall_time
from hierarchy.simulation.core.world import CREWS, FACTORS, SHIFTS, World


@inlined
def _tick(w: World, number: int) -> None:
    """Take a clock's next value, and set it for the one after."""
    at, clock = w.at[0], w.clocks[np.uint64(number)]
    value = signed(w.numbers[np.uint64(clock.first + clock.count + clock.step)])
    if clock.kind == SHIFTS:
        at.on_shift = value > 0
    elif clock.kind == CREWS:
        w.pools[clock.target].crews = value
        queues.call(w, signed(clock.target))
    elif clock.kind == FACTORS:
        factors.redraw(w, signed(clock.target), clock.laps + 1)
    else:
        _maintain(w, signed(clock.target), value)
    at.rejected += clock.kind <= FACTORS  # these never end, and so say nothing of a lot's chances
    clock.step += 1
    if clock.step == clock.count:
        clock.step, clock.laps = clock.lead, clock.laps + 1
    due = w.numbers[np.uint64(clock.first + clock.step)] + clock.laps * clock.period
    set_wall_time(w, len(w.units) + number, due)


@subroutine
def _maintain(w: World, first: int, change: int) -> None:
    """In every copy of a column."""
    column = w.columns[first]
    for copy in range(column.copies):
        units.maintain(w, first + copy * signed(column.width), change)


@subroutine
def fire_all(w: World, time: float) -> None:
    """All that is due by this time on the wall."""
    at = w.at[0]
    if not at.on_shift:
        at.offset = time - at.now
    place, due = earliest(w, at.wall, at.wall_size)
    while due <= time * at.together:
        k = place - at.wall - at.wall_size
        at.events += 1
        if k < len(w.units):
            units.fire(w, k)
        else:
            _tick(w, k - len(w.units))
        place, due = earliest(w, at.wall, at.wall_size)


@subroutine
def begin(w: World) -> None:
    """Set each clock for its first value."""
    for number in range(len(w.clocks)):
        clock = w.clocks[number]
        clock.step = clock.laps = 0
        set_wall_time(w, len(w.units) + number, w.numbers[clock.first])
    fire_all(w, 0.0)
