"""The kinds of event. Each has one handler, and says what an event's index refers to."""

from enum import IntEnum, auto


class EventKind(IntEnum):
    """What happens at an event. The comment on each kind names the owner that the index numbers."""

    # The event queue resolves this kind itself.
    USAGE_CLOCK = auto()  # A usage clock reaches the first of its own events.

    # `equipment/handlers.py` handles these kinds.
    FAILURE = auto()  # A unit fails.
    REPAIR_END = auto()  # A unit's repair, or its maintenance by age, ends.
    AGE_LIMIT = auto()  # A unit falls due for maintenance by age.
    ELEMENT_TRANSITION = auto()  # A transition of a multi-state element takes place.
    DELIVERY = auto()  # An order for a spare part arrives.
    SHIFT_CHANGE = auto()  # A schedule starts or ends the plant's shift.
    CREW_CHANGE = auto()  # A schedule changes the number of crews on duty.
    CALENDAR_MAINTENANCE = auto()  # A schedule starts or ends a maintenance.
    FACTOR_REDRAW = auto()  # A schedule draws the factors of uncertain times anew.

    # This kind needs the unit's load, so `experiment/replication.py` asks the material layer first.
    PROPOSED_FAILURE = auto()  # A unit fails with a probability equal to its load.

    # The material layer handles this kind.
    BUFFER_LIMIT = auto()  # The buffer after a stage becomes full or empty.
