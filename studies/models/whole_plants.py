"""Plants of many distinct machines, as flows."""

from typing import Any

import numpy as np
from scipy import stats

import hierarchy as hy


def banks(units: int, crews: int | None) -> tuple[hy.Plant, hy.Flow]:
    """Stages of five machines, each making 10 parts an hour, under a demand of 40.

    No two fail alike, repairs are lognormal, and the early stages are repaired first.
    """
    machines = []
    for k, place in enumerate(np.arange(units) / units):
        repair = stats.lognorm(0.8, scale=4 + 4 * place)
        options: dict[str, Any] = {"mttf": 200 + 400 * place, "priority": -int(4 * place)}
        machines.append(hy.Component(f"stage{k // 5}_machine{k % 5}", mttr=repair, **options))
    return hy.Plant(machines, crews=crews), in_fives(machines, demand=40)


def in_fives(machines: list[hy.Component], demand: float | None = None) -> hy.Flow:
    """Each five in turn are a stage, and make 10 parts an hour each."""
    fives = (machines[first : first + 5] for first in range(0, len(machines), 5))
    stages = {f"stage{k}": {unit.name: 10 for unit in own} for k, own in enumerate(fives)}
    return hy.Flow(stages, demand=demand)


def line(count: int, room: float) -> tuple[hy.Plant, hy.Flow]:
    """Single machines of about 60 parts an hour, which jam every few hours of work."""
    rng = np.random.default_rng(count)
    names = [f"m{k:02}" for k in range(1, count + 1)]
    rates = rng.integers(60, 71, count).tolist()
    lives, repairs = rng.uniform(2, 6, count).round(1), rng.uniform(0.1, 0.4, count).round(2)
    machines = [
        hy.Component(name, mttf=life, mttr=repair, fails="operation")
        for name, life, repair in zip(names, lives, repairs, strict=True)
    ]
    stages = {name: {name: rate} for name, rate in zip(names, rates, strict=True)}
    return hy.Plant(machines), hy.Flow(stages, buffers=dict.fromkeys(names[:-1], room))
