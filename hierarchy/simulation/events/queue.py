"""The event queue: the pending events of a run, on the clocks by which they are timed.

There are three kinds of clock:

- The operating clock counts the hours on shift. Its reading is `now`.
- The calendar clock counts all hours. It is used only if something goes on outside the shifts or
  follows the calendar.
- A usage clock advances in proportion to its parent clock, at a speed that the material layer sets
  to a load. Failures by operation are scheduled on it, so a change of load updates one clock and
  not every unit. Its first event appears on its parent as an event of the kind `USAGE_CLOCK`.

Each clock has a fixed number of slots, and each slot holds at most one event. A tournament tree
over the slots finds the earliest. Its keys are integers that sort by time and hold the slot in
their low bits, and its root is at index 1. Whatever raises events owns a `Timer`, which names its
slot.
"""

import math
from typing import NamedTuple

from hierarchy.base.branch_hints import likely, unlikely
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.records import Int32, Record, Table
from hierarchy.base.tournament_tree import set_leaf, time_key
from hierarchy.simulation.events.kinds import EventKind

OPERATING_CLOCK, CALENDAR_CLOCK = 0, 1  # The usage clocks are numbered from 2.


class Event(Record):
    """A pending event."""

    time: float  # the reading of its clock at which it is due; infinite in an empty slot
    kind: Int32  # an `EventKind`
    index: Int32  # the number of the unit, order or other owner that it concerns


class Timer(Record):
    """The slot in which an owner schedules its event, and what that event is."""

    clock: Int32  # the clock that times the event
    slot: Int32  # the slot on that clock
    kind: Int32  # the `EventKind`
    index: Int32  # the number of the owner


class Clock(Record):
    """The parameters of a clock."""

    first_event: Int32  # the position of its first slot in `events`; its tree starts at twice that
    leaves: Int32  # the number of leaves of its tournament tree
    depth: Int32  # the number of usage clocks from the operating clock down to this one
    timer: Timer  # the timer on its parent, for a usage clock
    initial_speed: float  # the speed of a usage clock while everything is up
    has_timers: bool  # whether any timer is on it


class UsageClockState(Record):
    """The state of a usage clock, whose reading is linear in that of its parent."""

    speed: float  # how far it advances while its parent advances by 1
    reading: float  # its reading when its speed last changed
    parent_reading: float  # its parent's reading at that moment


class QueueParameters(Record):
    """The parameters of the event queue."""

    slot_mask: int  # the low bits of a key, which hold the slot in place of the time's last digits
    tolerance: float  # the ratio, just above 1, within which two times are simultaneous
    has_calendar: bool  # whether the calendar clock is used
    has_usage_timers: bool  # whether any timer is on a usage clock


class QueueState(Record):
    """The time of the present run, and the progress of the main loop."""

    now: float  # the reading of the operating clock
    time_off_shift: float  # how far the calendar clock is ahead of the operating clock
    events_handled: int  # the work of all runs so far, in events
    is_on_shift: bool  # whether the operating clock is running
    is_running: bool  # whether a run has begun and not yet ended


class EventQueue(NamedTuple):
    """All the clocks and their events."""

    parameters: QueueParameters
    state: QueueState
    clocks: Table[Clock]
    clock_states: Table[UsageClockState]
    events: Table[Event]  # the slots of all clocks, end to end
    keys: Table[int]  # the tournament trees of all clocks, end to end


@subroutine
def reset_queue(queue: EventQueue) -> None:
    """Empty every slot, and set every clock to 0."""
    queue.state.now = queue.state.time_off_shift = 0.0
    queue.state.is_on_shift = True
    never = time_key(math.inf, 0, queue.parameters.slot_mask)
    for k in range(len(queue.events)):
        queue.events[k].time = math.inf
        queue.keys[2 * k] = queue.keys[2 * k + 1] = never
    for k in range(len(queue.clocks)):
        state = queue.clock_states[k]
        state.speed, state.reading, state.parent_reading = queue.clocks[k].initial_speed, 0.0, 0.0


@inlined
def _first_event(queue: EventQueue, clock: int) -> int:
    """Return `Clock.first_event`. The operating clock's is 0, which saves a memory access."""
    return 0 if clock == OPERATING_CLOCK else queue.clocks[clock].first_event


@inlined
def event_position(queue: EventQueue, clock: int, slot: int) -> int:
    """Return the position in `events` of a slot of a clock."""
    return _first_event(queue, clock) + slot


@inlined
def earliest_slot(queue: EventQueue, clock: int) -> int:
    """Return the slot of a clock's earliest event."""
    return queue.keys[2 * _first_event(queue, clock) + 1] & queue.parameters.slot_mask


@inlined
def earliest_time(queue: EventQueue, clock: int) -> float:
    """Return the time of a clock's earliest event, or infinity if it has none."""
    return queue.events[event_position(queue, clock, earliest_slot(queue, clock))].time


@inlined
def set_key(queue: EventQueue, clock: int, slot: int, time: float) -> None:
    """Enter the time of a slot in its clock's tournament tree."""
    key = time_key(time, slot, queue.parameters.slot_mask)
    set_leaf(queue.keys, 2 * _first_event(queue, clock), queue.clocks[clock].leaves + slot, key)


@inlined
def _store(queue: EventQueue, clock: int, timer: Timer, time: float) -> None:
    slot, kind, index = timer.slot, timer.kind, timer.index
    event = queue.events[event_position(queue, clock, slot)]
    set_key(queue, clock, slot, time)
    event.time, event.kind, event.index = time, kind, index


@inlined
def schedule_at(queue: EventQueue, timer: Timer, time: float) -> None:
    """Schedule a timer's event for a reading of its clock, in place of any event in its slot."""
    _store(queue, timer.clock, timer, time)
    if unlikely(timer.clock > CALENDAR_CLOCK):
        _reschedule_usage_clock(queue, timer.clock)


@inlined
def schedule_after(queue: EventQueue, timer: Timer, delay: float) -> None:
    """Schedule a timer's event for when its clock has advanced by `delay`."""
    if likely(timer.clock == OPERATING_CLOCK):
        _store(queue, OPERATING_CLOCK, timer, queue.state.now + delay)
    else:
        schedule_at(queue, timer, clock_reading(queue, timer.clock) + delay)


@subroutine
def cancel(queue: EventQueue, timer: Timer) -> None:
    """Empty a timer's slot. The main loop does that itself for the event that it handles."""
    schedule_at(queue, timer, math.inf)


@inlined
def scheduled_time(queue: EventQueue, timer: Timer) -> float:
    """Return the reading of its clock for which a timer is set."""
    return queue.events[event_position(queue, timer.clock, timer.slot)].time


@subroutine
def time_left(queue: EventQueue, timer: Timer) -> float:
    """Return how far a timer's clock must still advance before its event is due."""
    return max(scheduled_time(queue, timer) - clock_reading(queue, timer.clock), 0.0)


@inlined
def clock_reading(queue: EventQueue, clock: int) -> float:
    """Return the present reading of any clock."""
    if clock == OPERATING_CLOCK:
        return queue.state.now
    if clock == CALENDAR_CLOCK:
        return queue.state.now + queue.state.time_off_shift
    return _usage_reading(queue, clock)


@inlined
def _usage_reading(queue: EventQueue, clock: int) -> float:
    """Convert the operating time to each ancestor's reading in turn, down to the clock's own."""
    reading = queue.state.now
    for generations in range(queue.clocks[clock].depth - 1, -1, -1):
        ancestor = clock
        for _ in range(generations):
            ancestor = queue.clocks[ancestor].timer.clock
        state = queue.clock_states[ancestor]
        reading = state.reading + state.speed * (reading - state.parent_reading)
    return reading


@inlined
def _reschedule_usage_clock(queue: EventQueue, clock: int) -> None:
    """Tell each ancestor of a usage clock when its child's earliest event is due."""
    while clock != OPERATING_CLOCK:
        timer, state = queue.clocks[clock].timer, queue.clock_states[clock]
        usage = max(earliest_time(queue, clock) - state.reading, 0.0)
        time = state.parent_reading + usage / state.speed if state.speed else math.inf
        _store(queue, timer.clock, timer, time)
        clock = timer.clock


@inlined
def take_usage_event(queue: EventQueue, clock: int) -> tuple[int, int]:
    """Remove the earliest event of a usage clock or its descendants. Return its kind and index."""
    while True:
        slot = earliest_slot(queue, clock)
        event = queue.events[event_position(queue, clock, slot)]
        if event.kind != EventKind.USAGE_CLOCK:
            break
        clock = event.index
    event.time = math.inf
    set_key(queue, clock, slot, math.inf)
    _reschedule_usage_clock(queue, clock)
    return event.kind, event.index


@inlined
def set_speed(queue: EventQueue, clock: int, speed: float) -> None:
    """Let a usage clock advance at another speed from now on. The operating clock is left alone."""
    state = queue.clock_states[clock]
    if unlikely(clock != OPERATING_CLOCK) and state.speed != speed:
        if queue.clocks[clock].has_timers:
            _change_speed(queue, clock, speed)
        state.speed = speed


@inlined
def _change_speed(queue: EventQueue, clock: int, speed: float) -> None:
    state, parent = queue.clock_states[clock], queue.clocks[clock].timer.clock
    parent_reading = _usage_reading(queue, parent)
    state.reading += state.speed * (parent_reading - state.parent_reading)
    state.parent_reading, state.speed = parent_reading, speed
    _reschedule_usage_clock(queue, clock)


@inlined
def overall_speed(queue: EventQueue, clock: int) -> float:
    """Return how far a usage clock advances while the operating clock advances by 1."""
    speed = 1.0
    while clock != OPERATING_CLOCK:
        speed *= queue.clock_states[clock].speed
        clock = queue.clocks[clock].timer.clock
    return speed
