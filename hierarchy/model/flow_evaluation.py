"""The output, loads and losses of a flow without buffers, in many configurations at once.

The flow is a series-parallel system: capacities add within a stage, and the stage of least
capacity, the bottleneck, sets the output. The last axis of every array is the configuration.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError
from hierarchy.model.flow_tree import all_needs, mentioned_components

if TYPE_CHECKING:
    from hierarchy.model.flow import Flow

# Two capacities tie if their ratio is at most this, which allows for the rounding of their sums.
TIE_RATIO = 1 + 1e-12
HIGHEST_RATE = 1e300  # A higher rate counts as this one, so that no stage's capacity overflows.


class FlowCounts(NamedTuple):
    """The state of each component of a flow, by name, with an entry for each configuration.

    The two fields are the same except for an element, whose amount is its performance.
    """

    amounts: Mapping[str, Array]  # the factor on the component's rate
    units: Mapping[str, Array]  # the number of units that are up


class FlowEvaluation:
    """The capacities and the output of a flow in each of some configurations.

    `capacities` has the shape (stages, configurations). `output` is their minimum over the stages,
    capped by the demand, and is 0 where a need is unmet. Some methods take `ideal`, the evaluation
    of the same flow with every unit up.
    """

    def __init__(self, flow: "Flow", counts: FlowCounts) -> None:
        self._flow = flow
        # Each stage has a list of (member, capacity). A member is a component's name, or the
        # evaluation of a branch, which is a flow nested in the stage.
        self._members: list[list[tuple[str | FlowEvaluation, Array]]] = []
        for stage in flow.stages.values():
            if isinstance(stage, Mapping):
                self._members.append(
                    [(n, min(rate, HIGHEST_RATE) * counts.amounts[n]) for n, rate in stage.items()]
                )
            else:
                branches = [FlowEvaluation(branch, counts) for branch in stage]
                self._members.append([(branch, branch.output) for branch in branches])
        self.capacities = np.array([sum(x for _, x in members) for members in self._members])
        self._is_unmet = {name: counts.units[name] < n for name, n in (flow.needs or {}).items()}
        self._can_run = ~np.any([*self._is_unmet.values()], axis=0)
        demand = np.inf if flow.demand is None else flow.demand
        self.output: Array = np.minimum(self.capacities.min(axis=0), demand) * self._can_run

    def loads(self) -> dict[str, Array]:
        """Return the utilisation of a working unit of each component.

        A component that works in no stage is fully busy while the branch that needs it runs. If
        several branches need it, it is busy while the whole flow runs.
        """
        working: dict[str, Array] = {}
        needed: dict[str, Array] = {}
        self._add_loads(self.output, working, needed)
        times_needed = Counter(all_needs(self._flow))
        shared = {name: (self.output > 0) * 1.0 for name, n in times_needed.items() if n > 1}
        # Where a component is in several of the tables, the later table wins.
        return needed | shared | working

    def _add_loads(
        self, flow_rate: Array, working: dict[str, Array], needed: dict[str, Array]
    ) -> None:
        """Record the loads of this flow's components and branches when it runs at `flow_rate`."""
        needed |= dict.fromkeys(self._is_unmet, (flow_rate > 0) * 1.0)
        for members, stage_capacity in zip(self._members, self.capacities, strict=True):
            load = ratio(flow_rate, stage_capacity)
            for member, capacity in members:
                if isinstance(member, str):
                    working[member] = load * (capacity > 0)
                else:
                    member._add_loads(flow_rate * ratio(capacity, stage_capacity), working, needed)

    def _is_bottleneck(self) -> Array:
        """Return the mask of the stages that have no capacity to spare."""
        return self.capacities <= self.output * TIE_RATIO

    def _missing_capacities(self, ideal: "FlowEvaluation") -> list[list[Array]]:
        """Return the capacity that each member of each stage has lost."""
        return [
            [
                full - actual if isinstance(member, str) else member._shortfall(cast(Self, best))
                for (member, actual), (best, full) in zip(members, ideal_members, strict=True)
            ]
            for members, ideal_members in zip(self._members, ideal._members, strict=True)
        ]

    def _stage_shortfalls(self, ideal: "FlowEvaluation") -> Array:
        """Return how far each stage's capacity lies below the ideal output. It may be negative.

        For a stage that sets the ideal output, this is the sum of what its members have lost. A
        difference of two capacities would round away the loss of a small member beside a huge one.
        """
        missing = np.array([sum(members) for members in self._missing_capacities(ideal)])
        by_members = missing - (ideal.capacities - ideal.output)
        return np.where(ideal._is_bottleneck(), by_members, ideal.output - self.capacities)

    def _shortfall(self, ideal: "FlowEvaluation") -> Array:
        """Return the ideal output less the actual one."""
        by_stages = self._stage_shortfalls(ideal).max(axis=0, initial=0)
        return np.where(self._can_run, by_stages, ideal.output)

    def losses(self, ideal: "FlowEvaluation") -> dict[str, Array]:
        """Return the shortfall from the `ideal` output that is attributed to each component."""
        losses: dict[str, Array] = defaultdict(lambda: np.zeros(len(self.output)))
        self._attribute_loss(self._shortfall(ideal), ideal, losses)
        return losses

    def _attribute_loss(
        self, loss: Array, ideal: "FlowEvaluation", losses: dict[str, Array]
    ) -> None:
        """Add `loss` to the `losses` of the components that cause it.

        The bottleneck stages and the unmet needs share it equally. The members of a stage divide
        its share in proportion to the capacity that each has lost.
        """
        is_cause = self._is_bottleneck() & (self._stage_shortfalls(ideal) > 0)
        n_causes = is_cause.sum(axis=0) + sum(self._is_unmet.values())
        loss_per_cause = loss / np.maximum(n_causes, 1)
        for name, is_unmet in self._is_unmet.items():
            losses[name] += loss_per_cause * is_unmet
        for k, missing in enumerate(self._missing_capacities(ideal)):
            shares = (
                loss_per_cause * is_cause[k] * ratio(np.array(missing), np.sum(missing, axis=0))
            )
            members = zip(self._members[k], ideal._members[k], shares, strict=True)
            for (member, _), (best, _), share in members:
                if isinstance(member, str):
                    losses[member] += share
                else:
                    member._attribute_loss(share, cast(Self, best), losses)

    def stage_shares(self, ideal: "FlowEvaluation") -> dict[str, Array]:
        """Return the shares of each stage's full capacity that are `starved`, `blocked` and `down`.

        Idle capacity downstream of the first bottleneck is starved, and any other is blocked.
        """
        is_bottleneck = self._is_bottleneck()
        is_downstream = np.cumsum(is_bottleneck, axis=0) - is_bottleneck > 0
        available = self.capacities * self._can_run
        idle = available - self.output
        capacities = {
            "starved": idle * is_downstream,
            "blocked": idle * ~is_downstream,
            "down": ideal.capacities - available,
        }
        return {name: ratio(capacity, ideal.capacities) for name, capacity in capacities.items()}


def unit_counts(
    flow: "Flow", ups: Sequence[Mapping[str, Any]], performance: Mapping[str, Mapping[Any, float]]
) -> FlowCounts:
    """Return the counts of the flow's components in each of the configurations `ups`.

    `performance[name][state]` is an element's output in a state. The copies of a group add up.
    """
    amounts, units = {}, {}
    for name in mentioned_components(flow):
        values = [_values_by_copy(up, name) for up in ups]
        if name in performance:
            table = np.array([[performance[name][state] for state in row] for row in values])
        else:
            table = checks.array("Flow", f"the units up of {name!r}", values)
        amounts[name] = table.sum(axis=1)
        units[name] = (table > 0).sum(axis=1) if name in performance else amounts[name]
    return FlowCounts(amounts, units)


def _values_by_copy(up: Mapping[str, Any], name: str) -> Sequence[Any]:
    """Return a component's value in each copy of its group, or its one value if it is in none."""
    if name in up:
        return (up[name],)
    for group, copies in up.items():
        if isinstance(copies, tuple) and name.startswith(f"{group}."):
            return [copy[name[len(group) + 1 :]] for copy in copies]
    raise checks.unknown_name_error("Flow", "component", name, up)


def refuse_buffers(flow: "Flow") -> None:
    """Raise `ModelError` if the output depends on buffer levels, and not only on what is up."""
    if flow.buffers:
        raise ModelError(
            "A flow with buffers has no exact chain, since its output depends on their levels. "
            "Use hy.forecast(plant, flow, time=...), which simulates it."
        )


def measure_columns(flow: "Flow", counts: FlowCounts, names: Sequence[str]) -> dict[str, Array]:
    """Return the throughput, and the utilisation of each of `names`, in each configuration."""
    refuse_buffers(flow)
    evaluation = FlowEvaluation(flow, counts)
    loads, is_running = evaluation.loads(), (evaluation.output > 0).astype(float)
    return {"throughput": evaluation.output} | {
        f"utilization.{name}": loads.get(name, is_running) for name in names
    }
