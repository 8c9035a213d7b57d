"""Blocks of runs: what one is, how it is run, and how many share the cores."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.composition import sharing
from hierarchy.composition.settling import Stays
from hierarchy.parallel import dispatch
from hierarchy.simulation.core import ledger, loop
from hierarchy.simulation.core.world import Record, World
from hierarchy.simulation.job import Job
from hierarchy.simulation.met import Findings, Met, nothing_known
from hierarchy.structure.utilization import Utilization

INSTANT = 1e-200  # stands for time 0, so that a share of the time is that of the first moment
_UNCHANGING = ("laws", "numbers", "indices", "owners")
_PADDING = 128  # bytes around a copy, so that two threads never write to one line of the cache
_EVENTS, _MOST_RUNS = 200_000, 1000  # of a block
_PYTHON_RUNS = 50


class Block(NamedTuple):
    """The runs from `first` on. A run's result depends on its number, and not on its block."""

    job: Job
    times: Array
    lots: Array
    first: int
    runs: int


class Done(NamedTuple):
    """A block's record, and its events."""

    record: Record
    events: int
    findings: Findings | None = None
    stays: Stays | None = None


def blocks(job: Job, times: Array, lots: Array, runs: range, events: float) -> list[Block]:
    """Sized by the `events` of a run alone, since sums must not depend on the number of workers."""
    size = int(np.clip(_EVENTS / events, 1, _MOST_RUNS if job.is_compiled else _PYTHON_RUNS))
    return [Block(job, times, lots, k, min(size, runs.stop - k)) for k in runs[::size]]


def _copied(array: Array) -> Array:
    room = np.empty(array.nbytes + 2 * _PADDING, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, _PADDING)
    copy.view(np.uint8)[...] = array.view(np.uint8)
    return copy


def figures(world: World) -> int:
    """The number of them in `Record.sums`."""
    details = (
        len(ledger.BY_NAME) * len(world.names)
        + int(world.at["first_stock"][0])
        + len(ledger.BY_STAGE) * len(world.stages)
    )
    return len(ledger.GENERAL) + details * bool(world.at["is_detailed"][0])


def met_by_this_thread(job: Job) -> Met:
    """Inside `sharing.shared`."""
    kept: dict[Any, Any] = sharing.current()
    if (key := (job.token, threading.get_ident())) not in kept:
        kept[key] = Met(attrs.evolve(job, options=attrs.evolve(job.options, shift=None)))
    return kept[key].of(job)


def run(block: Block) -> Done:
    """Simulate a block."""
    job, times, lots, first, runs = block
    fields = job.world._asdict().items()
    world = World(*(array if name in _UNCHANGING else _copied(array) for name, array in fields))
    world.at["first_run"] = first
    outputs = np.empty((runs, len(times))), np.full((runs, len(lots)), np.inf)
    calendar = job.policy.calendar
    own_times = calendar.scheduled(times) if job.clock_stops else times
    sums = np.zeros((len(times), figures(world), 2))
    record, met = Record(np.maximum(own_times, INSTANT), lots, *outputs, sums), None
    if job.is_compiled:
        _finish(world, record, None)
    else:
        with sharing.shared(job.token):
            _finish(world, record, met := met_by_this_thread(job))
    if job.clock_stops:
        record = record._replace(finished=calendar.when(record.finished))
    events = int(world.at["events"][0])
    return Done(record, events, met.findings, met.stays()) if met else Done(record, events)


def _finish(world: World, record: Record, met: Met | None) -> None:
    unknown = nothing_known()
    while (reason := loop.advance(world, met.known if met else unknown, record)) != loop.DONE:
        if reason == loop.STUCK:
            raise ConvergenceError(
                "A run went a million events without any output, so its lot may never be "
                "finished. Check configure and reward=, or leave lot= out."
            )
        if reason == loop.UNKNOWN and met:
            met.add(world, has_lots=bool(len(record.lots)))
        dispatch.stop_if_abandoned()


class Crew:
    """Runs blocks of a job and its variants: on threads if it is compiled, else through joblib."""

    def __init__(self, job: Job, n_jobs: int | None, bar: Any) -> None:
        self._job, self._n_jobs, self._bar = job, n_jobs, bar
        self.findings = Findings(Utilization(job.policy.roster))
        self.stays = Stays()

    def run(self, tasks: Sequence[Block], receive: Callable[[int, Done], None]) -> None:
        """`receive` gets the blocks in their own order."""
        waiting: dict[int, Done] = {}
        handed = 0
        self._bar.total += sum(task.runs for task in tasks)

        def collect(index: int, done: Done) -> None:
            nonlocal handed
            waiting[index] = done
            self._bar.update(tasks[index].runs)
            if done.findings is not None:
                self.findings.add(done.findings)
            while handed in waiting:
                self.stays.add(waiting[handed].stays or {})
                receive(handed, waiting.pop(handed))
                handed += 1

        if self._job.is_compiled and dispatch.is_local():
            dispatch.on_threads(run, tasks, collect, n_jobs=self._n_jobs)
        else:
            dispatch.dispatch(
                run, tasks, collect, n_jobs=self._n_jobs, progress=False, description=""
            )
        self.findings.check(self._job)


@contextmanager
def crew(job: Job, n_jobs: int | None, progress: bool | None) -> Iterator[Crew]:
    """With one progress bar for all its runs. Afterwards the configurations met are forgotten."""
    n_jobs = dispatch.checked_jobs(n_jobs)
    try:
        with dispatch.progress_bar(0, "runs", progress) as bar:
            yield Crew(job, n_jobs, bar)
    finally:
        sharing.forget(job.token)
        sharing.current().pop((job.token, threading.get_ident()), None)
