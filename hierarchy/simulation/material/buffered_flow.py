"""A line with buffers, as a continuous-flow (fluid) model.

Between events every stage works at a constant rate, so every buffer level is linear in time. A
stage slows to its supplier's rate while the buffer before it is empty, and to its customer's while
the buffer after it is full. An event therefore changes the rates only within its segment: the run
of stages that empty or full buffers couple to it.

`capacity_tree` keeps a separate tree for each stage, and one for the flow's needs. The *slowest*
stage is the one with the least capacity while everything is up, or the last if the demand is lower
still. Lost output is measured there, and is credited to the stages that limit its rate. Material
that has passed the slowest stage but not the last is reported as a further loss, in the buffers.
The functions that are marked `implements` are documented in `interface`.
"""

import math
from typing import NamedTuple

from hierarchy.base.portable_kernels import implements, inlined, subroutine
from hierarchy.base.records import Int32, Record, Table
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.queue import Timer, overall_speed, schedule_after, set_speed
from hierarchy.simulation.material import capacity_tree, interface
from hierarchy.simulation.material.capacity_tree import CapacityTree, FlowReward, stage_capacity
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossObservation, StageObservation


class BufferedStage(Record):
    """A stage and the buffer after it. Amounts and rates are scaled as in the capacity tree."""

    room: float  # the size of the buffer, which is 0 if there is none
    initial_level: float  # its level at time 0
    timer: Timer  # the timer of the buffer's becoming full or empty
    usage_clock: Int32  # the clock whose speed is the stage's load


class BufferedStageState(Record):
    """The state of a stage and of the buffer after it."""

    level: float  # the buffer's level at the time `updated`
    updated: float  # the operating time until which its level and statistics are up to date
    net_inflow: float  # the rate at which the level rises
    capacity: float  # the highest rate at which the stage can work
    supply: float  # the highest rate that empty buffers upstream allow
    rate: float  # the rate at which it works
    starved_rate: float  # the capacity that is unused for lack of material
    blocked_rate: float  # the capacity that is unused for lack of room or of demand
    is_empty: bool  # whether the buffer is empty; one without room is both empty and full
    is_full: bool  # whether the buffer is full


class BufferedFlowParameters(Record):
    """The parameters of the line as a whole."""

    demand: float  # the highest rate at which output is taken
    ideal_rate: float  # the output while everything is up
    slowest: Int32  # the stage at which the loss is measured
    needs: Int32  # the node of the needs, whose value is 0 while any is unmet
    running_clock: Int32  # the usage clock that advances while any stage works


class BufferedFlowState(Record):
    """The state of the line as a whole."""

    working_stages: Int32  # the number of stages whose rate is positive
    first_coupled: Int32  # the first stage that can hold the slowest one back
    last_coupled: Int32  # the last such stage
    bottlenecks: Int32  # the number of those stages that do hold it back


class BufferedFlow(NamedTuple):
    """The material layer for a flow with buffers."""

    output: OutputRates
    tree: CapacityTree
    parameters: BufferedFlowParameters
    state: BufferedFlowState
    stages: Table[BufferedStage]
    stage_states: Table[BufferedStageState]


@implements(interface.reset, BufferedFlow)
def _reset(flow: BufferedFlow, equipment: Equipment) -> None:
    capacity_tree.reset_tree(flow.tree)
    clear(flow.state)
    clear(flow.stage_states)
    for number in range(len(flow.stages)):
        stage, state = flow.stages[number], flow.stage_states[number]
        state.level = stage.initial_level
        state.is_empty, state.is_full = state.level == 0, state.level == stage.room
        capacity_tree.mark_stage(flow.tree, number)


@inlined
def _update_level(flow: BufferedFlow, equipment: Equipment, stage: int) -> None:
    """Bring a stage's statistics, and the level of the buffer after it, up to the present."""
    state, now = flow.stage_states[stage], equipment.queue.state.now
    elapsed, state.updated = now - state.updated, now
    level = min(max(state.level + state.net_inflow * elapsed, 0.0), flow.stages[stage].room)
    if equipment.parameters.is_detailed:
        statistics = flow.tree.stage_statistics[stage]
        statistics.buffer_level += (state.level + level) / 2 * elapsed
        statistics.starved += state.starved_rate * elapsed
        statistics.blocked += state.blocked_rate * elapsed
        statistics.capacity += state.capacity * elapsed
    state.level = level


@implements(interface.handle_event, BufferedFlow)
def _reach_buffer_limit(flow: BufferedFlow, equipment: Equipment, kind: int, stage: int) -> None:
    """Handle `BUFFER_LIMIT`."""
    _update_level(flow, equipment, stage)
    state = flow.stage_states[stage]
    state.is_full, state.is_empty = state.net_inflow > 0, state.net_inflow < 0
    state.level, state.net_inflow = flow.stages[stage].room if state.is_full else 0.0, 0.0
    capacity_tree.mark_stage(flow.tree, stage)


@implements(interface.capacity_changed, BufferedFlow)
def _capacity_changed(flow: BufferedFlow, equipment: Equipment) -> bool:
    tree = flow.tree
    capacity_tree.update_leaves(tree, equipment, True)  # True marks the stages that have changed.
    if tree.state.have_needs_changed:
        tree.state.have_needs_changed = False
        for stage in range(len(flow.stages)):
            capacity_tree.mark_stage(tree, stage)
    _update_flow_rates(flow, equipment)
    is_moving = flow.state.working_stages > 0
    if equipment.parameters.has_loads:
        set_speed(equipment.queue, flow.parameters.running_clock, 1.0 * is_moving)
    capacity_tree.publish_output(tree, flow.stage_states[len(flow.stages) - 1].rate, flow.output)
    flow.output.is_filling = is_moving and tree.parameters.reward != FlowReward.NONE
    return True  # A flow never waits for Python to solve a configuration.


@inlined
def _is_coupled(state: BufferedStageState) -> bool:
    """Return whether the buffer after a stage ties its rate to that of the next."""
    return state.is_empty or state.is_full


@inlined
def _update_flow_rates(flow: BufferedFlow, equipment: Equipment) -> None:
    """Recompute the rates in the segment of each pending stage."""
    tree, has_slowest_changed = flow.tree, False
    for k in range(tree.state.pending_stages):
        first = last = tree.pending_stages[k]
        if not tree.is_pending[first]:  # It lies in a segment that has just been recomputed.
            continue
        while first > 0 and _is_coupled(flow.stage_states[first - 1]):
            first -= 1
        while last < len(flow.stages) - 1 and _is_coupled(flow.stage_states[last]):
            last += 1
        _set_stage_rates(flow, equipment, first, last)
        _set_buffer_rates(flow, equipment, first, last)
        has_slowest_changed |= first <= flow.parameters.slowest <= last
    tree.state.pending_stages = 0
    if equipment.parameters.is_detailed and has_slowest_changed:
        _find_bottlenecks(flow)


@inlined
def _set_stage_rates(flow: BufferedFlow, equipment: Equipment, first: int, last: int) -> None:
    """Pass supply downstream through the empty buffers, then demand upstream through the full."""
    tree, supply = flow.tree, math.inf
    needs = tree.states[flow.parameters.needs].value
    for stage in range(first, last + 1):
        _update_level(flow, equipment, stage)
        tree.is_pending[stage] = False
        state = flow.stage_states[stage]
        state.capacity, state.supply = min(stage_capacity(tree, stage), needs), supply
        supply = min(supply, state.capacity) if state.is_empty else math.inf
    demand = flow.parameters.demand if last == len(flow.stages) - 1 else math.inf
    for stage in range(last, first - 1, -1):
        state = flow.stage_states[stage]
        demand = demand if state.is_full or stage == last else math.inf
        rate = min(state.capacity, state.supply, demand)
        is_starved = state.supply <= demand + tree.parameters.tie_tolerance
        state.starved_rate = (state.capacity - rate) * is_starved
        state.blocked_rate = state.capacity - rate - state.starved_rate
        flow.state.working_stages += int(rate > 0) - int(state.rate > 0)
        state.rate, demand = rate, min(demand, state.capacity)
        if equipment.parameters.has_loads:
            load = rate / state.capacity if rate else 0.0
            set_speed(equipment.queue, flow.stages[stage].usage_clock, load)


@inlined
def _set_buffer_rates(flow: BufferedFlow, equipment: Equipment, first: int, last: int) -> None:
    """Set the net inflow of each buffer next to these stages, and schedule its reaching a limit."""
    for number in range(max(first - 1, 0), min(last + 1, len(flow.stages) - 1)):
        stage, state = flow.stages[number], flow.stage_states[number]
        net_inflow = state.rate - flow.stage_states[number + 1].rate
        if net_inflow != state.net_inflow:
            _update_level(flow, equipment, number)
            state.net_inflow, delay = net_inflow, math.inf
            if net_inflow:
                state.is_empty = state.is_full = False
                delay = ((stage.room if net_inflow > 0 else 0.0) - state.level) / net_inflow
            schedule_after(equipment.queue, stage.timer, delay)


@inlined
def _is_bottleneck(flow: BufferedFlow, stage: int) -> bool:
    """Return whether a stage's capacity is no more than the rate of the slowest stage."""
    rate = flow.stage_states[flow.parameters.slowest].rate
    return stage_capacity(flow.tree, stage) <= rate + flow.tree.parameters.tie_tolerance


@subroutine
def _find_bottlenecks(flow: BufferedFlow) -> None:
    """Find the stages that can hold the slowest one back, and count those that do."""
    first = last = flow.parameters.slowest
    while first > 0 and flow.stage_states[first - 1].is_empty:
        first -= 1
    while last < len(flow.stages) - 1 and flow.stage_states[last].is_full:
        last += 1
    flow.state.first_coupled, flow.state.last_coupled, flow.state.bottlenecks = first, last, 0
    for stage in range(first, last + 1):
        flow.state.bottlenecks += _is_bottleneck(flow, stage)


@implements(interface.advance_time, BufferedFlow)
def _advance_time(flow: BufferedFlow, equipment: Equipment, elapsed: float) -> None:
    """Share what the slowest stage loses equally among the bottlenecks and the unmet needs."""
    if not equipment.parameters.is_detailed:
        return
    shortfall = flow.parameters.ideal_rate - flow.stage_states[flow.parameters.slowest].rate
    if shortfall > 0:
        tree, needs = flow.tree, flow.tree.states[flow.parameters.needs]
        # If the needs' value is 0, `ties` is the number of needs that are unmet.
        share = shortfall * elapsed / (flow.state.bottlenecks + (needs.value == 0) * needs.ties)
        needs.loss += share * (needs.value == 0)
        for stage in range(flow.state.first_coupled, flow.state.last_coupled + 1):
            tree.states[tree.stage_nodes[stage]].loss += share * _is_bottleneck(flow, stage)


@implements(interface.load, BufferedFlow)
def _load(flow: BufferedFlow, equipment: Equipment, instance: int) -> float:
    return overall_speed(equipment.queue, equipment.instances[instance].usage_clock)


@implements(interface.observe, BufferedFlow)
def _observe(
    flow: BufferedFlow,
    equipment: Equipment,
    losses: Table[LossObservation],
    stages: Table[StageObservation],
) -> None:
    """Fill in the observations. The last entry of `losses` is the loss in the buffers."""
    in_buffers = 0.0
    for stage in range(len(stages)):
        _update_level(flow, equipment, stage)
        if stage >= flow.parameters.slowest:
            in_buffers += flow.stage_states[stage].level - flow.stages[stage].initial_level
    capacity_tree.observe_flow(flow.tree, equipment.queue.state.now, losses, stages)
    losses[len(equipment.components)].lost_output = in_buffers / flow.tree.parameters.scale
