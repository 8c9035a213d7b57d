"""A flow without buffers, whose output is the value at the root of its capacity tree.

The stages after the bottleneck are starved, and those before it are blocked. A Fenwick tree adds up
the time and the output under each bottleneck, so that a stage's statistics are updated only when
its own capacity changes. A prefix sum of that tree gives the totals while the bottleneck lay before
a stage. The functions that are marked `implements` are documented in `interface`.
"""

from typing import NamedTuple

from hierarchy.base.portable_kernels import implements, inlined
from hierarchy.base.records import Record, Table
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.events.queue import overall_speed
from hierarchy.simulation.material import capacity_tree, interface
from hierarchy.simulation.material.capacity_tree import CapacityTree
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossObservation, StageObservation

_ROOT = 0


class RunningTotals(Record):
    """Totals over some of the time in which all the needs of the flow were met."""

    time: float  # the length of that time
    output: float  # the scaled output in it


class CoupledStageState(Record):
    """The state of a stage in a flow without buffers."""

    fenwick: RunningTotals  # its entry in the Fenwick tree of the totals by bottleneck
    starved_mark: RunningTotals  # the totals with an earlier bottleneck, at its last update
    time_mark: float  # the flow's running time at its last update
    capacity: float  # its capacity since then


class UnbufferedFlow(NamedTuple):
    """The material layer for a flow without buffers."""

    output: OutputRates
    tree: CapacityTree
    totals: RunningTotals  # the totals over all bottlenecks
    stage_states: Table[CoupledStageState]


@implements(interface.reset, UnbufferedFlow)
def _reset(flow: UnbufferedFlow, equipment: Equipment) -> None:
    capacity_tree.reset_tree(flow.tree)
    clear(flow.totals)
    clear(flow.stage_states)
    for stage in range(len(flow.stage_states)):
        flow.stage_states[stage].capacity = capacity_tree.stage_capacity(flow.tree, stage)


@implements(interface.capacity_changed, UnbufferedFlow)
def _capacity_changed(flow: UnbufferedFlow, equipment: Equipment) -> bool:
    tree = flow.tree
    # Only a detailed run marks the stages that have changed, since only it keeps their statistics.
    capacity_tree.update_leaves(tree, equipment, equipment.parameters.is_detailed)
    for k in range(tree.state.pending_stages):
        tree.is_pending[tree.pending_stages[k]] = False
        _update_statistics(flow, tree.pending_stages[k])
    tree.state.pending_stages = 0
    capacity_tree.publish_output(tree, tree.states[_ROOT].value, flow.output)
    return True  # A flow never waits for Python to solve a configuration.


@implements(interface.handle_event, UnbufferedFlow)
def _handle_event(flow: UnbufferedFlow, equipment: Equipment, kind: int, index: int) -> None:
    """Do nothing, because this form schedules no events."""


@implements(interface.advance_time, UnbufferedFlow)
def _advance_time(flow: UnbufferedFlow, equipment: Equipment, elapsed: float) -> None:
    if not equipment.parameters.is_detailed:
        return
    root = flow.tree.states[_ROOT]
    # The shortfall from the full output is kept per bottleneck, of which there are `ties`.
    root.loss += root.missing * elapsed / root.ties
    if root.bottleneck == NONE:  # A need is not met, so every stage counts as down.
        return
    flow.totals.time += elapsed
    flow.totals.output += root.value * elapsed
    place = root.bottleneck + 1  # the first stage that is starved
    while place < len(flow.stage_states):
        flow.stage_states[place].fenwick.time += elapsed
        flow.stage_states[place].fenwick.output += root.value * elapsed
        place += place & -place


@inlined
def _update_statistics(flow: UnbufferedFlow, stage: int) -> None:
    """Bring a stage's statistics up to the present, and note its capacity from now on."""
    starved_time, starved_output, place = 0.0, 0.0, stage
    while place:
        starved_time += flow.stage_states[place].fenwick.time
        starved_output += flow.stage_states[place].fenwick.output
        place -= place & -place
    state, statistics = flow.stage_states[stage], flow.tree.stage_statistics[stage]
    capacity, mark = state.capacity, state.starved_mark
    # The unused capacity counts as starved under an earlier bottleneck, and otherwise as blocked.
    statistics.starved += capacity * (starved_time - mark.time) - (starved_output - mark.output)
    statistics.capacity += capacity * (flow.totals.time - state.time_mark)
    statistics.blocked = statistics.capacity - flow.totals.output - statistics.starved
    mark.time, mark.output, state.time_mark = starved_time, starved_output, flow.totals.time
    state.capacity = capacity_tree.stage_capacity(flow.tree, stage)


@inlined
def _enter_present_values(flow: UnbufferedFlow, stage: int) -> None:
    """Set a stage's statistics to the rates at which they now grow."""
    root, statistics = flow.tree.states[_ROOT], flow.tree.stage_statistics[stage]
    statistics.capacity = flow.stage_states[stage].capacity * (root.bottleneck != NONE)
    unused = statistics.capacity - root.value
    statistics.starved = unused * (root.bottleneck < stage)
    statistics.blocked = unused - statistics.starved


@implements(interface.load, UnbufferedFlow)
def _load(flow: UnbufferedFlow, equipment: Equipment, instance: int) -> float:
    return overall_speed(equipment.queue, equipment.instances[instance].usage_clock)


@implements(interface.observe, UnbufferedFlow)
def _observe(
    flow: UnbufferedFlow,
    equipment: Equipment,
    losses: Table[LossObservation],
    stages: Table[StageObservation],
) -> None:
    for stage in range(len(stages)):
        _update_statistics(flow, stage)
        if not equipment.queue.state.now:
            _enter_present_values(flow, stage)
    capacity_tree.observe_flow(flow.tree, equipment.queue.state.now, losses, stages)
