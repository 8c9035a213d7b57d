import math

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hierarchy as hy
from studies.models import cellular
from tests.oracles.plants import random_plant


def any_time(rng, mean):
    return [mean, mean, hy.PhaseType.erlang(2, mean), hy.PhaseType.fit(mean, 1.8)][rng.integers(4)]


def mixed_plant(rng):
    extra = {
        "spares": lambda rng: int(rng.random() < 0.3),
        "standby": lambda rng: rng.choice([0, 0.4, 1]),
    }
    plant, plain = random_plant(rng, any_time, units=3, **extra)
    parts = list(plant.components)
    if rng.random() < 0.3:
        parts[-1] = attrs.evolve(
            parts[-1], mttf=hy.Weibull(rng.choice([0.7, 2]), 10, rng.choice([0, 3]))
        )
    crew = parts[0].crew
    if rng.random() < 0.4:
        parts.append(
            hy.Element(
                "tool", {(0, 1): 0.3, (1, 2): 0.5, (2, 0): 1}, [2, 1, 0], initial={0: 0.5, 1: 0.5}
            )
        )
    if rng.random() < 0.4:
        parts.append(
            hy.Group(
                "cell", [hy.Component("m", mttf=6, mttr=2, crew=crew, fails="operation")], count=2
            )
        )

    def configure(up):
        measures = plain({name: n for name, n in up.items() if name.startswith("unit")})
        extras = sum(cell["m"] for cell in up.get("cell", ())) + (up.get("tool") == 0)
        return measures and measures | {
            "throughput": measures["throughput"] + extras,
            "utilization.m": 0.7,
        }

    return attrs.evolve(plant, components=parts), configure


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.sampled(14)
def test_random_plants_agree_with_the_exact_analysis(seed):
    plant, configure = mixed_plant(np.random.default_rng(seed))
    initial = {"unit0": 1} if seed % 5 == 0 else None
    model = hy.compose(plant, configure, initial=initial)
    questions = {"time": [12, 3]}
    if model.n_states < 400 and "ageing" not in repr(model):
        questions |= {"amount": [30], "lot": [25]}
    exact = model.evaluate(**questions)
    runs = 40_000
    sampled = hy.simulate(plant, configure, runs=runs, seed=seed, initial=initial, **questions)
    names = [name for name in sampled.data_vars if not name.endswith("_stderr")]
    assert len(names) >= 9
    for name in names:
        if np.isinf(exact[name]).any():
            assert np.isinf(sampled[name]).all() or exact.completion_probability > 1 - 10 / runs
        else:  # an event that is too rare to be seen leaves no standard error
            allowed = 4.5 * sampled[f"{name}_stderr"] + 8 / runs * np.maximum(1, abs(exact[name]))
            assert (abs(sampled[name] - exact[name]) <= allowed).all(), name


def test_standard_errors_are_the_spread_over_seeds():
    plant = hy.Plant([hy.Component("m", mttf=5, mttr=2, count=2)], crews=1)
    options = {"time": 10, "amount": 12, "lot": 12, "runs": 500}
    results = xr.concat(
        [
            hy.simulate(plant, lambda up: {"throughput": up["m"]}, seed=k, **options)
            for k in range(150)
        ],
        "seed",
    )
    for name in (name for name in results.data_vars if not name.endswith("_stderr")):
        assert results[name].std("seed").values == pytest.approx(
            results[f"{name}_stderr"].mean("seed").values, rel=0.25
        )


def test_one_seed_gives_one_result_whatever_the_jobs():
    import joblib

    def run(seed=7, **options):
        return hy.simulate(
            cellular.plant(2),
            cellular.network,
            time=[96, 8],
            lot=500,
            runs=1100,
            seed=seed,
            **options,
        )

    with joblib.parallel_config(backend="threading"):
        xr.testing.assert_identical(run(n_jobs=3), run(n_jobs=1))
    assert not run().equals(run(8))


def test_fixed_times_and_a_preempted_repair():
    parts = [
        hy.Component("m", mttf=hy.Fixed(4), mttr=hy.Fixed(3)),
        hy.Component("urgent", mttf=hy.Fixed(5), mttr=hy.Fixed(1), priority=1),
    ]
    plant = hy.Plant(parts, crews=1, preemptive=True)
    result = hy.simulate(
        plant, lambda up: {"throughput": up["m"]}, time=[3, 7.5, 10], lot=[4, 5], runs=2, seed=0
    )
    assert result.reward_mean.values.tolist() == [3, 4, 6]
    assert result.completion_mean.values.tolist() == [4, 9]
    assert result.reliability.values.tolist() == [1, 0, 0]


def test_availability_depends_only_on_the_means():
    life, repair = stats.weibull_min(2, scale=10), stats.lognorm(0.7, scale=2)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=repair)])
    result = hy.simulate(
        plant, lambda up: {"throughput": up["m"]}, time=[8, 300], runs=20_000, seed=1
    )
    assert result.reliability[0] == pytest.approx(
        life.sf(8), abs=4 * result.reliability_stderr[0].item()
    )
    steady = life.mean() / (life.mean() + repair.mean())
    assert result.availability[1] == pytest.approx(
        steady, abs=4 * result.availability_stderr[1].item()
    )
    with pytest.raises(hy.ModelError, match="only simulate"):
        hy.compose(plant, dict)


def test_a_hundred_distinct_units():
    parts = [hy.Component(f"m{k}", mttf=50 + k, mttr=5) for k in range(100)]
    result = hy.simulate(
        hy.Plant(parts, crews=100),
        lambda up: {"throughput": sum(up.values())},
        time=6,
        runs=500,
        seed=2,
    )
    fail = 1 / np.arange(50, 150)
    expected = (0.2 + fail * np.exp(-6 * (fail + 0.2))) / (fail + 0.2)
    assert result.expected_rate.item() == pytest.approx(
        expected.sum(), abs=4 * result.expected_rate_stderr.item()
    )


def test_a_dead_plant_whose_other_units_live_on():
    plant = hy.Plant([hy.Component("m", mttf=10), hy.Component("other", mttf=1, mttr=1)])
    result = hy.simulate(
        plant, lambda up: {"throughput": up["m"]}, time=1, lot=5, runs=2000, seed=3
    )
    assert result.completion_probability.item() == pytest.approx(math.exp(-0.5), abs=0.045)
    assert result.completion_mean.item() == math.inf


@pytest.mark.parametrize(
    ("mttr", "options", "words"),
    [
        (stats.norm(1, 1), {}, "'m'.*positive times"),
        (1, {"runs": 1}, "runs"),
        (1, {"seed": -1}, "seed"),
        (1, {"reward": "output"}, "unknown reward 'output'"),
    ],
)
def test_bad_input_names_its_cause(mttr, options, words):
    plant = hy.Plant([hy.Component("m", mttf=5, mttr=mttr)])
    with pytest.raises(hy.ModelError, match=words):
        hy.simulate(
            plant, lambda up: {"throughput": 1}, **{"time": 9, "runs": 9, "seed": 0} | options
        )
