"""Blocks of replications, which are the units of work that are sent to the workers."""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.base.portable_kernels import entry_point
from hierarchy.composition import shared_solutions
from hierarchy.composition.time_scale_separation import SojournStatistics
from hierarchy.parallel import dispatch
from hierarchy.simulation.equipment import time_scales
from hierarchy.simulation.equipment.records import SamplingArrays
from hierarchy.simulation.equipment.statistics import ComponentObservation, PoolObservation
from hierarchy.simulation.equipment.stream_keys import stream_key
from hierarchy.simulation.events.loop import LoopStatus, run_events
from hierarchy.simulation.experiment import observations, replication
from hierarchy.simulation.experiment.configuration_cache import (
    ConfigurationCache,
    MeasuresSeen,
    thread_cache,
)
from hierarchy.simulation.experiment.event_rewards import STOPPAGES
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.observations import Observer, Tallies, Tally
from hierarchy.simulation.experiment.replication import Replications
from hierarchy.simulation.experiment.stalls import StallState
from hierarchy.simulation.material.buffered_flow import BufferedFlow
from hierarchy.simulation.material.configurations import TabulatedOutput
from hierarchy.simulation.material.statistics import LossObservation, StageObservation

INSTANT = 1e-200  # This stands for time 0, at which a time average would otherwise be 0 / 0.
_PADDING = 128  # With these bytes around each array, two threads never write to one cache line.
_BLOCK_EVENTS = 200_000
_MOST_RUNS, _MOST_PYTHON_RUNS = 1000, 50  # The second limit is for a model that needs Python.


class RunBlock(NamedTuple):
    """Some consecutive runs. A run's result depends on its number, and not on its block."""

    model: SimulationModel
    times: Array  # the calendar times to observe, in rising order
    lots: Array  # the lots whose completion times are wanted, in rising order
    runs: range
    # If this is positive, each run's times are later by a random amount of up to this much, and the
    # tallies hold the totals from each time to the next.
    most_shift: float = 0.0


class BlockResult(NamedTuple):
    """What a block of runs has observed."""

    rewards: Array  # for each run and time
    completion_times: Array  # for each run and lot
    tallies: Tallies
    events: int  # the number of events in all the runs
    measures_seen: MeasuresSeen | None  # these last two are None unless the model needs Python
    sojourns: SojournStatistics | None


def split_into_blocks(whole: RunBlock, events: float) -> list[RunBlock]:
    """Split runs of about so many `events` each into blocks.

    The blocks do not depend on the number of workers, so neither does the rounding of any sum.
    """
    most = _MOST_PYTHON_RUNS if whole.model.needs_python else _MOST_RUNS
    size = int(np.clip(_BLOCK_EVENTS / events, 1, most))
    return [whole._replace(runs=whole.runs[k : k + size]) for k in range(0, len(whole.runs), size)]


def empty_tallies(model: SimulationModel, times: int) -> Tallies:
    """Return the tallies of the model's statistics at so many times, all at 0."""
    components = pools = stages = 0
    if model.options.is_detailed:
        material, pools = model.material, len(model.equipment.pools)
        # With buffers, one further entry holds the output that lies in them.
        components = len(model.equipment.components) + isinstance(material, BufferedFlow)
        stages = 0 if isinstance(material, TabulatedOutput) else len(material.tree.stage_nodes)
    return Tallies(
        plant=Tally.zeros(observations.PlantObservation, 1, times),
        losses=Tally.zeros(LossObservation, components, times),
        components=Tally.zeros(ComponentObservation, components, times),
        pools=Tally.zeros(PoolObservation, pools, times),
        stages=Tally.zeros(StageObservation, stages, times),
    )


def run_block(block: RunBlock) -> BlockResult:
    """Simulate a block of runs."""
    model = block.model
    tables, measures_seen, sojourns = _private_copy(_tables_of(block)), None, None
    if model.needs_python:
        with shared_solutions.share_solutions(model.token):
            _run_to_the_end(tables, cache := thread_cache(model))
        measures_seen, sojourns = cache.measures_seen, cache.take_sojourns()
    else:
        _run_to_the_end(tables, None)
    observer, events = tables.observer, tables.equipment.queue.state.events_handled
    completion_times = observer.completion_times
    if model.knows_only_operating_time:
        completion_times = model.policy.calendar.calendar_time(completion_times)
    return BlockResult(
        observer.rewards, completion_times, observer.tallies, events, measures_seen, sojourns
    )


def _tables_of(block: RunBlock) -> Replications:
    model, times, lots, runs, most_shift = block
    if model.knows_only_operating_time:  # Its runs leave out the time off shift.
        calendar = model.policy.calendar
        times, most_shift = calendar.scheduled(times), most_shift * calendar.shift_calendar.mean
    parameters = replication.ReplicationParameters.single(
        seed=stream_key(int(model.options.seed)),
        first_run=runs.start,
        runs=len(runs),
        setup_events=time_scales.event_sources(model.equipment),
        stoppage_reward=model.counts_events and model.options.reward == STOPPAGES,
        most_shift=most_shift,
        is_noisy=bool(model.options.processing_noise),
    )
    observer = Observer(
        state=observations.ObserverState.single(),
        totals=observations.RunTotals.single(),
        times=np.maximum(times, INSTANT),
        lots=np.asarray(lots, float),
        rewards=np.zeros((len(runs), len(times))),
        completion_times=np.full((len(runs), len(lots)), np.inf),
        tallies=empty_tallies(model, len(times)),
    )
    state, stall = replication.ReplicationState.single(), StallState.single()
    return Replications(parameters, state, stall, model.equipment, model.material, observer)


def _private_copy(value: Any) -> Any:
    """Return a contiguous copy of some tables, which shares only the distributions' tables."""
    if isinstance(value, SamplingArrays):
        return value
    if isinstance(value, tuple):
        return type(value)(*map(_private_copy, value))
    if not value.nbytes:
        return value
    memory = bytearray(_PADDING) + value.tobytes() + bytes(_PADDING)
    copy = np.ndarray(value.shape or 1, value.dtype, memory, _PADDING)
    return copy if value.shape else copy[0]


def _run_to_the_end(tables: Replications, cache: ConfigurationCache | None) -> None:
    """Call the main loop until it has finished, and solve each configuration that it meets."""
    simulate = entry_point(run_events, tables, tables.equipment.queue)
    while True:
        if cache is not None and tables.material.table is not cache.table:
            tables = tables._replace(material=tables.material._replace(table=cache.table))
        status = simulate(tables, tables.equipment.queue)
        if status == LoopStatus.FINISHED:
            return
        if status == LoopStatus.STUCK:
            raise ConvergenceError(
                "A run went a million events without any output, so its lot may never be "
                "finished. Check configure and reward=, or leave lot= out."
            )
        if status == LoopStatus.UNSETTLED and cache is not None:
            cache.add(tables.material, has_lots=len(tables.observer.lots) > 0)
        dispatch.raise_if_cancelled()
