"""`Plant`: components, and the crews that repair them."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.frozen import FrozenMap
from hierarchy.base.up import Measure
from hierarchy.markov.errors import ModelError
from hierarchy.multistate.element import Element
from hierarchy.structure.component import Component, Group, Part
from hierarchy.structure.generate import Unfolded, unfold
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.roster import Roster
from hierarchy.structure.rule_tables import Layout

SHARED_POOL = "crews"


@attrs.frozen(repr=False)
class Plant:
    """Equipment and its repair policy: the slow layer, for `forecast`, `compose` or `simulate`.

    The highest priority is repaired first, and ties are drawn with equal chance per waiting unit.

    Parameters
    ----------
    components : sequence of Component, Group or Element
        The equipment, with distinct names. An element follows its own rates, and needs no crew.
    crews : int or mapping of str to int, optional
        The size of one shared pool (0 for no repair), or of each named pool, of which every
        repairable component then names one. By default nobody waits.
    preemptive : bool, default False
        Whether a failure that finds no free crew interrupts a repair of strictly lower priority,
        which later resumes where it stopped.
    time_unit : str, default "h"
        The unit of all its times. It labels the results, and converts only timedeltas.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=4, mttr=1, count=2)], crews=1)
    >>> model = hy.compose(plant, lambda up: {"throughput": up["press"]})
    >>> round(model.steady_state().steady_availability.item(), 3)
    0.923
    """

    components: Sequence[Part]
    crews: int | Mapping[str, int] | None = attrs.field(default=None, kw_only=True)
    preemptive: bool = attrs.field(default=False, kw_only=True)
    time_unit: str = attrs.field(default="h", kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        kinds: tuple[type[Any], ...] = Component, Group, Element
        parts = checks.sequence("Plant", "components", self.components, *kinds)
        columns = [column for column in Roster(parts).columns if not column.copy]
        remedy = "Rename one, or merge identical units with count=."
        checks.distinct("Plant", "component", (part.name for part in parts), remedy)
        checks.distinct("Plant", "component", (column.name for column in columns))
        crews = self.crews
        if isinstance(crews, Mapping):
            crews = FrozenMap(
                (checks.name("crew pool", pool), checks.whole("Plant", f"crews[{pool!r}]", size))
                for pool, size in crews.items()
            )
        elif crews is not None:
            crews = checks.whole("Plant", "crews", crews, 0, "Leave it out if nobody waits.")
        if self.preemptive not in (True, False):
            raise ModelError(f"Plant: preemptive must be True or False, got {self.preemptive!r}.")
        unit = units.time_unit("Plant", self.time_unit)
        checks.settle(self, components=units.converted(parts, unit), crews=crews, time_unit=unit)
        for part, _, _ in columns:
            if isinstance(part, Component):
                self._check_crew(part)

    def _check_crew(self, part: Component) -> None:
        owner = f"Component {part.name!r}"
        if isinstance(self.crews, Mapping):
            if part.crew is None and part.mttr is not None:
                raise ModelError(
                    f"{owner} names no crew pool, but the plant's pools have names. "
                    f"Give it crew= with one of: {', '.join(map(repr, self.crews))}."
                )
            if part.crew is not None and part.crew not in self.crews:
                raise checks.unknown(owner, "crew pool", part.crew, self.crews)
        elif part.crew is not None:
            raise ModelError(
                f"{owner}: unknown crew pool {part.crew!r}; the plant has no named pools. "
                f"Pass Plant(crews={{{part.crew!r}: 1}}), or leave crew= out."
            )

    def _repr_html_(self) -> str:
        crews = "nobody waits for a crew" if self.crews is None else f"crews: {self.crews}"
        caption = f"Plant; {crews}{'; preemptive' * self.preemptive}; times in {self.time_unit}"
        fields = [field.name for field in attrs.fields(Component)][1:]
        rows = [
            [c.name + (f" (in each of {c.group.count})" if c.group else "")]
            + [getattr(c.part, field, None) for field in fields]
            for c in Roster(self.components).columns
            if not c.copy
        ]
        return display.as_table(caption, ["name", *fields], rows)

    def unfold(self, initial: Any = None, measure: Measure | None = None) -> StructureChain:
        """The chain of failure and repair states. `compose` calls this.

        Parameters
        ----------
        initial : mapping, optional
            The number failed at time 0, by name, as for `compose`. By default none has failed.
        measure : callable, optional
            Takes a list of `up`s and gives the measures of each, or None where the plant is down.
            Only operation-dependent failures need it.

        Returns
        -------
        StructureChain
            The states that the plant can reach, and who is up in each.

        Raises
        ------
        TooLargeError
            If the states, transitions or configurations pass their limit.

        Examples
        --------
        >>> import hierarchy as hy
        >>> hy.Plant([hy.Component("press", mttf=4, mttr=1, count=2)]).unfold().ups
        [{'press': 2}, {'press': 1}, {'press': 0}]
        """
        return unfolded(self, initial, measure).chain


def unfolded(plant: Plant, initial: Any, measure: Measure | None) -> Unfolded:
    """Its chain, with the states."""
    layout = Layout(Roster(plant.components), plant.crews, preemptive=plant.preemptive)
    return unfold(layout, initial, measure, plant.time_unit)


def pools(plant: Plant) -> dict[str, int]:
    """The size of each pool, by its name in results. There is none if nobody waits."""
    if plant.crews is None:
        return {}
    return dict(plant.crews) if isinstance(plant.crews, Mapping) else {SHARED_POOL: plant.crews}
