"""A plant as tables.

A state counts the units in each field: working, waiting for a crew, under repair. A timed move
takes one unit from a field to another. A pool then fills its free places from its waiting fields.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hierarchy import checks
from hierarchy.markov.compiled import Array
from hierarchy.markov.errors import ModelError
from hierarchy.structure.component import Component
from hierarchy.structure.protocol import Event, Up


class Tables(NamedTuple):
    """What the kernel reads. Each comment lists a table's columns."""

    moves: Array  # source, target, label, column of `up` that scales it or -1, two pools or -1
    rates: Array  # per unit in the move's source
    pools: Array  # places, preemptive, first and last admission, first and last seat
    admissions: Array  # waiting field, priority, the field that it is admitted to
    chances: Array  # of each admission, among those of its waiting field
    seats: Array  # busy field, priority, the field that it is preempted to


class _Pool:
    def __init__(self, places: int, *, preemptive: bool = False) -> None:
        self.places, self.preemptive = places, preemptive
        self.admissions: list[tuple[int, int, int, float]] = []
        self.seats: list[tuple[int, int, int]] = []


class Layout:
    """The fields, moves and pools of a plant, and how a state reads as `up`."""

    def __init__(
        self, parts: Sequence[Component], crews: int | Mapping[str, int] | None, *, preemptive: bool
    ) -> None:
        self.parts = parts
        self.bounds: list[int] = []
        self.events: list[Event] = []
        self.columns: list[Component] = []  # one for each entry of a row of `up`
        self._crews, self._preemptive = crews, preemptive
        self._moves: list[tuple[tuple[int, ...], float]] = []
        self._pools: list[_Pool] = []
        self._shared: dict[str | None, int] = {}
        self._reading: list[tuple[int, int, int]] = []  # field, column, weight
        self._homes: list[tuple[int, int]] = []  # the working and the waiting field
        for part in parts:
            self._add_component(part)
        self.projection = np.zeros((len(self.bounds), len(self.columns)), np.float32)
        for field, column, weight in self._reading:
            self.projection[field, column] = weight

    def _field(self, bound: int) -> int:
        self.bounds.append(bound)
        return len(self.bounds) - 1

    def _label(self, event: Event) -> int:
        if event not in self.events:
            self.events.append(event)
        return self.events.index(event)

    def _new_pool(self, pool: _Pool) -> int:
        self._pools.append(pool)
        return len(self._pools) - 1

    def _crew_pool(self, part: Component) -> int:
        """The pool that repairs `part`, or -1 if none does."""
        if part.mttr is None:
            return -1
        if self._crews is None:
            return self._new_pool(_Pool(part.count))
        places = self._crews[str(part.crew)] if isinstance(self._crews, Mapping) else self._crews
        if places and part.crew not in self._shared:
            self._shared[part.crew] = self._new_pool(_Pool(places, preemptive=self._preemptive))
        return self._shared.get(part.crew, -1)

    def _add_component(self, part: Component) -> None:
        column, pool = len(self.columns), self._crew_pool(part)
        self.columns.append(part)
        working, waiting = self._field(part.count), self._field(part.count)
        self._reading.append((working, column, 1))
        self._homes.append((working, waiting))
        scaled = column if part.fails == "operation" else -1
        label = self._label(Event(part.name, "mttf", True))
        self._moves.append(((working, waiting, label, scaled, pool, -1), 1 / part.mttf))
        if pool >= 0 and part.mttr is not None:
            busy = self._field(min(part.count, self._pools[pool].places))
            self._pools[pool].admissions.append((waiting, part.priority, busy, 1.0))
            self._pools[pool].seats.append((busy, part.priority, waiting))
            label = self._label(Event(part.name, "mttr", False))
            self._moves.append(((busy, working, label, -1, pool, -1), 1 / part.mttr))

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
            table([move for move, _ in self._moves], 6),
            np.array([rate for _, rate in self._moves], float),
            table(pools, 6),
            table(admissions, 3),
            np.array([row[3] for row in admissions], float),
            table(seats, 3),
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

    def fewest_states(self, initial: Mapping[str, Any]) -> int:
        """A lower bound on the states: every count of failures that time alone can bring."""
        return prod(
            part.count + 1 - initial.get(part.name, 0)
            for part in self.parts
            if part.fails == "time"
        )

    def checked_initial(self, initial: Any) -> dict[str, Any]:
        """The user's `initial`: the number failed, by name."""
        known = {part.name: part for part in self.parts}
        result = {}
        for name, failed in checks.mapping("compose", "initial", initial, "name to failed").items():
            if name not in known:
                raise checks.unknown("initial=", "component", name, known)
            result[name] = checks.whole("compose", f"initial[{name!r}]", failed)
            if failed > known[name].count:
                raise ModelError(
                    f"initial= has {failed} of {name!r} failed, but there are {known[name].count}."
                )
        return result

    def start(self, initial: Mapping[str, Any]) -> tuple[Array, Array]:
        """The states at time 0 before any pool has acted, and their probabilities."""
        row = np.zeros((1, len(self.bounds)), np.int32)
        for part, (working, waiting) in zip(self.columns, self._homes, strict=True):
            row[0, waiting] = initial.get(part.name, 0)
            row[0, working] = part.count - row[0, waiting]
        return row, np.ones(1)

    def read(self, states: Array) -> Array:
        """The rows of `up` for some states."""
        return (states.astype(np.float32) @ self.projection).astype(np.int32)

    def ups(self, rows: Array) -> list[Up]:
        """Rows of `up`, as `configure` gets them."""
        names = [part.name for part in self.parts]
        return [Up(zip(names, row, strict=True)) for row in rows.tolist()]
