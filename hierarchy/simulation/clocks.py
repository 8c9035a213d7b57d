"""A plant's calendar as the clocks of a `World`: tables of times and values, whose ends repeat."""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.records import records
from hierarchy.model.sampling_tables import Laws
from hierarchy.model.shift_calendar import Rota
from hierarchy.simulation.core import world
from hierarchy.structure.policy import Policy, first_of


def clocks(policy: Policy, laws: Laws, factors: Array) -> Array:
    """There are none if shifts only stop the plant's clock. Their numbers are added to `laws`."""
    rows = []

    def add(kind: int, target: int, times: Array, values: Array, lead: int, period: float) -> None:
        first = laws.add_numbers(np.append(times, values).astype(float))
        rows.append(
            {
                "kind": kind,
                "target": target,
                "first": first,
                "count": len(times),
                "lead": lead,
                "period": period,
            }
        )

    def follow(kind: int, target: int, rota: Rota) -> None:
        if np.ptp(rota.counts):
            repeats = rota.settled + rota.period  # from here on, the time before is regular too
            times = np.append(0, rota.changes(repeats + rota.period))
            times = times if times[-1] >= repeats else np.append(times, repeats)
            add(kind, target, times, rota.at(times), int(times.searchsorted(repeats)), rota.period)

    if policy.has_timetable:
        follow(world.SHIFTS, 0, policy.calendar.rota)
        for number, pool in enumerate(policy.crews):
            follow(world.CREWS, number, policy.duty(pool))
    names = [column.name for column in policy.roster.columns]
    for name, plan in policy.planned:
        times = first_of(plan) + np.array([0, plan.duration])
        add(world.MAINTENANCE, names.index(name), times, np.array([1, -1]), 0, plan.every)
    for every, first in zip(*np.unique(factors["every"], return_index=True), strict=True):
        if every < np.inf:
            add(world.FACTORS, first, np.array([every]), np.zeros(1), 0, every)
    return records(rows, world.CLOCK)
