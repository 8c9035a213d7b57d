"""The main loop of the discrete-event simulation, with next-event time advance.

The loop handles all the events that are due at one moment, and then lets the model settle: only
then do crews choose their next repair, and only then does the output change. The model is any named
tuple that implements the functions which are declared here. `experiment/replication.py` does that
for a plant.
"""

import math
from enum import IntEnum, auto
from typing import Any

from hierarchy.base.branch_hints import likely, unlikely
from hierarchy.base.portable_kernels import inlined, kernel, polymorphic
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import (
    CALENDAR_CLOCK,
    OPERATING_CLOCK,
    EventQueue,
    earliest_slot,
    earliest_time,
    event_position,
    reset_queue,
    set_key,
    take_usage_event,
)

_EVENTS_BETWEEN_PAUSES = 1_000_000  # Python can notice an interrupt only while the loop is paused.


class LoopStatus(IntEnum):
    """Why the main loop has returned to Python."""

    FINISHED = auto()  # All runs are done.
    PAUSED = auto()  # Nothing is wrong, but the loop has handled its quota of events.
    UNSETTLED = auto()  # The model needs Python's help to settle.
    STUCK = auto()  # The run shows no sign of ever ending.


class RunStatus(IntEnum):
    """What the model says of its run before each step."""

    GOING_ON = auto()
    OVER = auto()
    STUCK = auto()


@polymorphic
def begin_run(model: Any) -> bool:
    """Put the model in its state at time 0. Return False if no run is left."""
    raise NotImplementedError


@polymorphic
def settle(model: Any) -> bool:
    """Draw the consequences of this moment's events. Return False if that needs Python."""
    raise NotImplementedError


@polymorphic
def look_ahead(model: Any, time: float, calendar_time: float) -> RunStatus:
    """Record what is observed before the next event.

    That event is due at `time` on the operating clock, and at `calendar_time` on the calendar.
    """
    raise NotImplementedError


@polymorphic
def advance_time(model: Any, time: float) -> None:
    """Move the operating clock on to `time`, and accumulate what happens on the way."""
    raise NotImplementedError


@polymorphic
def handle_event(model: Any, kind: int, index: int) -> None:
    """Pass an event to the handler of its kind."""
    raise NotImplementedError


@inlined
def _next_moment(queue: EventQueue) -> tuple[float, float]:
    """Return the readings of the operating clock and of the calendar clock at the next event."""
    time = max(earliest_time(queue, OPERATING_CLOCK), queue.state.now)
    if unlikely(queue.parameters.has_calendar):
        return _next_moment_by_calendar(queue, time)
    return time, time


@inlined
def _next_moment_by_calendar(queue: EventQueue, time: float) -> tuple[float, float]:
    """Return `_next_moment`, where `time` is that of the next event on the operating clock.

    Off shift the operating clock stands still, and the calendar gains `time_off_shift` on it. Two
    times are simultaneous if their ratio is within `tolerance`, which is just above 1.
    """
    state, calendar_time = queue.state, earliest_time(queue, CALENDAR_CLOCK)
    if not state.is_on_shift:
        return state.now, calendar_time
    if calendar_time <= (time + state.time_off_shift) * queue.parameters.tolerance:
        return max(calendar_time - state.time_off_shift, state.now), calendar_time
    return time, time + state.time_off_shift


@inlined
def _handle_due_events(model: Any, queue: EventQueue, clock: int, time: float) -> None:
    """Handle all the events on a clock that are due by `time`, including those that they cause."""
    if clock == CALENDAR_CLOCK and not queue.state.is_on_shift:
        queue.state.time_off_shift = time - queue.state.now
    latest = time * queue.parameters.tolerance
    while earliest_time(queue, clock) <= latest:
        slot = earliest_slot(queue, clock)
        event = queue.events[event_position(queue, clock, slot)]
        kind, index = event.kind, event.index
        # Most handlers refill the slot, so its key is updated only if it is still empty afterwards.
        event.time = math.inf
        if unlikely(kind == EventKind.USAGE_CLOCK):  # It stands for that clock's earliest event.
            kind, index = take_usage_event(queue, index)
        queue.state.events_handled += 1
        handle_event(model, kind, index)
        if event.time == math.inf:
            set_key(queue, clock, slot, math.inf)


@kernel
def run_events(model: Any, queue: EventQueue) -> LoopStatus:
    """Simulate run after run of a model with this queue. A further call resumes the work."""
    state = queue.state
    last_clock = CALENDAR_CLOCK if queue.parameters.has_calendar else OPERATING_CLOCK
    pause = state.events_handled + _EVENTS_BETWEEN_PAUSES
    while state.events_handled < pause:
        if likely(state.is_running):
            if not settle(model):
                return LoopStatus.UNSETTLED
            time, calendar_time = _next_moment(queue)
            status = look_ahead(model, time, calendar_time)
            if unlikely(status == RunStatus.STUCK):
                return LoopStatus.STUCK
            if unlikely(status == RunStatus.OVER):
                state.is_running = False
                continue
            advance_time(model, time)
            first_clock = OPERATING_CLOCK if state.is_on_shift else CALENDAR_CLOCK
        else:  # A run begins with the calendar's events at time 0, before anything has settled.
            reset_queue(queue)
            if not begin_run(model):
                return LoopStatus.FINISHED
            state.is_running, time, calendar_time, first_clock = True, 0.0, 0.0, CALENDAR_CLOCK
        for clock in range(first_clock, last_clock + 1):
            _handle_due_events(
                model, queue, clock, time if clock == OPERATING_CLOCK else calendar_time
            )
    return LoopStatus.PAUSED
