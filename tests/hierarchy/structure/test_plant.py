"""A plant's generated CTMC matches an unlumped chain and closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import hierarchy as hy
from tests.oracles.dense import raw_moments
from tests.oracles.plants import BruteForce, random_plant


@pytest.mark.parametrize("seed", range(40))
def test_random_plants_match_an_unlumped_chain(seed):
    rng = np.random.default_rng(seed)
    plant, configure = random_plant(rng, units=4)
    initial = {p.name: int(rng.integers(p.count + 1)) for p in plant.components[1:] if seed % 2}
    brute = BruteForce(plant, configure, initial)
    result = hy.compose(plant, configure, initial=initial).evaluate(7.0)
    at_end = brute.initial @ expm(7 * brute.generator)
    assert result.availability.item() == pytest.approx(at_end @ (brute.reward > 0), abs=1e-11)
    moments = raw_moments(brute.generator, brute.initial, brute.reward, 7, 2)
    assert result.reward_moment.values[:, 0] == pytest.approx(moments, rel=1e-10)


def test_unreachable_configurations_are_never_solved():
    parts = [hy.Component(f"m{k}", mttf=50, mttr=2, fails="operation") for k in range(40)]
    seen = []

    def configure(up):
        seen.append(up)
        busy = {f"utilization.{name}": 0.5 for name in up}
        return {"throughput": 1} | busy if all(up.values()) else None

    model = hy.compose(hy.Plant(parts, crews=1), configure)
    assert model.n_states == len(seen) == 41
    assert model.steady_state().steady_availability == pytest.approx(1 / (1 + 40 * 0.5 * 2 / 50))


def test_many_independent_units_have_the_binomial_mean():
    plant = hy.Plant([hy.Component("m", mttf=9, mttr=1, count=5000)])
    model = hy.compose(plant, lambda up: {"throughput": up["m"]}, initial={"m": 100})
    assert model.n_states == 5001
    assert model.steady_state().steady_rate == pytest.approx(4500, rel=1e-12)


def unit(name="m", **options):
    return hy.Component(name, **{"mttf": 10, "mttr": 1} | options)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: unit(mttf=-1), "'m': mttf must be positive.*-1"),
        (lambda: unit(mttf=0), "mttf must be positive"),
        (lambda: unit(mttf="10"), "mttf must be positive.*text with a unit"),
        (lambda: unit(mttr=math.nan), "mttr must be positive.*nan.*never repaired"),
        (lambda: unit(count=1.5), "count must be a whole number"),
        (lambda: unit(fails="wear"), "'time' or 'operation'"),
        (lambda: unit(name=""), "name"),
        (lambda: hy.Plant([]), "at least one"),
        (lambda: hy.Plant([unit(), unit()]), "duplicate.*'m'.*count="),
        (lambda: hy.Plant([unit()], crews=-1), "crews"),
        (lambda: hy.Plant([unit(crew="fiters")], crews={"fitters": 1}), "'fiters'.*mean 'fitters'"),
        (lambda: hy.Plant([unit(crew="fitters")], crews=1), "no named pools"),
        (lambda: hy.Plant([unit()], crews={"fitters": 1}), "'m' names no crew pool"),
        (lambda: hy.compose(hy.Plant([unit()]), dict, initial={"x": 1}), "unknown component 'x'"),
        (lambda: hy.compose(hy.Plant([unit()]), dict, initial={"m": 2}), "there are 1"),
        (
            lambda: hy.compose(hy.Plant([unit(fails="operation")]), lambda up: {"throughput": 1}),
            "utilization.m",
        ),
    ],
)
def test_an_invalid_plant_is_refused_with_its_cause(build, words):
    with pytest.raises(hy.ModelError, match=words):
        build()


def test_plants_are_hashable_values():
    def build():
        return hy.Plant([unit(crew="a")], crews={"a": 1})

    assert len({build(), build()}) == 1
