"""`Flow`, the description of a production line as stages in series, with optional buffers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy.base import checks, display
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.model.flow_evaluation import measure_columns, unit_counts
from hierarchy.model.flow_tree import mentioned_components, stage_components

_OWNER = "Flow"


@attrs.frozen(repr=False)
class Flow:
    """A production line of stages in series, which serves in place of a `configure` function.

    A stage's capacity is the sum over its working units, which share its load in proportion to
    their capacities. That provides `utilization.<name>`, which ``fails="operation"`` needs.

    Parameters
    ----------
    stages : mapping
        The stages by name, in order. Each maps its components to the output of one working unit
        per unit of time. A stage may instead be a list of flows without buffers, which are parallel
        branches. A part of a group is called `<group>.<component>`. For an `Element`, the number
        multiplies its performance.
    buffers : mapping of str to float, optional
        The capacity of the buffer after each named stage. Material flows continuously: a stage
        slows to the rate of the stage upstream while the buffer between them is empty, and to that
        of the stage downstream while theirs is full. Buffers start empty, unless `initial` has
        `"buffer.<stage>"`. A flow with buffers is simulated, by `forecast` or `simulate`.
    needs : mapping of str to int, optional
        The number of units of each component that must be up for anything to run.
    demand : float, optional
        The largest output that is taken per unit of time.

    Raises
    ------
    ModelError
        If a rate is negative, a buffer follows the last stage, or a component works in two stages.

    Examples
    --------
    >>> import hierarchy as hy
    >>> flow = hy.Flow({"saw": {"saw1": 30, "saw2": 25}, "oven": {"oven": 50}}, demand=45)
    >>> flow({"saw1": 1, "saw2": 0, "oven": 1})["throughput"]
    30.0
    >>> plant = hy.Plant([hy.Component(n, mttf=9, mttr=1) for n in ("saw1", "saw2", "oven")])
    >>> round(hy.compose(plant, flow).steady_state().steady_rate.item(), 2)
    37.26
    """

    stages: Mapping[str, Any]
    buffers: Mapping[str, float] | None = attrs.field(default=None, kw_only=True)
    needs: Mapping[str, int] | None = attrs.field(default=None, kw_only=True)
    demand: float | None = attrs.field(default=None, kw_only=True)
    # Equal mappings may list their keys in different orders, so equality needs this field too.
    _order: tuple[str, ...] = attrs.field(init=False, repr=False)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        given = checks.mapping(_OWNER, "stages", self.stages, "name to components and rates")
        if not given:
            raise ModelError(
                f"{_OWNER}: there are no stages. Give one, as {{'saw': {{'saw1': 30}}}}."
            )
        stages = FrozenMap(
            (checks.name("stage", name), _checked_stage(name, stage))
            for name, stage in given.items()
        )
        checks.set_fields(self, stages=stages, _order=tuple(stages))
        remedy = (
            "A machine's time cannot be counted twice; list it under needs= if stages share it."
        )
        checks.distinct(_OWNER, "working unit", stage_components(self), remedy)
        needs = FrozenMap(
            (checks.name("component", name), checks.whole(_OWNER, f"needs[{name!r}]", units))
            for name, units in checks.mapping(_OWNER, "needs", self.needs, "name to units").items()
        )
        is_unlimited = self.demand is None or _is_infinite(self.demand)
        demand = None if is_unlimited else checks.non_negative(_OWNER, "demand", self.demand)
        checks.set_fields(
            self, buffers=self._checked_buffers() or None, needs=needs or None, demand=demand
        )

    def _checked_buffers(self) -> FrozenMap[str, float]:
        """Return the capacity of each buffer, leaving out those of capacity 0."""
        given = checks.mapping(_OWNER, "buffers", self.buffers, "stage to capacity")
        capacities = {}
        for name, capacity in given.items():
            if name not in self.stages:
                raise checks.unknown_name_error(f"{_OWNER}, buffers", "stage", name, self.stages)
            if name == self._order[-1]:
                raise ModelError(
                    f"{_OWNER}: a buffer follows its stage, and {name!r} is the last. For one "
                    "before it, name the stage that feeds it."
                )
            if _is_infinite(capacity):
                capacities[name] = math.inf
            elif checks.non_negative(_OWNER, f"buffers[{name!r}]", capacity):
                capacities[name] = float(capacity)
        return FrozenMap(capacities)

    def __call__(self, up: Mapping[str, Any]) -> dict[str, float]:
        """Return the `throughput` and each `utilization.<name>` in the configuration `up`."""
        counts = unit_counts(self, [up], performance={})  # Only a plant knows of elements.
        columns = measure_columns(self, counts, mentioned_components(self))
        return {name: values.item() for name, values in columns.items()}


def _is_infinite(value: object) -> bool:
    return checks.is_number(value) and value == math.inf


def _checked_stage(name: str, given: Any) -> FrozenMap[str, float] | tuple[Flow, ...]:
    """Return a stage as its components' rates, or as its parallel branches."""
    owner = f"{_OWNER}, stage {name!r}"
    if isinstance(given, Mapping) and given:
        return FrozenMap(
            (
                checks.name("component", unit),
                checks.non_negative(owner, f"the rate of {unit!r}", rate),
            )
            for unit, rate in given.items()
        )
    is_list_of_flows = isinstance(given, Sequence) and all(isinstance(x, Flow) for x in given)
    if not (is_list_of_flows and given):
        raise ModelError(
            f"{owner} must map components to their rates, as {{'saw1': 30}}, or be a list of Flows "
            f"as branches; got {given!r}."
        )
    if any(branch.buffers for branch in given):
        raise ModelError(f"{owner}: a branch cannot have buffers. Put them between whole stages.")
    return tuple(given)
