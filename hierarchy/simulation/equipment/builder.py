"""The builder that turns a plant's description into the tables of `records.Equipment`.

A row is collected as a dictionary of `Fields`, which `records` describes. The package
`hierarchy.simulation` defines instance, load, random factor and stream key.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import EXPONENTIAL
from hierarchy.composition.flow_binding import element_outputs
from hierarchy.model.component import (
    Component,
    has_minimal_repair,
    maintenance_by_age,
    starts_in_service,
)
from hierarchy.model.maintenance import Stock
from hierarchy.multistate.element import Element
from hierarchy.rewards.transitions import is_user_function
from hierarchy.simulation.equipment import calendar_builder, records
from hierarchy.simulation.equipment.calendar_builder import factor_rows
from hierarchy.simulation.equipment.life_builder import DistributionTables, Fields
from hierarchy.simulation.equipment.records import NONE, UNLIMITED_CREWS, Equipment, FactorTarget
from hierarchy.simulation.equipment.statistics import ComponentStatistics, PoolStatistics
from hierarchy.simulation.equipment.stream_keys import stream_key
from hierarchy.simulation.equipment.unit_sets import UnitSetsBuilder
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import CALENDAR_CLOCK, OPERATING_CLOCK
from hierarchy.structure.equipment_index import EquipmentColumn
from hierarchy.structure.maintenance_intervals import time_since_maintenance
from hierarchy.structure.operating_policy import SHARED_POOL, OperatingPolicy


class LoadSources(NamedTuple):
    """How the units that fail by operation receive their loads from the material layer.

    A life runs on its instance's usage clock, which advances in proportion to the load. That keeps
    common random numbers in step. A life with minimal repair is thinned instead, because its age
    follows the operating clock, which counts all the hours on shift. A failure is then proposed as
    if at full load, and accepted with a probability equal to the load.
    """

    usage_clocks: Sequence[int]  # the usage clock of each instance
    thins_exponential_lives: bool  # whether exponential lives are thinned too
    ideal_loads: Mapping[str, float] = {}  # by name, with everything up; 1 where it is not known


def can_be_simulated(part: Component | Element) -> bool:
    """Return False for an element with a rate that is an arbitrary function of time."""
    return isinstance(part, Component) or not any(
        is_user_function(hazard) for _, _, _, hazard, _ in part.edges()
    )


def fails_by_operation(part: Component | Element) -> bool:
    """Return whether the wear of a component or an element depends on its load."""
    return isinstance(part, Component) and part.fails == "operation"


class EquipmentBuilder:
    """Collects the rows of each table of a plant's equipment, and then builds the tables.

    `starts` has, for each instance, the number of units failed at time 0 or an element's initial
    distribution.
    """

    def __init__(
        self,
        policy: OperatingPolicy,
        starts: Sequence[Any],
        queue: EventQueueBuilder,
        loads: LoadSources,
    ) -> None:
        self._policy, self._queue, self._loads = policy, queue, loads
        self._distributions, self._sets = DistributionTables(), UnitSetsBuilder()
        self._schedules = list(calendar_builder.plant_schedules(policy))
        has_calendar = bool(self._schedules) or calendar_builder.has_periodic_factors(policy)
        # Crews and deliveries go on outside the shifts, if the runs follow the calendar at all.
        self._outside_clock = CALENDAR_CLOCK if has_calendar else OPERATING_CLOCK
        self._components: dict[str, Fields] = {}
        self._last_copies: dict[str, Fields] = {}  # the latest instance of each component
        self._instances: list[Fields] = []
        self._units: list[Fields] = []
        self._lives: list[Fields] = []
        self._element_states: list[Fields] = []
        self._transitions: list[Fields] = []
        self._orders: list[Fields] = []
        self._factors: list[Fields] = []
        self._owners: list[Component] = []  # the component of each unit
        for instance, start in zip(policy.equipment.columns, starts, strict=True):
            self._add_instance(instance, start)
        self._pools = [self._add_pool(number, name) for number, name in enumerate(policy.crews)]
        self._stocks = [self._add_stock(*each) for each in enumerate(policy.stocks.values())]
        self._add_age_timers()

    def _add_instance(self, instance: EquipmentColumn, start: Any) -> None:
        number, name, part = len(self._instances), instance.name, instance.part
        component = self._components.setdefault(
            name, {"number": len(self._components), "first_instance": number}
        )
        place_in_group = 0
        if instance.group is not None:
            width = len(instance.group.components)
            place_in_group = instance.copy * width + _place_of(part, instance.group.components)
        # The key seeds the instance's own stream, which picks spares and an element's first state.
        # The copies of a group share the name, so their places in the group tell them apart.
        row = {
            "key": (stream_key(name) + place_in_group) % 2**64,
            "component": component["number"],
            "next_copy": NONE,
            "spares": NONE,
            "usage_clock": self._loads.usage_clocks[number],
        }
        if name in self._last_copies:
            self._last_copies[name]["next_copy"] = number
        self._last_copies[name] = row
        if isinstance(part, Element):
            row |= self._add_element(instance, part, start)
        else:
            row |= self._add_units(instance, part, start)
        self._instances.append(row)

    def _add_life(self, fields: Fields, key: int, timer: Any) -> int:
        self._lives.append(fields | {"key": key, "timer": timer})
        return len(self._lives) - 1

    def _add_element(self, instance: EquipmentColumn, element: Element, initial: Array) -> Fields:
        if not can_be_simulated(element):
            raise ModelError(
                f"Element {element.name!r}: a simulation takes numbers and Weibull hazards as "
                "rates, not any function of time. Use compose for that."
            )
        first = {
            "first_state": len(self._element_states),
            "first_transition": len(self._transitions),
        }
        cdf = np.append(np.cumsum(initial)[:-1], 1)
        self._element_states += [
            {"performance": performance, "initial_cdf": probability, "is_up": is_up}
            for performance, probability, is_up in zip(
                element_outputs(element), cdf, element._up, strict=True
            )
        ]
        for k, (source, target, rate, hazard, _) in enumerate(element.edges()):
            kind, number = EventKind.ELEMENT_TRANSITION, len(self._transitions)
            weibull: Any = hazard  # It is None if the rate is constant.
            life = self._add_life(
                self._distributions.transition_fields(weibull or rate),
                stream_key(instance.name, instance.copy, k),
                self._queue.add_timer(OPERATING_CLOCK, kind, number),
            )
            self._transitions.append(
                {"instance": len(self._instances), "source": source, "target": target, "life": life}
            )
        return first | {"end_transition": len(self._transitions)}

    def _add_units(self, instance: EquipmentColumn, component: Component, failed: int) -> Fields:
        numbers = range(len(self._units), len(self._units) + component.units)
        since_maintenance = time_since_maintenance(component, self._policy.calendar)
        wears_with_load = fails_by_operation(component) and not has_minimal_repair(component)
        if wears_with_load and since_maintenance < math.inf:
            # Such a life runs on a usage clock. Its past load is taken as that with everything up.
            since_maintenance *= self._loads.ideal_loads.get(instance.name, 1.0)
        life = self._distributions.life_fields(component, since_maintenance)
        life_clock, life_kind = self._failure_clock(component, life)
        pool = self._pool_of(component)
        # Without a pool, repairs are made during the plant's own shifts, and pause between them.
        repair_clock = OPERATING_CLOCK if pool in (NONE, UNLIMITED_CREWS) else self._outside_clock
        shared = {
            "instance": len(self._instances),
            "component": self._components[instance.name]["number"],
            "pool": pool,
            "stock": list(self._policy.stocks).index(component.stock.name)
            if component.stock
            else NONE,
            "standby": component.standby,
            "time_since_maintenance": since_maintenance,
            "has_past": _has_past(component),
        }
        for k, number in enumerate(numbers):
            # `repair` and `first_life` are computed once for the units that start failed, which
            # come first, and once for the intact ones. An intact unit may start part of the way
            # through a life, whereas a failed one begins a new life after its repair.
            if k in (0, failed):
                repair = self._distributions.repair_fields(component, starts_failed=k < failed)
                repair |= {"mean_repair": math.inf} if pool == NONE else {}
                first_life = {"first_distribution": life["distribution"]} if k < failed else {}
            life_timer = self._queue.add_timer(life_clock, life_kind, number)
            key = stream_key(instance.name, instance.copy, k)
            timer = self._queue.add_timer(
                repair_clock, EventKind.REPAIR_END, number, beside=life_timer
            )
            own = {
                "life": self._add_life(life | first_life, key, life_timer),
                "repair_timer": timer,
            }
            self._units.append(shared | repair | own)
        self._owners += [component] * component.units

        plan = maintenance_by_age(component)
        for time, target in (
            (component.mttf, FactorTarget.LIFE),
            (component.mttr, FactorTarget.REPAIR),
            (plan.duration if plan else None, FactorTarget.MAINTENANCE),
        ):
            self._factors += factor_rows(time, target, instance.name, numbers)
        return {
            "positions": component.count,
            "first_unit": numbers.start,
            "end_unit": numbers.stop,
            "spares": self._sets.add_set(component.units) if component.spares else NONE,
            "is_maintained": bool(component.maintenance),
        }

    def _failure_clock(self, component: Component, life: Fields) -> tuple[int, EventKind]:
        """Return the clock of the present instance's lives, and the kind of event at their end."""
        if not fails_by_operation(component):
            return OPERATING_CLOCK, EventKind.FAILURE
        is_exponential = life["distribution"] == EXPONENTIAL
        has_hazard_form = bool(life.get("hazard"))  # Only a life with minimal repair has one.
        if has_hazard_form or (is_exponential and self._loads.thins_exponential_lives):
            return OPERATING_CLOCK, EventKind.PROPOSED_FAILURE
        return self._loads.usage_clocks[len(self._instances)], EventKind.FAILURE

    def _pool_of(self, component: Component) -> int:
        """Return the number of its pool of crews, `UNLIMITED_CREWS`, or `NONE` if no crew comes."""
        if component.mttr is None and maintenance_by_age(component) is None:
            return NONE
        if not self._policy.crews:
            return UNLIMITED_CREWS
        name = component.crew or SHARED_POOL
        return list(self._policy.crews).index(name) if self._policy.pool_sizes[name] else NONE

    def _ranked_units(self, field: str, number: int) -> tuple[list[tuple[Fields, int]], list[int]]:
        """Return the units of a pool or a stock with their ranks, and the count of each rank.

        Rank 0 is the highest priority.
        """
        members = [k for k, unit in enumerate(self._units) if unit[field] == number]
        priorities = [-self._owners[k].priority for k in members]
        _, ranks, counts = np.unique(priorities, return_inverse=True, return_counts=True)
        return list(
            zip((self._units[k] for k in members), ranks.tolist(), strict=True)
        ), counts.tolist()

    def _add_pool(self, number: int, name: str) -> Fields:
        """Return a pool's row, and give each of its units its levels in the pool's queues.

        A queue serves its lowest level first. A repair whose crew has gone off duty is resumed
        before any new one, or in a preemptive plant before the new ones of its own priority. The
        queue `in_repair` is in reverse order, so that the least urgent repair is interrupted first.
        """
        policy, (ranked, counts) = self._policy, self._ranked_units("pool", number)
        do_crews_leave = policy.has_timetable and bool(np.ptp(policy.crew_calendar(name).counts))
        # A rank's level is `stride * rank`, and a new repair waits `behind` levels further back.
        stride, behind, capacities = 1, 0, counts
        if do_crews_leave and policy.is_preemptive:
            stride, behind, capacities = 2, 1, np.repeat(counts, 2).tolist()
        elif do_crews_leave:
            behind, capacities = len(counts), [*counts, *counts]
        for unit, rank in ranked:
            unit["rank"], unit["interruption_level"] = rank, len(counts) - 1 - rank
            unit["resuming_level"], unit["waiting_level"] = stride * rank, stride * rank + behind
        return {
            "key": stream_key("crews", None if name == SHARED_POOL else name),
            "size": policy.pool_sizes[name],
            "waiting": self._sets.add_queue(capacities),
            "in_repair": self._sets.add_queue(counts[::-1]),
            "can_interrupt": do_crews_leave or policy.is_preemptive,
        }

    def _add_stock(self, number: int, stock: Stock) -> Fields:
        """Return a stock's row. A part can be on order for each shelf place and each machine."""
        ranked, counts = self._ranked_units("stock", number)
        for unit, rank in ranked:
            unit["part_rank"] = rank
        orders = range(len(self._orders), len(self._orders) + stock.level + len(ranked))
        for order in orders:
            timer = self._queue.add_timer(self._outside_clock, EventKind.DELIVERY, order)
            self._orders.append({"stock": number, "timer": timer})
        self._factors += factor_rows(stock.lead_time, FactorTarget.LEAD_TIME, stock.name, orders)
        subject = f"Stock {stock.name!r}: its lead time"
        distribution, scale, mean = self._distributions.add(stock.lead_time, subject)
        return {
            "key": stream_key("stock", stock.name),
            "lead_time_distribution": distribution,
            "lead_time_scale": scale,
            "mean_lead_time": mean,
            "level": stock.level,
            "first_order": orders.start,
            "end_order": orders.stop,
            "waiting": self._sets.add_queue(counts),
        }

    def _add_age_timers(self) -> None:
        """Add the timers of maintenance by age. They come last, so a failure wins a tie."""
        for number, (unit, component) in enumerate(zip(self._units, self._owners, strict=True)):
            if "age_limit" in unit:
                clock = self._loads.usage_clocks[unit["instance"]]
                clock = clock if fails_by_operation(component) else OPERATING_CLOCK
                unit["age_timer"] = self._queue.add_timer(clock, EventKind.AGE_LIMIT, number)

    def build(self, *, is_detailed: bool) -> Equipment:
        """Return the equipment and its event queue. `is_detailed` keeps components' statistics."""
        # Factors with the same interval must be adjacent, because one schedule redraws them all.
        factors = records.RandomFactor.from_rows(
            sorted(self._factors, key=lambda row: row["every"])
        )
        drafts = [*self._schedules, *calendar_builder.factor_schedules(factors["every"])]
        schedules, entries = calendar_builder.build_schedules(drafts, self._queue)
        components = [
            {"first_instance": row["first_instance"]} for row in self._components.values()
        ]
        parameters = records.EquipmentParameters.single(
            is_preemptive=self._policy.is_preemptive,
            has_loads=any(map(fails_by_operation, self._owners)),
            has_pasts=any(map(_has_past, self._owners)),
            is_detailed=is_detailed,
        )
        return Equipment(
            queue=self._queue.build(),
            sampling=self._distributions.build(),
            sets=self._sets.build(len(self._units)),
            parameters=parameters,
            state=records.EquipmentState.single(),
            components=records.ComponentParameters.from_rows(components),
            component_statistics=ComponentStatistics.zeros(len(components)),
            instances=records.Instance.from_rows(self._instances),
            instance_states=records.InstanceState.zeros(len(self._instances)),
            changed_instances=np.zeros(len(self._instances), np.int64),
            units=records.Unit.from_rows(self._units),
            unit_states=records.UnitState.zeros(len(self._units)),
            lives=records.Life.from_rows(self._lives),
            life_states=records.LifeState.zeros(len(self._lives)),
            element_states=records.ElementState.from_rows(self._element_states),
            transitions=records.ElementTransition.from_rows(self._transitions),
            pools=records.CrewPool.from_rows(self._pools),
            pool_states=records.CrewPoolState.zeros(len(self._pools)),
            pool_statistics=PoolStatistics.zeros(len(self._pools)),
            pending_pools=np.zeros(len(self._pools), np.int64),
            stocks=records.PartStock.from_rows(self._stocks),
            stock_states=records.PartStockState.zeros(len(self._stocks)),
            orders=records.PartOrder.from_rows(self._orders),
            unused_orders=np.zeros(len(self._orders), np.int64),
            schedules=schedules,
            schedule_states=records.CalendarScheduleState.zeros(len(schedules)),
            schedule_entries=entries,
            factors=factors,
            factor_states=records.RandomFactorState.zeros(len(factors)),
        )


def _has_past(component: Component) -> bool:
    """Return whether maintenance leaves the units' age at time 0 to be drawn by `starting_ages`."""
    if has_minimal_repair(component):  # The calendar alone fixes the age, as `Life.initial_age`.
        return starts_in_service(component) and maintenance_by_age(component) is not None
    return starts_in_service(component) and bool(component.maintenance)


def _place_of(part: Component | Element, parts: Sequence[Component | Element]) -> int:
    return [each.name for each in parts].index(part.name)
