"""A `Flow` as a capacity tree, with the usage clocks that follow its loads.

Without buffers, a stage's load is the flow's output over the stage's capacity. So each flow has a
usage clock whose speed is its output, and each of its stages has a child clock whose speed is one
over its capacity. An event then changes only the speeds along one path of the tree.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.composition.flow_binding import BoundFlow, full_capacity
from hierarchy.model.flow import Flow
from hierarchy.model.flow_evaluation import TIE_TOLERANCE
from hierarchy.model.flow_tree import all_needs, flow_and_branches
from hierarchy.simulation.equipment.builder import LoadSources
from hierarchy.simulation.equipment.records import NONE
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import OPERATING_CLOCK
from hierarchy.simulation.material import buffered_flow, capacity_tree, unbuffered_flow
from hierarchy.simulation.material.buffered_flow import BufferedFlow
from hierarchy.simulation.material.capacity_tree import CapacityTree, FlowReward, NodeKind
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossStatistics, StageStatistics
from hierarchy.simulation.material.unbuffered_flow import UnbufferedFlow
from hierarchy.structure.equipment_index import EquipmentIndex

_LARGEST_EXACT = 2.0**52  # Whole numbers up to this one add without rounding.
_LINKS = "parent", "left", "right", "next_leaf"  # These fields of a node hold the numbers of nodes.


class FlowBuilder:
    """Builds one form of the material layer for a flow that is bound to a plant.

    Nodes are collected as rows, children first, and their order is reversed at the end. A row has
    the fields of `CapacityNode`, where `full` is the node's value while everything is up. Rates and
    amounts are multiplied by `_scale`, and capacities are then rounded to whole numbers.

    A running clock is a usage clock that advances only while its flow or branch has output.
    """

    def __init__(
        self,
        bound_flow: BoundFlow,
        index: EquipmentIndex,
        queue: EventQueueBuilder,
        reward: FlowReward,
    ) -> None:
        self._flow, self._index, self._queue, self._reward = bound_flow.flow, index, queue, reward
        self._components = {name: k for k, name in enumerate(index.names)}
        self._instances = defaultdict(list)
        for number, instance in enumerate(index.columns):
            self._instances[instance.name].append(number)
        # The scale is the largest power of ten at which sums of capacities are still exact.
        largest = max(_largest_capacity(bound_flow), 1e-280)  # The bound keeps the scale finite.
        self._scale = 10.0 ** math.floor(math.log10(_LARGEST_EXACT / largest))
        self._tie_tolerance = TIE_TOLERANCE * bound_flow.ideal.capacities.max() * self._scale
        self._rows: list[dict[str, Any]] = []
        self._first_leaves = [NONE] * len(index.columns)
        self._stage_nodes: list[int] = []
        self._times_needed = Counter(all_needs(self._flow))
        self._running_clock = queue.add_usage_clock()
        self._stage_clocks: dict[str, int] = {}
        self._need_clocks: dict[str, int] = {}

    def unbuffered(self) -> UnbufferedFlow:
        """Return the material layer for the flow without any buffers."""
        self._add_flow(self._flow, OPERATING_CLOCK, self._running_clock, within=NONE)
        return UnbufferedFlow(
            OutputRates.single(),
            self._tree(),
            unbuffered_flow.RunningTotals.single(),
            unbuffered_flow.CoupledStageState.zeros(len(self._flow.stages)),
        )

    def buffered(self, initial_levels: Mapping[str, float]) -> BufferedFlow:
        """Return the material layer for the flow with its buffers, which start at these levels."""
        flow, stages = self._flow, []
        for number, (name, stage) in enumerate(flow.stages.items()):
            clock = self._queue.add_usage_clock()
            self._stage_nodes.append(self._add_stage(stage, clock, self._running_clock, number))
            stages.append(
                {
                    "room": (flow.buffers or {}).get(name, 0) * self._scale,
                    "initial_level": initial_levels.get(name, 0) * self._scale,
                    "timer": self._queue.add_timer(OPERATING_CLOCK, EventKind.BUFFER_LIMIT, number),
                    "usage_clock": clock,
                }
            )
        needs = self._add_needs(flow, self._running_clock, stage=NONE)
        all_met = self._add_minimum(needs) if needs else self._add_node(NodeKind.CONSTANT, math.inf)

        demand = self._scaled(flow.demand)
        capacities = np.array([self._rows[node]["full"] for node in self._stage_nodes])
        slowest = int(np.argmax(capacities <= capacities.min() + self._tie_tolerance))
        # Lost output is measured at the stage `slowest`. If the demand is the limit, earlier stages
        # can exceed it while they fill their buffers, so the last stage, which cannot, is taken.
        if capacities.min() > demand:
            slowest = len(stages) - 1
        parameters = buffered_flow.BufferedFlowParameters.single(
            demand=demand,
            ideal_rate=min(capacities[slowest], demand),
            slowest=slowest,
            needs=self._final_numbers(all_met),
            running_clock=self._running_clock,
        )
        return BufferedFlow(
            OutputRates.single(),
            self._tree(),
            parameters,
            buffered_flow.BufferedFlowState.single(),
            buffered_flow.BufferedStage.from_rows(stages),
            buffered_flow.BufferedStageState.zeros(len(stages)),
        )

    def load_sources(self) -> LoadSources:
        """Return each instance's usage clock, once a form has been built.

        A unit in a stage has that stage's load. Any other is busy while its flow runs.
        """
        clocks = self._need_clocks | self._stage_clocks
        own = [clocks.get(instance.name, self._running_clock) for instance in self._index.columns]
        return LoadSources(own, thins_exponential_lives=False)

    def _scaled(self, rate: float | None) -> float:
        return math.inf if rate is None else float(np.floor(rate * self._scale + 0.5))

    def _add_node(
        self, kind: NodeKind, full: float, children: Sequence[int] = (), **fields: Any
    ) -> int:
        for child in children:
            self._rows[child]["parent"] = len(self._rows)
        row = {"kind": kind, "full": full, "full_ties": 1.0, "full_bottleneck": NONE}
        self._rows.append(dict.fromkeys(_LINKS, NONE) | row | fields)
        return len(self._rows) - 1

    def _full_sum(self, nodes: Sequence[int]) -> float:
        return sum(self._rows[node]["full"] for node in nodes)

    def _add_leaves(self, name: str, rate: float | None, stage: int) -> list[int]:
        """Add a leaf for each instance of a component. Without a rate they belong to a need."""
        leaves = []
        for instance in self._instances[name]:
            capacity, units = full_capacity(self._index.columns[instance].part)
            fields: dict[str, Any] = {
                "component": self._components[name],
                "next_leaf": self._first_leaves[instance],
                "stage": stage,
            }
            if rate is None:
                leaves.append(self._add_node(NodeKind.UNITS_UP, units, **fields))
            else:
                scaled = rate * self._scale
                full = float(np.floor(scaled * capacity + 0.5))
                leaves.append(self._add_node(NodeKind.CAPACITY, full, rate=scaled, **fields))
            self._first_leaves[instance] = leaves[-1]
        return leaves

    def _add_minimum(self, nodes: Sequence[int]) -> int:
        """Add a balanced tree of minima over some nodes, and return its root."""
        if len(nodes) == 1:
            return nodes[0]
        half = len(nodes) // 2
        left, right = self._add_minimum(nodes[:half]), self._add_minimum(nodes[half:])
        children = self._rows[left], self._rows[right]
        full = min(child["full"] for child in children)
        tied = [child for child in children if child["full"] <= full + self._tie_tolerance]
        return self._add_node(
            NodeKind.MINIMUM,
            full,
            (left, right),
            left=left,
            right=right,
            full_ties=sum(child["full_ties"] for child in tied),
            full_bottleneck=tied[0]["full_bottleneck"],
        )

    def _add_needs(self, flow: Flow, running_clock: int, stage: int) -> list[int]:
        """Add a node for each need of a flow, and return those nodes.

        A component that several flows need is busy while the whole flow runs.
        """
        needs = []
        for name, required in (flow.needs or {}).items():
            leaves = self._add_leaves(name, rate=None, stage=stage)
            fields = {
                "required": required,
                "full_units": self._full_sum(leaves),
                "component": self._components[name],
            }
            needs.append(self._add_node(NodeKind.NEED, math.inf, leaves, **fields))
            is_shared = self._times_needed[name] > 1
            self._need_clocks[name] = self._running_clock if is_shared else running_clock
        return needs

    def _add_stage(self, members: Any, clock: int, running_clock: int, stage: int) -> int:
        """Add a stage whose usage clock is `clock`, and return its node.

        `members` is a mapping from components to rates, or a sequence of branches. `stage` is the
        number of this stage in the whole flow or, inside a branch, that of the enclosing stage.
        """
        nodes = []
        if isinstance(members, Mapping):
            for name, rate in members.items():
                nodes += self._add_leaves(name, rate, stage)
                self._stage_clocks[name] = clock
        else:
            for branch in members:
                own_running_clock = self._queue.add_usage_clock(running_clock)
                nodes.append(self._add_flow(branch, clock, own_running_clock, stage))
        return self._add_node(NodeKind.SUM, self._full_sum(nodes), nodes, full_bottleneck=stage)

    def _add_flow(self, flow: Flow, parent_clock: int, running_clock: int, within: int) -> int:
        """Add a branch `within` a stage, or with NONE the whole flow, and return its root."""
        speeds, output_clock = self._queue.initial_speeds, self._queue.add_usage_clock(parent_clock)
        nodes = self._add_needs(flow, running_clock, within)
        for number, members in enumerate(flow.stages.values()):
            clock = self._queue.add_usage_clock(output_clock)
            stage = number if within == NONE else within
            nodes.append(node := self._add_stage(members, clock, running_clock, stage))
            self._rows[node]["stage_clock"] = clock
            speeds[clock] = 1 / (self._rows[node]["full"] or math.inf)  # 0 if it has no capacity
            if within == NONE:
                self._stage_nodes.append(node)
        if flow.demand is not None:
            # As a bottleneck, the demand counts as a stage after the last.
            demand, after_all = self._scaled(flow.demand), len(flow.stages)
            nodes.append(self._add_node(NodeKind.CONSTANT, demand, full_bottleneck=after_all))
        root = self._add_minimum(nodes)
        self._rows[root] |= {"output_clock": output_clock, "running_clock": running_clock}
        full = self._rows[root]["full"]
        speeds[output_clock], speeds[running_clock] = full, float(full > 0)
        return root

    def _final_numbers(self, nodes: Any) -> Any:
        """Return the numbers of some nodes once their order is reversed. NONE stays NONE."""
        numbers = np.asarray(nodes, np.int64)
        return np.where(numbers == NONE, NONE, len(self._rows) - 1 - numbers)

    def _tree(self) -> CapacityTree:
        nodes = capacity_tree.CapacityNode.from_rows(self._rows[::-1])
        stages = len(self._stage_nodes)
        for link in _LINKS:
            nodes[link] = self._final_numbers(nodes[link])
        return CapacityTree(
            parameters=capacity_tree.CapacityTreeParameters.single(
                scale=self._scale, tie_tolerance=self._tie_tolerance, reward=self._reward
            ),
            state=capacity_tree.CapacityTreeState.single(),
            nodes=nodes,
            states=capacity_tree.CapacityNodeState.zeros(len(nodes)),
            first_leaves=self._final_numbers(self._first_leaves),
            stage_nodes=self._final_numbers(self._stage_nodes),
            pending_stages=np.zeros(stages, np.int64),
            is_pending=np.zeros(stages, bool),
            path=np.zeros(len(nodes), np.int64),
            losses=LossStatistics.zeros(len(self._components)),
            stage_statistics=StageStatistics.zeros(stages),
        )


def _largest_capacity(bound_flow: BoundFlow) -> float:
    """Return a bound on the capacity of any stage, in the flow or in a branch."""
    stages = (
        stage for flow in flow_and_branches(bound_flow.flow) for stage in flow.stages.values()
    )
    # `best.amounts` has each component's full capacity, as an array with one entry.
    capacities = (
        sum(rate * bound_flow.best.amounts[name][0] for name, rate in stage.items())
        for stage in stages
        if isinstance(stage, Mapping)
    )
    return float(max(bound_flow.ideal.capacities.max(), *capacities))
