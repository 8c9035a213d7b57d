"""The exact engine and the simulation give the same forecasts, and agree with closed forms."""

import itertools
import math

import numpy as np
import pytest

import hierarchy as hy
from hierarchy.markov.distributions import characteristic_peaks, fourier_inversion
from tests.oracles import flows
from tests.oracles.engines import assert_agree, coverage

QUICK_SEEDS = 40  # This many of the random flows are compared outside the slow set.


def random_model(seed):
    return flows.random_plant(np.random.default_rng(seed), 3 + seed % 2)


def ages(plant):
    return "Weibull" in repr(plant)


def compare_engines(seed):
    plant, flow = random_model(seed)
    options = {"time": [9, 0, 2], "amount": 7.7, "precision": 0.005, "seed": seed}
    options |= {"initial": {"unit1": 1}} if seed % 5 == 0 else {}
    options |= {"lot": 6.1} if seed % 3 == 0 and not ages(plant) else {}
    exact = hy.forecast(plant, flow, method="exact", **options)
    with hy.limits(work=2e9):
        sampled = hy.forecast(plant, flow, method="simulation", **options)
    assert (exact.engine, sampled.engine) == ("exact", "simulation")
    assert_agree(exact, sampled)


@pytest.mark.filterwarnings("ignore:The limit `work` stopped")
@pytest.mark.parametrize("seed", range(300))
@pytest.mark.sampled(QUICK_SEEDS)
def test_on_random_flows(seed, monkeypatch):
    """The quick cases spare Fourier inversion the work on digits that the runs could not check.

    Only a plant that ages uses that method here. It then aims at an error of 1e-4, and does not
    probe for later peaks of the characteristic function. The next test uses its defaults.
    """
    if seed < QUICK_SEEDS:
        monkeypatch.setattr(fourier_inversion, "TARGET_ERROR", 1e-4)
        monkeypatch.setattr(characteristic_peaks, "_MAX_PHASES_WITHOUT_CLUSTERS", math.inf)
    compare_engines(seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The limit `work` stopped")
@pytest.mark.parametrize("seed", [k for k in range(QUICK_SEEDS) if ages(random_model(k)[0])])
def test_on_the_quick_flows_that_age_at_the_default_accuracy(seed):
    compare_engines(seed)


@pytest.mark.parametrize("seed", range(8))
def test_on_a_configure_function(seed):
    plant, flow = flows.random_plant(np.random.default_rng(seed), 4, rich=False)
    options = {"time": 9, "probability": 0.5, "precision": 0.005}
    exact, sampled = (
        hy.forecast(plant, lambda up: flow(up), method=method, **options)
        for method in ("exact", "simulation")
    )
    assert_agree(exact, sampled)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_losses_are_the_shapley_values_over_all_permutations(method):
    """Nothing fails or is repaired, so the loss is that of the initial configuration."""
    names = "abcd"
    plant = hy.Plant([hy.Component(name, mttf=1e30) for name in names])

    def rate(failed):
        a, b, c, d = (name not in failed for name in names)
        return 1 + 3 * a * b + 2 * (b or c) + 5 * a * c * d

    def configure(up):
        return {"throughput": rate([name for name in names if not up[name]])}

    expected = dict.fromkeys(names, 0.0)
    for order in itertools.permutations("abc"):
        for k, name in enumerate(order):
            expected[name] += (rate(order[:k]) - rate(order[: k + 1])) / math.factorial(3)
    initial = dict.fromkeys("abc", 1)
    result = hy.forecast(plant, configure, time=1, initial=initial, method=method, precision=0.1)
    assert result.lost_output.values[0] == pytest.approx(list(expected.values()))


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_the_loss_is_attributed_to_the_bottleneck_stage(method):
    stages = {"one": {"a": 1, "b": 3, "c": 6}, "two": {"d": 4, "e": 6}, "three": {"f": 7, "g": 5}}
    plant = hy.Plant([hy.Component(name, mttf=1e30) for name in "abcdefg"])
    options = {"time": 1, "initial": dict.fromkeys("abdg", 1), "precision": 0.1}
    result = hy.forecast(plant, hy.Flow(stages), method=method, **options).squeeze("time")
    assert result.lost_output.values == pytest.approx([0.5, 1.5, 0, 2, 0, 0, 0])
    assert result.starved.values == pytest.approx([0, 0, 1 / 12])
    assert result.down.values == pytest.approx([0.4, 0.4, 5 / 12])


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_waiting_and_crews_in_the_machine_repairman_model(method):
    plant = hy.Plant([hy.Component("m", mttf=10, mttr=3, count=4)], crews=2)
    weights = np.cumprod([1, *((4 - k) * 0.3 / min(k + 1, 2) for k in range(4))])
    probabilities, failed = weights / weights.sum(), np.arange(5)
    result = hy.forecast(
        plant, hy.Flow({"make": {"m": 1}}), time=3e4, method=method, probability=None
    )
    for name, expected in {
        "downtime": probabilities @ failed * 3e4,
        "waiting_time": probabilities @ np.maximum(failed - 2, 0) * 3e4,
        "failure_count": probabilities @ (4 - failed) * 3e3,
        "crew_utilization": probabilities @ np.minimum(failed, 2) / 2,
    }.items():
        # The second term allows for the initial transient.
        allowed = 4 * result[f"{name}_stderr"].item() + 4e-4 * expected
        assert result[name].item() == pytest.approx(expected, abs=allowed)


@pytest.mark.slow
def test_two_standard_errors_cover_the_exact_value_95_times_in_100():
    units = [hy.Component(name, mttf=12 + 3 * k, mttr=2) for k, name in enumerate("abc")]
    model = hy.Plant(units, crews=1), hy.Flow({"cut": {"a": 3, "b": 2}, "bake": {"c": 4}})
    options = {"time": 60, "amount": 180, "lot": 200, "precision": 0.005}
    exact = hy.forecast(*model, method="exact", **options)
    shares = coverage(
        exact, [hy.forecast(*model, method="simulation", seed=k, **options) for k in range(200)]
    )
    assert {"reward_quantile", "due_date", "lost_output", "starved", "waiting_time"} < set(shares)
    shares = np.concatenate([np.ravel(each) for each in shares.values()])
    assert shares.min() > 0.89  # This is four binomial standard deviations below 0.95.
    assert shares.mean() == pytest.approx(0.95, abs=0.015)
