"""How many runs: a fixed number, or rounds of them until the errors are small enough.

An early time needs more runs than a late one for the same share of its value. So a later round goes
only as far as the last time that still needs it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.simulation import estimates, worker
from hierarchy.simulation.job import Job
from hierarchy.simulation.qualified import qualified

# Multiplications that take as long as an event; with a `configure`, on average.
EVENT, PYTHON_EVENT = 300.0, 3000.0
_PILOT = 32  # runs that show how many events a run has
_FEWEST, _IN_A_TAIL = 100, 50  # runs in all, and beyond the most extreme quantile
_MOST_GROWTH, _LEAST_GROWTH, _MARGIN = 10.0, 1.15, 1.1
_SEARCH_WORK, _SEARCH_GROWTH = 2e6 * EVENT, 4  # in looking for rare events
_LONG_STOP = 30  # mean repair times, which allows for a long tail and for waiting
_ALWAYS_ALLOWED = 1e10  # the work of a pilot, whatever the limit is


class Need(NamedTuple):
    """The largest ratio of an error to the precision, and what still needs runs."""

    ratio: float
    runs: float  # in all
    times: int
    lots: int


class Sample:
    """The runs so far. `sums` is over `counts[k]` of them for time k."""

    def __init__(self, job: Job, crew: worker.Crew, times: Array, lots: Array) -> None:
        self.job, self._crew, self.times, self.lots = job, crew, times, lots
        self._has_earned = (
            times if job.counts_events else job.policy.calendar.scheduled(times)
        ) > 0
        figures = worker.figures(job.world)
        limits.check(
            "memory", 100 * len(times) * figures, "The result", "Ask for fewer time points."
        )
        self.sums, self.counts = np.zeros((len(times), figures, 2)), np.zeros(len(times), int)
        self._earned: list[Array] = []
        self._finished: list[Array] = []
        self.runs, self.work, self._bytes = 0, 0.0, 0.0
        self._events: float | None = None  # of a run that answers everything

    def earned(self, time: int) -> Array:
        """By each run, until that one of the times."""
        columns = [each[:, time] for each in self._earned if time < each.shape[1]]
        return np.concatenate(columns) * self._has_earned[time] + 0.0

    def finished(self, lot: int) -> Array:
        """When each run finished that one of the lots."""
        return np.concatenate([each[:, lot] for each in self._finished if lot < each.shape[1]])

    def _events_of(self, times: int, lots: int) -> float:
        horizon = float(self.times[times - 1]) if times else 0.0
        if self._events is None:
            return self.job.events(horizon)
        share = self.job.events(horizon) / self.job.events(float(self.times[-1]))
        return self._events * (1 if lots else share)

    def work_of(self, runs: float, times: int, lots: int) -> float:
        """The multiplications that so many more runs are worth."""
        return runs * self._events_of(times, lots) * event_work(self.job)

    def add(self, runs: int, times: int, lots: int) -> None:
        """More runs, for the first so many times and lots."""
        self._bytes += _bytes(runs, times, lots)
        _check_memory(self._bytes)
        earned, finished, events = np.empty((runs, times)), np.empty((runs, lots)), []
        asked = self.job, self.times[:times], self.lots[:lots]
        tasks = worker.blocks(
            *asked, range(self.runs, self.runs + runs), self._events_of(times, lots)
        )

        def receive(index: int, done: worker.Done) -> None:
            rows = slice(first := tasks[index].first - self.runs, first + tasks[index].runs)
            earned[rows], finished[rows] = done.record.earned, done.record.finished
            self.sums[:times] += done.record.sums
            events.append(done.events)

        self._crew.run(tasks, receive)
        self._events = self._events or sum(events) / runs + 1
        self._earned.append(earned)
        self._finished.append(finished)
        self.counts[:times] += runs
        self.runs, self.work = self.runs + runs, self.work + self.work_of(runs, times, lots)

    def add_exactly(self, runs: int) -> None:
        """For everything."""
        everything = len(self.times), len(self.lots)
        _check_memory(_bytes(runs, *everything))
        # Nothing but a first few says how long a run with a lot is.
        for count in (_PILOT, runs - _PILOT) if len(self.lots) and runs > _PILOT else (runs,):
            self.add(count, *everything)

    def add_pilot(self) -> None:
        """The first runs, unless they are there."""
        if not self.runs:
            everything = len(self.times), len(self.lots)
            if (work := self.work_of(_PILOT, *everything)) > _ALWAYS_ALLOWED:
                limits.check(
                    "work",
                    work,
                    f"Simulating until time {self.times[-1]:g}",
                    "Ask for an earlier one.",
                )
            self.add(_PILOT, *everything)

    def _wanted(self, precision: float, chances: Array) -> tuple[Array, Array, float]:
        """The runs for each time and each lot, or 0 if it has enough; and the largest ratio."""
        inner = chances[(chances > 0) & (chances < 1)]
        fewest = max(_FEWEST, _IN_A_TAIL / np.minimum(inner, 1 - inner).min(initial=1))
        ratios, wanted = [0.0], (np.zeros(len(self.times)), np.zeros(len(self.lots)))
        for own, column in zip(wanted, (self.earned, self.finished), strict=True):
            for k in range(len(own)):
                samples = column(k)
                span = self.times[k] if own is wanted[0] else np.median(samples)
                ratios.append(estimates.relative_error(samples, inner) / precision)
                for_errors = len(samples) * ratios[-1] ** 2 * _MARGIN * (ratios[-1] > 1)
                runs = max(fewest, for_errors, self._for_rare_events(samples, span, precision))
                own[k] = runs if runs - 1e-9 > len(samples) else 0
        return *wanted, max(ratios)

    def _for_rare_events(self, samples: Array, span: float, precision: float) -> float:
        """The runs that it takes to trust an error, for a quantity that builds up over `span`.

        A stop too rare to be seen in n runs moves a mean by its share of the span, over n. And
        where a few runs make all the spread, more such are sought for as long as that is cheap.
        """
        if not span:
            return 0.0
        longest = _LONG_STOP * float(self.job.repairs.max(initial=0))
        runs = (longest / span if longest < span else 1) / precision
        searched = _SEARCH_WORK / self.work_of(1, len(self.times), len(self.lots))
        if len(samples) < searched and estimates.telling_runs(samples) < _IN_A_TAIL:
            return max(runs, min(_SEARCH_GROWTH * len(samples), searched))
        return runs

    def need(self, precision: float, chances: Array) -> Need:
        """What the next round is to answer."""
        *wanted, ratio = self._wanted(precision, chances)
        times, lots = (int(np.flatnonzero(each).max(initial=-1)) + 1 for each in wanted)
        lasts = [np.trim_zeros(each)[-1] for each in wanted if np.any(each)]
        return Need(ratio, min(lasts, default=0), times, lots)

    def work_until(self, precision: float, chances: Array) -> float:
        """A guess at what `add_until` will take, from the first runs."""
        self.add_pilot()
        times, lots, _ = self._wanted(precision, chances)
        by_time = [self.work_of(runs, k + 1, 0) for k, runs in enumerate(times)]
        return max(*by_time, self.work_of(lots.max(initial=0), len(times), len(lots)))

    def add_until(self, precision: float, chances: Array, *, alike: bool) -> float:
        """Gives the precision that was reached. If `alike`, every run answers everything."""
        self.add_pilot()
        while (need := self.need(precision, chances)).runs:
            asked = (len(self.times), len(self.lots)) if alike else (need.times, need.lots)
            total = np.clip(need.runs, _LEAST_GROWTH * self.runs, _MOST_GROWTH * self.runs)
            allowed = limits.current()
            room = {
                "work": (allowed.work - self.work) / self.work_of(1, *asked),
                "memory": (allowed.memory - self._bytes) / _bytes(1, *asked),
            }
            if (most := min(room.values())) < 1:
                return self._stopped(min(room, key=room.__getitem__), precision, need.ratio)
            self.add(int(min(math.ceil(total - 1e-9) - self.runs, most)), *asked)
        return need.ratio * precision

    def qualified(self, dataset: Callable[["Sample"], xr.Dataset]) -> xr.Dataset:
        """Its `dataset`, with what that owes to the submodels."""

        def ask(job: Job, runs: int) -> xr.Dataset:
            again = Sample(job, self._crew, self.times, self.lots)
            again.add_exactly(runs)
            return dataset(again)

        return qualified(dataset(self), self.job, self._crew, ask)

    def _stopped(self, limit: str, precision: float, ratio: float) -> float:
        short = "short of" if ratio > 1 else "though too few runs cannot be sure of"
        checks.warn(
            f"The limit `{limit}` stopped the simulation after {self.runs:,} runs. It reached a "
            f"precision of {ratio * precision:.2g}, {short} {precision:g}. To go further, run "
            f"inside `with hy.limits({limit}=...):`."
        )
        return ratio * precision


def event_work(job: Job) -> float:
    """The multiplications that one event is worth."""
    return EVENT if job.is_compiled else PYTHON_EVENT


def _check_memory(size: float) -> None:
    limits.check("memory", size, "The record of the runs", "Use fewer runs or time points.")


def _bytes(runs: int, times: int, lots: int) -> float:
    """Of the record, and of working on one of its columns."""
    return runs * (8.0 * (times + lots) + 100)
