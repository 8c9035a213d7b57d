"""A flow without buffers, in many configurations at once."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError
from hierarchy.model.flow_tree import all_needs, mentioned

if TYPE_CHECKING:
    from hierarchy.model.flow import Flow

TIED = 1e-12  # capacities that differ by less than this share of the largest are equal


class Counts(NamedTuple):
    """By name, for each configuration: what a rate multiplies, and the units that are up.

    The two differ only for an element.
    """

    amounts: Mapping[str, Array]
    units: Mapping[str, Array]


class Evaluation:
    """`capacities` has a row for each stage, and `output` is the least of them, or less."""

    def __init__(self, flow: "Flow", counts: Counts) -> None:
        self._flow = flow
        # Each stage's members: a component's name or a branch's evaluation, and its capacity.
        self._members: list[list[tuple[str | Evaluation, Array]]] = []
        for stage in flow.stages.values():
            if isinstance(stage, Mapping):
                self._members.append([(n, rate * counts.amounts[n]) for n, rate in stage.items()])
            else:
                branches = [Evaluation(branch, counts) for branch in stage]
                self._members.append([(each, each.output) for each in branches])
        self.capacities = np.array([sum(x for _, x in members) for members in self._members])
        self._unmet = {name: counts.units[name] < n for name, n in (flow.needs or {}).items()}
        self._can_run = ~np.any([*self._unmet.values()], axis=0)
        demand = np.inf if flow.demand is None else flow.demand
        self.output: Array = np.minimum(self.capacities.min(axis=0), demand) * self._can_run

    def loads(self) -> dict[str, Array]:
        """Each working unit's busy share. One that is only needed is busy while its flow runs."""
        askers = Counter(all_needs(self._flow))
        working: dict[str, Array] = {}
        needed: dict[str, Array] = {}
        self._add_loads(self.output, working, needed)
        shared = {name: (self.output > 0) * 1.0 for name, count in askers.items() if count > 1}
        return needed | shared | working

    def _add_loads(self, speed: Array, working: dict[str, Array], needed: dict[str, Array]) -> None:
        needed |= dict.fromkeys(self._unmet, (speed > 0) * 1.0)
        for members, capacity in zip(self._members, self.capacities, strict=True):
            load = ratio(speed, capacity)
            for member, own in members:
                if isinstance(member, str):
                    working[member] = load * (own > 0)
                else:
                    member._add_loads(load * own, working, needed)

    def _is_slowest(self, ideal: "Evaluation") -> Array:
        return self.capacities <= self.output + TIED * ideal.capacities.max()

    def losses(self, ideal: "Evaluation") -> dict[str, Array]:
        """The output that is missing from the `ideal`, by the component that it is due to."""
        found: dict[str, Array] = defaultdict(lambda: np.zeros(len(self.output)))
        self._add_losses(np.maximum(ideal.output - self.output, 0), ideal, found)
        return found

    def _add_losses(self, loss: Array, ideal: "Evaluation", found: dict[str, Array]) -> None:
        """Slowest stages and unmet needs share it equally; a stage's units, by lost capacity."""
        is_slowest = self._is_slowest(ideal)
        each = loss / np.maximum(is_slowest.sum(axis=0) + sum(self._unmet.values()), 1)
        for name, is_unmet in self._unmet.items():
            found[name] += each * is_unmet
        for k, members in enumerate(self._members):
            missing = [
                full - own for (_, own), (_, full) in zip(members, ideal._members[k], strict=True)
            ]
            total = np.sum(missing, axis=0)
            share = each * is_slowest[k] / np.where(total > 0, total, np.inf)
            for (member, _), (best, _), own in zip(
                members, ideal._members[k], missing, strict=True
            ):
                if isinstance(member, str):
                    found[member] += share * own
                else:
                    assert not isinstance(best, str)
                    member._add_losses(share * own, best, found)

    def stage_shares(self, ideal: "Evaluation") -> dict[str, Array]:
        """The share of each stage's full capacity that is `starved`, `blocked` and `down`.

        The stages after the first of the slowest are starved, and those before it blocked.
        """
        is_slowest, able = self._is_slowest(ideal), self.capacities * self._can_run
        is_after = np.cumsum(is_slowest, axis=0) - is_slowest > 0
        idle = able - self.output
        parts = {
            "starved": idle * is_after,
            "blocked": idle * ~is_after,
            "down": ideal.capacities - able,
        }
        return {name: ratio(part, ideal.capacities) for name, part in parts.items()}


def unit_counts(
    flow: "Flow", ups: Sequence[Mapping[str, Any]], performance: Mapping[str, Mapping[Any, float]]
) -> Counts:
    """Return the counts of the flow's components. `performance` is by element and state."""
    amounts, units = {}, {}
    for name in mentioned(flow):
        values = [_values(up, name) for up in ups]
        if name in performance:
            table = np.array([[performance[name][state] for state in row] for row in values])
        else:
            table = checks.array("Flow", f"the units up of {name!r}", values)
        amounts[name] = table.sum(axis=1)
        units[name] = (table > 0).sum(axis=1) if name in performance else amounts[name]
    return Counts(amounts, units)


def _values(up: Mapping[str, Any], name: str) -> Sequence[Any]:
    """One for each copy."""
    if name in up:
        return (up[name],)
    for group, copies in up.items():
        if isinstance(copies, tuple) and name.startswith(f"{group}."):
            return [copy[name[len(group) + 1 :]] for copy in copies]
    raise checks.unknown("Flow", "component", name, up)


def refuse_buffers(flow: "Flow") -> None:
    """Raise `ModelError` if the output depends on buffer levels, and not only on what is up."""
    if flow.buffers:
        raise ModelError(
            "A flow with buffers has no exact chain, since its output depends on their levels. "
            "Use hy.forecast(plant, flow, time=...), which simulates it."
        )


def measure_columns(flow: "Flow", counts: Counts, names: Sequence[str]) -> dict[str, Array]:
    """Return the throughput, and the utilization of each of `names`, in each configuration."""
    refuse_buffers(flow)
    state = Evaluation(flow, counts)
    loads, running = state.loads(), (state.output > 0).astype(float)
    return {"throughput": state.output} | {
        f"utilization.{name}": loads.get(name, running) for name in names
    }
