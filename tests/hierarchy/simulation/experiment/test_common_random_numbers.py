"""Streams, laws, samples, noise and workers."""

import tracemalloc

import attrs
import joblib
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.flows import PRESSES, noisy


def forty(fails):
    units = [
        hy.Component(f"m{k}", mttf=80 + 3 * k, mttr=3 + k / 10, fails=fails) for k in range(40)
    ]
    stages = {f"s{j}": {unit.name: 10 + j for unit in units[j::10]} for j in range(10)}
    return units, stages


@pytest.mark.parametrize(
    ("fails", "room"), [("time", 0), ("time", 30), ("operation", 0), ("operation", 30)]
)
def test_one_seed_pairs_two_designs(fails, room):
    units, stages = forty(fails)
    flow = hy.Flow(stages, buffers=dict.fromkeys(list(stages)[:-1], room))

    def outputs(units, seed):
        result = hy.simulate(hy.Plant(units), flow, time=720, runs=400, seed=seed, samples=True)
        return result.reward_samples

    better = [
        attrs.evolve(unit, mttr=unit.mttr / 2) if unit.name == "m10" else unit for unit in units
    ]
    paired, apart = (outputs(better, seed) - outputs(units, 1) for seed in (1, 2))
    assert paired.std() < apart.std() / 3
    assert paired.mean() > 4 * paired.std() / 20


def test_streams_go_by_name():
    units, stages = forty("time")
    options = {"time": 200, "runs": 50, "samples": True}
    first = hy.simulate(hy.Plant(units), hy.Flow(stages), **options)
    plant = hy.Plant([hy.Component("other", mttf=1, mttr=1), *units[::-1]])
    second = hy.simulate(
        plant, lambda up: {"throughput": flows.output(hy.Flow(stages), up)}, **options | {"runs": 5}
    )
    xr.testing.assert_allclose(first.reward_samples[:5], second.reward_samples)


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(1.5, scale=3),
        stats.gamma(0.2, scale=9),
        stats.uniform(2, 5),
        stats.pareto(1.3),
        stats.rv_histogram(([1, 0, 3], [1, 2, 5, 6]), density=False),
        stats.poisson(3, loc=1),
    ],
)
def test_a_life_follows_its_distribution(law):
    plant, times = hy.Plant([hy.Component("m", mttf=law)]), law.ppf([0.01, 0.3, 0.8, 0.999]) * 1.001
    result = hy.simulate(plant, hy.Flow({"make": {"m": 1}}), time=times, runs=200_000)
    assert (abs(result.reliability - law.sf(times)) <= 4 * result.reliability_stderr + 1e-9).all()


def test_many_loaded_units_under_any_configure():
    units = [hy.Component(f"m{k}", mttf=300 + k, fails="operation") for k in range(70)]
    loads = {f"utilization.m{k}": 1 / (1 + k % 3) for k in range(70)}
    result = hy.simulate(
        hy.Plant(units), lambda up: {"throughput": sum(up.values()), **loads}, time=20, runs=1500
    )
    expected = np.exp(-20 * np.array([*loads.values()]) / np.arange(300, 370)).sum()
    assert abs(result.expected_rate - expected) < 4 * result.expected_rate_stderr


def test_configure_is_called_once_for_each_configuration():
    calls = []
    plant = hy.Plant([hy.Component(name, mttf=3, mttr=1) for name in "abc"])
    hy.simulate(plant, lambda up: calls.append(up) or {"throughput": 1}, time=100, runs=500)
    assert len(calls) == len(set(calls)) == 8


def test_processing_noise_agrees_with_the_exact_engine():
    plant, chances, noise = PRESSES, [0.1, 0.9], {"processing_noise": True}
    model = hy.compose(plant, noisy)
    options = {"time": [4, 8], "lot": 100, "probability": chances, "runs": 20_000}
    sampled = hy.simulate(plant, noisy, **options, **noise)
    exact = {
        "reward_std": model.accumulated([4, 8], **noise),
        "reward_quantile": model.quantile([4, 8], chances, **noise),
        "due_date": model.completion(100, None, chances, **noise),
    }
    for name, result in exact.items():
        assert (abs(sampled[name] - result[name]) < 4 * sampled[f"{name}_stderr"]).all(), name
    assert (sampled.reward_std > 1.1 * model.accumulated([4, 8]).reward_std).all()


def test_samples_are_what_the_figures_are_made_of():
    model = flows.line([5, 6], [40, 60], [4, 3], 10)
    result = hy.simulate(
        *model, time=[90, 30], lot=200, probability=0.25, precision=0.004, samples=True
    )
    assert result.sizes["run"] == result.runs
    xr.testing.assert_allclose(result.reward_samples.mean("run"), result.reward_mean)
    date = np.quantile(result.completion_samples, 0.25, method="inverted_cdf")
    assert result.due_date.item() == date
    with pytest.raises(hy.ModelError, match="either runs= or precision="):
        hy.simulate(*model, time=9, runs=9, precision=0.1)


def test_memory_does_not_grow_with_the_events():
    model, peaks = flows.line([5, 6], [40, 60], [4, 3], 10), []
    for time in (1, 1e3, 2e7):
        tracemalloc.start()
        hy.simulate(*model, time=time, runs=2, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_dask_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    plant, flow = flows.line([5, 6], [40, 60], [4, 3], 10)
    options = {"time": 200, "lot": 300, "precision": 0.004, "method": "simulation"}
    cases = flow, lambda up: {"throughput": up["m0"] + up["m1"]}
    local = [hy.forecast(plant, each, **options) for each in cases]
    cluster = {"processes": False, "dashboard_address": None, "threads_per_worker": 2}
    with distributed.Client(**cluster), joblib.parallel_config(backend="dask"):
        for each, expected in zip(cases, local, strict=True):
            xr.testing.assert_identical(hy.forecast(plant, each, **options), expected)
