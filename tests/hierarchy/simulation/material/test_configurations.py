"""Simulation with a `configure` function, whose configurations are solved as the runs meet them."""

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles.flows import PRESSES, noisy


def test_configure_is_called_once_for_each_configuration():
    calls = []

    def configure(up):
        calls.append(up)
        return {"throughput": 1}

    plant = hy.Plant([hy.Component(name, mttf=3, mttr=1) for name in "abc"])
    hy.simulate(plant, configure, time=100, runs=500)
    assert len(calls) == len(set(calls)) == 8


def test_a_hundred_independent_units_have_the_sum_of_their_availabilities():
    parts = [hy.Component(f"m{k}", mttf=50 + k, mttr=5) for k in range(100)]
    plant = hy.Plant(parts, crews=100)
    result = hy.simulate(
        plant, lambda up: {"throughput": sum(up.values())}, time=6, runs=500, seed=2
    )
    failure, repair = 1 / np.arange(50, 150), 0.2
    availabilities = (repair + failure * np.exp(-6 * (failure + repair))) / (failure + repair)
    assert result.expected_rate.item() == pytest.approx(
        availabilities.sum(), abs=4 * result.expected_rate_stderr.item()
    )


def test_many_units_that_fail_by_operation_wear_by_their_own_utilisations():
    units = [hy.Component(f"m{k}", mttf=300 + k, fails="operation") for k in range(70)]
    loads = {f"utilization.m{k}": 1 / (1 + k % 3) for k in range(70)}
    result = hy.simulate(
        hy.Plant(units), lambda up: {"throughput": sum(up.values()), **loads}, time=20, runs=1500
    )
    expected = np.exp(-20 * np.array([*loads.values()]) / np.arange(300, 370)).sum()
    assert abs(result.expected_rate - expected) < 4 * result.expected_rate_stderr


def test_processing_noise_agrees_with_the_exact_engine():
    probabilities, noise = [0.1, 0.9], {"processing_noise": True}
    model = hy.compose(PRESSES, noisy)
    options = {"time": [4, 8], "lot": 100, "probability": probabilities, "runs": 20_000}
    simulated = hy.simulate(PRESSES, noisy, **options, **noise)
    exact = {
        "reward_std": model.accumulated([4, 8], **noise),
        "reward_quantile": model.quantile([4, 8], probabilities, **noise),
        "due_date": model.completion(100, None, probabilities, **noise),
    }
    for name, result in exact.items():
        assert (abs(simulated[name] - result[name]) < 4 * simulated[f"{name}_stderr"]).all(), name
    assert (simulated.reward_std > 1.1 * model.accumulated([4, 8]).reward_std).all()
