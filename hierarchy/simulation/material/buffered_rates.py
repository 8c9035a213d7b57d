"""The rates and levels of a continuous-flow line, and the timers of its buffers.

A stage slows to its supplier's rate while the buffer before it is empty, and to its customer's
while the buffer after it is full. An event therefore changes the rates only within its *segment*:
the run of stages that empty or full buffers couple to it. One pass downstream finds each stage's
supply, and one pass upstream its demand. Levels are updated lazily, when a rate changes.

`buffered_flow` defines the slowest stage, and `transfers` defines fast stages and transfers.
"""

import math

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.model.flow_evaluation import TIE_RATIO
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.queue import (
    EventQueue,
    schedule_after,
    set_speed,
)
from hierarchy.simulation.material import capacity_tree
from hierarchy.simulation.material.buffered_records import (
    BufferedFlow,
    BufferedStage,
    BufferedStageState,
)
from hierarchy.simulation.material.capacity_tree import stage_capacity

# A delay is brief if it is below this share of the calendar time. The rounding of a longer one
# changes the amount that moves by no more than about 1e-10 of itself.
_BRIEF_SHARE = 1e-6
# These two are multiples of the `resolution`.
_EARLY_BY = 2  # A timer that is set this much early cannot be handled late.
LONGEST_TRANSFER = 2 * _EARLY_BY  # This covers what is left when such a timer is handled.


@inlined
def time_to_limit(stage: BufferedStage, state: BufferedStageState, net_inflow: float) -> float:
    """Return the time in which a net inflow other than 0 fills or empties a buffer."""
    limit = stage.room if net_inflow > 0 else 0.0
    return max((limit - state.base_level - state.rise) / net_inflow, 0.0)


@inlined
def set_to_limit(stage: BufferedStage, state: BufferedStageState, net_inflow: float) -> None:
    """Make a buffer full if this net inflow is positive, and empty if it is negative."""
    state.is_full, state.is_empty = net_inflow > 0, net_inflow < 0
    state.base_level, state.rise = stage.room if state.is_full else 0.0, 0.0


@inlined
def update_level(flow: BufferedFlow, equipment: Equipment, stage: int) -> None:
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


@inlined
def _is_coupled(state: BufferedStageState) -> bool:
    """Return whether the buffer after a stage ties its rate to that of the next."""
    return state.is_empty or state.is_full


@inlined
def update_flow_rates(flow: BufferedFlow, equipment: Equipment) -> None:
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
        update_level(flow, equipment, stage)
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
                update_level(flow, equipment, number)
            state.net_inflow, delay = 0.0, math.inf
            if changes_level(net_inflow, state.rate):
                state.is_empty = state.is_full = state.is_timer_early = False
                state.net_inflow, delay = net_inflow, time_to_limit(stage, state, net_inflow)
                if unlikely(abs(net_inflow) > flow.parameters.fast_rate):
                    delay = _delay_at_fast_rate(flow, equipment.queue, number, delay)
            schedule_after(equipment.queue, stage.timer, delay)


@inlined
def changes_level(net_inflow: float, inflow: float) -> bool:
    """Return whether a net inflow is more than the rounding in two rates that tie."""
    return abs(net_inflow) > (TIE_RATIO - 1) * inflow


@inlined
def resolution(queue: EventQueue) -> float:
    """Return the time within which the queue now takes two events for simultaneous."""
    return (queue.parameters.tolerance - 1) * (queue.state.now + queue.state.time_off_shift)


@inlined
def _delay_at_fast_rate(flow: BufferedFlow, queue: EventQueue, buffer: int, delay: float) -> float:
    """Return the delay of a buffer's timer, or infinity if a transfer is to reach the limit."""
    if delay >= _BRIEF_SHARE * (queue.state.now + queue.state.time_off_shift):
        return delay
    if delay > LONGEST_TRANSFER * resolution(queue):
        flow.stage_states[buffer].is_timer_early = True
        return delay - _EARLY_BY * resolution(queue)
    state = flow.state
    state.first_transfer = min(state.first_transfer, buffer) if state.end_transfer else buffer
    state.end_transfer = max(state.end_transfer, buffer + 1)
    return math.inf


@inlined
def _shortfall_of(flow: BufferedFlow, stage: int) -> float:
    """Return how far a stage's capacity lies below the ideal rate."""
    node = flow.tree.stage_nodes[stage]
    return capacity_tree.shortfall_below(flow.tree, node, flow.parameters.ideal_rate)


@inlined
def is_bottleneck(flow: BufferedFlow, stage: int) -> bool:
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
        flow.state.bottlenecks += is_bottleneck(flow, stage)
    flow.state.shortfall = flow.parameters.ideal_rate - rate
    if flow.tree.parameters.has_pairwise_sums and rate:
        flow.state.shortfall = 0.0
        for stage in range(first, last + 1):
            flow.state.shortfall = max(flow.state.shortfall, _shortfall_of(flow, stage))
