"""Transient results for stiff chains and rare events are compared with 60-digit arithmetic."""

import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.evolution import rational_chebyshev, squaring
from hierarchy.markov.evolution.equations import MomentEquations
from tests.oracles.dense import random_generator
from tests.oracles.hard_chains import (
    fast_queue,
    high_precision_solution,
    stiff_generator,
    two_state_product,
    with_independent_chain,
)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.sampled(3)
def test_rates_twelve_orders_apart_keep_their_relative_accuracy(seed):
    generator, reward, times = stiff_generator(seed), [5.0, 0.0, 2.0, 4.5], [1e7, 0.3, 1e4]
    model = hy.RewardModel(generator, {"throughput": reward})
    probabilities, moments = model.probabilities(times), model.accumulated(times)
    for k, time in enumerate(times):
        expected, mean, std = high_precision_solution(generator, reward, time)
        assert probabilities.probability.values[k] == pytest.approx(expected, rel=1e-11, abs=0)
        assert moments.reward_mean.values[k] == pytest.approx(mean, rel=1e-11)
        assert moments.reward_std.values[k] == pytest.approx(std, rel=1e-9)
    steady = model.steady_state(probabilities=True).steady_probability.values
    assert steady == pytest.approx(
        high_precision_solution(generator, reward, 1e30)[0], rel=1e-12, abs=0
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_large_stiff_chain_is_solved_implicitly(seed):
    generator, reward = stiff_generator(seed), [5.0, 0.0, 2.0, 4.5]
    model = hy.RewardModel(*with_independent_chain(generator, reward, fast_queue(1000)))
    result = model.accumulated([1e7, 6e6])
    assert "implicit" in result.method
    for k, time in enumerate([1e7, 6e6]):
        _, mean, std = high_precision_solution(generator, reward, time)
        assert (result.reward_mean.values[k], result.reward_std.values[k]) == pytest.approx(
            (mean, std), rel=1e-9
        )
    assert model.transient(1e7).expected_rate.item() == pytest.approx(
        high_precision_solution(generator, reward, 1e7)[0] @ reward, abs=1e-10
    )


@pytest.mark.slow
def test_steady_state_detection_stops_a_large_chain_once_it_has_mixed():
    generator, reward = 20 * random_generator(np.random.default_rng(0), 4), [5.0, 0.0, 2.0, 4.5]
    result = hy.RewardModel(
        *with_independent_chain(generator, reward, two_state_product(12))
    ).accumulated([1e7, 0.01])
    assert "steady-state detection" in result.method
    for k, time in enumerate([1e7, 0.01]):
        _, mean, std = high_precision_solution(generator, reward, time)
        assert (result.reward_mean.values[k], result.reward_std.values[k]) == pytest.approx(
            (mean, std), rel=1e-9
        )


def test_a_slow_mode_is_not_taken_for_the_steady_state():
    slow = np.array([[-1e-7, 1e-7], [3e-7, -3e-7]])
    model = hy.RewardModel(*with_independent_chain(slow, [1.0, 0.0], two_state_product(11)))
    assert model.accumulated(1e7, order=1).reward_mean.item() == pytest.approx(
        high_precision_solution(slow, [1, 0], 1e7)[1], rel=1e-9
    )


def test_rates_down_to_1e_130_give_probabilities():
    generator = np.diag([1e-130, 1e3, 1e-130, 0.5], 1) + np.diag([1.0, 0, 1e-60, 0], -1)
    model = hy.RewardModel(
        generator - np.diag(generator.sum(axis=1)), {"throughput": [1, 1, 1, 1, 0]}
    )
    probabilities = model.probabilities([0, 1, 1e10, 1e135]).probability.values
    assert ((probabilities >= 0) & (probabilities <= 1)).all()
    assert probabilities.sum(axis=1) == pytest.approx(1)
    assert probabilities[:, -1] == pytest.approx([0, 0, 0, 1])
    assert model.steady_state().mttf == pytest.approx((1.001 + 1) * 1e130)


@pytest.mark.slow
def test_the_implicit_method_shortens_its_steps_where_modes_oscillate():
    ring = Chain.from_matrix(sparse.csr_array(50 * np.roll(np.eye(30), 1, axis=1)))
    system, start = (
        MomentEquations(ring, True, Reward(np.arange(30.0) - 14.5), 1),
        np.eye(30, 2) * [1, 0],
    )
    arguments = system, start, sparse.eye_array(30, format="csr"), np.array([3.0, 1.7, 0.1])
    assert rational_chebyshev.solve(*arguments, 1e-10).values == pytest.approx(
        squaring.solve(*arguments).values, abs=1e-9
    )


def test_squaring_gives_the_moments_after_ten_billion_slots():
    model = hy.DiscreteRewardModel(
        [[0.9, 0.1], [0.2, 0.8]], {"throughput": [1, 0]}, initial=[2 / 3, 1 / 3]
    )
    result = model.evaluate(1e10)
    assert result.reward_mean.item() == pytest.approx(2e10 / 3, rel=1e-12)
    assert result.reward_std.item() ** 2 == pytest.approx(1e10 * 0.1 * 0.2 * 1.7 / 0.3**3, rel=1e-8)
