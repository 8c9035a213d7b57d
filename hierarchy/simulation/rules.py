"""A plant's units, columns and crews as tables."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import FIXED
from hierarchy.composition.flow_binding import outputs
from hierarchy.model.component import Component, by_age
from hierarchy.model.distributions import Weibull
from hierarchy.model.maintenance import Stock
from hierarchy.model.sampling_tables import Laws
from hierarchy.model.times import Uncertain, plain
from hierarchy.multistate.element import Element
from hierarchy.rewards.transitions import is_unknown
from hierarchy.simulation.core import world
from hierarchy.structure.policy import SHARED_POOL, Policy
from hierarchy.structure.roster import Roster


def key_of(*words: object) -> int:
    """The key of a random stream. It goes by names, so that other equipment does not change it."""
    return int.from_bytes(hashlib.blake2b(repr(words).encode(), digest_size=8).digest())


def power_of_two(least: int) -> int:
    """The number of leaves of a tournament."""
    return 1 << max(least - 1, 0).bit_length()


class Scaled(NamedTuple):
    """An uncertain time of one kind, and the units that take it. All of one `owner` share it."""

    time: Uncertain
    kind: int
    owner: tuple[str, str]
    first: int
    last: int


class Rules:
    """`units`, `columns`, `pools` and `bags` are those of a `World`, still without its dials."""

    def __init__(self, policy: Policy, starts: Sequence[Any]) -> None:
        self.laws, self._policy, roster = Laws(), policy, policy.roster
        self._names = {name: k for k, name in enumerate(roster.names)}
        self._bag_sizes: list[int] = []
        self.uncertain: list[Scaled] = []
        self.columns = np.zeros(len(roster.columns), world.COLUMN)
        sizes = [_size(column.part) for column in roster.columns]
        self.columns["last"] = np.cumsum(sizes)
        self.columns["first"] = self.columns["last"] - sizes
        self.units = np.zeros(sum(sizes), world.UNIT)
        self.units["pool"] = self.units["source"] = self.units["stock"] = world.NONE
        self.is_loaded = np.zeros(len(sizes), bool)
        self._priorities = np.zeros(len(self.units), int)
        for number, (column, start) in enumerate(zip(roster.columns, starts, strict=True)):
            self._add_column(number, column.name, column.copy, column.part, start)
        self._add_groups(roster)
        self.pools = np.zeros(len(policy.crews) + len(policy.stocks), world.POOL)
        for number, name in enumerate(policy.crews):
            self._add_crews(number, name)
        for number, stock in enumerate(policy.stocks.values(), len(policy.crews)):
            self._add_stock(number, stock)
        for number, column in enumerate(roster.columns):
            if plan := by_age(column.part):
                self._add_timers(self.columns[number], plan.after)
        self.bags = np.zeros(len(self._bag_sizes), world.BAG)
        self.bags["first"] = np.cumsum(self._bag_sizes) - self._bag_sizes
        self.bag_room = sum(self._bag_sizes)

    def _add_column(self, number: int, name: str, copy: int, part: Any, start: Any) -> None:
        column = self.columns[number]
        units = self.units[column["first"] : column["last"]]
        column["name"] = units["name"] = self._names[name]
        column["key"], column["first_leaf"], units["column"] = key_of(name), -1, number
        units["key"] = [key_of(name, copy, k) for k in range(len(units))]
        if isinstance(part, Element):
            self._add_element(column, units, part, start)
            return
        column["positions"] = column["best"] = part.count
        column["has_spares"], column["bag"] = part.spares > 0, len(self._bag_sizes)
        self._bag_sizes.append(part.units * (part.spares > 0))
        units["standby"], units["starts_failed"][:start] = part.standby, True
        self._priorities[column["first"] : column["last"]] = part.priority
        self._set_life(units, plain(part.mttf), f"Component {name!r}: its life time")
        self.is_loaded[number] = part.fails == "operation"
        units["thinned"] = self.is_loaded[number] & (units["shape"] > 0)  # its age is no dial's
        column["is_maintained"] = bool(part.maintenance)
        self._set_upkeep(units, part, f"Component {name!r}")
        times = part.mttf, part.mttr, getattr(by_age(part), "duration", None)
        for kind, time in zip((world.LIFE, world.REPAIR, world.RENEWAL), times, strict=True):
            if isinstance(time, Uncertain):
                owner = "component", name
                self.uncertain.append(Scaled(time, kind, owner, column["first"], column["last"]))

    def _set_life(self, units: Array, time: Any, subject: str) -> None:
        if isinstance(time, Weibull):
            units["shape"], units["scale"], units["first_age"] = time.shape, time.scale, time.age
            time = 1.0
        units["life"], units["life_scale"] = self.laws.of(time, subject)
        units["first_life"] = self.laws.under_way(time, subject)

    def _set_upkeep(self, units: Array, part: Component, owner: str) -> None:
        policy, plan = self._policy, by_age(part)
        if part.mttr is not None:
            repair = plain(part.mttr), f"{owner}: its repair time"
            units["repair"], units["repair_scale"] = self.laws.of(*repair)
            units["is_repairable"], units["first_repair"] = True, self.laws.under_way(*repair)
        if plan is not None and isinstance(plan.duration, float):
            units["renewal"], units["renewal_scale"] = FIXED, plan.duration
        elif plan is not None:
            law = self.laws.of(plain(plan.duration), f"{owner}: its maintenance's duration")
            units["renewal"], units["renewal_scale"] = law
        if part.stock is not None:
            units["stock"] = len(policy.crews) + list(policy.stocks).index(part.stock.name)
        if part.mttr is None and plan is None:
            return
        if not policy.crews:
            units["pool"] = world.NO_QUEUE
        elif policy.sizes[name := part.crew or SHARED_POOL]:
            units["pool"] = list(policy.crews).index(name)

    def _add_element(self, column: Any, edges: Array, element: Element, start: Array) -> None:
        """Its numbers: each state's output, whether it is up, and the chances of starting there."""
        output, rising = outputs(element), np.append(np.cumsum(start)[:-1], 1)
        is_up = element._up.tolist()
        column["levels"] = self.laws.add_numbers(np.concatenate([output, is_up, rising]))
        column["states"], column["best"], edges["status"] = len(output), output.argmax(), world.EDGE
        if not can_be_simulated(element):
            raise ModelError(
                f"Element {element.name!r}: a simulation takes numbers and Weibull hazards as "
                "rates, not any function of time. Use compose for that."
            )
        for k, (source, target, rate, hazard, _) in enumerate(element.edges()):
            edges["source"][k], edges["target"][k] = source, target
            self._set_life(edges[k : k + 1], hazard or 1 / rate, element.name)

    def _add_groups(self, roster: Roster) -> None:
        """A column outside any group is a group of one copy."""
        columns = self.columns
        columns["copy"] = columns["group"] = np.arange(len(columns))
        columns["width"] = columns["copies"] = 1
        for first, width, copies in roster.groups:
            own = columns[first : first + width * copies]
            own["group"], own["width"], own["copies"] = first, width, copies
            own["copy"] = first + np.arange(len(own)) // width * width

    def _ranked(self, own: Array) -> tuple[Array, list[int]]:
        """The rank of the priority of each unit of a mask, and the units of each rank."""
        priorities = -self._priorities[own[: len(self._priorities)]]
        _, ranks, counts = np.unique(priorities, return_inverse=True, return_counts=True)
        return ranks, counts.tolist()

    def _add_queue(self, number: int, key: int, places: int, levels: list[int]) -> None:
        pool = self.pools[number]
        pool["key"], pool["crews"], pool["bag"] = key, places, len(self._bag_sizes)
        pool["levels"], pool["size"] = len(levels), power_of_two(len(levels))
        self._bag_sizes += levels

    def _add_crews(self, number: int, name: str) -> None:
        policy, pool, own = self._policy, self.pools[number], self.units["pool"] == number
        self.units["level"][own], counts = self._ranked(own)
        they_leave = policy.has_timetable and bool(np.ptp(policy.duty(name).counts))
        pool["can_interrupt"], pool["stride"], levels = (
            they_leave or policy.is_preemptive,
            1,
            counts,
        )
        if they_leave and policy.is_preemptive:
            pool["stride"], pool["behind"], levels = 2, 1, np.repeat(counts, 2).tolist()
        elif they_leave:
            pool["behind"], levels = len(counts), 2 * counts
        key = key_of("crews", None if name == SHARED_POOL else name)
        self._add_queue(number, key, policy.sizes[name], levels)
        self._bag_sizes += counts

    def _further(self, count: int, status: int) -> Array:
        """So many more entries after the units."""
        further = np.zeros(count, world.UNIT)
        further["status"], further["pool"], further["name"] = status, world.NONE, len(self._names)
        self.units = np.append(self.units, further)
        return self.units[len(self.units) - count :]

    def _add_stock(self, number: int, stock: Stock) -> None:
        """Each order that can be open at once has a slot."""
        own = (self.units["stock"] == number) & (self.units["status"] != world.ORDER)
        self.units["stock_level"][own], counts = self._ranked(own)
        self._add_queue(number, key_of("stock", stock.name), stock.level, counts)
        orders = self._further(stock.level + sum(counts), world.ORDER)
        law = self.laws.of(plain(stock.lead_time), f"Stock {stock.name!r}: its lead time")
        orders["stock"], (orders["life"], orders["life_scale"]) = number, law
        self.pools["slots"][number] = len(self._bag_sizes)
        self._bag_sizes.append(len(orders))
        if isinstance(stock.lead_time, Uncertain):
            span = len(self.units) - len(orders), len(self.units)
            self.uncertain.append(Scaled(stock.lead_time, world.LIFE, ("stock", stock.name), *span))

    def _add_timers(self, column: Any, after: float) -> None:
        own, first = np.arange(column["first"], column["last"]), len(self.units)
        timers = self._further(len(own), world.AGE)
        timers["life"], timers["life_scale"], timers["target"] = FIXED, after, own
        timers["column"] = self.units["column"][own]
        self.units["timer"][own] = first + np.arange(len(own))

    @property
    def wears_with_load(self) -> Array:
        """The mask of the units and timers that do."""
        return self.is_loaded[self.units["column"]] & (self.units["status"] != world.ORDER)

    def mean_times(self) -> tuple[Array, Array]:
        """Of each unit's life when new, and of its repair; that is infinite if there is none."""
        means, units = np.append(self.laws.means, [1.0, 1.0]), self.units
        lives = means[units["life"]] * units["life_scale"]
        for k in np.flatnonzero(units["shape"]):
            lives[k] = units["scale"][k] * math.gamma(1 + 1 / max(units["shape"][k], 0.01))
        repairs = np.where(
            units["is_repairable"], means[units["repair"]] * units["repair_scale"], np.inf
        )
        repairs = np.where(units["pool"] == world.NONE, np.inf, repairs)
        repairs[units["status"] > world.EDGE] = 0
        for order in np.flatnonzero(units["status"] == world.ORDER):
            repairs[order], lives[order] = lives[order], np.inf
        return lives, repairs


def can_be_simulated(part: Component | Element) -> bool:
    """An element whose rate is any function of time cannot."""
    return isinstance(part, Component) or not any(is_unknown(edge[3]) for edge in part.edges())


def _size(part: Component | Element) -> int:
    return part.units if isinstance(part, Component) else len(list(part.edges()))
