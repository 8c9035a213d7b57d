"""A plant as the simulation sees it: a clock for each unit, and for each edge of an element."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.lifetimes import Weibull
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.multistate.element import Element
from hierarchy.simulation.draws import EXPONENTIAL, Source
from hierarchy.structure.component import Component
from hierarchy.structure.plant import Plant
from hierarchy.structure.roster import Roster

CLOCK = np.dtype(
    [
        *((name, np.int64) for name in ("column", "life", "repair", "pool", "priority")),
        *((name, np.int64) for name in ("source", "target")),  # an element's states; -1 for a unit
        *((name, np.bool_) for name in ("loaded", "starts_failed")),
        *((name, np.float64) for name in ("life_scale", "repair_scale", "standby")),
        *((name, np.float64) for name in ("shape", "scale", "age")),  # shape 0: it does not age
    ],
    align=True,
)


class Rules(NamedTuple):
    """What the kernel reads. A clock's `life` and `repair` are sources of draws; -1 is no pool."""

    clocks: Array
    first: Array  # each column's first clock
    positions: Array  # of each column; 0 for an element
    start: Array  # (columns, states): an element's cumulative initial distribution
    crews: Array
    preemptive: bool
    groups: Array


class _Builder:
    def __init__(self, plant: Plant, units: int) -> None:
        crews = plant.crews
        self.pools: dict[Any, int] = (
            dict(crews) if isinstance(crews, Mapping) else {None: units if crews is None else crews}
        )
        self.sources = [Source(None, "", 4 * units), Source(None, "", 0)]
        self.clocks: list[Array] = []
        self._known: dict[tuple[str, str], int] = {}

    def _time(self, clock: Array, field: str, law: Any, name: str, uses: int) -> None:
        source, clock[f"{field}_scale"] = EXPONENTIAL, law if isinstance(law, float) else 1
        if isinstance(law, Weibull):
            clock["shape"], clock["scale"], clock["age"] = law.shape, law.scale, law.age
        elif not isinstance(law, float):
            source = self._known.setdefault((name, field), len(self.sources))
            if source == len(self.sources):
                self.sources.append(Source(law, f"Component {name!r}: its {field} time", 0))
        clock[field] = source
        self.sources[source] = self.sources[source]._replace(
            reserve=self.sources[source].reserve + 2 * uses
        )

    def add_units(self, column: int, name: str, part: Component, failed: int) -> None:
        clocks = np.zeros(part.units, CLOCK)
        clocks["column"], clocks["source"], clocks["pool"] = column, -1, -1
        clocks["priority"], clocks["standby"] = part.priority, part.standby
        clocks["loaded"], clocks["starts_failed"][:failed] = part.fails == "operation", True
        self._time(clocks, "life", part.mttf, name, part.units)
        if part.mttr is not None and self.pools[part.crew]:
            clocks["pool"] = list(self.pools).index(part.crew)
            self._time(clocks, "repair", part.mttr, name, part.units)
        self.clocks.append(clocks)

    def add_element(self, column: int, element: Element) -> None:
        edges = list(element.edges())
        clocks = np.zeros(len(edges), CLOCK)
        for k, (source, target, rate, hazard, _) in enumerate(edges):
            if hazard is not None and not isinstance(hazard, Weibull):
                raise ModelError(
                    f"Element {element.name!r}: simulate takes numbers and Weibull hazards as "
                    "rates, not any function of time. Use compose for that."
                )
            clock = clocks[k : k + 1]
            clock["column"], clock["source"], clock["target"], clock["pool"] = (
                column,
                source,
                target,
                -1,
            )
            self._time(clock, "life", hazard or 1 / rate, element.name, 1)
        self.clocks.append(clocks)


def rules_of(plant: Plant, roster: Roster, starts: Sequence[Any]) -> tuple[Rules, list[Source]]:
    """The tables for the kernel, and the distributions that it draws from."""
    parts = [column.part for column in roster.columns]
    builder = _Builder(
        plant, sum(part.units if isinstance(part, Component) else 1 for part in parts)
    )
    start = np.ones(
        (len(parts), max(len(p.states) if isinstance(p, Element) else 1 for p in parts))
    )
    for k, (column, first) in enumerate(zip(roster.columns, starts, strict=True)):
        if isinstance(column.part, Component):
            builder.add_units(k, column.name, column.part, first)
        else:
            builder.add_element(k, column.part)
            start[k, : len(first) - 1] = np.cumsum(first)[:-1]
    rules = Rules(
        np.concatenate(builder.clocks).astype(CLOCK),
        np.cumsum([0, *map(len, builder.clocks)]),
        np.array([part.count if isinstance(part, Component) else 0 for part in parts]),
        start,
        np.array(list(builder.pools.values()), np.int64),
        bool(plant.preemptive),
        np.array(roster.groups, np.int64).reshape(-1, 3),
    )
    return rules, builder.sources
