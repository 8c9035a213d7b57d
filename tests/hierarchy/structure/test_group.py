"""Lumping the copies of a group shrinks the chain and leaves its results unchanged."""

import attrs
import numpy as np
import pytest

import hierarchy as hy
from studies.models import scaling
from tests.oracles.dense import printed
from tests.oracles.plants import random_plant

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("build", "cells", "states", "uptime", "availability"),
    [
        (scaling.named, 2, 680, "88.8229428", "0.88838561"),
        (scaling.named, 3, 11_531, "90.2507073", "0.90355510"),
        (scaling.named, 4, 159_758, "90.5634474", "0.90468001"),
        pytest.param(scaling.named, 5, 1_966_097, "90.6351757", "0.90165858", marks=slow),
        (scaling.grouped, 2, 150, "88.8229428", "0.88838561"),
        (scaling.grouped, 3, 655, "90.2507073", "0.90355510"),
        (scaling.grouped, 4, 2020, "90.5634474", "0.90468001"),
        (scaling.grouped, 5, 5030, "90.6351757", "0.90165858"),
    ],
)
def test_named_and_grouped_cells_give_the_reference_values(
    build, cells, states, uptime, availability
):
    model = hy.compose(build(cells), scaling.uptime_measures)
    assert model.n_states == states
    assert model.accumulated(96, order=1).reward_mean.item() == printed(uptime)
    assert model.steady_state().steady_availability.item() == printed(availability)


def test_ten_grouped_cells_give_the_reference_values():
    model = hy.compose(scaling.grouped(10), scaling.network)
    assert (model.n_states, model.n_submodels) == (102_106, 65)
    assert model.accumulated(96, 1, reward="uptime").reward_mean.item() == printed("90.6108943")
    assert model.steady_state().steady_availability.item() == printed("0.82130187")


@pytest.mark.parametrize("seed", range(20))
def test_lumping_is_exact_with_every_feature(seed):
    rng = np.random.default_rng(seed)

    def random_time(rng, mean):
        return hy.PhaseType.fit(mean, rng.choice([1, 1, 1, 0.8, 2]))

    extra = {"spares": lambda rng: int(rng.random() < 0.3), "standby": lambda rng: 0.5}
    while True:
        cell, output = random_plant(rng, random_time, units=2, **extra)
        if sum(part.units for part in cell.components) == 2:
            break
    copies, other = (
        2 + seed % 2,
        hy.Component("other", mttf=9, mttr=2, priority=1, crew=cell.components[0].crew),
    )
    names = [part.name for part in cell.components]

    def measures(up, cells, label):
        result = {"throughput": 0.0}
        for k, of_cell in enumerate(map(output, cells)):
            result["throughput"] += up["other"] * (of_cell["throughput"] if of_cell else 0)
            result |= {
                f"utilization.{label(k, n)}": of_cell[f"utilization.{n}"] if of_cell else 0
                for n in names
            }
        return result

    def grouped(up):
        assert list(up["cell"]) == sorted(up["cell"])
        return measures(up, up["cell"], "cell[{}].{}".format)

    def named(up):
        return measures(
            up, [{n: up[f"{k}{n}"] for n in names} for k in range(copies)], "{}{}".format
        )

    parts = [
        attrs.evolve(part, name=f"{k}{part.name}")
        for k in range(copies)
        for part in cell.components
    ]
    lumped = attrs.evolve(cell, components=[hy.Group("cell", cell.components, count=copies), other])
    unlumped = attrs.evolve(cell, components=[*parts, other])
    of_lumped = hy.sensitivity(lumped, grouped, time=9, initial={"cell": [{"unit0": 1}]})
    of_unlumped = hy.sensitivity(unlumped, named, time=9, initial={"1unit0": 1})
    assert of_lumped.baseline.item() == pytest.approx(of_unlumped.baseline.item(), rel=1e-11)
    summed = of_unlumped.elasticity.sel(component=[f"{k}unit0" for k in range(copies)]).sum(
        "component"
    )
    assert of_lumped.elasticity.sel(component="cell.unit0").values == pytest.approx(
        summed.values, abs=1e-9
    )


def test_an_invalid_use_of_a_group_is_refused_with_its_cause():
    part = hy.Component("m", mttf=1)
    group = hy.Group("cell", [part], count=2)
    with pytest.raises(hy.ModelError, match="Component or Element"):
        hy.Group("hall", [group], count=2)
    with pytest.raises(hy.ModelError, match="list of at most 2 mappings"):
        hy.compose(hy.Plant([group]), dict, initial={"cell": 1})
    with pytest.raises(hy.ModelError, match="unknown name 'n'"):
        hy.compose(hy.Plant([group]), lambda up: up["cell"][0]["n"])
