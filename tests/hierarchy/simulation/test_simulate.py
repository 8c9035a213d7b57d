"""`simulate` as a whole: agreement with the exact engine, standard errors, samples and input."""

import tracemalloc

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.plants import random_plant


def random_time(rng, mean):
    """Return an exponential, an Erlang or a hyperexponential time with this mean."""
    return [mean, mean, hy.PhaseType.erlang(2, mean), hy.PhaseType.fit(mean, 1.8)][rng.integers(4)]


def mixed_plant(rng):
    """Return a random plant and its `configure`, sometimes with ageing, an element or a group."""
    standby_options = {
        "spares": lambda rng: int(rng.random() < 0.3),
        "standby": lambda rng: rng.choice([0, 0.4, 1]),
    }
    plant, configure_units = random_plant(rng, random_time, units=3, **standby_options)
    parts = list(plant.components)
    if rng.random() < 0.3:
        life = hy.Weibull(rng.choice([0.7, 2]), 10, rng.choice([0, 3]))
        parts[-1] = attrs.evolve(parts[-1], mttf=life)
    if rng.random() < 0.4:
        rates = {(0, 1): 0.3, (1, 2): 0.5, (2, 0): 1}
        parts.append(hy.Element("tool", rates, [2, 1, 0], initial={0: 0.5, 1: 0.5}))
    if rng.random() < 0.4:
        machine = hy.Component("m", mttf=6, mttr=2, crew=parts[0].crew, fails="operation")
        parts.append(hy.Group("cell", [machine], count=2))

    def configure(up):
        measures = configure_units({name: n for name, n in up.items() if name.startswith("unit")})
        if not measures:
            return measures
        extra = sum(cell["m"] for cell in up.get("cell", ())) + (up.get("tool") == 0)
        return measures | {"throughput": measures["throughput"] + extra, "utilization.m": 0.7}

    return attrs.evolve(plant, components=parts), configure


def estimate_names(result):
    return [name for name in result.data_vars if not name.endswith("_stderr")]


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.sampled(8)
def test_random_plants_agree_with_the_exact_engine(seed):
    plant, configure = mixed_plant(np.random.default_rng(seed))
    initial = {"unit0": 1} if seed % 5 == 0 else None
    model = hy.compose(plant, configure, initial=initial)
    query = {"time": [12, 3]}
    if model.n_states < 400 and "ageing" not in repr(model):
        query |= {"amount": [30], "lot": [25]}
    exact = model.evaluate(**query)
    runs = 40_000
    simulated = hy.simulate(plant, configure, runs=runs, seed=seed, initial=initial, **query)
    names = estimate_names(simulated)
    assert len(names) >= 9
    for name in names:
        if np.isinf(exact[name]).any():
            assert np.isinf(simulated[name]).all() or exact.completion_probability > 1 - 10 / runs
        else:
            # An event that is too rare to be seen leaves no standard error.
            unseen = 8 / runs * np.maximum(1, abs(exact[name]))
            allowed = 4.5 * simulated[f"{name}_stderr"] + unseen
            assert (abs(simulated[name] - exact[name]) <= allowed).all(), name


def test_fixed_times_with_a_preempted_repair_follow_their_known_path():
    """The repair of `m` begins at 4, pauses from 5 to 6 for `urgent`, and ends at 8."""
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


def test_each_standard_error_is_the_standard_deviation_over_seeds():
    plant = hy.Plant([hy.Component("m", mttf=5, mttr=2, count=2)], crews=1)

    def run(seed):
        options = {"time": 10, "amount": 12, "lot": 12, "runs": 500, "seed": seed}
        return hy.simulate(plant, lambda up: {"throughput": up["m"]}, **options)

    results = xr.concat([run(seed) for seed in range(150)], "seed")
    for name in estimate_names(results):
        assert results[name].std("seed").values == pytest.approx(
            results[f"{name}_stderr"].mean("seed").values, rel=0.25
        )


def test_the_samples_reproduce_the_estimates():
    model = flows.line([5, 6], [40, 60], [4, 3], 10)
    result = hy.simulate(
        *model, time=[90, 30], lot=200, probability=0.25, precision=0.004, samples=True
    )
    assert result.sizes["run"] == result.runs
    xr.testing.assert_allclose(result.reward_samples.mean("run"), result.reward_mean)
    due_date = np.quantile(result.completion_samples, 0.25, method="inverted_cdf")
    assert result.due_date.item() == due_date


def test_memory_does_not_grow_with_the_number_of_events():
    """The first of the three simulations only loads the kernels."""
    model, peaks = flows.line([5, 6], [40, 60], [4, 3], 10), []
    for time in (1, 1e3, 2e7):
        tracemalloc.start()
        hy.simulate(*model, time=time, runs=2, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


@pytest.mark.parametrize(
    ("mttr", "options", "message"),
    [
        (stats.norm(1, 1), {}, "'m'.*positive times"),
        (1, {"runs": 1}, "runs"),
        (1, {"precision": 0.1}, "either runs= or precision="),
        (1, {"seed": -1}, "seed"),
        (1, {"reward": "output"}, "unknown reward 'output'"),
    ],
)
def test_bad_input_names_its_cause(mttr, options, message):
    plant = hy.Plant([hy.Component("m", mttf=5, mttr=mttr)])
    with pytest.raises(hy.ModelError, match=message):
        hy.simulate(
            plant, lambda up: {"throughput": 1}, **{"time": 9, "runs": 9, "seed": 0} | options
        )
