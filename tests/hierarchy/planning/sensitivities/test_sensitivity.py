"""Exact sensitivities, against finite differences of the composed model."""

import attrs
import numpy as np
import pytest

import hierarchy as hy
from tests.oracles.engines import assert_near
from tests.oracles.plants import random_plant


def stretched(time, factor):
    """Return the distribution of `factor` times the given time."""
    if isinstance(time, hy.Weibull):
        return attrs.evolve(time, scale=time.scale * factor)
    if isinstance(time, hy.PhaseType):
        return hy.PhaseType(time.initial, np.array(time.generator) / factor)
    return time and time * factor


def check_against_finite_differences(plant, configure, time, reward="throughput"):
    result = hy.sensitivity(plant, configure, time=time, reward=reward)

    def value(k, parameter, factor):
        parts = list(plant.components)
        parts[k] = attrs.evolve(
            parts[k], **{parameter: stretched(getattr(parts[k], parameter), factor)}
        )
        model = hy.compose(attrs.evolve(plant, components=parts), configure)
        if reward == "availability":
            return (
                model.transient(time).interval_availability
                if time
                else model.steady_state().steady_availability
            ).item()
        return (
            model.accumulated(time, 1).reward_mean if time else model.steady_state().steady_rate
        ).item()

    assert result.baseline == pytest.approx(value(0, "mttf", 1))
    for k, part in enumerate(plant.components):
        for parameter in ("mttf", "mttr"):
            change = (value(k, parameter, 1.0001) - value(k, parameter, 0.9999)) / 2e-4
            own = result.sel(component=part.name, parameter=parameter)
            assert own.elasticity * own.baseline == pytest.approx(change, rel=1e-5, abs=1e-7)
            assert own.sensitivity == pytest.approx(
                change / own.mean_time.item(), rel=1e-5, abs=1e-7
            )


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    plant, configure = random_plant(
        rng, lambda rng, mean: hy.PhaseType.fit(mean, rng.choice([1, 1, 0.8])), units=3
    )
    check_against_finite_differences(
        plant, configure, [None, 10, 3000][seed % 3], ["throughput", "availability"][seed % 2]
    )


@pytest.mark.parametrize("shape", [0.5, 2.5])
def test_weibull_lives_against_finite_differences(shape):
    plant = hy.Plant([hy.Component("m", mttf=hy.Weibull(shape, 10), mttr=2, count=2)], crews=1)
    check_against_finite_differences(plant, lambda up: {"throughput": up["m"]}, 15)


def test_the_long_run_of_a_chain_with_several_absorbing_states():
    parts = [
        hy.Component(name, mttf=mttf, fails="operation") for name, mttf in (("a", 2), ("b", 5))
    ]

    def configure(up):
        load = up["a"] * up["b"]
        return {"throughput": 1 + up["a"], "utilization.a": load, "utilization.b": load}

    check_against_finite_differences(hy.Plant(parts), configure, None)


def test_the_elasticity_goes_from_zero_to_its_long_run_value():
    plant = hy.Plant([hy.Component("m", mttf=10, mttr=2)])
    result = hy.sensitivity(plant, lambda up: {"throughput": up["m"]}, time=[0, 1e5])
    assert result.elasticity.values[:, 0] == pytest.approx(
        np.array([[0, 0], [1 / 6, -1 / 6]]), abs=1e-4
    )


@pytest.mark.parametrize("method", ["exact", "simulation"])
@pytest.mark.parametrize(
    ("life", "repair"),
    [(hy.PhaseType.erlang(4, 10), "perfect"), (hy.Weibull(3, 10), "minimal")],
    ids=["perfect", "minimal"],
)
def test_an_age_is_stretched_with_the_life_only_under_perfect_repair(life, repair, method):
    flow = hy.Flow({"make": {"m": 1}})

    def plant(factor, age):
        part = hy.Component("m", mttf=stretched(life, factor), mttr=3, repair=repair, age=age)
        return hy.Plant([part])

    def output(factor):
        age = 6 * factor if repair == "perfect" else 6
        return hy.compose(plant(factor, age), flow).accumulated(5, 1).reward_mean.item()

    expected = (output(1.0001) - output(0.9999)) / 2e-4 / output(1)
    runs = 100_000 if method == "simulation" else None
    result = hy.sensitivity(plant(1, 6), flow, time=5, method=method, runs=runs)
    assert_near(result.sel(parameter="mttf"), "elasticity", expected, relative=1e-5)
