"""A buffered line in SimPy, with a process for each machine and an event for each part."""

import random
from collections.abc import Iterator
from typing import Any

import simpy

import hierarchy as hy


def _machine(
    clock: Any, unit: Any, rate: float, before: Any, after: Any, rng: random.Random
) -> Iterator[Any]:
    """It wears only while it works on a part, and holds a finished one until there is room."""
    life = rng.expovariate(1 / unit.mttf)
    while True:
        part = (yield before.get()) if before is not None else object()
        life, stopped = life - 1 / rate, 0.0
        while life < 0:
            stopped += rng.expovariate(1 / unit.mttr)
            life += rng.expovariate(1 / unit.mttf)
        yield clock.timeout(1 / rate + stopped)
        yield after.put(part)


def output_of_line(plant: hy.Plant, flow: hy.Flow, hours: float, seed: int) -> int:
    """The parts that one run makes. Each stage is one machine that fails by operation."""
    clock, rng, before = simpy.Environment(), random.Random(seed), None
    for unit, (name, stage) in zip(plant.components, flow.stages.items(), strict=True):
        after = simpy.Store(clock, (flow.buffers or {}).get(name, float("inf")))
        clock.process(_machine(clock, unit, stage[unit.name], before, after, rng))
        before = after
    clock.run(hours)
    return len(after.items)
