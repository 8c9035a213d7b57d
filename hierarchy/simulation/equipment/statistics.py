"""The statistics of the equipment: what a run accumulates, and what is observed of it.

Event handlers add to a `...Statistics` record, which is cleared at the start of each run. At each
time that the user asked for, an `observe_...` function fills an `...Observation` record. Every
field of an observation becomes the result's variable of that name: its mean over the runs, with a
standard error.
"""

from hierarchy.base.portable_kernels import inlined
from hierarchy.base.records import Record


class TimeIntegral(Record):
    """The integral over time of a level that changes in steps: `offset + level * time`."""

    level: float  # the present level
    offset: float  # the sum, over the changes so far, of minus the change times its time


@inlined
def change_level(integral: TimeIntegral, change: float, time: float) -> None:
    """Add `change` to the level from this time on."""
    integral.level += change
    integral.offset -= change * time


@inlined
def integral_until(integral: TimeIntegral, time: float) -> float:
    """Return the integral of the level from 0 to `time`."""
    return integral.offset + integral.level * time


class ComponentStatistics(Record):
    """What a run accumulates for one component, over all its units, in operating time."""

    failures: float  # the number of failures
    maintenances: float  # the number of units whose maintenance has begun
    down: TimeIntegral  # the units that have failed or are in maintenance
    waiting: TimeIntegral  # the units that wait for a crew or a spare part
    in_maintenance: TimeIntegral  # the units that are out for maintenance


class ComponentObservation(Record):
    """The variables of a result along the dimension `component`. Every field is a float."""

    failure_count: float  # the failures so far
    downtime: float  # the time that its units have been down
    waiting_time: float  # the part of that time in which they waited
    maintenance_count: float  # the maintenances so far
    maintenance_time: float  # the part of the downtime that was maintenance


# The allowance for rare events is one event for these variables, and a duration for the others.
EVENT_COUNTS = {"failure_count", "maintenance_count"}
# A plant without maintenance leaves these variables out of its result.
MAINTENANCE_VARIABLES = {"maintenance_count", "maintenance_time", "lost_to_maintenance"}


@inlined
def observe_component(
    statistics: ComponentStatistics, now: float, observation: ComponentObservation
) -> None:
    """Fill in a component's observation at the operating time `now`."""
    observation.failure_count = statistics.failures
    observation.downtime = integral_until(statistics.down, now)
    observation.waiting_time = integral_until(statistics.waiting, now)
    observation.maintenance_count = statistics.maintenances
    observation.maintenance_time = integral_until(statistics.in_maintenance, now)


class PoolStatistics(Record):
    """What a run accumulates for one pool of crews, in calendar time."""

    busy: TimeIntegral  # the crews that are at work


class PoolObservation(Record):
    """The variables of a result along the dimension `pool`. Every field is a float."""

    # This is the mean number of busy crews. The result divides it by the mean number on duty.
    crew_utilization: float


@inlined
def observe_pool(
    statistics: PoolStatistics, calendar_time: float, observation: PoolObservation
) -> None:
    """Fill in a pool's observation at a calendar time above 0."""
    observation.crew_utilization = statistics.busy.offset / calendar_time + statistics.busy.level
