"""Movements of material that take less time than the clock resolves.

A *fast* stage, such as one with an "unlimited" rate, can fill or empty a buffer in less time than
the clock resolves. The rounding of that time would create or destroy material. The timer of such a
buffer is therefore set a little early, and the rest is a *transfer*: the fast stages work on while
the clock stands still. What the last stage makes in a transfer is published as a *burst* of output
over the next interval that the clock does resolve.
"""

import math

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.model.flow_evaluation import TIE_RATIO
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.queue import (
    EventQueue,
    cancel,
    schedule_after,
)
from hierarchy.simulation.material import capacity_tree
from hierarchy.simulation.material.buffered_rates import (
    LONGEST_TRANSFER,
    changes_level,
    resolution,
    set_to_limit,
    time_to_limit,
    update_flow_rates,
    update_level,
)
from hierarchy.simulation.material.buffered_records import (
    BufferedFlow,
)

_BURST_LENGTH = 64  # A burst lasts this many resolutions, so its start and end are distinct events.


@subroutine
def make_transfers(flow: BufferedFlow, equipment: Equipment) -> None:
    """End a burst that is due, and make transfers until the clock can resolve the next limit."""
    state, last_stage = flow.state, len(flow.stages) - 1
    if state.has_burst_ended:
        state.has_burst_ended = False
        _start_burst(flow, equipment.queue, 0.0)
    while state.end_transfer:
        first, last, state.end_transfer = state.first_transfer, state.end_transfer, 0
        # Widen the range of stages until each end is a stage that is not fast, or ends the line.
        while first > 0 and _transfer_rate(flow, first):
            first -= 1
        while last < last_stage and _transfer_rate(flow, last):
            last += 1
        duration = _transfer(flow, equipment, first, last)
        if duration and _transfer_rate(flow, last):  # If fast, `last` is the line's last stage.
            _start_burst(flow, equipment.queue, _transfer_rate(flow, last) * duration)
        update_flow_rates(flow, equipment)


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
    return net_inflow if changes_level(net_inflow, inflow) else 0.0


@inlined
def _transfer(flow: BufferedFlow, equipment: Equipment, first: int, last: int) -> float:
    """Let the fast ones of these stages work until a buffer reaches its limit. Return that time."""
    duration = math.inf
    for number in range(first, last):
        update_level(flow, equipment, number)
        inflow = _transfer_inflow(flow, number)
        if inflow:
            delay = time_to_limit(flow.stages[number], flow.stage_states[number], inflow)
            duration = min(duration, delay)
    if duration > LONGEST_TRANSFER * resolution(equipment.queue):
        duration = 0.0  # The rates have changed since the transfer became due.
    for number in range(first, last):
        stage, state = flow.stages[number], flow.stage_states[number]
        inflow = _transfer_inflow(flow, number)
        if inflow:
            if time_to_limit(stage, state, inflow) <= duration * TIE_RATIO:
                set_to_limit(stage, state, inflow)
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
        delay = _BURST_LENGTH * resolution(queue)
        state.burst_end = now + delay
        state.burst_rate = amount / (state.burst_end - now)
        schedule_after(queue, flow.stages[len(flow.stages) - 1].timer, delay)
