"""Seeded plants as they really are: jams beside rare breakdowns, from a shift to five years.

A plant is cells whose outputs add up, and a cell is stages in series. The kinds are:

- `line`: one rigid cell, in which nothing repairable fails during a stop.
- `crewed line`: one rigid cell, in which failures overlap and may queue for crews.
- `banks`: cells of one stage each, with a crew for every machine.
- `cell`: one cell that slows down as machines fail, and whose stages may share crews.
- `cells`: several of those, each with its own crews.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import hierarchy as hy

KINDS = ("line", "banks", "cell", "crewed line", "line", "cells", "banks")
MOST_STATES = 500
MINUTE, SHIFT, THREE_WEEKS, FIVE_YEARS = 1 / 60, 8.0, 504.0, 43_800.0
SHORTEST_LIFE, LONGEST_LIFE = 10 * MINUTE, 100_000.0
HORIZONS = (SHIFT, 24.0, 168.0, 720.0, 8760.0, FIVE_YEARS)


@dataclass(frozen=True)
class Repair:
    """An Erlang time of `stages` stages or, with a `cv` above 1, `PhaseType.fit(mean, cv)`."""

    mean: float
    stages: int = 1
    cv: float | None = None

    @property
    def phases(self) -> int:
        return 2 if self.cv else self.stages

    def time(self) -> float | hy.PhaseType:
        if self.cv:
            return hy.PhaseType.fit(self.mean, self.cv)
        return self.mean if self.stages == 1 else hy.PhaseType.erlang(self.stages, self.mean)


@dataclass(frozen=True)
class Stage:
    """`count` equal machines with exponential lives, each good for `rate` parts an hour."""

    name: str
    rate: float
    mttf: float
    repair: Repair | None
    count: int = 1
    fails: Literal["time", "operation"] = "time"
    priority: int = 0


@dataclass(frozen=True)
class Cell:
    """Stages in series. The slowest sets the pace, but a `rigid` cell needs every machine.

    Without `crews` no repair waits. The variance rate is `dispersion` times the output.
    """

    stages: tuple[Stage, ...]
    crews: int | None = None
    rigid: bool = False
    dispersion: float = 1.0

    def measures(self, up: Mapping[str, int]) -> dict[str, float]:
        capacity = {stage.name: stage.rate * up[stage.name] for stage in self.stages}
        stopped = self.rigid and any(up[stage.name] < stage.count for stage in self.stages)
        output = 0.0 if stopped else min(capacity.values())
        measures = {"throughput": output, "variance_rate": self.dispersion * output}
        for name, most in capacity.items():
            load = 1.0 if self.rigid else output / (most or 1)
            measures[f"utilization.{name}"] = load if output else 0.0
        return measures

    @property
    def full_rate(self) -> float:
        return self.measures({stage.name: stage.count for stage in self.stages})["throughput"]


@dataclass(frozen=True)
class Case:
    """A plant that starts with every machine up, and what to ask about it. Times are in hours."""

    kind: str
    cells: tuple[Cell, ...]
    preemptive: bool
    horizon: float
    lot: float
    noise: bool

    @property
    def full_rate(self) -> float:
        return sum(cell.full_rate for cell in self.cells)

    def configure(self, up: Mapping[str, int]) -> dict[str, float]:
        total: dict[str, float] = {}
        for cell in self.cells:
            for name, value in cell.measures(up).items():
                total[name] = total.get(name, 0.0) + value
        return total

    def plant(self) -> hy.Plant:
        shared = any(cell.crews for cell in self.cells)
        components, pools = [], {}
        for index, cell in enumerate(self.cells):
            for stage in cell.stages:
                pool = f"crew{index}" if shared and stage.repair else None
                if pool:
                    pools[pool] = cell.crews or sum(each.count for each in cell.stages)
                component = hy.Component(
                    stage.name,
                    mttf=stage.mttf,
                    mttr=stage.repair.time() if stage.repair else None,
                    count=stage.count,
                    priority=stage.priority,
                    crew=pool,
                    fails=stage.fails,
                )
                components.append(component)
        return hy.Plant(components, crews=pools or None, preemptive=self.preemptive)

    def model(self) -> hy.RewardModel:
        return hy.compose(self.plant(), self.configure)


def draw(seed: int) -> Case:
    """The case of this seed. Successive seeds take the kinds of plant in turn."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    usual = rng.random() < 0.6
    horizon = float(rng.choice(HORIZONS)) if usual else _spread(rng, SHIFT, FIVE_YEARS)
    shop = _Shop(rng, horizon)
    cells = shop.cells_of(kind)
    plain = all(s.repair is None or s.repair.phases == 1 for c in cells for s in c.stages)
    preemptive = plain and any(cell.crews for cell in cells) and bool(rng.random() < 0.5)
    most = horizon * sum(cell.full_rate for cell in cells)
    lot = float(math.ceil(most * rng.uniform(0.2, 1)))
    return Case(kind, cells, preemptive, horizon, lot, noise=bool(rng.random() < 0.45))


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    """A number of three digits, as likely in one decade as in another."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _states(cell: Cell) -> int:
    """The most states that a cell can have, if no repair with phases is interrupted."""
    mended = [(stage.count, stage.repair.phases) for stage in cell.stages if stage.repair]
    lost = math.prod(stage.count + 1 for stage in cell.stages if not stage.repair)
    if cell.rigid and all(stage.fails == "operation" for stage in cell.stages if stage.repair):
        return lost * (1 + sum(phases for _, phases in mended))
    if cell.crews is None:
        return lost * math.prod(math.comb(count + phases, count) for count, phases in mended)
    states = 0
    for busy in itertools.product(*(range(min(count, cell.crews) + 1) for count, _ in mended)):
        if sum(busy) <= cell.crews:
            ways = 1
            for (count, phases), repairs in zip(mended, busy, strict=True):
                queues = count - repairs + 1 if sum(busy) == cell.crews else 1
                ways *= math.comb(repairs + phases - 1, repairs) * queues
            states += ways
    return lost * states


class _Shop:
    """Draws the parts of one plant."""

    def __init__(self, rng: np.random.Generator, horizon: float) -> None:
        self.rng, self.horizon = rng, horizon
        self.rate = _spread(rng, 6, 3600)

    def cells_of(self, kind: str) -> tuple[Cell, ...]:
        fewest = 101 if self.chance(0.45) else 2
        # Cells that cannot be taken apart stay as small as an independent check needs them.
        if kind == "line":
            return self.sized(lambda: [self.line()], fewest, MOST_STATES)
        if kind == "crewed line":
            return self.sized(lambda: [self.crewed_line()], fewest, 320)
        if kind == "banks":
            return self.sized(self.banks, fewest, MOST_STATES)
        if kind == "cell":
            return self.sized(lambda: [self.cell(40)], 2, 40)
        return self.sized(lambda: [self.cell(12) for _ in self.several(2, 3)], fewest, MOST_STATES)

    def sized(self, make: Callable[[], list[Cell]], fewest: int, most: int) -> tuple[Cell, ...]:
        cells = make()
        while not fewest <= math.prod(map(_states, cells)) <= most:
            cells = make()
        names = (f"m{index}" for index in itertools.count())
        return tuple(
            replace(
                cell,
                stages=tuple(replace(stage, name=next(names)) for stage in cell.stages),
                dispersion=_spread(self.rng, 0.05, 2),
            )
            for cell in cells
        )

    def line(self) -> Cell:
        stages = [self.stage(most_phases=100, most_count=3) for _ in self.several(1, 7)]
        if len(stages) > 1 or stages[0].count > 1:
            stages = [replace(stage, fails="operation") for stage in stages]
        return self.rigid(stages, crews=None)

    def crewed_line(self) -> Cell:
        stages = [self.stage(most_phases=100, most_count=2) for _ in self.several(2, 5)]
        stages[0] = replace(stages[0], fails="time")
        return self.rigid(stages, self.crews())

    def rigid(self, stages: list[Stage], crews: int | None) -> Cell:
        if self.chance(0.3):
            life = _spread(self.rng, 500, LONGEST_LIFE)
            stages = [*stages, replace(self.stage(1, 1), mttf=life, repair=None)]
        return Cell(tuple(replace(stage, rate=self.rate) for stage in stages), crews, rigid=True)

    def banks(self) -> list[Cell]:
        most_count = int(self.rng.choice([1, 3, 8, 30]))
        stages = [self.stage(20, most_count, never_repaired=0.15) for _ in self.several(1, 5)]
        return [Cell((stage,)) for stage in stages]

    def cell(self, most_states: int) -> Cell:
        while True:
            stages = []
            for _ in self.several(1, 3):
                stage = self.stage(most_phases=12, most_count=4, never_repaired=0.1)
                stages.append(replace(stage, rate=round(stage.rate / stage.count, 1)))
            cell = Cell(tuple(stages), self.crews())
            if 2 < _states(cell) <= most_states and any(stage.repair for stage in stages):
                return cell

    def stage(self, most_phases: int, most_count: int, never_repaired: float = 0) -> Stage:
        repair = None
        if self.chance(never_repaired):
            life = _spread(self.rng, max(500, self.horizon / 4), LONGEST_LIFE)
        else:
            life = self.life()
            repair = self.repair(life, most_phases)
        return Stage(
            name="",
            rate=round(self.rate * self.rng.uniform(0.6, 1.4), 1),
            mttf=life,
            repair=repair,
            count=int(self.rng.integers(1, most_count + 1)),
            fails="operation" if self.chance(0.35) else "time",
            priority=int(self.rng.integers(2)),
        )

    def life(self) -> float:
        if self.chance(0.25):
            return SHORTEST_LIFE if self.chance(0.5) else LONGEST_LIFE
        return _spread(self.rng, SHORTEST_LIFE, LONGEST_LIFE)

    def repair(self, life: float, most_phases: int) -> Repair:
        longest = min(life / 4, THREE_WEEKS)
        # Most rare failures take long to mend, but a few are cleared in minutes.
        shortest = MINUTE if self.chance(0.3) else max(MINUTE, longest / 100)
        mean = _spread(self.rng, shortest, longest)
        if self.chance(0.35):
            return Repair(mean)
        if self.chance(0.45):
            return Repair(mean, cv=4.0 if self.chance(0.4) else _spread(self.rng, 1.2, 4))
        stages = most_phases if self.chance(0.35) else _spread(self.rng, 1, most_phases)
        return Repair(mean, stages=math.ceil(stages))

    def crews(self) -> int | None:
        return (None, 1, 1, 2)[self.rng.integers(4)]

    def several(self, fewest: int, most: int) -> range:
        return range(self.rng.integers(fewest, most + 1))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)
