"""Plants of many distinct machines, each with the `Flow` that describes its output."""

from typing import Any

import numpy as np
from scipy import stats

import hierarchy as hy


def parallel_stages(units: int, crews: int | None) -> tuple[hy.Plant, hy.Flow]:
    """Return stages of five parallel machines of 10 parts an hour each, under a demand of 40.

    Every machine has a different MTTF, repair times are lognormal, and the early stages are
    repaired first.
    """
    machines = []
    for k, position in enumerate(np.arange(units) / units):
        repair = stats.lognorm(0.8, scale=4 + 4 * position)
        options: dict[str, Any] = {"mttf": 200 + 400 * position, "priority": -int(4 * position)}
        machines.append(hy.Component(f"stage{k // 5}_machine{k % 5}", mttr=repair, **options))
    return hy.Plant(machines, crews=crews), stages_of_five(machines, demand=40)


def stages_of_five(machines: list[hy.Component], demand: float | None = None) -> hy.Flow:
    """Return a flow with a stage for each five machines, which make 10 parts an hour each."""
    groups = (machines[first : first + 5] for first in range(0, len(machines), 5))
    stages = {f"stage{k}": {unit.name: 10 for unit in group} for k, group in enumerate(groups)}
    return hy.Flow(stages, demand=demand)


def buffered_line(count: int, buffer_size: float) -> tuple[hy.Plant, hy.Flow]:
    """Return a line of machines of 60 to 70 parts an hour, which jam every few working hours."""
    rng = np.random.default_rng(count)
    names = [f"m{k:02}" for k in range(1, count + 1)]
    rates = rng.integers(60, 71, count).tolist()
    lives, repairs = rng.uniform(2, 6, count).round(1), rng.uniform(0.1, 0.4, count).round(2)
    machines = [
        hy.Component(name, mttf=life, mttr=repair, fails="operation")
        for name, life, repair in zip(names, lives, repairs, strict=True)
    ]
    stages = {name: {name: rate} for name, rate in zip(names, rates, strict=True)}
    return hy.Plant(machines), hy.Flow(stages, buffers=dict.fromkeys(names[:-1], buffer_size))
