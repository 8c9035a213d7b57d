"""Plants with flows for the tests, and plain reference implementations of their output."""

import numpy as np

import hierarchy as hy

PRESSES = hy.Plant([hy.Component("press", mttf=16, mttr=3, count=3)], crews=1)


def noisy(up):
    """Return the measures of `PRESSES`, with a variance rate for processing noise."""
    return {"throughput": 5 * up["press"], "variance_rate": 20 * up["press"]}


def output(flow, up):
    """Return the output rate of a flow without buffers, by recursion over its branches."""
    if any(up[name] < units for name, units in (flow.needs or {}).items()):
        return 0.0
    capacities = [
        sum(output(branch, up) for branch in stage)
        if isinstance(stage, tuple)
        else sum(rate * up[name] for name, rate in stage.items())
        for stage in flow.stages.values()
    ]
    return min(*capacities, np.inf if flow.demand is None else flow.demand)


def random_flow(rng, names, depth=0):
    """Return a random flow that mentions every name. Its few distinct rates make ties common."""
    names, needs = list(names), {}
    if len(names) > 1 and rng.random() < 0.3:
        needs[names.pop()] = 1
    stages = {}
    while names:
        own, names = names[: (size := rng.integers(1, 4))], names[size:]
        if len(own) > 1 and depth < 2 and rng.random() < 0.4:
            stage = [random_flow(rng, some, depth + 1) for some in (own[:1], own[1:])]
        else:
            stage = {name: float(rng.choice([1, 2, 2, 3.3])) for name in own}
        stages[f"stage{len(stages)}"] = stage
    return hy.Flow(stages, needs=needs, demand=rng.choice([None, None, 1.5, 2]))


def random_plant(rng, size=4, rich=True):
    """Return a random plant and its flow.

    With `rich`, the plant may also have phase-type times, ageing, an element or a group.
    """

    def time(mean):
        return hy.PhaseType.erlang(2, mean) if rich and rng.random() < 0.15 else mean

    pooled, parts = rng.random() < 0.3, []
    for k in range(size):
        life = rng.uniform(6, 25)
        parts.append(
            hy.Component(
                f"unit{k}",
                mttf=hy.Weibull(2, life) if rich and rng.random() < 0.03 else time(life),
                mttr=None if rng.random() < 0.07 else time(rng.uniform(1, 4)),
                count=1 + (rng.random() < 0.25),
                spares=int(rng.random() < 0.15),
                standby=rng.choice([0, 0.4, 1]),
                priority=int(rng.integers(3)),
                crew=str(rng.choice(["a", "b"])) if pooled else None,
                fails=str(rng.choice(["time", "operation"])),
            )
        )
    names = [part.name for part in parts]
    if rich and rng.random() < 0.25:
        parts[-1] = hy.Element(names[-1], {(0, 1): 0.2, (1, 2): 0.3, (2, 0): 1}, [2, 1, 0])
    if rich and rng.random() < 0.25:
        parts[0], names[0] = hy.Group("cell", parts[:1], count=2), "cell.unit0"
    crews = {"a": 1, "b": 2} if pooled else [None, None, 0, 1, 1, 2][rng.integers(6)]
    plant = hy.Plant(parts, crews=crews, preemptive=bool(rng.random() < 0.5))
    return plant, random_flow(rng, rng.permutation(names).tolist())


def line(rates, lives, repairs, rooms, fails="time", **options):
    """Return the plant and the flow of a serial line, with one machine in each stage."""
    names = [f"m{k}" for k in range(len(rates))]
    parts = [
        hy.Component(name, mttf=life, mttr=repair, fails=fails)
        for name, life, repair in zip(names, lives, repairs, strict=True)
    ]
    stages = {name: {name: rate} for name, rate in zip(names, rates, strict=True)}
    buffers = dict(zip(names, np.broadcast_to(rooms, len(names) - 1).tolist(), strict=False))
    return hy.Plant(parts), hy.Flow(stages, buffers=buffers, **options)


def stepped_line(rates, lives, repairs, rooms, levels, demand, by_operation, horizon, step):
    """Simulate a line with fixed lives and repairs in small time steps.

    Each step moves all that the buffers allow, which is found by fixed-point iteration. The result
    is the output, the mean buffer levels, and each machine's shares of time down and working.
    """
    count = len(rates)
    left, is_up, levels = list(lives), [True] * count, list(levels)
    made, stored = 0.0, np.zeros(count - 1)
    down, worked = np.zeros(count), np.zeros(count)
    for _ in range(round(horizon / step)):
        moved = [rate * step * works for rate, works in zip(rates, is_up, strict=True)]
        moved[-1], before = min(moved[-1], demand * step), None
        while moved != before:
            before = list(moved)
            for k in range(count - 1):
                moved[k + 1] = min(moved[k + 1], moved[k] + levels[k])
                moved[k] = min(moved[k], moved[k + 1] + max(rooms[k] - levels[k], 0))
        levels = [max(levels[k] + moved[k] - moved[k + 1], 0) for k in range(count - 1)]
        made, stored = made + moved[-1], stored + np.array(levels) * step
        for k in range(count):
            worked[k] += moved[k] / rates[k]
            down[k] += step * (not is_up[k])
            left[k] -= moved[k] / rates[k] if is_up[k] and by_operation else step
            if left[k] < step / 2:
                is_up[k] = not is_up[k]
                left[k] += lives[k] if is_up[k] else repairs[k]
    return made, stored / horizon, down / horizon, worked / horizon
