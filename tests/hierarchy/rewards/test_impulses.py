"""Impulse rewards and counts of events are checked against matrix exponentials and closed forms."""

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from tests.oracles.dense import random_generator, raw_moments


@pytest.mark.parametrize("seed", range(10))
def test_moments_match_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    generator, rate, amounts = random_generator(rng, 5), rng.random(5), rng.normal(1, 1, (5, 5))
    model = hy.RewardModel(generator, {"throughput": rate}, impulses={"throughput": amounts})
    expected = raw_moments(generator, np.eye(5)[0], rate, 4, 6, amounts)
    assert model.accumulated(4, 6).reward_moment.values[:, 0] == pytest.approx(expected, rel=1e-10)
    slope = np.diff(model.accumulated([100, 110]).reward_std.values ** 2)[0] / 10
    assert model.steady_state().variance_rate == pytest.approx(slope, rel=1e-9)


def test_an_absorbing_state_earns_no_impulses():
    model = hy.RewardModel([[-2, 2], [0, 0]], {}, impulses={"cost": [[9, 5], [7, 7]]})
    result = model.evaluate(50, reward="cost")
    assert [result.reward_mean.item(), result.reward_to_absorption.item()] == pytest.approx([5, 5])


def test_a_count_has_a_distribution_and_a_completion_time():
    model = hy.RewardModel([[-3, 3], [3, -3]], {}, impulses={"throughput": np.full((2, 2), 0.5)})
    counts = np.arange(30)
    result = model.distribution(4, counts / 2)
    assert result.reward_cdf.values[0] == pytest.approx(stats.poisson.cdf(counts, 12), abs=1e-7)
    assert result.service_level.values[0] == pytest.approx(
        stats.poisson.sf(counts - 1, 12), abs=1e-7
    )
    completion = model.completion(5, probability=0.9)
    expected = [10 / 3, 10**0.5 / 3, stats.gamma.ppf(0.9, 10, scale=1 / 3)]
    assert [
        completion.completion_mean.item(),
        completion.completion_std.item(),
        completion.due_date.item(),
    ] == pytest.approx(expected, rel=1e-5)


def test_failure_counts_criticality_and_costs_of_a_plant_match_closed_forms():
    parts = [
        hy.Component("a", mttf=10, mttr=1),
        hy.Component("b", mttf=5, mttr=2),
        hy.Component("aside", mttf=4),
    ]
    model = hy.compose(hy.Plant(parts), lambda up: {"throughput": up["a"] * up["b"]})
    result = model.failures([0, 30])
    hours = model.accumulated(30, reward="uptime").reward_mean.item()
    assert result.stoppage_count.values[1] == pytest.approx([hours / 10, hours / 5, 0])
    assert result.failure_criticality.values == pytest.approx(np.array([[1 / 3, 2 / 3, 0]] * 2))
    assert result.failure_count.sel(time=30, component="aside") == pytest.approx(1 - np.exp(-7.5))
    assert model.steady_state(reward="repairs.b").steady_rate == pytest.approx(1 / 7)
    priced = model.with_reward("cost", {"failures.aside": 3, "failures": 1})
    priced = priced.with_reward("rest", {"cost": 1, "failures.a": -1, "failures.b": -1})
    probability = 1 - np.exp(-0.5)
    assert priced.accumulated(2, reward="rest").reward_moment.values[:, 0] == pytest.approx(
        [4 * probability, 16 * probability]
    )
