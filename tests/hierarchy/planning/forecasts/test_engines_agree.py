import itertools
import math

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.engines import assert_agree, names_in


@pytest.mark.filterwarnings("ignore:The limit `work` stopped")
@pytest.mark.parametrize("seed", range(300))
@pytest.mark.sampled(5)
def test_on_random_flows(seed):
    plant, flow = flows.random_plant(np.random.default_rng(seed), 3 + seed % 2)
    options = {"time": [9, 0, 2], "amount": 7.7, "precision": 0.005, "seed": seed}
    options |= {"initial": {"unit1": 1}} if seed % 5 == 0 else {}
    options |= {"lot": 6.1} if seed % 3 == 0 and "Weibull" not in repr(plant) else {}
    exact = hy.forecast(plant, flow, method="exact", **options)
    with hy.limits(work=2e9):
        sampled = hy.forecast(plant, flow, method="simulation", **options)
    assert (exact.engine, sampled.engine) == ("exact", "simulation")
    assert_agree(exact, sampled)


@pytest.mark.parametrize("seed", range(8))
def test_on_any_other_configure(seed):
    plant, flow = flows.random_plant(np.random.default_rng(seed), 4, rich=False)
    options = {"time": 9, "probability": 0.5, "precision": 0.005}
    exact, sampled = (
        hy.forecast(plant, lambda up: flow(up), method=method, **options)
        for method in ("exact", "simulation")
    )
    assert_agree(exact, sampled)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_shapleys_value_by_all_orders(method):
    """Nothing happens, so the loss is that of the first configuration."""
    names = "abcd"
    plant = hy.Plant([hy.Component(name, mttf=1e30) for name in names])

    def rate(out):
        a, b, c, d = (name not in out for name in names)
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
def test_the_stage_that_sets_the_pace_takes_the_loss(method):
    stages = {"one": {"a": 1, "b": 3, "c": 6}, "two": {"d": 4, "e": 6}, "three": {"f": 7, "g": 5}}
    plant = hy.Plant([hy.Component(name, mttf=1e30) for name in "abcdefg"])
    options = {"time": 1, "initial": dict.fromkeys("abdg", 1), "precision": 0.1}
    result = hy.forecast(plant, hy.Flow(stages), method=method, **options).squeeze("time")
    assert result.lost_output.values == pytest.approx([0.5, 1.5, 0, 2, 0, 0, 0])
    assert result.starved.values == pytest.approx([0, 0, 1 / 12])
    assert result.down.values == pytest.approx([0.4, 0.4, 5 / 12])


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_waiting_and_crews_in_the_repairman_model(method):
    plant = hy.Plant([hy.Component("m", mttf=10, mttr=3, count=4)], crews=2)
    weights = np.cumprod([1, *((4 - k) * 0.3 / min(k + 1, 2) for k in range(4))])
    chances, failed = weights / weights.sum(), np.arange(5)
    result = hy.forecast(
        plant, hy.Flow({"make": {"m": 1}}), time=3e4, method=method, probability=None
    )
    for name, expected in {
        "downtime": chances @ failed * 3e4,
        "waiting_time": chances @ np.maximum(failed - 2, 0) * 3e4,
        "failure_count": chances @ (4 - failed) * 3e3,
        "crew_utilization": chances @ np.minimum(failed, 2) / 2,
    }.items():
        allowed = 4 * result[f"{name}_stderr"].item() + 4e-4 * expected  # for the start
        assert result[name].item() == pytest.approx(expected, abs=allowed)


def test_two_errors_hold_the_exact_value_19_times_in_20():
    units = [hy.Component(name, mttf=12 + 3 * k, mttr=2) for k, name in enumerate("abc")]
    model = hy.Plant(units, crews=1), hy.Flow({"cut": {"a": 3, "b": 2}, "bake": {"c": 4}})
    options = {"time": 60, "amount": 180, "lot": 200, "precision": 0.005}
    exact = hy.forecast(*model, method="exact", **options)
    sampled = xr.concat(
        [hy.forecast(*model, method="simulation", seed=k, **options) for k in range(200)], "seed"
    )
    shares = {}
    for name in names_in(exact):
        errors = sampled[f"{name}_stderr"]
        if (is_random := errors.min("seed") > 0).any():
            holds = (abs(sampled[name] - exact[name]) <= 2 * errors).mean("seed")
            shares[name] = holds.values[is_random.values]
    assert {"reward_quantile", "due_date", "lost_output", "starved", "waiting_time"} < set(shares)
    shares = np.concatenate([np.ravel(each) for each in shares.values()])
    assert shares.min() > 0.89  # four of its own errors below 0.95
    assert shares.mean() == pytest.approx(0.95, abs=0.015)
