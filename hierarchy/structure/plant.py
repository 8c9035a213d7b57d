"""`Plant`, the description of the equipment, the crews that repair it, and the calendar."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy.base import checks, dates, display, units
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.model.component import Component, maintenance_by_age
from hierarchy.model.maintenance_effect import warn_of_harmful_maintenance
from hierarchy.model.shifts import Shifts
from hierarchy.model.up import MeasureFunction
from hierarchy.multistate.element import Element
from hierarchy.structure.chain_generation import GeneratedChain, generate_chain
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.group import Group, Part
from hierarchy.structure.maintenance_intervals import intervals_between_maintenances
from hierarchy.structure.operating_policy import SHARED_POOL, OperatingPolicy
from hierarchy.structure.protocol import StructureChain


@attrs.frozen(repr=False)
class Plant:
    """Equipment and its repair policy, for `forecast`, `compose` or `simulate`.

    A plant is the structure layer of a model: the slow process of failures and repairs. The highest
    priority is repaired first, and in a tie every waiting unit has the same chance.

    Parameters
    ----------
    components : sequence of Component, Group or Element
        The equipment, with distinct names. An element follows its own rates, and needs no crew.
    crews : int, Shifts or mapping of str to either, optional
        The size of one shared pool of crews (0 for no repair), or of each named pool. With named
        pools, every repairable component names its own. By default no repair waits for a crew.
        Crews that are given as a number work the plant's shifts. When crews go off duty, the
        repairs of the lowest priority pause.
    preemptive : bool, default False
        Whether a failure that finds no free crew interrupts a repair of strictly lower priority,
        which later resumes where it stopped.
    time_unit : str, default "h"
        The unit of every time that is a plain number, and of the results. Durations with their own
        unit, dates and shifts are converted to it.
    shifts : Shifts, optional
        The hours in which the plant runs. By default it always does. Outside them nothing is made
        and nothing wears. The times in analyses and in results are still calendar times.
    start : str, date or datetime, optional
        The date of time 0. Any `time=` then takes dates, and results have them. Without it, time 0
        is a Monday at 00:00.

    Warns
    -----
    UserWarning
        If maintenance raises a component's failure rate by more than 1%. That can happen if its
        hazard rate falls with age, because maintenance makes a unit new.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=4, mttr=1, count=2)], crews=1)
    >>> model = hy.compose(plant, lambda up: {"throughput": up["press"]})
    >>> round(model.steady_state().steady_availability.item(), 3)
    0.923
    """

    components: Sequence[Part]
    crews: int | Shifts | Mapping[str, int | Shifts] | None = attrs.field(
        default=None, kw_only=True
    )
    preemptive: bool = attrs.field(default=False, kw_only=True)
    time_unit: str = attrs.field(default="h", kw_only=True)
    shifts: Shifts | None = attrs.field(default=None, kw_only=True)
    start: Any = attrs.field(default=None, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        kinds: tuple[type[Any], ...] = Component, Group, Element
        parts = checks.sequence("Plant", "components", self.components, *kinds)
        # There is a column for each component or element in each copy of a group. Only the first
        # copy, number 0, needs checking.
        columns = [column for column in EquipmentIndex(parts).columns if not column.copy]
        remedy = "Rename one, or merge identical units with count=."
        checks.distinct("Plant", "component", (part.name for part in parts), remedy)
        checks.distinct("Plant", "component", (column.name for column in columns))
        crews = self.crews
        if isinstance(crews, Mapping):
            crews = FrozenMap(
                (
                    checks.name("crew pool", pool),
                    _checked_crews(f"crews[{pool!r}]", size, remedy=""),
                )
                for pool, size in crews.items()
            )
        elif crews is not None:
            crews = _checked_crews("crews", crews, "Leave it out if nobody waits.")
        if self.preemptive not in (True, False):
            raise ModelError(f"Plant: preemptive must be True or False, got {self.preemptive!r}.")
        unit = units.time_unit("Plant", self.time_unit)
        checks.set_fields(
            self, components=units.converted(parts, unit), crews=crews, time_unit=unit
        )
        for part, _, _ in columns:
            if isinstance(part, Component):
                self._check_crew(part)
        self._check_calendar()
        policy = OperatingPolicy.of(self)
        policy.check()
        # An exponential life, which is held as a float, is unaffected by maintenance.
        maintained = [
            (name, part, intervals_between_maintenances(part, policy.calendar))
            for name, part in policy.components.items()
            if part.maintenance and not isinstance(part.mttf, float)
        ]
        warn_of_harmful_maintenance(maintained, unit)

    def _check_calendar(self) -> None:
        if isinstance(self.shifts, str):
            checks.set_fields(self, shifts=Shifts(self.shifts))
        if not isinstance(self.shifts, Shifts | None):
            raise ModelError(
                f"Plant: shifts must be hy.Shifts('Mon-Fri 06:00-22:00') or such text, "
                f"got {self.shifts!r}."
            )
        if self.start is not None:
            checks.set_fields(self, start=dates.parse_datetime("Plant", "start", self.start))

    def _check_crew(self, part: Component) -> None:
        """Check that the component names a known pool, or that it needs to name none."""
        owner = f"Component {part.name!r}"
        if isinstance(self.crews, Mapping):
            if part.crew is None and (part.mttr is not None or maintenance_by_age(part)):
                raise ModelError(
                    f"{owner} names no crew pool, but the plant's pools have names. "
                    f"Give it crew= with one of: {', '.join(map(repr, self.crews))}."
                )
            if part.crew is not None and part.crew not in self.crews:
                raise checks.unknown_name_error(owner, "crew pool", part.crew, self.crews)
        elif part.crew is not None:
            raise ModelError(
                f"{owner}: unknown crew pool {part.crew!r}; the plant has no named pools. "
                f"Pass Plant(crews={{{part.crew!r}: 1}}), or leave crew= out."
            )

    def _repr_html_(self) -> str:
        crews = "nobody waits for a crew" if self.crews is None else f"crews: {self.crews}"
        preemptive = "; preemptive" if self.preemptive else ""
        shifts = "" if self.shifts is None else f"; {self.shifts}"
        caption = f"Plant; {crews}{preemptive}; times in {self.time_unit}{shifts}"
        fields = [field.name for field in attrs.fields(Component)][1:]  # all but the name
        rows = []
        for column in EquipmentIndex(self.components).columns:
            if column.copy == 0:
                copies = f" (in each of {column.group.count})" if column.group else ""
                values = [getattr(column.part, field, None) for field in fields]
                rows.append([column.name + copies, *(None if x == () else x for x in values)])
        return display.as_table(caption, ["name", *fields], rows)

    def unfold(self, initial: Any = None, measure: MeasureFunction | None = None) -> StructureChain:
        """Generate the continuous-time Markov chain of failures and repairs, as `compose` does.

        Parameters
        ----------
        initial : mapping, optional
            The number failed at time 0, by name, as for `compose`. By default none has failed.
        measure : callable, optional
            A function that takes a list of configurations and returns the measures of each, or None
            where the plant is down. Only operation-dependent failures need it.

        Returns
        -------
        StructureChain
            The states that the plant can reach, and the configuration of each.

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
        return generated_chain(self, initial, measure).chain


def generated_chain(plant: Plant, initial: Any, measure: MeasureFunction | None) -> GeneratedChain:
    """Return the chain of `Plant.unfold`, together with the meaning of its states."""
    return generate_chain(OperatingPolicy.of(plant), initial, measure)


def without_closed_days(plant: Plant) -> Plant:
    """Return the plant without its own or its crews' closed days, as it is in the long run."""
    policy = OperatingPolicy.of(plant).without_closed_days()
    crews = policy.crews if isinstance(plant.crews, Mapping) else policy.crews.get(SHARED_POOL)
    opened = copy.copy(plant)  # Building a new plant would repeat its warnings.
    crews = FrozenMap(crews.items()) if isinstance(crews, Mapping) else crews
    checks.set_fields(opened, crews=crews, shifts=policy.calendar.shifts)
    return opened


def _checked_crews(field: str, value: Any, remedy: str) -> int | Shifts:
    return (
        value
        if isinstance(value, Shifts)
        else checks.whole("Plant", field, value, least=0, remedy=remedy)
    )
