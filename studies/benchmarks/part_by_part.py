"""A discrete-event model of a buffered line in SimPy, as a baseline for the simulator.

It has a process for each machine, and an event for each part.
"""

import random
from collections.abc import Iterator
from typing import Any

import simpy

import hierarchy as hy


def _machine(
    env: Any, unit: Any, rate: float, upstream: Any, downstream: Any, rng: random.Random
) -> Iterator[Any]:
    """Run one machine. It wears only while it processes, and is blocked after service."""
    life = rng.expovariate(1 / unit.mttf)
    while True:
        part = (yield upstream.get()) if upstream is not None else object()
        life, stopped = life - 1 / rate, 0.0
        while life < 0:
            stopped += rng.expovariate(1 / unit.mttr)
            life += rng.expovariate(1 / unit.mttf)
        yield env.timeout(1 / rate + stopped)
        yield downstream.put(part)


def output_of_line(plant: hy.Plant, flow: hy.Flow, hours: float, seed: int) -> int:
    """Return the parts made in one run. Each stage is one machine that fails by operation."""
    env, rng, upstream = simpy.Environment(), random.Random(seed), None
    for unit, (name, stage) in zip(plant.components, flow.stages.items(), strict=True):
        downstream = simpy.Store(env, (flow.buffers or {}).get(name, float("inf")))
        env.process(_machine(env, unit, stage[unit.name], upstream, downstream, rng))
        upstream = downstream
    env.run(hours)
    return len(downstream.items)
