"""The layout of an event queue: its usage clocks, and a slot for each timer.

Each clock finds its earliest event by a tournament tree, with a leaf for each slot; see `queue`.
"""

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

TimerFields = tuple[int, int, int, int]  # a `Timer`'s clock, slot, kind and index
_LEAST_TOLERANCE = 1e-14  # Sums of fixed times that should be equal differ by less than this share.


class EventQueueBuilder:
    """Collects the clocks and timers of a model, and then builds its `EventQueue`."""

    def __init__(self) -> None:
        # Each list has an entry for each clock. The first two are the operating and the calendar
        # clock, whose parents are only placeholders.
        self._parents = [OPERATING_CLOCK, OPERATING_CLOCK]
        self._slots = [0, 0]  # the number of slots in use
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
        """Return a new timer. Tied events on one clock are handled in the order of their timers.

        `index` is the number of the timer's owner, such as a unit. `beside` is a timer that never
        runs at the same time as the new one. If it is on the same clock the two share a slot, which
        keeps the tournament tree small.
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
            # A key in a tree is a time whose last bits are replaced by the slot. That blurs the
            # time by a share of up to 2^-52 times the leaves, and the tolerance is twice as wide.
            tolerance=1 + max(_LEAST_TOLERANCE, 2.0**-51 * leaves.max()),
            has_calendar=self._slots[CALENDAR_CLOCK] > 0,
            has_usage_timers=any(self._slots[clock] for clock in usage_clocks),
        )
        return EventQueue(
            parameters,
            QueueState.single(),
            clocks,
            UsageClockState.zeros(len(clocks)),
            events=Event.zeros(leaves.sum()),
            keys=np.zeros(2 * leaves.sum(), np.int64),
        )
