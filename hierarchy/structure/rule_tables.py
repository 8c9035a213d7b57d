"""A plant as tables.

A state counts the units in each field: working or spare in some phase of life, waiting for a crew,
or in some phase of repair. A timed move takes one unit from a field to another. A pool then fills
its free places from its waiting fields: crews take failed units, and positions take spares.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hierarchy.base.events import Event
from hierarchy.base.lifetimes import PhaseType, Weibull, phases
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.multistate.element import Element
from hierarchy.structure.component import Component
from hierarchy.structure.roster import Column, Roster

_MARKOVIAN = float, PhaseType, Weibull


class Tables(NamedTuple):
    """What the kernel reads. Each comment lists a table's columns; -1 is none."""

    moves: Array  # source, target, label, the column of `up` that scales it, two pools, its copy
    rates: Array  # per unit in the move's source
    pools: Array  # places, preemptive, first and last admission, first and last seat
    admissions: Array  # waiting field, priority, the field that it is admitted to
    chances: Array  # of each admission, among those of its waiting field
    seats: Array  # busy field, priority, the field that it is preempted to
    groups: Array  # first field, fields of a copy, copies
    alike: Array  # scratch: for each copy, how many equal ones it stands for


class Home(NamedTuple):
    """The fields of a column's units."""

    working: Sequence[int]  # by phase of life, or by state of an element
    spare: Sequence[int] = ()
    waiting: int = -1
    chances: Array = np.ones(1)  # of each phase
    in_repair: Sequence[int] = ()


class _Pool:
    def __init__(self, places: int, *, preemptive: bool = False) -> None:
        self.places, self.preemptive = places, preemptive
        self.admissions: list[tuple[int, int, int, float]] = []
        self.seats: list[tuple[int, int, int]] = []


def has_a_chain(part: Component | Element) -> bool:
    """Whether all its times are Markovian."""
    if isinstance(part, Element):
        return True
    return isinstance(part.mttf, _MARKOVIAN) and isinstance(part.mttr or 1.0, _MARKOVIAN)


def _markovian(part: Component, field: str) -> tuple[Array, Array, Array, Weibull | None]:
    """A time's phases, and the hazard that multiplies their rates."""
    time = getattr(part, field)
    if isinstance(time, Weibull):
        return (*phases(time.scale), None) if time.shape == 1 else (*phases(1.0), time)
    if not isinstance(time, float | PhaseType):
        raise ModelError(
            f"Component {part.name!r}: this {field} has no Markov chain, so only simulate and "
            "hy.forecast(plant, configure, time=...) take it. For the exact analyses, use "
            "PhaseType.fit(mean, cv)."
        )
    return *phases(time), None


class Layout:
    """The fields, moves and pools of a plant."""

    def __init__(
        self, roster: Roster, crews: int | Mapping[str, int] | None, *, preemptive: bool
    ) -> None:
        self.roster, self._crews, self._preemptive = roster, crews, preemptive
        self.bounds: list[int] = []
        self.events: dict[Event, int] = {}
        self.homes: list[Home] = []
        self._moves: list[tuple[tuple[int, ...], float]] = []
        self._pools: list[_Pool] = []
        self._shared: dict[str | None, int] = {}
        copies = dict.fromkeys((c.group.name, c.copy) for c in roster.columns if c.group)
        self._copies = {copy: number for number, copy in enumerate(copies)}
        firsts = []
        for column in roster.columns:
            firsts.append(len(self.bounds))
            part = column.part
            add = self._add_element if isinstance(part, Element) else self._add_component
            self.homes.append(add(column, part))  # type: ignore[arg-type]
        firsts.append(len(self.bounds))
        self._groups = [(firsts[k], firsts[k + n] - firsts[k], c) for k, n, c in roster.groups]
        self._projection = np.zeros((len(self.bounds), len(self.homes)), np.float32)
        for k, (column, home) in enumerate(zip(roster.columns, self.homes, strict=True)):
            is_state = isinstance(column.part, Element)
            self._projection[home.working, k] = range(len(home.working)) if is_state else 1

    def _fields(self, count: int, bound: int) -> list[int]:
        self.bounds += [bound] * count
        return list(range(len(self.bounds) - count, len(self.bounds)))

    def _new_pool(self, pool: _Pool) -> int:
        self._pools.append(pool)
        return len(self._pools) - 1

    def _mover(
        self,
        column: Column,
        event: Event,
        *,
        scaled: bool = False,
        pools: tuple[int, int] = (-1, -1),
    ) -> Callable[[int, int, float], None]:
        """A function that adds moves of one kind."""
        copy = -1 if column.group is None else self._copies[column.group.name, column.copy]
        scale = len(self.homes) if scaled else -1

        def add(source: int, target: int, rate: float) -> None:
            if rate > 0:
                label = self.events.setdefault(event, len(self.events))
                self._moves.append(((source, target, label, scale, *pools, copy), rate))

        return add

    def _crew_pool(self, part: Component) -> int:
        """The pool that repairs `part`, or -1 if none does."""
        if part.mttr is None:
            return -1
        if self._crews is None:
            return self._new_pool(_Pool(part.units))
        places = self._crews[str(part.crew)] if isinstance(self._crews, Mapping) else self._crews
        if places and part.crew not in self._shared:
            self._shared[part.crew] = self._new_pool(_Pool(places, preemptive=self._preemptive))
        return self._shared.get(part.crew, -1)

    def _add_element(self, column: Column, element: Element) -> Home:
        fields = self._fields(len(element.states), 1)
        for source, target, rate, hazard, kind in element.edges():
            self._mover(column, Event(column.name, "", kind, hazard))(
                fields[source], fields[target], rate
            )
        return Home(fields)

    def _add_component(self, column: Column, part: Component) -> Home:
        chances, between, ending, hazard = _markovian(part, "mttf")
        working = self._fields(len(chances), part.count)
        spare = self._fields(len(chances) if part.spares else 0, part.spares)
        (waiting,), crew, positions = self._fields(1, part.units), self._crew_pool(part), -1
        if spare:
            positions = self._new_pool(pool := _Pool(part.count))
            pool.admissions = [
                (idle, 0, busy, 1.0) for idle, busy in zip(spare, working, strict=True)
            ]
            pool.seats = [(busy, 0, -1) for busy in working]
        scaled, pools = part.fails == "operation", (positions, crew)
        wear = self._mover(column, Event(column.name, "mttf", "", hazard), scaled=scaled)
        fail = self._mover(
            column, Event(column.name, "mttf", "failure", hazard), scaled=scaled, pools=pools
        )
        for fields, speed in ((working, 1.0), (spare, part.standby)):
            for j, field in enumerate(fields):
                fail(field, waiting, speed * ending[j])
                for k in np.flatnonzero(between[j]):
                    wear(field, fields[k], speed * between[j, k])
        home = Home(working, spare, waiting, chances)
        return self._add_repair(column, part, home, pools) if crew >= 0 else home

    def _add_repair(
        self, column: Column, part: Component, home: Home, pools: tuple[int, int]
    ) -> Home:
        chances, between, ending, _ = _markovian(part, "mttr")
        pool, rank = self._pools[pools[1]], part.priority
        busy = self._fields(len(chances), min(part.units, pool.places))
        # An interrupted repair keeps its phase. With one phase, that is the same as waiting.
        paused = self._fields(len(busy), 1) if pool.preemptive and len(busy) > 1 else []
        pool.admissions += [
            (home.waiting, rank, busy[j], chances[j]) for j in np.flatnonzero(chances)
        ]
        pool.admissions += [(field, rank, busy[j], 1.0) for j, field in enumerate(paused)]
        pool.seats += [
            (field, rank, paused[j] if paused else home.waiting) for j, field in enumerate(busy)
        ]
        progress = self._mover(column, Event(column.name, "mttr", ""))
        finish = self._mover(column, Event(column.name, "mttr", "repair"), pools=pools)
        for j, field in enumerate(busy):
            for target, chance in zip(home.spare or home.working, home.chances, strict=True):
                finish(field, target, ending[j] * chance)
            for k in np.flatnonzero(between[j]):
                progress(field, busy[k], between[j, k])
        return home._replace(in_repair=busy)

    def tables(self) -> Tables:
        """The arrays for the kernel."""
        pools: list[tuple[int, ...]] = []
        admissions: list[tuple[int, int, int, float]] = []
        seats: list[tuple[int, int, int]] = []
        for pool in self._pools:
            first = len(admissions), len(seats)
            admissions += sorted(pool.admissions, key=lambda row: -row[1])
            seats += sorted(pool.seats, key=lambda row: row[1])
            spans = first[0], len(admissions), first[1], len(seats)
            pools.append((pool.places, pool.preemptive, *spans))

        def table(rows: Sequence[Sequence[float]], width: int) -> Array:
            return np.array([row[:width] for row in rows], np.int32).reshape(-1, width)

        return Tables(
            table([move for move, _ in self._moves], 7),
            np.array([rate for _, rate in self._moves], float),
            table(pools, 6),
            table(admissions, 3),
            np.array([row[3] for row in admissions], float),
            table(seats, 3),
            table(self._groups, 3),
            np.empty(sum(copies for _, _, copies in self._groups), np.int32),
        )

    def fan_out(self, pool: int) -> int:
        """The most outcomes of one unit's arrival at a pool, or departure from it."""
        if pool < 0:
            return 1
        own = self._pools[pool]
        return len(own.admissions) * (len(own.seats) if own.preemptive else 1)

    @property
    def branching(self) -> int:
        """The most successors that a state can have."""
        return sum(self.fan_out(move[4]) * self.fan_out(move[5]) for move, _ in self._moves)

    def read(self, states: Array) -> Array:
        """The unsorted rows of `up` for some states."""
        return (states.astype(np.float32) @ self._projection).astype(np.int32)
