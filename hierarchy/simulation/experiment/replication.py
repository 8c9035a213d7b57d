"""A block of replications as the model of the main loop: equipment, material and an observer.

The functions here implement those that `events/loop.py` declares.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import implements
from hierarchy.base.random_numbers import STREAM_STEP, mix, normal, uniform
from hierarchy.base.records import Record, Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment import handlers, units
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events import loop
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.loop import RunStatus
from hierarchy.simulation.experiment import observations, stalls
from hierarchy.simulation.experiment.observations import Observer
from hierarchy.simulation.experiment.stalls import StallState
from hierarchy.simulation.material import interface


class ReplicationParameters(Record):
    """The parameters of a block of runs."""

    seed: Word  # the key of the user's seed
    first_run: int  # the number of the block's first run, from which its random streams follow
    runs: int  # the number of runs in the block
    setup_events: int  # the work of starting one run, in events
    stoppage_reward: float  # what each stoppage of the plant adds, if the reward counts events
    most_shift: float  # the longest random delay of a run's observations; 0 unless it has windows
    is_noisy: bool  # whether processing noise is added


class ReplicationState(Record):
    """The progress of a block of runs."""

    runs_begun: int  # the number of runs that have begun
    was_working: bool  # whether the plant worked before this moment's events


class Replications(NamedTuple):
    """All that the kernels read and write for a block of runs."""

    parameters: ReplicationParameters
    state: ReplicationState
    stall: StallState
    equipment: Equipment
    material: Any  # one of the forms of the material layer
    observer: Observer


@implements(loop.begin_run, Replications)
def _begin_run(model: Replications) -> bool:
    parameters, run = model.parameters, model.state.runs_begun
    if run == parameters.runs:
        return False
    model.state.runs_begun, model.state.was_working = run + 1, False
    model.equipment.queue.state.events_handled += parameters.setup_events
    run_key = mix(parameters.seed + np.uint64(parameters.first_run + run) * STREAM_STEP)
    handlers.reset_equipment(model.equipment, run_key)
    interface.reset(model.material, model.equipment)
    clear(model.stall)
    clear(model.observer.totals)
    observer = model.observer.state
    clear(observer)
    observer.run, observer.next_time = run, -math.inf
    observer.noise_stream, observer.is_noisy = mix(run_key), parameters.is_noisy
    observer.lot_deviate = normal(observer.noise_stream) if parameters.is_noisy else 0.0
    observer.has_windows = parameters.most_shift > 0
    if observer.has_windows:
        # The sum of two uniform numbers has a triangular density, which evens out the phase of a
        # periodic plant far better than a uniform one.
        stream = mix(observer.noise_stream)
        observer.shift = parameters.most_shift * (uniform(stream) + uniform(mix(stream))) / 2
    return True


@implements(loop.settle, Replications)
def _settle(model: Replications) -> bool:
    equipment, totals = model.equipment, model.observer.totals
    handlers.settle_equipment(equipment)
    is_known = interface.capacity_changed(model.material, equipment)
    equipment.state.changed_instances = 0
    if not is_known:
        return False
    is_working = model.material.output.is_working
    totals.has_failed |= equipment.queue.state.is_on_shift and not is_working
    if unlikely(equipment.parameters.counts_events):
        # A stop for maintenance is no stoppage.
        if model.state.was_working and not (is_working or equipment.state.has_begun_maintenance):
            totals.reward += model.parameters.stoppage_reward
        totals.reward += equipment.state.event_reward
        equipment.state.event_reward, equipment.state.has_begun_maintenance = 0.0, False
        model.state.was_working = is_working
    return True


@implements(loop.look_ahead, Replications)
def _look_ahead(model: Replications, time: float, calendar_time: float) -> RunStatus:
    equipment, observer, output = model.equipment, model.observer, model.material.output
    state, is_last_step = observer.state, calendar_time == math.inf
    reward = observer.totals.reward + output.rate * (time - equipment.queue.state.now)
    if unlikely(is_last_step or calendar_time > state.next_time or reward >= state.next_reward):
        observations.observe_until(observer, model.material, equipment, time, calendar_time)
        is_answered = state.next_time == math.inf and state.lots_finished == len(observer.lots)
        if is_last_step or is_answered:
            return RunStatus.OVER
    if output.rate > 0 or output.is_filling or state.next_time < math.inf:
        model.stall.steps = 0
        return RunStatus.GOING_ON
    if stalls.is_hopeless(model.stall, model.material, equipment, observer.totals.reward):
        return RunStatus.OVER
    return RunStatus.STUCK if stalls.is_stuck(model.stall, equipment) else RunStatus.GOING_ON


@implements(loop.advance_time, Replications)
def _advance_time(model: Replications, time: float) -> None:
    observations.accumulate(model.observer, model.material, model.equipment, time)


@implements(loop.handle_event, Replications)
def _handle_event(model: Replications, kind: int, index: int) -> None:
    equipment = model.equipment
    if kind == EventKind.BUFFER_LIMIT:
        interface.handle_event(model.material, equipment, kind, index)
    elif unlikely(kind == EventKind.PROPOSED_FAILURE):
        load = interface.load(model.material, equipment, equipment.units[index].instance)
        units.propose_failure(equipment, index, load)
    else:
        handlers.handle_equipment_event(equipment, kind, index)
