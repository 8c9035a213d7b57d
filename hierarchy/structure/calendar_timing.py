"""A plant's chain on its calendar: on a stopped clock, or on a timetable with jumps."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.model.calendar import Calendar
from hierarchy.model.distributions import Weibull
from hierarchy.rewards.timing import Planned, Timing
from hierarchy.rewards.transitions import Event, Transitions
from hierarchy.structure.policy import Policy, first_of
from hierarchy.structure.schedule import Ageing, Schedule

Entries = tuple[Array, Array, Array]  # of a jump: chances, sources and targets


def _ageing(policy: Policy, event: Event) -> Ageing | None:
    if event.hazard is None:
        return None
    if not isinstance(event.hazard, Weibull):
        raise ModelError(
            f"Element {event.component!r}: a rate that is a function of time cannot be combined "
            "with maintenance, deliveries or crews' own shifts. Use numbers or a Weibull."
        )
    is_renewed = any(name == event.component for name, _ in policy.planned)
    return Ageing(event.hazard, event.component * is_renewed)


def ageing(policy: Policy, events: Iterable[Event]) -> list[Ageing]:
    """The distinct hazards of these events."""
    return list(dict.fromkeys(filter(None, (_ageing(policy, event) for event in events))))


def on_a_timetable(
    edges: Transitions, schedule: Schedule, mode: Array, entries: Sequence[Sequence[Entries]]
) -> Transitions:
    """The same edges, with the chain that the schedule makes of them."""
    hazards = [each.hazard for each in schedule.ageing]
    labels = np.array(
        [[None, *schedule.ageing].index(_ageing(schedule.policy, e)) for e in edges.events], int
    )
    label = labels[edges.labels]
    rate = edges.rates / np.array([1, *(hazard.scale for hazard in hazards)])[label]
    jumps = []
    for own in entries:
        chances, *ends = map(np.concatenate, zip(*own, strict=True))
        jumps.append(sparse.csr_array((chances, tuple(ends)), (len(mode),) * 2))
    chain = Timetabled(
        mode,
        edges.sources,
        edges.targets,
        rate,
        label,
        jumps,
        [switch[:2] for switch in schedule.switches],
        schedule.table,
        schedule.regular,
        np.array([hazard.shape for hazard in hazards]),
        np.array([hazard.scale for hazard in hazards]),
        len(schedule.modes),
    )
    on_shift = np.array([each.on_shift for each in schedule.modes])[mode]
    return attrs.evolve(edges, timetabled=chain, on_shift=on_shift)


def of(policy: Policy, edges: Transitions) -> Timing | None:
    """What the analyses need to know of the calendar; None if there is nothing to know."""
    calendar = policy.calendar
    if calendar == Calendar(calendar.unit) and not policy.has_timetable:
        return None
    units = {name: 0 for name, _ in policy.planned}
    for column in policy.roster.columns:
        if column.name in units:
            units[column.name] += policy.components[column.name].units
    planned = [
        Planned(name, first_of(plan), plan.every, units[name]) for name, plan in policy.planned
    ]
    return Timing(calendar, edges.on_shift, planned)
