"""Seeded random plants with realistic, stiff parameters, for tests and benchmarks.

They mix frequent jams with rare breakdowns, over horizons from one shift to five years. A plant
consists of cells whose outputs add up, and a cell consists of stages in series. A rigid cell stops
when any of its machines is down. The kinds of plant are:

- `line`: one rigid cell, in which nothing repairable fails during a stop.
- `crewed line`: one rigid cell, in which failures overlap and may queue for crews.
- `banks`: cells of one stage each, with a crew for every machine.
- `cell`: one cell that slows down as machines fail, and whose stages may share crews.
- `cells`: several such cells, each with its own crews.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import hierarchy as hy

KINDS = ("line", "banks", "cell", "crewed line", "line", "cells", "banks")
MAX_STATES = 500
MINUTE, SHIFT, THREE_WEEKS, FIVE_YEARS = 1 / 60, 8.0, 504.0, 43_800.0
SHORTEST_LIFE, LONGEST_LIFE = 10 * MINUTE, 100_000.0
HORIZONS = (SHIFT, 24.0, 168.0, 720.0, 8760.0, FIVE_YEARS)


@dataclass(frozen=True)
class RandomRepairTime:
    """A repair time: Erlang with `stages` stages, or a phase-type fit for a `cv` above 1."""

    mean: float
    stages: int = 1
    cv: float | None = None

    @property
    def phases(self) -> int:
        return 2 if self.cv else self.stages

    def time(self) -> float | hy.PhaseType:
        """Return the repair time in the form that `Component` takes as `mttr`."""
        if self.cv:
            return hy.PhaseType.fit(self.mean, self.cv)
        return self.mean if self.stages == 1 else hy.PhaseType.erlang(self.stages, self.mean)


@dataclass(frozen=True)
class RandomStage:
    """A stage of `count` identical machines with exponential lives, each making `rate` an hour."""

    name: str
    rate: float
    mttf: float
    repair: RandomRepairTime | None
    count: int = 1
    fails: Literal["time", "operation"] = "time"
    priority: int = 0


@dataclass(frozen=True)
class RandomCell:
    """Stages in series. The slowest sets the output, but a `rigid` cell needs every machine.

    Without `crews`, no repair waits. The variance rate is `dispersion` times the output.
    """

    stages: tuple[RandomStage, ...]
    crews: int | None = None
    rigid: bool = False
    dispersion: float = 1.0

    def measures(self, up: Mapping[str, int]) -> dict[str, float]:
        """Return the throughput, the variance rate and the utilisations with these machines up."""
        capacity = {stage.name: stage.rate * up[stage.name] for stage in self.stages}
        stopped = self.rigid and any(up[stage.name] < stage.count for stage in self.stages)
        output = 0.0 if stopped else min(capacity.values())
        measures = {"throughput": output, "variance_rate": self.dispersion * output}
        for name, stage_capacity in capacity.items():
            load = 1.0 if self.rigid else output / (stage_capacity or 1)
            measures[f"utilization.{name}"] = load if output else 0.0
        return measures

    @property
    def full_rate(self) -> float:
        return self.measures({stage.name: stage.count for stage in self.stages})["throughput"]


@dataclass(frozen=True)
class RandomPlant:
    """A plant that starts with every machine up, and the queries for it. Times are in hours."""

    kind: str
    cells: tuple[RandomCell, ...]
    preemptive: bool
    horizon: float
    lot: float
    noise: bool

    @property
    def full_rate(self) -> float:
        return sum(cell.full_rate for cell in self.cells)

    def configure(self, up: Mapping[str, int]) -> dict[str, float]:
        """Return the sum of the cells' measures."""
        total: dict[str, float] = {}
        for cell in self.cells:
            for name, value in cell.measures(up).items():
                total[name] = total.get(name, 0.0) + value
        return total

    def plant(self) -> hy.Plant:
        """Return the equipment. If any cell limits its crews, each cell gets a pool of its own."""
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


def draw_plant(seed: int) -> RandomPlant:
    """Return the random case for a seed. Successive seeds take the kinds of plant in turn."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    is_round = rng.random() < 0.6
    horizon = float(rng.choice(HORIZONS)) if is_round else _log_uniform(rng, SHIFT, FIVE_YEARS)
    cells = _PlantSampler(rng, horizon).cells_of(kind)
    is_exponential = all(s.repair is None or s.repair.phases == 1 for c in cells for s in c.stages)
    preemptive = is_exponential and any(cell.crews for cell in cells) and bool(rng.random() < 0.5)
    ideal_output = horizon * sum(cell.full_rate for cell in cells)
    lot = float(math.ceil(ideal_output * rng.uniform(0.2, 1)))
    return RandomPlant(kind, cells, preemptive, horizon, lot, noise=bool(rng.random() < 0.45))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a log-uniform number, and round it to three significant digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _state_count_bound(cell: RandomCell) -> int:
    """Return an upper bound on a cell's states, if no repair with phases is interrupted."""
    repairable = [(stage.count, stage.repair.phases) for stage in cell.stages if stage.repair]
    unrepaired_states = math.prod(stage.count + 1 for stage in cell.stages if not stage.repair)
    if cell.rigid and all(stage.fails == "operation" for stage in cell.stages if stage.repair):
        return unrepaired_states * (1 + sum(phases for _, phases in repairable))
    if cell.crews is None:
        return unrepaired_states * math.prod(
            math.comb(count + phases, count) for count, phases in repairable
        )
    # Sum over the repairs in progress at each stage. Machines wait only if every crew is busy.
    states = 0
    for busy in itertools.product(*(range(min(count, cell.crews) + 1) for count, _ in repairable)):
        if sum(busy) <= cell.crews:
            ways = 1
            for (count, phases), repairs in zip(repairable, busy, strict=True):
                queues = count - repairs + 1 if sum(busy) == cell.crews else 1
                ways *= math.comb(repairs + phases - 1, repairs) * queues
            states += ways
    return unrepaired_states * states


class _PlantSampler:
    """A sampler of the cells, stages and repair times of one plant."""

    def __init__(self, rng: np.random.Generator, horizon: float) -> None:
        self.rng, self.horizon = rng, horizon
        self.rate = _log_uniform(rng, 6, 3600)

    def cells_of(self, kind: str) -> tuple[RandomCell, ...]:
        """Draw the cells for a kind of plant. Many plants are made to have over 100 states."""
        lowest = 101 if self.bernoulli(0.45) else 2
        # A cell that cannot be decomposed must stay small enough for the reference solution.
        if kind == "line":
            return self.draw_within_size(lambda: [self.line()], lowest, MAX_STATES)
        if kind == "crewed line":
            return self.draw_within_size(lambda: [self.crewed_line()], lowest, 320)
        if kind == "banks":
            return self.draw_within_size(self.banks, lowest, MAX_STATES)
        if kind == "cell":
            return self.draw_within_size(lambda: [self.cell(40)], 2, 40)
        return self.draw_within_size(
            lambda: [self.cell(12) for _ in self.random_range(2, 3)], lowest, MAX_STATES
        )

    def draw_within_size(
        self, make: Callable[[], list[RandomCell]], lowest: int, highest: int
    ) -> tuple[RandomCell, ...]:
        """Call `make` until the cells have a number of states in the range, and name the stages."""
        cells = make()
        while not lowest <= math.prod(map(_state_count_bound, cells)) <= highest:
            cells = make()
        names = (f"m{index}" for index in itertools.count())
        return tuple(
            replace(
                cell,
                stages=tuple(replace(stage, name=next(names)) for stage in cell.stages),
                dispersion=_log_uniform(self.rng, 0.05, 2),
            )
            for cell in cells
        )

    def line(self) -> RandomCell:
        stages = [self.stage(max_phases=100, max_count=3) for _ in self.random_range(1, 7)]
        if len(stages) > 1 or stages[0].count > 1:
            stages = [replace(stage, fails="operation") for stage in stages]
        return self.rigid_cell(stages, crews=None)

    def crewed_line(self) -> RandomCell:
        stages = [self.stage(max_phases=100, max_count=2) for _ in self.random_range(2, 5)]
        stages[0] = replace(stages[0], fails="time")
        return self.rigid_cell(stages, self.crews())

    def rigid_cell(self, stages: list[RandomStage], crews: int | None) -> RandomCell:
        """Return a rigid cell of these stages, sometimes with one more that is never repaired."""
        if self.bernoulli(0.3):
            life = _log_uniform(self.rng, 500, LONGEST_LIFE)
            stages = [*stages, replace(self.stage(1, 1), mttf=life, repair=None)]
        return RandomCell(
            tuple(replace(stage, rate=self.rate) for stage in stages), crews, rigid=True
        )

    def banks(self) -> list[RandomCell]:
        max_count = int(self.rng.choice([1, 3, 8, 30]))
        stages = [self.stage(20, max_count, never_repaired=0.15) for _ in self.random_range(1, 5)]
        return [RandomCell((stage,)) for stage in stages]

    def cell(self, max_states: int) -> RandomCell:
        while True:
            stages = []
            for _ in self.random_range(1, 3):
                stage = self.stage(max_phases=12, max_count=4, never_repaired=0.1)
                stages.append(replace(stage, rate=round(stage.rate / stage.count, 1)))
            cell = RandomCell(tuple(stages), self.crews())
            if 2 < _state_count_bound(cell) <= max_states and any(stage.repair for stage in stages):
                return cell

    def stage(self, max_phases: int, max_count: int, never_repaired: float = 0) -> RandomStage:
        """Draw a stage. `never_repaired` is the probability that its machines have no repair."""
        repair = None
        if self.bernoulli(never_repaired):
            life = _log_uniform(self.rng, max(500, self.horizon / 4), LONGEST_LIFE)
        else:
            life = self.life()
            repair = self.repair(life, max_phases)
        return RandomStage(
            name="",
            rate=round(self.rate * self.rng.uniform(0.6, 1.4), 1),
            mttf=life,
            repair=repair,
            count=int(self.rng.integers(1, max_count + 1)),
            fails="operation" if self.bernoulli(0.35) else "time",
            priority=int(self.rng.integers(2)),
        )

    def life(self) -> float:
        """Draw an MTTF. A quarter of the draws are at one of the two extremes."""
        if self.bernoulli(0.25):
            return SHORTEST_LIFE if self.bernoulli(0.5) else LONGEST_LIFE
        return _log_uniform(self.rng, SHORTEST_LIFE, LONGEST_LIFE)

    def repair(self, life: float, max_phases: int) -> RandomRepairTime:
        longest = min(life / 4, THREE_WEEKS)
        # Most rare failures take long to repair, but a few are cleared in minutes.
        shortest = MINUTE if self.bernoulli(0.3) else max(MINUTE, longest / 100)
        mean = _log_uniform(self.rng, shortest, longest)
        if self.bernoulli(0.35):
            return RandomRepairTime(mean)
        if self.bernoulli(0.45):
            return RandomRepairTime(
                mean, cv=4.0 if self.bernoulli(0.4) else _log_uniform(self.rng, 1.2, 4)
            )
        stages = max_phases if self.bernoulli(0.35) else _log_uniform(self.rng, 1, max_phases)
        return RandomRepairTime(mean, stages=math.ceil(stages))

    def crews(self) -> int | None:
        return (None, 1, 1, 2)[self.rng.integers(4)]

    def random_range(self, lowest: int, highest: int) -> range:
        """Return a range whose length is drawn uniformly from `lowest` to `highest`."""
        return range(self.rng.integers(lowest, highest + 1))

    def bernoulli(self, probability: float) -> bool:
        """Return True with the given probability."""
        return bool(self.rng.random() < probability)
