"""A plant's units, columns and crews as tables."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.base.events import is_unknown
from hierarchy.base.lifetimes import Weibull
from hierarchy.flow.binding import outputs
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.multistate.element import Element
from hierarchy.simulation.core import world
from hierarchy.simulation.laws import Laws
from hierarchy.structure.component import Component
from hierarchy.structure.plant import SHARED_POOL, Plant, pools
from hierarchy.structure.roster import Roster


def key_of(*words: object) -> int:
    """The key of a random stream. It goes by names, so that other equipment does not change it."""
    return int.from_bytes(hashlib.blake2b(repr(words).encode(), digest_size=8).digest())


def power_of_two(least: int) -> int:
    """The number of leaves of a tournament."""
    return 1 << max(least - 1, 0).bit_length()


class Rules:
    """`units`, `columns`, `pools` and `bags` are those of a `World`, still without its dials."""

    def __init__(self, plant: Plant, roster: Roster, starts: Sequence[Any]) -> None:
        self.laws, self._crews = Laws(), plant.crews
        self._pools = pools(plant)
        self._names = {name: k for k, name in enumerate(roster.names)}
        self._bag_sizes: list[int] = []
        self.columns = np.zeros(len(roster.columns), world.COLUMN)
        sizes = [_size(column.part) for column in roster.columns]
        self.columns["last"] = np.cumsum(sizes)
        self.columns["first"] = self.columns["last"] - sizes
        self.units = np.zeros(sum(sizes), world.UNIT)
        self.is_loaded = np.zeros(len(sizes), bool)
        self._priorities = np.zeros(len(self.units), int)
        for number, (column, start) in enumerate(zip(roster.columns, starts, strict=True)):
            self._add_column(number, column.name, column.copy, column.part, start)
        self._add_groups(roster)
        self.pools = self._pool_table()
        self.bags = np.zeros(len(self._bag_sizes), world.BAG)
        self.bags["first"] = np.cumsum(self._bag_sizes) - self._bag_sizes
        self.bag_room = sum(self._bag_sizes)

    def _add_column(self, number: int, name: str, copy: int, part: Any, start: Any) -> None:
        column = self.columns[number]
        units = self.units[column["first"] : column["last"]]
        column["name"] = units["name"] = self._names[name]
        column["key"], column["first_leaf"], units["column"] = key_of(name), -1, number
        units["key"] = [key_of(name, copy, k) for k in range(len(units))]
        units["pool"] = units["source"] = world.NONE
        if isinstance(part, Element):
            self._add_element(column, units, part, start)
            return
        column["positions"] = column["best"] = part.count
        column["has_spares"], column["bag"] = part.spares > 0, len(self._bag_sizes)
        self._bag_sizes.append(part.units * (part.spares > 0))
        units["standby"], units["starts_failed"][:start] = part.standby, True
        self._priorities[column["first"] : column["last"]] = part.priority
        self._set_life(units, part.mttf, f"Component {name!r}: its life time")
        self.is_loaded[number] = part.fails == "operation"
        units["thinned"] = self.is_loaded[number] & (units["shape"] > 0)  # its age is no dial's
        if part.mttr is not None:
            self._set_repair(units, part, f"Component {name!r}: its repair time")

    def _set_life(self, units: Array, time: Any, subject: str) -> None:
        if isinstance(time, Weibull):
            units["shape"], units["scale"], units["age"] = time.shape, time.scale, time.age
            time = 1.0
        units["life"], units["life_scale"] = self.laws.of(time, subject)

    def _set_repair(self, units: Array, part: Component, subject: str) -> None:
        units["is_repairable"] = True
        units["repair"], units["repair_scale"] = self.laws.of(part.mttr, subject)
        if self._crews is None:
            units["pool"] = world.NO_QUEUE
        elif self._pools[name := part.crew or SHARED_POOL]:
            units["pool"] = list(self._pools).index(name)

    def _add_element(self, column: Any, edges: Array, element: Element, start: Array) -> None:
        """Its numbers: each state's output, whether it is up, and the chances of starting there."""
        output, rising = outputs(element), np.append(np.cumsum(start)[:-1], 1)
        is_up = [np.any(level) for level in element.performance.values()]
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

    def _pool_table(self) -> Array:
        table = np.zeros(len(self._pools), world.POOL)
        for number, (name, crews) in enumerate(self._pools.items()):
            own, pool = self.units["pool"] == number, table[number]
            _, levels, counts = np.unique(
                -self._priorities[own], return_inverse=True, return_counts=True
            )
            self.units["level"][own] = levels
            pool["key"] = key_of("crews", name if isinstance(self._crews, Mapping) else None)
            pool["crews"], pool["bag"] = crews, len(self._bag_sizes)
            pool["levels"], pool["size"] = len(counts), power_of_two(len(counts))
            self._bag_sizes += 2 * counts.tolist()
        return table

    def mean_times(self) -> tuple[Array, Array]:
        """Of each unit's life when new, and of its repair; that is infinite if there is none."""
        means, units = np.append(self.laws.means, [1.0, 1.0]), self.units
        lives = means[units["life"]] * units["life_scale"]
        for k in np.flatnonzero(units["shape"]):
            lives[k] = units["scale"][k] * math.gamma(1 + 1 / max(units["shape"][k], 0.01))
        repairs = means[units["repair"]] * units["repair_scale"]
        return lives, np.where(units["pool"] == world.NONE, np.inf, repairs)


def can_be_simulated(part: Component | Element) -> bool:
    """An element whose rate is any function of time cannot."""
    return isinstance(part, Component) or not any(is_unknown(edge[3]) for edge in part.edges())


def _size(part: Component | Element) -> int:
    return part.units if isinstance(part, Component) else len(list(part.edges()))
