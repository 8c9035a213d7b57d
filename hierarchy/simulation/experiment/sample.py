"""The sample: what all the runs of a model so far have observed."""

from functools import cached_property

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.allowances import Allowances
from hierarchy.simulation.experiment.blocks import (
    BlockResult,
    RunBlock,
    empty_tallies,
    split_into_blocks,
)
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool

_PILOT_RUNS = 32  # These show how many events a run has.
_PILOT_WORK = 1e10  # A pilot may take this many multiplications, whatever the limit on work is.
_BYTES_PER_STATISTIC = 100  # This allows for the copies in the blocks and in the result.


class Sample:
    """The runs so far, at some distinct times and lots in rising order.

    A run may be asked for only the first few times and lots, so `counts` has the number of runs
    for each time. `work` is what all the runs have taken, in multiplications. `hours` has the
    operating time by each time, and `most_shift` is as in `RunBlock`.
    """

    def __init__(
        self,
        model: SimulationModel,
        pool: WorkerPool,
        times: Array,
        lots: Array,
        *,
        most_shift: float = 0.0,
    ) -> None:
        self.model, self.pool, self.times, self.lots = model, pool, times, lots
        self.hours, self._most_shift = model.policy.calendar.scheduled(times), most_shift
        statistics = sum(tally.present[:].nbytes for tally in empty_tallies(model, 0)) // 8
        size = _BYTES_PER_STATISTIC * len(times) * statistics
        limits.check("memory", size, "The result", "Ask for fewer time points.")
        self.runs, self.work, self.bytes = 0, 0.0, 0.0
        self.counts = np.zeros(len(times), int)
        self._tallies = empty_tallies(model, len(times))
        self._rewards: list[Array] = []  # for each round of runs
        self._completion_times: list[Array] = []
        self._events: float | None = None  # the mean number in a run that answers everything
        # The runs observe time 0 an instant late, and must not count the reward of that instant.
        self._has_begun = (times if model.counts_events else self.hours) > 0

    @cached_property
    def allowances(self) -> Allowances:
        """What the outages that these runs may have missed could add to each result."""
        allowances = Allowances(self.model)
        allowances.expected(self.hours)  # It is far quicker to compute all the times at once.
        return allowances

    def in_operating_time(self, times: Array) -> Array:
        """Return the operating time by each of these calendar times, which may be infinite."""
        calendar, is_finite = self.model.policy.calendar, times < np.inf
        if calendar.shifts is None:
            return times
        return np.where(is_finite, calendar.scheduled(np.where(is_finite, times, 0)), np.inf)

    def rewards(self, time: int) -> Array:
        """Return each run's reward by the time with this number."""
        columns = [each[:, time] for each in self._rewards if time < each.shape[1]]
        return np.concatenate(columns) * self._has_begun[time] + 0.0  # The sum removes any -0.0.

    def completion_times(self, lot: int) -> Array:
        """Return the time at which each run finished the lot with this number."""
        return np.concatenate(
            [each[:, lot] for each in self._completion_times if lot < each.shape[1]]
        )

    def means(self, kind: str) -> dict[str, estimators.WithError]:
        """Return the mean of each statistic in a field of `Tallies`, by time and item."""
        sums = getattr(self._tallies, kind).sums_by_name(len(self.times))
        return {
            name: estimators.mean_from_sums(x, self.counts[:, None]) for name, x in sums.items()
        }

    def _events_of(self, times: int, lots: int) -> float:
        """Return the events of a run that answers the first so many times and lots."""
        if self._events is not None and (lots or times == len(self.times)):
            return self._events
        expected = self.model.expected_events(float(self.times[times - 1]) if times else 0.0)
        if self._events is None:
            return expected
        return self._events * expected / self.model.expected_events(float(self.times[-1]))

    def work_of(self, runs: float, times: int, lots: int) -> float:
        """Return the multiplications that so many more runs take, for the first times and lots."""
        return runs * self._events_of(times, lots) * self.model.event_work

    def work_per_complete_run(self) -> float:
        """Return the multiplications of one run that answers every time and lot."""
        return self.work_of(1, len(self.times), len(self.lots))

    def add(self, runs: int, times: int, lots: int) -> None:
        """Add so many runs, which answer the first so many times and lots."""
        self.bytes += bytes_of(runs, times, lots)
        _check_memory(self.bytes)
        rewards, completion_times, events = np.empty((runs, times)), np.empty((runs, lots)), 0

        def receive(block: RunBlock, result: BlockResult) -> None:
            nonlocal events
            rows = slice(block.runs.start - self.runs, block.runs.stop - self.runs)
            rewards[rows], completion_times[rows] = result.rewards, result.completion_times
            for total, part in zip(self._tallies, result.tallies, strict=True):
                total.add(part)
            events += result.events

        numbers = range(self.runs, self.runs + runs)
        whole = RunBlock(
            self.model, self.times[:times], self.lots[:lots], numbers, self._most_shift
        )
        self.pool.run(split_into_blocks(whole, self._events_of(times, lots)), receive)
        self._events = self._events or events / runs + 1
        self._rewards.append(rewards)
        self._completion_times.append(completion_times)
        self.counts[:times] += runs
        self.runs, self.work = self.runs + runs, self.work + self.work_of(runs, times, lots)

    def add_complete_runs(self, runs: int) -> None:
        """Add so many runs, each of which answers every time and lot."""
        everything = len(self.times), len(self.lots)
        _check_memory(bytes_of(runs, *everything))
        # Only a pilot can tell how long a run with a lot is, and so how large a block should be.
        has_pilot = len(self.lots) and runs > _PILOT_RUNS
        for count in (_PILOT_RUNS, runs - _PILOT_RUNS) if has_pilot else (runs,):
            self.add(count, *everything)

    def add_pilot(self) -> None:
        """Add a few complete runs, unless the sample has some."""
        if self.runs:
            return
        everything = len(self.times), len(self.lots)
        if (work := self.work_of(_PILOT_RUNS, *everything)) > _PILOT_WORK:
            subject = f"Simulating until time {self.times[-1]:g}"
            limits.check("work", work, subject, "Ask for an earlier one.")
        self.add(_PILOT_RUNS, *everything)


def bytes_of(runs: int, times: int, lots: int) -> float:
    """Return the memory for the results of so many runs, and for working on one column of them."""
    return runs * (8.0 * (times + lots) + 100)


def _check_memory(size: float) -> None:
    limits.check("memory", size, "The record of the runs", "Use fewer runs or time points.")
