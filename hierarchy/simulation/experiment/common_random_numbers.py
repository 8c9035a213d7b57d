"""Variants of one plant on the same random numbers, so that small differences show."""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import EXPONENTIAL
from hierarchy.simulation import estimates, worker
from hierarchy.simulation.job import Job
from hierarchy.simulation.sampling import EVENT, event_work
from hierarchy.structure.policy import first_of
from hierarchy.structure.schedule import common_multiple, periods_of

_TOGETHER = 32  # variants whose tables are held at once
_FORGETTING = 10  # mean times, after which a unit's start no longer shows
_MEASURED = 4  # times as long as the warm-up
_TRIAL_EVENTS, _TRIAL_RUNS = 1e6, (16, 1000)  # with which a warm-up is tried
_MANY = 100  # periods, after which a part of one hardly counts
_TREND = 3  # standard errors, beyond which the rate is still changing
_FEWEST_EVENTS = 2000  # of a long run, so that its start is not most of the work


class Pairs:
    """Gives each run's output by `times`; without them, its long-run rate as if at one time."""

    def __init__(self, job: Job, crew: worker.Crew, times: Array | None) -> None:
        self._job, self._crew, self._is_long = job, crew, times is None
        self.times = self._long_run() if times is None else times
        self.events = job.events(float(self.times[-1]))
        self.work = self.events * event_work(job)  # of one run

    def _earned(self, jobs: Iterable[Job], times: Array, runs: range) -> Array:
        events, waiting, parts = self._job.events(float(times[-1])), iter(jobs), []
        while some := list(islice(waiting, _TOGETHER)):
            tasks = [
                b for job in some for b in worker.blocks(job, times, np.empty(0), runs, events)
            ]
            self._crew.run(tasks, lambda _, done: parts.append(done.record.earned))
        return np.concatenate(parts).reshape(-1, len(runs), len(times)) * (times > 0)

    def outputs(self, jobs: Iterable[Job], runs: range) -> Array:
        """Of shape (jobs, runs, times)."""
        earned = self._earned(jobs, self.times, runs)
        return np.diff(earned) / np.diff(self.times) if self._is_long else earned

    def _long_run(self) -> Array:
        """The ends of the warm-up and of the run. The warm-up grows until the rate has settled."""
        warm, job = _FORGETTING * memory(self._job) or 1.0, self._job
        while True:
            events = job.events(4 * warm)
            runs = int(np.clip(_TRIAL_EVENTS / events, *_TRIAL_RUNS))
            limits.check("work", runs * events * EVENT, "Reaching the long run", "Pass time=.")
            warm = self._in_whole_cycles(warm)
            times = warm * np.array([1.0, 2.0, 4.0])
            early, late = (np.diff(self._earned([job], times, range(runs))[0]) / np.diff(times)).T
            change, error = estimates.mean(late - early)
            if abs(change) <= _TREND * error + 1e-12 * abs(late.mean()):
                break
            warm *= 4
        stretch = max(_MEASURED, min(_FEWEST_EVENTS / job.events(2 * warm), 1000))
        return 2 * warm * np.array([1, 1 + round(stretch)])

    def _in_whole_cycles(self, time: float) -> float:
        """Of the calendar. Without a common one, in the longest period, many times over."""
        if not (periods := periods_of(self._job.policy)):
            return time
        cycle = common_multiple(periods)
        cycle = cycle if cycle <= _MANY * max(periods) else _MANY * max(periods)
        firsts = [first_of(plan) for _, plan in self._job.policy.planned]
        return cycle * math.ceil(max(time, *firsts, cycle) / cycle)


def shortest_long_run(job: Job) -> float:
    """Its length, if the first warm-up that is tried is enough."""
    return 2 * _FORGETTING * memory(job) * (1 + _MEASURED)


def memory(job: Job) -> float:
    """The longest mean time for which a plant remembers how it started.

    An exponential life has no age to forget, unless it is the unit's only one.
    """
    units = job.world.units
    is_renewed = job.world.columns["is_maintained"][units["column"]]
    if ((units["shape"] != 0) & (units["shape"] != 1) & ~is_renewed).any():
        raise ModelError("A plant that ages without maintenance has no long run. Pass time=.")
    is_last = (job.repairs == np.inf) | job.world.columns["has_spares"][units["column"]]
    has_age = (units["life"] != EXPONENTIAL) | is_last
    times = np.concatenate(
        [job.lives[has_age & (job.lives < np.inf)], job.repairs[job.repairs < np.inf]]
    )
    rooms, ideal = job.world.stages["room"], job.world.at["ideal"][0]
    filling = rooms[rooms < np.inf].sum() / ideal if ideal else 0.0
    return max(times.max(initial=0), filling) / job.policy.calendar.rota.mean
