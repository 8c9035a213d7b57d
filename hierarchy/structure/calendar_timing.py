"""The connection between a plant's CTMC and its calendar.

If shifts stop everything at once, the chain simply runs in scheduled time, and its `Timing` does
the conversion. Otherwise the chain follows a timetable: its generator depends on the calendar's
mode, and it jumps by a stochastic matrix at each boundary between modes.
"""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.model.calendar import Calendar
from hierarchy.model.distributions import Weibull
from hierarchy.rewards.timing import ScheduledReward, Timing
from hierarchy.rewards.transitions import TransitionLabel, Transitions
from hierarchy.structure.operating_policy import OperatingPolicy, first_maintenance_time
from hierarchy.structure.plant_timetable import AgeingHazard, PlantTimetable

JumpEntries = tuple[Array, Array, Array]  # a jump's probabilities, source states and target states


def _ageing_hazard(policy: OperatingPolicy, event: TransitionLabel) -> AgeingHazard | None:
    """Return the hazard that multiplies the event's rates, or None if they are constant."""
    if event.hazard is None:
        return None
    if not isinstance(event.hazard, Weibull):
        raise ModelError(
            f"Element {event.component!r}: a rate that is a function of time cannot be combined "
            "with maintenance, deliveries or crews' own shifts. Use numbers or a Weibull."
        )
    is_renewed = any(name == event.component for name, _ in policy.calendar_maintenance)
    return AgeingHazard(event.hazard, renewed_with=event.component if is_renewed else "")


def ageing_hazards(
    policy: OperatingPolicy, events: Iterable[TransitionLabel]
) -> list[AgeingHazard]:
    """Return the distinct hazards of these events, in order of first appearance."""
    return list(dict.fromkeys(filter(None, (_ageing_hazard(policy, event) for event in events))))


def with_timetable(
    edges: Transitions,
    timetable: PlantTimetable,
    mode_of_state: Array,
    entries: Sequence[Sequence[JumpEntries]],
) -> Transitions:
    """Return a copy of `edges` whose chain follows the timetable.

    `entries[k]` has the nonzero entries of the jump matrix of `timetable.switches[k]`, in several
    batches that are joined here.
    """
    weibulls = [ageing.hazard for ageing in timetable.hazards]
    # A timetabled chain labels an edge with 0 if its rate is constant, and with k + 1 for hazard k.
    hazard_of_event = [_ageing_hazard(timetable.policy, event) for event in edges.events]
    label_of_event = np.array([[None, *timetable.hazards].index(h) for h in hazard_of_event], int)
    labels = label_of_event[edges.labels]
    # The chain multiplies an edge's rate by shape (age / scale)^(shape - 1). That factor lacks the
    # 1 / scale of the Weibull hazard, which therefore goes into the rates.
    rates = edges.rates / np.array([1, *(weibull.scale for weibull in weibulls)])[labels]
    jump_matrices, shape = [], (len(mode_of_state), len(mode_of_state))
    for batches in entries:
        probabilities, sources, targets = map(np.concatenate, zip(*batches, strict=True))
        jump_matrices.append(sparse.csr_array((probabilities, (sources, targets)), shape))
    chain = TimetabledChain(
        mode=mode_of_state,
        source=edges.sources,
        target=edges.targets,
        rate=rates,
        label=labels,
        jumps=jump_matrices,
        switches=[(switch.before, switch.after) for switch in timetable.switches],
        table=timetable.actual,
        regular=timetable.regular,
        shapes=np.array([weibull.shape for weibull in weibulls]),
        scales=np.array([weibull.scale for weibull in weibulls]),
        n_modes=len(timetable.modes),
    )
    on_shift = np.array([mode.on_shift for mode in timetable.modes])[mode_of_state]
    return attrs.evolve(edges, timetabled=chain, on_shift=on_shift)


def timing_of(policy: OperatingPolicy, edges: Transitions) -> Timing | None:
    """Return what the analyses need to know of the calendar, or None if the plant has none."""
    calendar = policy.calendar
    is_plain = calendar == Calendar(calendar.unit)  # It has no shifts and no start date.
    if is_plain and not policy.has_timetable:
        return None
    # A maintenance counts once for each unit. A component has a column for each copy of its group.
    n_units = {name: 0 for name, _ in policy.calendar_maintenance}
    for column in policy.equipment.columns:
        if column.name in n_units:
            n_units[column.name] += policy.components[column.name].units
    maintenances = [
        ScheduledReward(name, first_maintenance_time(plan), plan.every, n_units[name])
        for name, plan in policy.calendar_maintenance
    ]
    return Timing(calendar, edges.on_shift, maintenances)
