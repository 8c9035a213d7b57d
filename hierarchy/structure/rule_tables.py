"""A plant as tables.

A state counts the units in each field: working or spare in some phase of life, waiting for a part
or a crew, or in some phase of repair. A timed move takes one unit from a field to another. Pools
then fill their free places from their waiting fields: positions take spares, a stock serves units
with parts, and crews take failed units. On a timetable, a state also has its mode.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.component import Component, starting_age, why_no_chain
from hierarchy.model.distributions import Weibull, phases
from hierarchy.model.maintenance import Stock
from hierarchy.multistate.element import Element
from hierarchy.rewards.transitions import Event
from hierarchy.structure.policy import SHARED_POOL, Policy
from hierarchy.structure.pools import ENDLESS, Duty, Pool, pool_tables, table
from hierarchy.structure.roster import Column

MODE = 0  # on a timetable, the field that holds it


class Tables(NamedTuple):
    """What the kernel reads. Each comment lists a table's columns; -1 is none."""

    moves: Array  # source, target, label, scale, copy, a field that gains one, its range of pools
    rates: Array  # per unit in the move's source
    followers: Array  # the pools that act after each move, in turn
    pools: Array  # places, preemptive, first and last admission, first and last seat
    admissions: Array  # waiting field, priority, the field that it is admitted to
    chances: Array  # of each admission, among those of its waiting field
    seats: Array  # busy field, priority, the field that it is preempted to, the places it takes
    groups: Array  # first field, fields of a copy, copies
    alike: Array  # scratch: for each copy, how many equal ones it stands for


class Home(NamedTuple):
    """The fields of a column's units. One that fails goes to `failed`, and adds to `ordering`."""

    working: Sequence[int]  # by phase of life, or by state of an element
    spare: Sequence[int] = ()
    failed: int = -1
    chances: Array = np.ones(1)  # of each phase
    in_repair: Sequence[int] = ()
    ordering: int = -1


class _Move(NamedTuple):
    fields: tuple[int, ...]
    rate: float
    pools: Sequence[int]


class _Shelf(NamedTuple):
    """A stock's field of orders to be placed, the pool that places them, and its own pool."""

    ordering: int
    buyer: int
    pool: int
    followers: list[int]  # of a delivery


def _markovian(time: Any, age: float = 0.0) -> tuple[Array, Array, Array, Weibull | None]:
    """A time's phases, and the hazard that multiplies their rates."""
    if isinstance(time, Weibull):
        return (
            (*phases(time.scale), None)
            if time.shape == 1
            else (*phases(1.0), attrs.evolve(time, age=age))
        )
    return *phases(time), None


class Layout:
    """The fields, moves and pools of a plant.

    A move's scale is a column of `up`, for its wear; or the one after them, for being on shift.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy, self.roster, self.has_modes = policy, policy.roster, policy.has_timetable
        for part in policy.components.values():
            has_crews = policy.sizes.get(part.crew or SHARED_POOL) != 0
            if reason := why_no_chain(part, has_crews=has_crews):
                raise ModelError(reason)
        self.bounds: list[int] = [15] * self.has_modes
        self.events: dict[Event, int] = {}
        self.homes: list[Home] = []
        self.pools: list[Pool] = []
        self._moves: list[_Move] = []
        columns = self.roster.columns
        copies = dict.fromkeys((c.group.name, c.copy) for c in columns if c.group)
        self._copies = {copy: number for number, copy in enumerate(copies)}
        self._ranks = sorted({part.priority for part in policy.components.values()})
        self._shelves = {name: self._add_stock(stock) for name, stock in policy.stocks.items()}
        self.duties = {name: self._add_crews(name) for name in policy.crews}
        firsts = []
        for column in columns:
            firsts.append(len(self.bounds))
            add = self._add_element if isinstance(column.part, Element) else self._add_component
            self.homes.append(add(column, column.part))  # type: ignore[arg-type]
        firsts.append(len(self.bounds))
        self._groups = [(firsts[k], firsts[k + n] - firsts[k], c) for k, n, c in self.roster.groups]
        self._projection = np.zeros((len(self.bounds), len(self.homes)), np.float32)
        for k, (column, home) in enumerate(zip(columns, self.homes, strict=True)):
            is_state = isinstance(column.part, Element)
            self._projection[home.working, k] = range(len(home.working)) if is_state else 1

    def _fields(self, count: int, bound: int) -> list[int]:
        self.bounds += [bound] * count
        return list(range(len(self.bounds) - count, len(self.bounds)))

    def _new_pool(self, pool: Pool) -> int:
        self.pools.append(pool)
        return len(self.pools) - 1

    def _mover(
        self,
        column: Column | None,
        event: Event,
        scale: int = -1,
        pools: Sequence[int] = (),
        gains: int = -1,
    ) -> Callable[[int, int, float], None]:
        """A function that adds moves of one kind."""
        copy = self._copies[column.group.name, column.copy] if column and column.group else -1

        def add(source: int, target: int, rate: float) -> None:
            if rate > 0:
                label = self.events.setdefault(event, len(self.events))
                self._moves.append(_Move((source, target, label, scale, copy, gains), rate, pools))

        return add

    @property
    def _on_shift(self) -> int:
        return len(self.roster.columns) if self.has_modes else -1

    def _add_stock(self, stock: Stock) -> _Shelf:
        """Its places are taken by the orders, less those of units that wait for a part."""
        chances, between, ending, _ = _markovian(stock.lead_time)
        (ordering,), orders = self._fields(1, 1), self._fields(len(chances), stock.level + 1)
        buyer, shelf = Pool(ENDLESS), Pool(stock.level)
        buyer.admissions = [(ordering, 0, orders[j], chances[j]) for j in np.flatnonzero(chances)]
        shelf.seats = [(field, 0, -1, 1) for field in orders]
        own = _Shelf(ordering, self._new_pool(buyer), number := self._new_pool(shelf), [number])
        event = Event("", "", "")
        for j, field in enumerate(orders):
            self._mover(None, event, pools=own.followers)(field, -1, ending[j])
            for k in np.flatnonzero(between[j]):
                self._mover(None, event)(field, orders[k], between[j, k])
        return own

    def _add_crews(self, name: str) -> Duty:
        size = self.policy.sizes[name]
        if not size:
            return Duty(-1)
        crews = Pool(size, preemptive=self.policy.is_preemptive)
        if not (self.has_modes and np.ptp(self.policy.duty(name).counts)):
            return Duty(self._new_pool(crews))
        # Crews that leave take their own places, and so interrupt the least urgent repairs.
        (leaving, absent), relief = self._fields(2, size), Pool(size, preemptive=True)
        relief.admissions = [(leaving, ENDLESS, absent, 1.0)]
        relief.seats, crews.seats = [(absent, ENDLESS, -1, 1)], [(absent, ENDLESS, -1, 1)]
        return Duty(self._new_pool(crews), self._new_pool(relief), leaving, absent)

    def _duty(self, part: Component) -> Duty:
        if part.mttr is None:
            return Duty(-1)
        if not self.duties:
            return Duty(self._new_pool(Pool(part.units)))
        return self.duties[part.crew or SHARED_POOL]

    def _add_element(self, column: Column, element: Element) -> Home:
        fields = self._fields(len(element.states), 1)
        for source, target, rate, hazard, kind in element.edges():
            event = Event(column.name, "", kind, hazard)
            self._mover(column, event, self._on_shift)(fields[source], fields[target], rate)
        return Home(fields)

    def _add_positions(self, count: int, working: list[int], spare: list[int]) -> list[int]:
        """The pool in which spares take over, if there are any."""
        if not spare:
            return []
        pool = Pool(count)
        pool.admissions = [(idle, 0, busy, 1.0) for idle, busy in zip(spare, working, strict=True)]
        pool.seats = [(busy, 0, -1, 1) for busy in working]
        return [self._new_pool(pool)]

    def _add_component(self, column: Column, part: Component) -> Home:
        chances, between, ending, hazard = _markovian(part.mttf, starting_age(part))
        working = self._fields(len(chances), part.count)
        spare = self._fields(len(chances) if part.spares else 0, part.spares)
        (waiting,), duty = self._fields(1, part.units), self._duty(part)
        positions, crews = (
            self._add_positions(part.count, working, spare),
            [duty.pool] * (duty.pool >= 0),
        )
        home, supply = Home(working, spare, waiting, chances), []
        if part.stock is not None:
            shelf, (short,) = self._shelves[part.stock.name], self._fields(1, part.units)
            self.pools[shelf.pool].admissions.append((short, part.priority, waiting, 1.0))
            self.pools[shelf.pool].seats.append((short, 0, -1, -1))
            shelf.followers.extend(pool for pool in crews if pool not in shelf.followers)
            home, supply = (
                home._replace(failed=short, ordering=shelf.ordering),
                [shelf.buyer, shelf.pool],
            )
        scale = len(self.homes) if part.fails == "operation" or self.has_modes else -1
        wear = self._mover(column, Event(column.name, "mttf", "", hazard), scale)
        failure = Event(column.name, "mttf", "failure", hazard)
        fail = self._mover(column, failure, scale, positions + supply + crews, home.ordering)
        for fields, speed in ((working, 1.0), (spare, part.standby)):
            for j, field in enumerate(fields):
                fail(field, home.failed, speed * ending[j])
                for k in np.flatnonzero(between[j]):
                    wear(field, fields[k], speed * between[j, k])
        if not crews:
            return home
        return home._replace(
            in_repair=self._add_repair(column, home, waiting, duty, positions + crews)
        )

    def _add_repair(
        self, column: Column, home: Home, waiting: int, duty: Duty, pools: list[int]
    ) -> list[int]:
        """Gives the fields of its phases."""
        part = column.part
        assert isinstance(part, Component)
        chances, between, ending, _ = _markovian(part.mttr)
        # Ranks are even, which leaves room to put a repair whose crew has left ahead of its equals.
        pool, rank = self.pools[duty.pool], 2 * self._ranks.index(part.priority)
        busy = self._fields(len(chances), min(part.units, pool.places))
        # An interrupted repair keeps its phase. With one phase, that is the same as waiting.
        paused = self._fields(len(busy), 1) if pool.preemptive and len(busy) > 1 else []
        pool.admissions += [(waiting, rank, busy[j], chances[j]) for j in np.flatnonzero(chances)]
        pool.admissions += [(field, rank, busy[j], 1.0) for j, field in enumerate(paused)]
        pool.seats += [
            (field, rank + 1, paused[j] if paused else waiting, 1) for j, field in enumerate(busy)
        ]
        if duty.relief >= 0:
            ahead = rank + (1 if pool.preemptive else 2 * len(self._ranks))
            for field, left in zip(busy, self._fields(len(busy), 1), strict=True):
                pool.admissions.append((left, ahead, field, 1.0))
                self.pools[duty.relief].seats.append((field, rank, left, 1))
        scale = -1 if self.duties else self._on_shift
        progress = self._mover(column, Event(column.name, "mttr", ""), scale)
        finish = self._mover(column, Event(column.name, "mttr", "repair"), scale, pools)
        for j, field in enumerate(busy):
            for target, chance in zip(home.spare or home.working, home.chances, strict=True):
                finish(field, target, ending[j] * chance)
            for k in np.flatnonzero(between[j]):
                progress(field, busy[k], between[j, k])
        return busy

    def tables(self) -> Tables:
        """The arrays for the kernel."""
        ends = np.cumsum([0, *(len(move.pools) for move in self._moves)]).tolist()
        return Tables(
            table([(*move.fields, *ends[k : k + 2]) for k, move in enumerate(self._moves)], 8),
            np.array([move.rate for move in self._moves], float),
            np.array([pool for move in self._moves for pool in move.pools], np.int32),
            *pool_tables(self.pools),
            table(self._groups, 3),
            np.empty(sum(copies for _, _, copies in self._groups), np.int32),
        )

    @property
    def branching(self) -> int:
        """The most successors that a state can have."""
        total = 0
        for move in self._moves:
            first, *others = [self.pools[pool].fan_out for pool in move.pools] or [1]
            is_delivery = move.fields[1] < 0  # whose part goes to one pool's unit
            total += first * (max(others, default=1) if is_delivery else prod(others))
        return total

    def read(self, states: Array) -> Array:
        """The unsorted rows of `up` for some states, but for any maintenance."""
        return (states.astype(np.float32) @ self._projection).astype(np.int32)
