"""A flow as the tree of its capacities, and the dials that turn with its loads."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.composition.flow_binding import Binding, at_best
from hierarchy.model.flow import Flow
from hierarchy.model.flow_evaluation import TIED
from hierarchy.model.flow_tree import all_needs, flows
from hierarchy.simulation.core import world
from hierarchy.simulation.dials import Dials
from hierarchy.structure.roster import Roster

_EXACT = 2.0**52  # up to which whole numbers add without rounding
_NO_LINK = dict.fromkeys(("parent", "left", "right", "next_leaf", "stage"), -1)


class FlowTables:
    """`nodes` has every parent before its children. With buffers, each stage is a root of its own,
    and the needs are another: the `gate`."""

    def __init__(self, binding: Binding, roster: Roster, dials: Dials, *, buffered: bool) -> None:
        flow, self._roster, self._dials = binding.flow, roster, dials
        self._names = {name: k for k, name in enumerate(roster.names)}
        self._columns = defaultdict(list)
        for number, column in enumerate(roster.columns):
            self._columns[column.name].append(number)
        largest = max(_largest(binding), 1e-280)
        self.scale = 10.0 ** math.floor(math.log10(_EXACT / largest))
        self.tied = TIED * binding.ideal.capacities.max() * self.scale
        self.demand = self._scaled(flow.demand)
        self._rows: list[dict[str, Any]] = []
        self._askers = Counter(all_needs(flow))
        self._running = dials.add(0)
        self.first_leaves = np.full(len(roster.columns), -1)
        self.dial_of = dict.fromkeys(roster.names, self._running)
        self._stage_dials: dict[str, int] = {}
        self.stages = np.zeros(len(flow.stages), world.STAGE)
        self.root = self.gate = 0
        if buffered:
            self._add_apart(flow)
        else:
            self.root = self._add_flow(flow, 0, self._running, is_whole=True)
        self.dial_of |= self._stage_dials
        self.nodes = self._in_order()

    def _scaled(self, rate: float | None) -> float:
        return math.inf if rate is None else float(np.floor(rate * self.scale + 0.5))

    def _node(self, kind: int, full: float, children: Sequence[int] = (), **fields: Any) -> int:
        for child in children:
            self._rows[child]["parent"] = len(self._rows)
        self._rows.append(_NO_LINK | {"kind": kind, "full": full, "full_ties": 1.0} | fields)
        return len(self._rows) - 1

    def _full(self, numbers: Sequence[int]) -> float:
        return sum(self._rows[number]["full"] for number in numbers)

    def _leaves(self, name: str, rate: float | None) -> list[int]:
        """One for each copy; without a rate, for a need."""
        leaves = []
        for number in self._columns[name]:
            part = self._roster.columns[number].part
            weight, (most, full) = -1.0, at_best(part)
            if rate is not None:
                weight = rate * self.scale
                full = float(np.floor(weight * most + 0.5))
            own = {"name": self._names[name], "next_leaf": self.first_leaves[number]}
            leaves.append(self._node(world.LEAF, full, weight=weight, **own))
            self.first_leaves[number] = leaves[-1]
        return leaves

    def _least(self, numbers: Sequence[int]) -> int:
        """A balanced tree of minima."""
        if len(numbers) == 1:
            return numbers[0]
        pair = self._least(numbers[: len(numbers) // 2]), self._least(numbers[len(numbers) // 2 :])
        full = min(self._rows[number]["full"] for number in pair)
        tied = [row for row in (self._rows[k] for k in pair) if row["full"] <= full + self.tied]
        own = {
            "full_ties": sum(row["full_ties"] for row in tied),
            "full_pace": tied[0].get("full_pace", 0),
        }
        return self._node(world.LEAST, full, pair, left=pair[0], right=pair[1], **own)

    def _needs(self, flow: Flow, running: int) -> list[int]:
        needs = []
        for name, units in (flow.needs or {}).items():
            leaves = self._leaves(name, None)
            own = {"weight": self._full(leaves), "required": units, "name": self._names[name]}
            needs.append(self._node(world.NEED, math.inf, leaves, full_pace=-1, **own))
            self.dial_of[name] = running if self._askers[name] == 1 else self._running
        return needs

    def _add_stage(self, stage: Any, dial: int, running: int, place: int) -> int:
        """`dial` turns with its load. `place` is its number, or -1 in a branch."""
        members = []
        if isinstance(stage, Mapping):
            for name, rate in stage.items():
                members += self._leaves(name, rate)
                self._stage_dials[name] = dial
        else:
            members = [self._add_flow(each, dial, self._dials.add(running)) for each in stage]
        number = self._node(world.SUM, self._full(members), members, stage=place, full_pace=place)
        if place >= 0:
            self.stages["node"][place], self.stages["dial"][place] = number, dial
        return number

    def _add_flow(self, flow: Flow, above: int, running: int, *, is_whole: bool = False) -> int:
        """Its own dial turns with its output, and a stage's with that over the stage's capacity."""
        output, parts = self._dials.add(above), self._needs(flow, running)
        for place, stage in enumerate(flow.stages.values()):
            dial = self._dials.add(output)
            parts.append(self._add_stage(stage, dial, running, place if is_whole else -1))
            self._rows[parts[-1]]["stage_dial"] = dial
            self._dials.slopes[dial] = 1 / (self._full(parts[-1:]) or math.inf)
        if flow.demand is not None:
            parts.append(
                self._node(world.CONSTANT, self._scaled(flow.demand), full_pace=len(flow.stages))
            )
        root = self._rows[number := self._least(parts)]
        root["flow_dial"], root["running_dial"] = output, running
        self._dials.slopes[output], self._dials.slopes[running] = (
            root["full"],
            float(root["full"] > 0),
        )
        return number

    def _add_apart(self, flow: Flow) -> None:
        for place, stage in enumerate(flow.stages.values()):
            dial = self._dials.add(0)
            self._add_stage(stage, dial, self._running, place)
        needs = self._needs(flow, self._running)
        self.gate = self._least(needs) if needs else self._node(world.CONSTANT, math.inf)

    def _in_order(self) -> Array:
        """Children were made first, so the order is reversed."""
        last, nodes = len(self._rows) - 1, np.zeros(len(self._rows), world.NODE)
        for field in {field for row in self._rows for field in row}:
            values = np.array([row.get(field, 0) for row in reversed(self._rows)])
            is_link = field in _NO_LINK and field != "stage"
            nodes[field] = np.where(values < 0, -1, last - values) if is_link else values
        self.first_leaves = np.where(self.first_leaves < 0, -1, last - self.first_leaves)
        self.stages["node"] = last - self.stages["node"]
        self.root, self.gate = last - self.root, last - self.gate
        return nodes


def _largest(binding: Binding) -> float:
    """A bound on any stage's capacity, in the flow or a branch."""
    stages = (
        s for each in flows(binding.flow) for s in each.stages.values() if isinstance(s, Mapping)
    )
    own = (sum(rate * binding.best.amounts[n][0] for n, rate in stage.items()) for stage in stages)
    return float(max(binding.ideal.capacities.max(), *own))
