"""The warm-up that each run discards when the long run is asked for (replication-deletion).

The first warm-up that is tried is ten relaxation times. Pilot runs then compare the rate in two
windows after it, and it is lengthened for as long as they show a trend.
"""

import math

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.blocks import split_into_blocks
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool
from hierarchy.structure.operating_policy import OperatingPolicy, first_maintenance_time
from hierarchy.structure.plant_timetable import calendar_periods, least_common_period

_RELAXATION_TIMES = 10
_WINDOWS = np.array([1.0, 2.0, 4.0])  # The two windows lie between these multiples of the warm-up.
_PILOT_EVENTS, _PILOT_RUNS = 1e6, (16, 1000)  # A pilot has these events, within this range of runs.
_TREND = 3  # A difference of more standard errors than this is a trend.
_GROWTH = 4  # A trend multiplies the warm-up by this factor.
_MEASURED_LENGTH = 4, 1000  # The measured part of a run is between these multiples of its warm-up.
_FEWEST_EVENTS = 2000  # It has this many events if it can, so that starting a run costs little.
_MANY_PERIODS = 100  # After this many periods of a calendar, a part of one hardly counts.


def shortest_long_run(model: SimulationModel) -> float:
    """Return the length of a run if the first warm-up that is tried is enough."""
    return 2 * _RELAXATION_TIMES * model.relaxation_time() * (1 + _MEASURED_LENGTH[0])


def long_run_times(model: SimulationModel, pool: WorkerPool) -> Array:
    """Return the times at which the warm-up and the run end."""
    trial = _RELAXATION_TIMES * model.relaxation_time() or 1.0
    while True:
        events = model.expected_events(_WINDOWS[-1] * trial)
        runs = int(np.clip(_PILOT_EVENTS / events, *_PILOT_RUNS))
        limits.check(
            "work", runs * events * EVENT_WORK, "Reaching the long run", "Pass a finite time=."
        )
        trial = _in_whole_cycles(model.policy, trial)
        if not _has_trend(model, pool, trial * _WINDOWS, runs):
            break
        trial *= _GROWTH
    warm_up = 2 * trial  # The first window is discarded too.
    length = np.clip(_FEWEST_EVENTS / model.expected_events(warm_up), *_MEASURED_LENGTH)
    return warm_up * np.array([1, 1 + round(length)])


def _has_trend(model: SimulationModel, pool: WorkerPool, times: Array, runs: int) -> bool:
    """Return whether the mean rate differs between the two windows that these times bound."""
    parts, events = [], model.expected_events(float(times[-1]))
    blocks = split_into_blocks(model, times, np.empty(0), range(runs), events)
    pool.run(blocks, lambda _, result: parts.append(result.rewards))
    early, late = (np.diff(np.concatenate(parts)) / np.diff(times)).T
    change, error = estimators.mean(late - early)
    return not abs(change) <= _TREND * error + 1e-12 * abs(late.mean())


def _in_whole_cycles(policy: OperatingPolicy, time: float) -> float:
    """Round a time up to whole cycles of the calendar, and past every first maintenance.

    If the calendar's periods have no short common cycle, many of the longest period stand for one.
    """
    if not (periods := calendar_periods(policy)):
        return time
    cycle = min(least_common_period(periods), _MANY_PERIODS * max(periods))
    firsts = [first_maintenance_time(plan) for _, plan in policy.calendar_maintenance]
    return cycle * math.ceil(max(time, *firsts, cycle) / cycle)
