"""Seeded random plants that use every feature of the simulator, in each of its material forms."""

import attrs
import numpy as np
from scipy import stats

import hierarchy as hy
from tests.oracles.flows import random_flow

DAY_CREWS = hy.Shifts({"Mon-Fri 6-14": 2, "Mon-Fri 14-18": 1})


def random_time(rng, mean):
    """Return an exponential, Erlang, lognormal or fixed time, which may be uncertain."""
    times = [
        mean,
        mean,
        hy.PhaseType.erlang(2, mean),
        stats.lognorm(0.5, scale=mean),
        hy.Fixed(mean),
    ]
    time = times[rng.integers(len(times))]
    if rng.random() < 0.15:
        return hy.Uncertain(time, cv=0.4, every=[None, 7.3][rng.integers(2)])
    return time


def random_component(rng, name, crew, stock):
    life = random_time(rng, rng.uniform(6, 25))
    ageing = {}
    if rng.random() < 0.3:
        life = [hy.Weibull(2, 15), stats.gamma(3, scale=5)][rng.integers(2)]
        ageing = {"repair": str(rng.choice(["minimal", "perfect"])), "age": 4}
    plans = [
        hy.Maintenance(every=24, duration=2.5, first=5),
        hy.Maintenance(after=9, duration=random_time(rng, 1.3)),
    ]
    return hy.Component(
        name,
        mttf=life,
        mttr=random_time(rng, rng.uniform(1, 4)),
        count=int(rng.choice([1, 1, 2])),
        spares=int(rng.random() < 0.3),
        standby=rng.choice([0, 0.4, 1]),
        priority=int(rng.integers(3)),
        crew=crew,
        fails=str(rng.choice(["time", "operation"])),
        maintenance=[plan for plan in plans if rng.random() < 0.25],
        stock=stock if rng.random() < 0.3 else None,
        **ageing,
    )


def random_plant_and_configure(seed):
    """Return a plant with a flow without buffers, one with buffers, or a function, by the seed."""
    rng = np.random.default_rng(seed)
    stock = hy.Stock("part", level=int(rng.integers(2)), lead_time=random_time(rng, 6.0))
    has_pools, has_shifts = rng.random(2) < [0.3, 0.5]
    names = ["a", "b", "c", "d"]
    parts = [
        random_component(rng, name, str(rng.choice(["x", "y"])) if has_pools else None, stock)
        for name in names
    ]
    if seed % 3 != 2 and rng.random() < 0.4:  # A function of `up` sees an element as a state.
        rates = {(0, 1): hy.Weibull(2, 6), (1, 2): 0.3, (0, 2): 0.05, (2, 0): 1}
        parts[-1] = hy.Element("d", rates, [2, 1, 0], initial={0: 0.5, 2: 0.5})
    if rng.random() < 0.4:
        parts[0], names[0] = hy.Group("cell", parts[:1], count=2), "cell.a"
    crews = DAY_CREWS if has_shifts else [None, 1][rng.integers(2)]
    plant = hy.Plant(
        parts,
        crews={"x": crews or 1, "y": 1} if has_pools else crews,
        preemptive=bool(rng.random() < 0.5),
        shifts=hy.Shifts("Mon-Fri 6-22") if has_shifts else None,
    )
    flow = random_flow(rng, rng.permutation(names).tolist())
    if seed % 3 == 1:
        flow = attrs.evolve(flow, buffers=dict.fromkeys(list(flow.stages)[:-1], 1.5))
    return plant, flow.__call__ if seed % 3 == 2 else flow
