"""A `Flow` as a capacity tree, with the usage clocks that follow its loads.

Without buffers, a stage's load is the flow's output over the stage's capacity. So each flow has a
usage clock whose speed is its output, and each of its stages has a child clock whose speed is one
over its capacity. An event then changes only the speeds along one path of the tree.

A stage whose capacity can be tiny beside the flow's full output has a *direct load* instead: the
speed of its clock is set to the load itself. The output clock's reading would be too large to
register the work of that stage.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.composition.flow_binding import BoundFlow, full_capacity
from hierarchy.model.flow import Flow
from hierarchy.model.flow_evaluation import TIE_RATIO
from hierarchy.model.flow_tree import all_needs
from hierarchy.simulation.equipment.builder import LoadSources
from hierarchy.simulation.equipment.records import NONE
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import OPERATING_CLOCK
from hierarchy.simulation.material import buffered_records, capacity_tree, unbuffered_flow
from hierarchy.simulation.material.buffered_flow import BufferedFlow
from hierarchy.simulation.material.capacity_tree import CapacityTree, FlowReward, NodeKind
from hierarchy.simulation.material.flow_scaling import WIDEST_RANGE, FlowScaling, on_grid
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossStatistics, StageStatistics
from hierarchy.simulation.material.unbuffered_flow import UnbufferedFlow
from hierarchy.structure.equipment_index import EquipmentIndex

# A stage is fast at this multiple of the line's least output. Below it, the rounding of an
# event's time misplaces at most about 1e-12 of what that least output makes from time 0 to then.
_FAST_RATIO = 1e4
_LINKS = "parent", "left", "right", "next_leaf"  # These fields of a node hold the numbers of nodes.


class FlowBuilder:
    """Builds one form of the material layer for a flow that is bound to a plant.

    Nodes are collected as rows, children first, and their order is reversed at the end. A row has
    the fields of `CapacityNode`, where `full` is the node's value while everything is up. Rates and
    amounts are scaled, and capacities are then rounded to their stage's grid; see `flow_scaling`.

    A running clock is a usage clock that advances only while its flow or branch has output.
    """

    def __init__(
        self,
        bound_flow: BoundFlow,
        index: EquipmentIndex,
        queue: EventQueueBuilder,
        reward: FlowReward,
    ) -> None:
        self._bound_flow = bound_flow
        self._flow, self._index, self._queue, self._reward = bound_flow.flow, index, queue, reward
        self._components = {name: k for k, name in enumerate(index.names)}
        self._instances = defaultdict(list)
        for number, instance in enumerate(index.columns):
            self._instances[instance.name].append(number)
        self._scaling: FlowScaling  # Each form sets it first.
        self._direct_loads: list[dict[str, int]] = []
        self._rows: list[dict[str, Any]] = []
        self._first_leaves = [NONE] * len(index.columns)
        self._stage_nodes: list[int] = []
        self._times_needed = Counter(all_needs(self._flow))
        self._running_clock = queue.add_usage_clock()
        self._stage_clocks: dict[str, int] = {}
        self._need_clocks: dict[str, int] = {}
        self._ideal_loads = {name: x.item() for name, x in bound_flow.ideal.loads().items()}

    def unbuffered(self) -> UnbufferedFlow:
        """Return the material layer for the flow without any buffers."""
        self._scaling = FlowScaling(self._bound_flow, self._index, largest_level=0.0)
        self._add_flow(self._flow, OPERATING_CLOCK, self._running_clock, within=NONE)
        return UnbufferedFlow(
            OutputRates.single(),
            self._tree(),
            unbuffered_flow.RunningTotals.single(),
            unbuffered_flow.CoupledStageState.zeros(len(self._flow.stages)),
        )

    def buffered(self, initial_levels: Mapping[str, float]) -> BufferedFlow:
        """Return the material layer for the flow with its buffers, which start at these levels."""
        largest_level = max(initial_levels.values(), default=0.0)
        self._scaling = FlowScaling(self._bound_flow, self._index, largest_level)
        flow, scale, stages = self._flow, self._scaling.scale, []
        for number, (name, stage) in enumerate(flow.stages.items()):
            clock = self._queue.add_usage_clock()
            self._stage_nodes.append(self._add_stage(stage, clock, self._running_clock, number))
            stages.append(
                {
                    "room": (flow.buffers or {}).get(name, 0) * scale,
                    "initial_level": initial_levels.get(name, 0) * scale,
                    "timer": self._queue.add_timer(OPERATING_CLOCK, EventKind.BUFFER_LIMIT, number),
                    "usage_clock": clock,
                }
            )
        needs = self._add_needs(flow, self._running_clock, stage=NONE)
        all_met = self._add_minimum(needs) if needs else self._add_node(NodeKind.CONSTANT, math.inf)

        demand = self._scaled_demand(flow, within=NONE)
        capacities = np.array([self._rows[node]["full"] for node in self._stage_nodes])
        slowest = int(np.argmax(capacities <= capacities.min() * TIE_RATIO))
        # Lost output is measured at the stage `slowest`. If the demand is the limit, earlier stages
        # can exceed it while they fill their buffers, so the last stage, which cannot, is taken.
        if capacities.min() > demand:
            slowest = len(stages) - 1
        parameters = buffered_records.BufferedFlowParameters.single(
            demand=demand,
            ideal_rate=min(capacities[slowest], demand),
            fast_rate=_FAST_RATIO * self._scaling.least_output(),
            slowest=slowest,
            needs=self._final_numbers(all_met),
            running_clock=self._running_clock,
        )
        return BufferedFlow(
            OutputRates.single(),
            self._tree(),
            parameters,
            buffered_records.BufferedFlowState.single(),
            buffered_records.BufferedStage.from_rows(stages),
            buffered_records.BufferedStageState.zeros(len(stages)),
        )

    def load_sources(self) -> LoadSources:
        """Return each instance's usage clock, once a form has been built.

        A unit in a stage has that stage's load. Any other is busy while its flow runs.
        """
        clocks = self._need_clocks | self._stage_clocks
        own = [clocks.get(instance.name, self._running_clock) for instance in self._index.columns]
        return LoadSources(own, thins_exponential_lives=False, ideal_loads=self._ideal_loads)

    def _scaled_demand(self, flow: Flow, within: int) -> float:
        """Return the demand of a branch `within` a stage, or with NONE that of the whole flow."""
        if flow.demand is None:
            return math.inf
        if within == NONE:
            return self._scaling.rounded(flow.demand)
        return on_grid(self._scaling.scaled(flow.demand), self._scaling.rounding_offsets[within])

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
                scaled, offset = self._scaling.scaled(rate), self._scaling.rounding_offsets[stage]
                fields |= {"rate": scaled, "rounding_offset": offset}
                full = on_grid(scaled * capacity, offset)
                leaves.append(self._add_node(NodeKind.CAPACITY, full, **fields))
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
        tied = [child for child in children if child["full"] <= full * TIE_RATIO]
        return self._add_node(
            NodeKind.MINIMUM,
            full,
            (left, right),
            left=left,
            right=right,
            full_ties=sum(child["full_ties"] for child in tied),
            full_bottleneck=tied[0]["full_bottleneck"],
        )

    def _add_pairwise_sum(self, nodes: Sequence[int]) -> int:
        """Add a balanced tree of sums over some nodes, and return its root."""
        if len(nodes) == 1:
            return nodes[0]
        half = len(nodes) // 2
        pair = self._add_pairwise_sum(nodes[:half]), self._add_pairwise_sum(nodes[half:])
        return self._add_node(NodeKind.SUM, self._full_sum(pair), pair, left=pair[0], right=pair[1])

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
        if self._scaling.rounding_offsets[stage]:
            return self._add_node(NodeKind.SUM, self._full_sum(nodes), nodes, full_bottleneck=stage)
        if len(nodes) == 1:  # A stage needs a node of its own, so its one member is paired with 0.
            nodes.append(self._add_node(NodeKind.CONSTANT, 0.0))
        root = self._add_pairwise_sum(nodes)
        self._rows[root]["full_bottleneck"] = stage
        return root

    def _add_flow(self, flow: Flow, parent_clock: int, running_clock: int, within: int) -> int:
        """Add a branch `within` a stage, or with NONE the whole flow, and return its root."""
        speeds, output_clock = self._queue.initial_speeds, self._queue.add_usage_clock(parent_clock)
        nodes = self._add_needs(flow, running_clock, within)
        full_output, direct_loads = self._scaling.full_output(flow), []
        for number, members in enumerate(flow.stages.values()):
            is_direct = full_output > WIDEST_RANGE * self._scaling.least_capacity(members)
            clock = self._queue.add_usage_clock(parent_clock if is_direct else output_clock)
            stage = number if within == NONE else within
            nodes.append(node := self._add_stage(members, clock, running_clock, stage))
            if is_direct:
                direct_loads.append({"clock": clock, "stage": node})
            else:
                self._rows[node]["stage_clock"] = clock
                speeds[clock] = 1 / (self._rows[node]["full"] or math.inf)  # 0 without capacity
            if within == NONE:
                self._stage_nodes.append(node)
        if flow.demand is not None:
            # As a bottleneck, the demand counts as a stage after the last.
            demand, after_all = self._scaled_demand(flow, within), len(flow.stages)
            nodes.append(self._add_node(NodeKind.CONSTANT, demand, full_bottleneck=after_all))
        root = self._add_minimum(nodes)
        self._rows[root] |= {"output_clock": output_clock, "running_clock": running_clock}
        full = self._rows[root]["full"]
        speeds[output_clock], speeds[running_clock] = full, float(full > 0)
        # A run sets the speeds of these clocks before any time passes.
        self._direct_loads += [load | {"root": root} for load in direct_loads]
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
        direct_loads = capacity_tree.DirectLoad.from_rows(self._direct_loads)
        for link in ("stage", "root"):
            direct_loads[link] = self._final_numbers(direct_loads[link])
        paths: list[list[int]] = []
        for number, parent in enumerate(nodes["parent"].tolist()):
            paths.append([number] if parent == NONE else [*paths[parent], number])
        return CapacityTree(
            parameters=capacity_tree.CapacityTreeParameters.single(
                scale=self._scaling.scale,
                reward=self._reward,
                has_pairwise_sums=not all(self._scaling.rounding_offsets),
            ),
            state=capacity_tree.CapacityTreeState.single(),
            nodes=nodes,
            states=capacity_tree.CapacityNodeState.zeros(len(nodes)),
            first_leaves=self._final_numbers(self._first_leaves),
            stage_nodes=self._final_numbers(self._stage_nodes),
            direct_loads=direct_loads,
            pending_stages=np.zeros(stages, np.int64),
            is_pending=np.zeros(stages, bool),
            paths=np.array([node for path in paths for node in path], np.int64),
            path_starts=np.cumsum([0, *map(len, paths)], dtype=np.int64),
            losses=LossStatistics.zeros(len(self._components)),
            stage_statistics=StageStatistics.zeros(stages),
        )
