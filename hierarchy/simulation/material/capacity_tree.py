"""The capacity of a flow as a tree of sums and minima, and the attribution of its lost output.

Most leaves are the capacity of an instance. A stage is the sum of its members, and a flow is the
minimum of its stages, needs and demand. A change in one leaf updates only the path to the root, so
a typical event takes a time that grows with the logarithm of the plant's size.

No rounding error builds up as units fail and return. The capacities in a stage are rounded to a
common grid, on which sums are exact, so a sum only adds the change in one member. Where the members
differ too much in size for any grid (see `flow_scaling`), the stage is instead a tree of *pairwise
sums*, each of which is recomputed from its two children.

An instance is a component in one copy of its group. A need is a component of which enough units
must be up for the flow to run. Only a detailed run attributes the losses.

Lost output is propagated lazily. It is credited to the root as time passes, and is pushed down a
path only before something on that path changes. The bottlenecks of a minimum share it equally, and
the members of a sum share it in proportion to their missing capacity:

    member's loss = [sum's loss * (sum's full / sum's missing)] * (member's missing / sum's full).

A sum accumulates the first factor as `loss_per_share`, and a member applies the second when it next
takes its part. The sum's full capacity cancels, and only keeps tiny losses from underflowing.

A stage's load, which times its failures by operation, is the output divided by its capacity. The
usage clocks of `events/queue.py` form that product: a flow's *output clock* has the output as its
speed, and a stage's clock advances at 1 / capacity times the speed of that parent.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.records import Int32, Record, Table
from hierarchy.base.table_type import clear
from hierarchy.model.flow_evaluation import TIE_RATIO
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.events.queue import EventQueue, set_speed
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import (
    LossObservation,
    LossStatistics,
    StageObservation,
    StageStatistics,
    observe_loss,
    observe_stage,
    update_maintenance_share,
)

_SMALLEST = 1e-308  # This stands for a capacity of 0 as a divisor, which saves a branch.


class NodeKind(IntEnum):
    """How a node's value arises."""

    CAPACITY = auto()  # This leaf is an instance's capacity times its rate.
    UNITS_UP = auto()  # This leaf is the number of an instance's units that are up, for a need.
    SUM = auto()  # This node is a stage, or a pairwise sum of some of its members.
    NEED = auto()  # This node is infinite while its leaves have enough units up, and otherwise 0.
    MINIMUM = auto()  # This node is the lesser of its two children.
    CONSTANT = auto()  # This leaf is the demand.


class FlowReward(IntEnum):
    """The rate of reward that a flow publishes."""

    THROUGHPUT = auto()
    UPTIME = auto()
    NONE = auto()  # The reward is a count of events.


class CapacityNode(Record):
    """A node of the tree. Every parent comes before its children."""

    full: float  # its value while everything is up
    full_ties: float  # its `ties` while everything is up
    full_units: float  # the units of a need while everything is up
    required: float  # the units that a need requires
    rate: float  # the scaled rate of one unit, in a leaf of the kind CAPACITY
    rounding_offset: float  # the number with which `on_grid` rounds that leaf's value
    kind: Int32  # a `NodeKind`
    parent: Int32  # its parent, or NONE for a root
    left: Int32  # the first child of a minimum or of a pairwise sum, and otherwise NONE
    right: Int32  # its second child
    next_leaf: Int32  # the next leaf of the same instance, or NONE
    stage: Int32  # the stage of the whole flow in which a leaf lies, or NONE
    component: Int32  # the component that bears the loss of a leaf or a need
    full_bottleneck: Int32  # its `bottleneck` while everything is up
    # These usage clocks time the failures by operation, and their speeds follow the node's value.
    # A node without such a clock has `OPERATING_CLOCK`, the plain time, which `set_speed` ignores.
    stage_clock: Int32  # the clock of a stage, whose speed is 1 / value
    output_clock: Int32  # the clock of a flow or a branch, whose speed is the value of its root
    running_clock: Int32  # the clock of the same flow that runs while that value is positive


class CapacityNodeState(Record):
    """The state of a node."""

    value: float  # its present value
    units: float  # the units that are up, for a need
    ties: float  # the number of stages and needs that tie for a minimum; 1 for any other node
    loss: float  # the loss not yet pushed down; in a minimum, the loss per tied bottleneck
    loss_per_share: float  # the loss that a sum has pushed down, per missing share of its `full`
    parent_mark: float  # its parent's `loss_per_share` when it last took its part
    missing: float  # `full` less `value`, in a detailed run
    bears_loss: float  # 1 if its parent is a minimum in whose loss it shares, and otherwise 0
    bottleneck: Int32  # the first stage that attains its value; NONE for a need


class DirectLoad(Record):
    """A stage whose clock is set to its load directly, as an output clock would lose its digits."""

    clock: Int32  # the usage clock
    stage: Int32  # the stage's node
    root: Int32  # the root of the flow or the branch in which the stage lies


class CapacityTreeParameters(Record):
    """The parameters of the tree as a whole."""

    scale: float  # the power of ten by which capacities are multiplied
    reward: Int32  # a `FlowReward`
    has_pairwise_sums: bool  # whether any stage is a tree of pairwise sums


class CapacityTreeState(Record):
    """What has changed in the tree at this moment."""

    pending_stages: Int32  # the number of entries in `CapacityTree.pending_stages`
    have_needs_changed: bool  # whether a need of the whole flow has changed the value of its root


class CapacityTree(NamedTuple):
    """The tree, with the statistics of the flow."""

    parameters: CapacityTreeParameters
    state: CapacityTreeState
    nodes: Table[CapacityNode]
    states: Table[CapacityNodeState]
    first_leaves: Table[int]  # for each instance, its first leaf or NONE
    stage_nodes: Table[int]  # for each stage of the whole flow, its node
    direct_loads: Table[DirectLoad]
    pending_stages: Table[int]  # the stages that the flow has yet to update at this moment
    is_pending: Table[bool]  # for each stage, whether it has yet to be updated
    paths: Table[int]  # the path from its root down to each node, end to end
    path_starts: Table[int]  # for each node, where its path begins; and then the end of the last
    losses: Table[LossStatistics]  # for each component
    stage_statistics: Table[StageStatistics]


@subroutine
def reset_tree(tree: CapacityTree) -> None:
    """Set every node as it is while everything is up, and clear the statistics."""
    clear(tree.state)
    clear(tree.states)
    clear(tree.is_pending)
    clear(tree.losses)
    clear(tree.stage_statistics)
    for number in range(len(tree.nodes)):
        node, state = tree.nodes[number], tree.states[number]
        state.value, state.units = node.full, node.full_units
        state.ties, state.bottleneck = node.full_ties, node.full_bottleneck
        if node.parent != NONE:
            state.bears_loss = 1.0 * (node.full <= tree.nodes[node.parent].full * TIE_RATIO)


@inlined
def stage_capacity(tree: CapacityTree, stage: int) -> float:
    """Return a top-level stage's present capacity, in the tree's scaled units."""
    return tree.states[tree.stage_nodes[stage]].value


@inlined
def shortfall_below(tree: CapacityTree, number: int, ideal: float) -> float:
    """Return how far a node's value lies below `ideal`, which is at most its full value.

    The result may be negative. If the node itself sets the ideal value, the result comes from its
    missing capacity, in which the loss of a small member beside a huge one is not rounded away.
    """
    full = tree.nodes[number].full
    if full <= ideal * TIE_RATIO:
        return tree.states[number].missing - (full - ideal)
    return ideal - tree.states[number].value


@inlined
def mark_stage(tree: CapacityTree, stage: int) -> None:
    """Have the flow update a stage's rates or statistics at this moment."""
    if not tree.is_pending[stage]:
        tree.is_pending[stage] = True
        tree.pending_stages[tree.state.pending_stages] = stage
        tree.state.pending_stages += 1


@inlined
def publish_output(tree: CapacityTree, rate: float, output: OutputRates) -> None:
    """Set the output of a flow whose last stage works at this scaled rate."""
    output.is_working = rate > 0
    if tree.parameters.reward == FlowReward.THROUGHPUT:
        output.rate = rate / tree.parameters.scale
    else:
        output.rate = 1.0 if rate > 0 and tree.parameters.reward == FlowReward.UPTIME else 0.0


@inlined
def update_leaves(tree: CapacityTree, equipment: Equipment, marks_stages: bool) -> None:
    """Take in the capacities of the changed instances. With `marks_stages`, list their stages."""
    for k in range(equipment.state.changed_instances):
        number = equipment.changed_instances[k]
        instance, capacity = equipment.instances[number], equipment.instance_states[number].capacity
        if equipment.parameters.is_detailed and unlikely(instance.is_maintained):
            _split_maintenance_loss(tree, equipment, instance.component)
        leaf = tree.first_leaves[number]
        while leaf != NONE:
            node = tree.nodes[leaf]
            if node.kind == NodeKind.CAPACITY:
                # This is `flow_scaling.on_grid`.
                value = node.rate * capacity + node.rounding_offset - node.rounding_offset
            else:  # An element has no `positions`, and counts as one unit of a need if it works.
                value = capacity if instance.positions else 1.0 * (capacity > 0)
            if value != tree.states[leaf].value:
                has_root_changed = _set_leaf(tree, equipment, leaf, value)
                if marks_stages and node.stage != NONE:
                    mark_stage(tree, node.stage)
                elif marks_stages:
                    tree.state.have_needs_changed |= has_root_changed
            leaf = node.next_leaf
    if unlikely(equipment.parameters.has_loads) and len(tree.direct_loads):
        _set_direct_loads(tree, equipment.queue)


@inlined
def _set_leaf(tree: CapacityTree, equipment: Equipment, number: int, value: float) -> bool:
    """Give a leaf a new value, and update its ancestors. Return whether its root has changed."""
    is_detailed, leaf = equipment.parameters.is_detailed, number
    if is_detailed:
        _push_loss_down_to(tree, number)
        tree.states[number].missing = tree.nodes[number].full - value
    change = value - tree.states[number].value
    tree.states[number].value = value
    # The ties of a minimum can change even where its value does not.
    while (change or is_detailed) and tree.nodes[number].parent != NONE:
        number = tree.nodes[number].parent
        node, state = tree.nodes[number], tree.states[number]
        before = state.value
        if node.kind == NodeKind.MINIMUM:
            _take_minimum(tree, number, is_detailed)
        elif node.kind == NodeKind.SUM and node.left == NONE:
            state.value += change
        elif node.kind == NodeKind.SUM:
            state.value = tree.states[node.left].value + tree.states[node.right].value
        else:
            state.units += change
            state.value = math.inf if state.units >= node.required else 0.0
        if is_detailed:
            state.missing = node.full - state.value  # It is never read for a need.
        # The comparison avoids inf - inf for a need that stays met.
        change = state.value - before if state.value != before else 0.0
        if change and unlikely(equipment.parameters.has_loads):
            _set_usage_speeds(equipment.queue, node, state.value)
    if is_detailed and unlikely(tree.parameters.has_pairwise_sums):
        _refine_missing_capacities(tree, leaf)
    return change != 0


@inlined
def _take_minimum(tree: CapacityTree, number: int, is_detailed: bool) -> None:
    """Recompute a minimum from its children, with its ties and bottleneck in a detailed run."""
    node, state = tree.nodes[number], tree.states[number]
    left, right = tree.states[node.left], tree.states[node.right]
    state.value = min(left.value, right.value)
    if is_detailed:
        highest_tie = state.value * TIE_RATIO
        is_left_tied, is_right_tied = left.value <= highest_tie, right.value <= highest_tie
        left.bears_loss, right.bears_loss = 1.0 * is_left_tied, 1.0 * is_right_tied
        state.ties = left.bears_loss * left.ties + right.bears_loss * right.ties
        state.bottleneck = left.bottleneck if is_left_tied else right.bottleneck


@subroutine
def _refine_missing_capacities(tree: CapacityTree, number: int) -> None:
    """Recompute `missing` from the children's, along the path from a leaf to its root.

    A huge capacity keeps its value when it loses a small member, and so still ties with another.
    Only a child that has lost something therefore shares in the loss of a minimum.
    """
    while number != NONE:
        node, state = tree.nodes[number], tree.states[number]
        if node.left != NONE and node.full < math.inf:
            left, right = tree.states[node.left], tree.states[node.right]
            if node.kind == NodeKind.SUM:
                state.missing = left.missing + right.missing
            else:
                left_shortfall = shortfall_below(tree, node.left, node.full)
                right_shortfall = shortfall_below(tree, node.right, node.full)
                state.missing = max(left_shortfall, right_shortfall, 0.0)
                if state.missing:
                    left.bears_loss *= left_shortfall > 0
                    right.bears_loss *= right_shortfall > 0
                    state.ties = left.bears_loss * left.ties + right.bears_loss * right.ties
        number = node.parent


@subroutine
def _set_direct_loads(tree: CapacityTree, queue: EventQueue) -> None:
    for k in range(len(tree.direct_loads)):
        load = tree.direct_loads[k]
        output = tree.states[load.root].value
        set_speed(queue, load.clock, output / tree.states[load.stage].value if output else 0.0)


@inlined
def _set_usage_speeds(queue: EventQueue, node: CapacityNode, value: float) -> None:
    set_speed(queue, node.stage_clock, 1 / value if value else 0.0)
    set_speed(queue, node.output_clock, value)
    set_speed(queue, node.running_clock, 1.0 * (value > 0))


@inlined
def _push_loss_down(tree: CapacityTree, number: int) -> None:
    """Pass a node's loss on to its children or its component, after its parent has done so."""
    node, state = tree.nodes[number], tree.states[number]
    if node.parent != NONE and tree.nodes[node.parent].kind == NodeKind.SUM:
        loss_per_share = tree.states[node.parent].loss_per_share
        # The node takes its part of the sum's loss since its last turn. The division by `ties`
        # converts that to a loss per tied bottleneck, which is what a minimum holds.
        share = state.missing / max(tree.nodes[node.parent].full * state.ties, _SMALLEST)
        state.loss += (loss_per_share - state.parent_mark) * share
        state.parent_mark = loss_per_share
    if node.kind == NodeKind.MINIMUM:
        left, right = tree.states[node.left], tree.states[node.right]
        left.loss += state.loss * left.bears_loss
        right.loss += state.loss * right.bears_loss
    elif node.kind == NodeKind.SUM:
        state.loss_per_share += state.loss * (node.full / (state.missing or math.inf))
    elif node.kind != NodeKind.CONSTANT:
        tree.losses[node.component].lost += state.loss
    state.loss = 0.0


@inlined
def _push_loss_down_to(tree: CapacityTree, leaf: int) -> None:
    """Push the loss down along the path from the root to a leaf."""
    for k in range(tree.path_starts[leaf], tree.path_starts[leaf + 1]):
        _push_loss_down(tree, tree.paths[k])


@subroutine
def _split_maintenance_loss(tree: CapacityTree, equipment: Equipment, component: int) -> None:
    """Bring a component's loss up to date, and note the share now due to maintenance."""
    instance = equipment.components[component].first_instance
    while instance != NONE:
        leaf = tree.first_leaves[instance]
        while leaf != NONE:
            _push_loss_down_to(tree, leaf)
            leaf = tree.nodes[leaf].next_leaf
        instance = equipment.instances[instance].next_copy
    update_maintenance_share(tree.losses[component], equipment.component_statistics[component])


@subroutine
def observe_flow(
    tree: CapacityTree, now: float, losses: Table[LossObservation], stages: Table[StageObservation]
) -> None:
    """Attribute all losses, and fill in the observations.

    The stages' statistics must be up to date. At time 0 there is nothing to average, so the caller
    puts the present rates into them, and they are cleared again afterwards.
    """
    for number in range(len(tree.nodes)):
        _push_loss_down(tree, number)
    for component in range(len(tree.losses)):
        observe_loss(tree.losses[component], tree.parameters.scale, losses[component])
    for stage in range(len(stages)):
        full = tree.nodes[tree.stage_nodes[stage]].full
        time = now if now else 1.0
        observe_stage(
            tree.stage_statistics[stage], full, tree.parameters.scale, time, stages[stage]
        )
    if not now:
        clear(tree.stage_statistics)
