"""A line with buffers, as a continuous-flow (fluid) model.

Between events every stage works at a constant rate, so every buffer level is linear in time. The
events are changes of capacity, and buffers that become full or empty. After each, `buffered_rates`
recomputes the rates. `transfers` deals with stages that are too fast for the clock.

`capacity_tree` keeps a separate tree for each stage, and one for the flow's needs. The *slowest*
stage is the one with the least capacity while everything is up, or the last if the demand is lower
still. Lost output is measured there, and is credited to the stages that limit its rate. Material
that has passed the slowest stage but not the last is reported as a further loss, in the buffers.

The functions that are marked `implements` are documented in `interface`.
"""

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import implements, inlined
from hierarchy.base.records import Table
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.queue import (
    overall_speed,
    set_speed,
)
from hierarchy.simulation.material import capacity_tree, interface
from hierarchy.simulation.material.buffered_rates import (
    is_bottleneck,
    set_to_limit,
    update_flow_rates,
    update_level,
)
from hierarchy.simulation.material.buffered_records import BufferedFlow
from hierarchy.simulation.material.capacity_tree import FlowReward
from hierarchy.simulation.material.statistics import LossObservation, StageObservation
from hierarchy.simulation.material.transfers import make_transfers

__all__ = ["BufferedFlow"]  # Whoever imports it from here gets the implementations below with it.


@implements(interface.reset, BufferedFlow)
def _reset(flow: BufferedFlow, equipment: Equipment) -> None:
    capacity_tree.reset_tree(flow.tree)
    clear(flow.state)
    clear(flow.stage_states)
    for number in range(len(flow.stages)):
        stage, state = flow.stages[number], flow.stage_states[number]
        state.base_level = stage.initial_level
        state.is_empty, state.is_full = state.base_level == 0, state.base_level == stage.room
        capacity_tree.mark_stage(flow.tree, number)


@implements(interface.handle_event, BufferedFlow)
def _reach_buffer_limit(flow: BufferedFlow, equipment: Equipment, kind: int, stage: int) -> None:
    """Handle `BUFFER_LIMIT`. The last stage has no buffer, and its event ends a burst."""
    if unlikely(stage == len(flow.stages) - 1):
        flow.state.has_burst_ended = True
        return
    update_level(flow, equipment, stage)
    state = flow.stage_states[stage]
    if not state.is_timer_early:
        set_to_limit(flow.stages[stage], state, state.net_inflow)
    state.net_inflow = 0.0  # `_set_buffer_rates` then sets the timer anew.
    capacity_tree.mark_stage(flow.tree, stage)


@implements(interface.capacity_changed, BufferedFlow)
def _capacity_changed(flow: BufferedFlow, equipment: Equipment) -> bool:
    tree = flow.tree
    capacity_tree.update_leaves(tree, equipment, True)  # True marks the stages that have changed.
    if tree.state.have_needs_changed:
        tree.state.have_needs_changed = False
        for stage in range(len(flow.stages)):
            capacity_tree.mark_stage(tree, stage)
    update_flow_rates(flow, equipment)
    # Both cases share one call, since each call that is passed the whole flow slows the main loop.
    has_fast_work = flow.state.end_transfer > 0 or flow.state.has_burst_ended
    if unlikely(has_fast_work) and equipment.queue.state.is_on_shift:
        make_transfers(flow, equipment)
    is_moving = flow.state.working_stages > 0
    if equipment.parameters.has_loads:
        set_speed(equipment.queue, flow.parameters.running_clock, 1.0 * is_moving)
    capacity_tree.publish_output(tree, _output_rate(flow), flow.output)
    flow.output.is_filling = is_moving and tree.parameters.reward != FlowReward.NONE
    return True  # A flow never waits for Python to solve a configuration.


@inlined
def _output_rate(flow: BufferedFlow) -> float:
    return flow.stage_states[len(flow.stages) - 1].rate + flow.state.burst_rate


@implements(interface.advance_time, BufferedFlow)
def _advance_time(flow: BufferedFlow, equipment: Equipment, elapsed: float) -> None:
    """Share what the slowest stage loses equally among the bottlenecks and the unmet needs."""
    if not equipment.parameters.is_detailed:
        return
    # This is not found from the levels, because a huge stock in a buffer would round it away.
    slowest_rate = flow.stage_states[flow.parameters.slowest].rate
    flow.state.in_buffers += (slowest_rate - _output_rate(flow)) * elapsed
    shortfall = flow.state.shortfall
    if shortfall > 0:
        tree, needs = flow.tree, flow.tree.states[flow.parameters.needs]
        # If the needs' value is 0, `ties` is the number of needs that are unmet.
        share = shortfall * elapsed / (flow.state.bottlenecks + (needs.value == 0) * needs.ties)
        needs.loss += share * (needs.value == 0)
        for stage in range(flow.state.first_coupled, flow.state.last_coupled + 1):
            tree.states[tree.stage_nodes[stage]].loss += share * is_bottleneck(flow, stage)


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
    for stage in range(len(stages)):
        update_level(flow, equipment, stage)
        state, statistics = flow.stage_states[stage], flow.tree.stage_statistics[stage]
        if not equipment.queue.state.now:  # The present values stand for the averages.
            statistics.starved, statistics.blocked = state.starved_rate, state.blocked_rate
            statistics.capacity = state.capacity
            statistics.buffer_level = flow.stages[stage].initial_level
    capacity_tree.observe_flow(flow.tree, equipment.queue.state.now, losses, stages)
    losses[len(equipment.components)].lost_output = (
        flow.state.in_buffers / flow.tree.parameters.scale
    )
