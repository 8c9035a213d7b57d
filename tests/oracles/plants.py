"""A reference for a plant's Markov chain, built by brute force with every unit tracked."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

import hierarchy as hy
from tests.oracles.dense import enumerate_chain


def phases(time):
    """Return the initial probabilities and sub-generator of a time to failure or repair."""
    if isinstance(time, float):
        return np.ones(1), np.array([[-1 / time]])
    return np.array(time.initial), np.array(time.generator)


class BruteForce:
    """A plant's chain, whose state holds a pair (status, phase) for every unit.

    The status is "working", "spare", "waiting", "repair", or "fresh" just after a repair. The phase
    is that of the unit's life or repair, or -1 if none has been drawn.
    """

    def __init__(self, plant, configure, initial=None):
        self.plant, self.configure = plant, configure
        self.units, first = [], []
        for part in plant.components:
            failed, total = (
                (initial or {}).get(part.name, 0),
                part.count + getattr(part, "spares", 0),
            )
            self.units += [part] * total
            first += [("waiting", -1)] * failed + [("fresh", -1)] * (total - failed)
        start = defaultdict(float)
        for state, probability in self.tangible_states(tuple(first)):
            start[state] += probability
        self.states, self.generator, self.initial = enumerate_chain(start, self.timed_transitions)
        self.reward = np.array([self.measures(s).get("throughput", 0.0) for s in self.states])

    def up(self, state):
        up = dict.fromkeys((part.name for part in self.plant.components), 0)
        for part, (status, _) in zip(self.units, state, strict=True):
            up[part.name] += status == "working"
        return up

    def measures(self, state):
        return self.configure(self.up(state)) or {}

    def crews(self, part):
        """Return the number of crews that can repair this component."""
        crews = self.plant.crews
        if part.mttr is None:
            return 0
        return (
            np.inf if crews is None else crews[part.crew] if isinstance(crews, Mapping) else crews
        )

    def immediate_steps(self, state):
        """Return the alternatives for the next immediate step, as (unit, value, probability)."""

        def units_with(status, test):
            return [k for k, (s, _) in enumerate(state) if s == status and test(self.units[k])]

        for k in units_with("fresh", lambda unit: True):
            return [(k, ("spare", j), p) for j, p in enumerate(phases(self.units[k].mttf)[0])]
        for part in self.plant.components:
            spares = units_with("spare", part.__eq__)
            if spares and len(units_with("working", part.__eq__)) < part.count:
                return [(k, ("working", state[k][1]), 1 / len(spares)) for k in spares]
        for part in self.plant.components:

            def same_pool(unit, part=part):
                return unit.crew == part.crew and self.crews(unit)

            waiting, busy = units_with("waiting", same_pool), units_with("repair", same_pool)
            if not waiting or not self.crews(part):
                continue
            top = max(self.units[k].priority for k in waiting)
            if len(busy) < self.crews(part):
                candidates = [k for k in waiting if self.units[k].priority == top]
                return [
                    (k, ("repair", j), p / len(candidates))
                    for k in candidates
                    for j, p in (
                        enumerate(phases(self.units[k].mttr)[0])
                        if state[k][1] < 0
                        else [(state[k][1], 1.0)]
                    )
                ]
            low = min(self.units[k].priority for k in busy)
            if self.plant.preemptive and low < top:
                candidates = [k for k in busy if self.units[k].priority == low]
                return [(k, ("waiting", state[k][1]), 1 / len(candidates)) for k in candidates]
        return []

    def tangible_states(self, state, probability=1.0):
        """Yield each state in which the immediate steps can end, with its probability."""
        immediate_steps = self.immediate_steps(state)
        if not immediate_steps:
            yield state, probability
        for k, value, p in immediate_steps:
            if p:
                yield from self.tangible_states(
                    (*state[:k], value, *state[k + 1 :]), probability * p
                )

    def timed_transitions(self, state):
        """Yield each successor of a tangible state, with the rate to it."""
        for k, (part, (status, phase)) in enumerate(zip(self.units, state, strict=True)):
            if status == "waiting":
                continue
            row = phases(part.mttr if status == "repair" else part.mttf)[1][phase]
            speed = getattr(part, "standby", 0) if status == "spare" else 1
            if status != "repair" and part.fails == "operation":
                speed *= self.measures(state).get(f"utilization.{part.name}", 0)
            outcomes = [((status, j), rate) for j, rate in enumerate(row) if j != phase]
            outcomes.append((("fresh" if status == "repair" else "waiting", -1), -row.sum()))
            for value, rate in outcomes:
                yield from self.tangible_states((*state[:k], value, *state[k + 1 :]), speed * rate)


def random_plant(rng, time=lambda rng, mean: mean, units=5, **extra):
    """Return a small plant with a random repair policy, and a `configure` for it.

    `time(rng, mean)` makes each time to failure or repair, and each of `extra` draws one more
    argument of `Component`.
    """
    pooled = rng.random() < 0.3
    parts = []
    while units > 0:
        options = {name: draw(rng) for name, draw in extra.items()}
        count = int(rng.integers(1, 3))
        parts.append(
            hy.Component(
                f"unit{len(parts)}",
                mttf=time(rng, rng.uniform(4, 20)),
                mttr=None if rng.random() < 0.1 else time(rng, rng.uniform(1, 5)),
                count=count,
                priority=int(rng.integers(0, 3)),
                crew=str(rng.choice(["a", "b"])) if pooled else None,
                fails="operation" if rng.random() < 0.3 else "time",
                **options,
            )
        )
        units -= count + options.get("spares", 0)
    crews = {"a": 1, "b": 2} if pooled else [None, 0, 1, 1, 2, 2][rng.integers(6)]
    weights = {part.name: float(rng.integers(1, 5)) for part in parts}

    def configure(up):
        if not up["unit0"]:
            return None
        loads = {f"utilization.{name}": 1 / (1 + 0.2 * sum(up.values())) for name in weights}
        return {"throughput": sum(weight * up[name] for name, weight in weights.items())} | loads

    return hy.Plant(parts, crews=crews, preemptive=bool(rng.random() < 0.5)), configure
