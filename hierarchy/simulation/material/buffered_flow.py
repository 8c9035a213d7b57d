"""A line with buffers, as a continuous-flow (fluid) model.

Between events every stage works at a constant rate, so every buffer level is linear in time. A
stage slows to its supplier's rate while the buffer before it is empty, and to its customer's while
the buffer after it is full. An event therefore changes the rates only within its segment: the run
of stages that empty or full buffers couple to it.

`capacity_tree` keeps a separate tree for each stage, and one for the flow's needs. The *slowest*
stage is the one with the least capacity while everything is up, or the last if the demand is lower
still. Lost output is measured there, and is credited to the stages that limit its rate. Material
that has passed the slowest stage but not the last is reported as a further loss, in the buffers.

A *fast* stage, such as one with an "unlimited" rate, can fill or empty a buffer in less time than
the clock resolves. The rounding of that time would create or destroy material. The timer of such a
buffer is therefore set a little early, and the rest is a *transfer*: the fast stages work on while
the clock stands still. What the last stage makes in a transfer is published as a *burst* of output
over the next interval that the clock does resolve.

The functions that are marked `implements` are documented in `interface`.
"""

import math
from typing import NamedTuple

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import implements, inlined, subroutine
from hierarchy.base.records import Int32, Record, Table
from hierarchy.base.table_type import clear
from hierarchy.model.flow_evaluation import TIE_RATIO
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.queue import (
    EventQueue,
    Timer,
    cancel,
    overall_speed,
    schedule_after,
    set_speed,
)
from hierarchy.simulation.material import capacity_tree, interface
from hierarchy.simulation.material.capacity_tree import CapacityTree, FlowReward, stage_capacity
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossObservation, StageObservation

# A delay is brief if it is below this share of the calendar time. The rounding of a longer one
# changes the amount that moves by no more than about 1e-10 of itself.
_BRIEF_SHARE = 1e-6
# These three are multiples of the time within which the queue takes two events for simultaneous.
_EARLY_BY = 2  # A timer that is set this much early cannot be handled late.
_LONGEST_TRANSFER = 2 * _EARLY_BY  # This covers what is left when such a timer is handled.
_BURST_LENGTH = 64  # A burst is long enough for its start and its end to be distinct events.


class BufferedStage(Record):
    """A stage and the buffer after it. Amounts and rates are scaled as in the capacity tree."""

    room: float  # the size of the buffer, which is 0 if there is none
    initial_level: float  # its level at time 0
    timer: Timer  # the timer of the buffer's reaching a limit, or at the last stage of a burst
    usage_clock: Int32  # the clock whose speed is the stage's load


class BufferedStageState(Record):
    """The state of a stage and of the buffer after it."""

    # The level is the sum of two fields, so that a small change in a huge level is not lost.
    base_level: float  # the buffer's level when it was last full or empty, or else at time 0
    rise: float  # how far the level has risen from there by the time `updated`
    updated: float  # the operating time until which its level and statistics are up to date
    net_inflow: float  # the rate at which the level rises
    capacity: float  # the highest rate at which the stage can work
    supply: float  # the highest rate that empty buffers upstream allow
    rate: float  # the rate at which it works
    starved_rate: float  # the capacity that is unused for lack of material
    blocked_rate: float  # the capacity that is unused for lack of room or of demand
    is_empty: bool  # whether the buffer is empty; one without room is both empty and full
    is_full: bool  # whether the buffer is full
    is_timer_early: bool  # whether the buffer's timer is set for just before it reaches its limit


class BufferedFlowParameters(Record):
    """The parameters of the line as a whole."""

    demand: float  # the highest rate at which output is taken
    ideal_rate: float  # the output while everything is up
    fast_rate: float  # the rate above which a stage is fast
    slowest: Int32  # the stage at which the loss is measured
    needs: Int32  # the node of the needs, whose value is 0 while any is unmet
    running_clock: Int32  # the usage clock that advances while any stage works


class BufferedFlowState(Record):
    """The state of the line as a whole."""

    shortfall: float  # the rate at which the slowest stage loses output, in a detailed run
    in_buffers: float  # what the slowest stage has made, less the output, in a detailed run
    burst_rate: float  # the rate that a burst adds to the output, or 0
    burst_end: float  # the operating time at which the burst ends
    first_transfer: Int32  # the first buffer that awaits a transfer
    end_transfer: Int32  # the buffer after the last such one, or 0 if there is none
    has_burst_ended: bool  # whether the timer of a burst has been handled at this moment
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
        state.base_level = stage.initial_level
        state.is_empty, state.is_full = state.base_level == 0, state.base_level == stage.room
        capacity_tree.mark_stage(flow.tree, number)


@inlined
def _time_to_limit(stage: BufferedStage, state: BufferedStageState, net_inflow: float) -> float:
    """Return the time in which a net inflow other than 0 fills or empties a buffer."""
    limit = stage.room if net_inflow > 0 else 0.0
    return max((limit - state.base_level - state.rise) / net_inflow, 0.0)


@inlined
def _set_to_limit(stage: BufferedStage, state: BufferedStageState, net_inflow: float) -> None:
    """Make a buffer full if this net inflow is positive, and empty if it is negative."""
    state.is_full, state.is_empty = net_inflow > 0, net_inflow < 0
    state.base_level, state.rise = stage.room if state.is_full else 0.0, 0.0


@inlined
def _update_level(flow: BufferedFlow, equipment: Equipment, stage: int) -> None:
    """Bring a stage's statistics, and the level of the buffer after it, up to the present."""
    state, now = flow.stage_states[stage], equipment.queue.state.now
    elapsed, state.updated = now - state.updated, now
    rise_before = state.rise
    state.rise += state.net_inflow * elapsed  # If this passes a limit, the buffer's timer is due.
    if equipment.parameters.is_detailed:
        statistics = flow.tree.stage_statistics[stage]
        statistics.buffer_level += (state.base_level + (rise_before + state.rise) / 2) * elapsed
        statistics.starved += state.starved_rate * elapsed
        statistics.blocked += state.blocked_rate * elapsed
        statistics.capacity += state.capacity * elapsed


@implements(interface.handle_event, BufferedFlow)
def _reach_buffer_limit(flow: BufferedFlow, equipment: Equipment, kind: int, stage: int) -> None:
    """Handle `BUFFER_LIMIT`. The last stage has no buffer, and its event ends a burst."""
    if unlikely(stage == len(flow.stages) - 1):
        flow.state.has_burst_ended = True
        return
    _update_level(flow, equipment, stage)
    state = flow.stage_states[stage]
    if not state.is_timer_early:
        _set_to_limit(flow.stages[stage], state, state.net_inflow)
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
    _update_flow_rates(flow, equipment)
    # Both cases share one call, since each call that is passed the whole flow slows the main loop.
    has_fast_work = flow.state.end_transfer > 0 or flow.state.has_burst_ended
    if unlikely(has_fast_work) and equipment.queue.state.is_on_shift:
        _make_transfers(flow, equipment)
    is_moving = flow.state.working_stages > 0
    if equipment.parameters.has_loads:
        set_speed(equipment.queue, flow.parameters.running_clock, 1.0 * is_moving)
    capacity_tree.publish_output(tree, _output_rate(flow), flow.output)
    flow.output.is_filling = is_moving and tree.parameters.reward != FlowReward.NONE
    return True  # A flow never waits for Python to solve a configuration.


@inlined
def _output_rate(flow: BufferedFlow) -> float:
    return flow.stage_states[len(flow.stages) - 1].rate + flow.state.burst_rate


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
        if equipment.parameters.is_detailed:
            is_starved = state.supply <= demand * TIE_RATIO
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
            if number < first:  # `_set_stage_rates` has updated the others.
                _update_level(flow, equipment, number)
            state.net_inflow, delay = 0.0, math.inf
            if _changes_level(net_inflow, state.rate):
                state.is_empty = state.is_full = state.is_timer_early = False
                state.net_inflow, delay = net_inflow, _time_to_limit(stage, state, net_inflow)
                if unlikely(abs(net_inflow) > flow.parameters.fast_rate):
                    delay = _delay_at_fast_rate(flow, equipment.queue, number, delay)
            schedule_after(equipment.queue, stage.timer, delay)


@inlined
def _changes_level(net_inflow: float, inflow: float) -> bool:
    """Return whether a net inflow is more than the rounding in two rates that tie."""
    return abs(net_inflow) > (TIE_RATIO - 1) * inflow


@inlined
def _resolution(queue: EventQueue) -> float:
    """Return the time within which the queue now takes two events for simultaneous."""
    return (queue.parameters.tolerance - 1) * (queue.state.now + queue.state.time_off_shift)


@inlined
def _delay_at_fast_rate(flow: BufferedFlow, queue: EventQueue, buffer: int, delay: float) -> float:
    """Return the delay of a buffer's timer, or infinity if a transfer is to reach the limit."""
    if delay >= _BRIEF_SHARE * (queue.state.now + queue.state.time_off_shift):
        return delay
    if delay > _LONGEST_TRANSFER * _resolution(queue):
        flow.stage_states[buffer].is_timer_early = True
        return delay - _EARLY_BY * _resolution(queue)
    state = flow.state
    state.first_transfer = min(state.first_transfer, buffer) if state.end_transfer else buffer
    state.end_transfer = max(state.end_transfer, buffer + 1)
    return math.inf


@inlined
def _transfer_rate(flow: BufferedFlow, stage: int) -> float:
    """Return the rate of a stage during a transfer, in which only the fast stages work."""
    rate = flow.stage_states[stage].rate
    return rate if rate > flow.parameters.fast_rate else 0.0


@inlined
def _transfer_inflow(flow: BufferedFlow, buffer: int) -> float:
    """Return the net inflow of a buffer during a transfer."""
    inflow = _transfer_rate(flow, buffer)
    net_inflow = inflow - _transfer_rate(flow, buffer + 1)
    return net_inflow if _changes_level(net_inflow, inflow) else 0.0


@subroutine
def _make_transfers(flow: BufferedFlow, equipment: Equipment) -> None:
    """Make one transfer after another, until the clock can resolve the next buffer's limit."""
    state, last_stage = flow.state, len(flow.stages) - 1
    if state.has_burst_ended:
        state.has_burst_ended = False
        _start_burst(flow, equipment.queue, 0.0)
    while state.end_transfer:
        first, last, state.end_transfer = state.first_transfer, state.end_transfer, 0
        while first > 0 and _transfer_rate(flow, first):
            first -= 1
        while last < last_stage and _transfer_rate(flow, last):
            last += 1
        duration = _transfer(flow, equipment, first, last)
        if duration and _transfer_rate(flow, last):  # Only the last stage ends a range while fast.
            _start_burst(flow, equipment.queue, _transfer_rate(flow, last) * duration)
        _update_flow_rates(flow, equipment)


@inlined
def _transfer(flow: BufferedFlow, equipment: Equipment, first: int, last: int) -> float:
    """Let the fast ones of these stages work until a buffer reaches its limit. Return that time."""
    duration = math.inf
    for number in range(first, last):
        _update_level(flow, equipment, number)
        inflow = _transfer_inflow(flow, number)
        if inflow:
            delay = _time_to_limit(flow.stages[number], flow.stage_states[number], inflow)
            duration = min(duration, delay)
    if duration > _LONGEST_TRANSFER * _resolution(equipment.queue):
        duration = 0.0  # The rates have changed since the transfer became due.
    for number in range(first, last):
        stage, state = flow.stages[number], flow.stage_states[number]
        inflow = _transfer_inflow(flow, number)
        if inflow:
            if _time_to_limit(stage, state, inflow) <= duration * TIE_RATIO:
                _set_to_limit(stage, state, inflow)
            else:
                state.rise += inflow * duration
            state.net_inflow = 0.0  # `_set_buffer_rates` then sets the timer anew.
            cancel(equipment.queue, stage.timer)
            capacity_tree.mark_stage(flow.tree, number)
    return duration


@subroutine
def _start_burst(flow: BufferedFlow, queue: EventQueue, amount: float) -> None:
    """Publish an amount of output, with the rest of any earlier burst, over a brief interval."""
    state, now = flow.state, queue.state.now
    amount += state.burst_rate * max(state.burst_end - now, 0.0)
    state.burst_rate = 0.0
    if amount:
        delay = _BURST_LENGTH * _resolution(queue)
        state.burst_end = now + delay
        state.burst_rate = amount / (state.burst_end - now)
        schedule_after(queue, flow.stages[len(flow.stages) - 1].timer, delay)


@inlined
def _shortfall_of(flow: BufferedFlow, stage: int) -> float:
    """Return how far a stage's capacity lies below the ideal rate."""
    node = flow.tree.stage_nodes[stage]
    return capacity_tree.shortfall_below(flow.tree, node, flow.parameters.ideal_rate)


@inlined
def _is_bottleneck(flow: BufferedFlow, stage: int) -> bool:
    """Return whether a stage's capacity is no more than the rate of the slowest stage."""
    rate = flow.stage_states[flow.parameters.slowest].rate
    is_tied = stage_capacity(flow.tree, stage) <= rate * TIE_RATIO
    if flow.tree.parameters.has_pairwise_sums and is_tied:
        # Huge capacities still tie when one of them has lost a small member.
        return _shortfall_of(flow, stage) > 0
    return is_tied


@subroutine
def _find_bottlenecks(flow: BufferedFlow) -> None:
    """Find the stages that can hold the slowest one back, and count those that do."""
    first = last = flow.parameters.slowest
    rate = flow.stage_states[first].rate
    while first > 0 and flow.stage_states[first - 1].is_empty:
        first -= 1
    while last < len(flow.stages) - 1 and flow.stage_states[last].is_full:
        last += 1
    flow.state.first_coupled, flow.state.last_coupled, flow.state.bottlenecks = first, last, 0
    for stage in range(first, last + 1):
        flow.state.bottlenecks += _is_bottleneck(flow, stage)
    flow.state.shortfall = flow.parameters.ideal_rate - rate
    if flow.tree.parameters.has_pairwise_sums and rate:
        flow.state.shortfall = 0.0
        for stage in range(first, last + 1):
            flow.state.shortfall = max(flow.state.shortfall, _shortfall_of(flow, stage))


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
    for stage in range(len(stages)):
        _update_level(flow, equipment, stage)
        state, statistics = flow.stage_states[stage], flow.tree.stage_statistics[stage]
        if not equipment.queue.state.now:  # The present values stand for the averages.
            statistics.starved, statistics.blocked = state.starved_rate, state.blocked_rate
            statistics.capacity = state.capacity
            statistics.buffer_level = flow.stages[stage].initial_level
    capacity_tree.observe_flow(flow.tree, equipment.queue.state.now, losses, stages)
    losses[len(equipment.components)].lost_output = (
        flow.state.in_buffers / flow.tree.parameters.scale
    )
