"""Rewards that count events, such as failures and maintenances, in both engines."""

import pytest

import hierarchy as hy
from tests.oracles.timetables import DAY_CREW, FLOW, cell


@pytest.mark.parametrize(
    "reward", ["failures", "repairs.machine", "stoppages", "maintenances", "uptime"]
)
def test_the_engines_agree_on_counts(reward):
    plant = cell(DAY_CREW, hy.Maintenance(every=168, duration=4, first=58))
    query = {"time": [58, 100], "amount": [0.5, 9], "reward": reward}
    exact = hy.compose(plant, FLOW).evaluate(**query)
    simulated = hy.simulate(plant, FLOW, **query, runs=20_000)
    for name in ("reward_mean", "reward_std", "reward_cdf"):
        allowed = 4 * simulated[f"{name}_stderr"] + 3e-4
        assert (abs(simulated[name] - exact[name]) <= allowed).all(), name


def test_a_plant_without_maintenance_counts_none():
    model = hy.compose(cell(1), FLOW).with_reward("cost", {"maintenances.agv": 9, "throughput": 1})
    assert model.accumulated(168, reward="cost").reward_mean.item() == pytest.approx(1194.291)
    assert not hy.simulate(cell(1), FLOW, time=168, runs=9, reward="maintenances").reward_mean
    with pytest.raises(hy.ModelError, match="unknown reward 'maintenances.avg'"):
        model.accumulated(1, reward="maintenances.avg")


def test_a_measure_takes_precedence_over_a_count_of_the_same_name():
    result = hy.simulate(cell(1), lambda up: {"failures": 2}, time=168, runs=2, reward="failures")
    assert result.reward_mean.item() == 160
