"""The layout of an event queue: its usage clocks, and a slot for each timer."""

import numpy as np

from hierarchy.base.tournament_tree import leaves_for
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import (
    CALENDAR_CLOCK,
    OPERATING_CLOCK,
    Clock,
    Event,
    EventQueue,
    QueueParameters,
    QueueState,
    UsageClockState,
)

TimerFields = tuple[int, int, int, int]  # These are the fields of a `Timer`, in their order.
_LEAST_TOLERANCE = 1e-14  # Sums of fixed times that should be equal differ by less than this.


class EventQueueBuilder:
    """Collects the clocks and timers of a model, and then builds its `EventQueue`."""

    def __init__(self) -> None:
        self._parents = [OPERATING_CLOCK, OPERATING_CLOCK]
        self._slots = [0, 0]
        self.initial_speeds = [1.0, 1.0]

    def add_usage_clock(self, parent: int = OPERATING_CLOCK) -> int:
        """Return the number of a new usage clock, whose initial speed is 0 until it is set."""
        self._parents.append(parent)
        self._slots.append(0)
        self.initial_speeds.append(0.0)
        return len(self._parents) - 1

    def add_timer(
        self, clock: int, kind: EventKind, index: int, beside: TimerFields | None = None
    ) -> TimerFields:
        """Return a new timer. Simultaneous events are handled in the order of their timers.

        `beside` is a timer that never runs at the same time as the new one. If it is on the same
        clock the two share a slot, which keeps the tournament tree small.
        """
        if beside is not None and beside[0] == clock:
            return clock, beside[1], kind, index
        self._slots[clock] += 1
        return clock, self._slots[clock] - 1, kind, index

    def build(self) -> EventQueue:
        """Return the queue. No timer can be added afterwards."""
        clocks = Clock.zeros(len(self._parents))
        usage_clocks = range(CALENDAR_CLOCK + 1, len(clocks))
        clocks["timer"]["clock"] = self._parents
        for clock in reversed(usage_clocks):  # A child gets its slot before its parent is seen.
            if self._slots[clock]:
                timer = self.add_timer(self._parents[clock], EventKind.USAGE_CLOCK, clock)
                clocks["timer"][clock] = timer
        for clock in usage_clocks:
            clocks["depth"][clock] = clocks["depth"][self._parents[clock]] + 1
        leaves = np.array([leaves_for(slots) for slots in self._slots])
        clocks["leaves"], clocks["first_event"] = leaves, np.cumsum(leaves) - leaves
        clocks["initial_speed"], clocks["has_timers"] = self.initial_speeds, self._slots
        parameters = QueueParameters.single(
            slot_mask=leaves.max() - 1,
            # Keys cannot tell apart times that differ only in the bits which hold the slot.
            tolerance=1 + max(_LEAST_TOLERANCE, 2.0**-51 * leaves.max()),
            has_calendar=self._slots[CALENDAR_CLOCK] > 0,
            has_usage_timers=any(self._slots[clock] for clock in usage_clocks),
        )
        return EventQueue(
            parameters,
            QueueState.single(),
            clocks,
            UsageClockState.zeros(len(clocks)),
            Event.zeros(leaves.sum()),
            np.zeros(2 * leaves.sum(), np.int64),
        )
