"""`Flow`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy.base import checks, display
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.model.flow_evaluation import measure_columns, unit_counts
from hierarchy.model.flow_tree import mentioned, workers

_OWNER = "Flow"


@attrs.frozen(repr=False)
class Flow:
    """Stages in series, which serve as `configure`: the usual plant needs no function of its own.

    A stage's capacity is the sum over its working units, which share its load in proportion to
    their capacities. That gives `utilization.<name>`, so ``fails="operation"`` just works.

    Parameters
    ----------
    stages : mapping
        From each stage's name, in order, to a mapping from components to the output of one working
        unit per unit of time. A stage may instead be a list of flows without buffers, which are
        parallel branches. A part of a group is `<group>.<component>`. An element's number
        multiplies its performance.
    buffers : mapping of str to float, optional
        The room after a stage. Material flows continuously: a stage slows to its supplier's pace
        while the buffer before it is empty, and to its customer's while the one after it is full.
        Buffers start empty, unless `initial` has `"buffer.<stage>"`. A flow with buffers is
        simulated, by `forecast` or `simulate`.
    needs : mapping of str to int, optional
        The units that must be up for anything to run.
    demand : float, optional
        The most output that is taken per unit of time.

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
    # Equal mappings may list their keys in different orders, but the stages' order is part of it.
    _order: tuple[str, ...] = attrs.field(init=False, repr=False)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        given = checks.mapping(_OWNER, "stages", self.stages, "name to components and rates")
        if not given:
            raise ModelError(
                f"{_OWNER}: there are no stages. Give one, as {{'saw': {{'saw1': 30}}}}."
            )
        stages = FrozenMap((checks.name("stage", k), _stage(k, x)) for k, x in given.items())
        checks.settle(self, stages=stages, _order=tuple(stages))
        remedy = (
            "A machine's time cannot be counted twice; list it under needs= if stages share it."
        )
        checks.distinct(_OWNER, "working unit", workers(self), remedy)
        needs = FrozenMap(
            (checks.name("component", name), checks.whole(_OWNER, f"needs[{name!r}]", units))
            for name, units in checks.mapping(_OWNER, "needs", self.needs, "name to units").items()
        )
        unlimited = self.demand is None or (
            checks.is_number(self.demand) and self.demand == math.inf
        )
        demand = None if unlimited else checks.non_negative(_OWNER, "demand", self.demand)
        checks.settle(
            self, buffers=self._checked_buffers() or None, needs=needs or None, demand=demand
        )

    def _checked_buffers(self) -> FrozenMap[str, float]:
        """A room of 0 is no buffer."""
        rooms = {}
        for name, room in checks.mapping(_OWNER, "buffers", self.buffers, "stage to room").items():
            if name not in self.stages:
                raise checks.unknown(f"{_OWNER}, buffers", "stage", name, self.stages)
            if name == self._order[-1]:
                raise ModelError(
                    f"{_OWNER}: a buffer follows its stage, and {name!r} is the last. For one "
                    "before it, name the stage that feeds it."
                )
            is_endless = checks.is_number(room) and room == math.inf
            rooms[name] = (
                math.inf if is_endless else checks.non_negative(_OWNER, f"buffers[{name!r}]", room)
            )
        return FrozenMap((name, room) for name, room in rooms.items() if room)

    def __call__(self, up: Mapping[str, Any]) -> dict[str, float]:
        """The `throughput`, and each `utilization.<name>`, while these numbers of units are up."""
        columns = measure_columns(self, unit_counts(self, [up], {}), mentioned(self))
        return {name: values.item() for name, values in columns.items()}


def _stage(name: str, given: Any) -> FrozenMap[str, float] | tuple[Flow, ...]:
    owner = f"{_OWNER}, stage {name!r}"
    if isinstance(given, Mapping) and given:
        return FrozenMap(
            (
                checks.name("component", unit),
                checks.non_negative(owner, f"the rate of {unit!r}", rate),
            )
            for unit, rate in given.items()
        )
    if not (
        isinstance(given, Sequence) and given and all(isinstance(each, Flow) for each in given)
    ):
        raise ModelError(
            f"{owner} must map components to their rates, as {{'saw1': 30}}, or be a list of Flows "
            f"as branches; got {given!r}."
        )
    if any(branch.buffers for branch in given):
        raise ModelError(f"{owner}: a branch cannot have buffers. Put them between whole stages.")
    return tuple(given)
