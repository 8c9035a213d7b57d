"""Stiff, rare and nearly decomposable chains, against arithmetic with 60 digits."""

import mpmath
import numpy as np
import pytest
from scipy import sparse, stats

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.evolution import implicit, squaring
from hierarchy.markov.evolution.equations import System
from tests.oracles.dense import random_generator


def stiff_generator(seed, size=4):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-9, 3, (size, size)) * (rng.random((size, size)) < 0.6)
    rates += np.roll(np.diag(rng.permutation(np.logspace(-9, 3, size))), 1, axis=1)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def precise(generator):
    matrix = mpmath.matrix(generator.tolist())
    for k in range(len(generator)):
        matrix[k, k] = 0
        matrix[k, k] = -mpmath.fsum(matrix[k, :])
    return matrix


@mpmath.workdps(60)
def exact(generator, reward, time):
    """From state 0: the probabilities, and the mean and deviation of the reward."""
    n, big = len(generator), mpmath.zeros(3 * len(generator))
    for k in range(3):
        big[k * n : (k + 1) * n, k * n : (k + 1) * n] = precise(generator)
    for k in range(2 * n):
        big[k, k + n] = reward[k % n]
    row = list(mpmath.expm(big * time)[0, :])
    mean, second = mpmath.fsum(row[n : 2 * n]), 2 * mpmath.fsum(row[2 * n :])
    return np.array(row[:n], float), float(mean), float(mpmath.sqrt(second - mean**2))


@pytest.mark.parametrize("seed", range(8))
def test_rates_twelve_orders_apart(seed):
    generator, reward, times = stiff_generator(seed), [5.0, 0.0, 2.0, 4.5], [1e7, 0.3, 1e4]
    model = hy.RewardModel(generator, {"throughput": reward})
    chances, moments = model.probabilities(times), model.accumulated(times)
    for k, time in enumerate(times):
        expected, mean, deviation = exact(generator, reward, time)
        assert chances.probability.values[k] == pytest.approx(expected, rel=1e-11, abs=0)
        assert moments.reward_mean.values[k] == pytest.approx(mean, rel=1e-11)
        assert moments.reward_std.values[k] == pytest.approx(deviation, rel=1e-9)
    steady = model.steady_state(probabilities=True).steady_probability.values
    assert steady == pytest.approx(exact(generator, reward, 1e30)[0], rel=1e-12, abs=0)


def beside_noise(generator, reward, fast):
    """The same process, in a chain that also has an independent one."""
    size = fast.shape[0]
    return sparse.kronsum(fast, generator, "csr"), {"throughput": np.repeat(reward, size)}


def queue(size):
    rates = sparse.diags_array(
        [np.full(size - 1, 900.0), np.full(size - 1, 500.0)], offsets=[-1, 1]
    )
    return rates - sparse.diags_array(rates.sum(axis=1))


def switches(count):
    generator = sparse.csr_array((1, 1))
    for _ in range(count):
        generator = sparse.kronsum(generator, sparse.csr_array([[-30.0, 30], [70, -70]]))
    return generator


@pytest.mark.parametrize("seed", range(3))
def test_a_large_stiff_chain_is_solved_implicitly(seed):
    generator, reward = stiff_generator(seed), [5.0, 0.0, 2.0, 4.5]
    model = hy.RewardModel(*beside_noise(generator, reward, queue(1000)))
    result = model.accumulated([1e7, 6e6])
    assert "implicit" in result.method
    for k, time in enumerate([1e7, 6e6]):
        _, mean, deviation = exact(generator, reward, time)
        assert (result.reward_mean.values[k], result.reward_std.values[k]) == pytest.approx(
            (mean, deviation), rel=1e-9
        )
    assert model.transient(1e7).expected_rate.item() == pytest.approx(
        exact(generator, reward, 1e7)[0] @ reward, abs=1e-10
    )


def test_a_large_chain_that_mixes_is_followed_only_until_it_has():
    generator, reward = 20 * random_generator(np.random.default_rng(0), 4), [5.0, 0.0, 2.0, 4.5]
    result = hy.RewardModel(*beside_noise(generator, reward, switches(12))).accumulated([1e7, 0.01])
    assert "steady-state detection" in result.method
    for k, time in enumerate([1e7, 0.01]):
        _, mean, deviation = exact(generator, reward, time)
        assert (result.reward_mean.values[k], result.reward_std.values[k]) == pytest.approx(
            (mean, deviation), rel=1e-9
        )


def test_a_slow_mode_is_not_taken_for_the_steady_state():
    slow = np.array([[-1e-7, 1e-7], [3e-7, -3e-7]])
    model = hy.RewardModel(*beside_noise(slow, [1.0, 0.0], switches(11)))
    assert model.accumulated(1e7, order=1).reward_mean.item() == pytest.approx(
        exact(slow, [1, 0], 1e7)[1], rel=1e-9
    )


@pytest.mark.parametrize("weak", [1e-6, 1e-13])
def test_a_large_nearly_decomposable_chain(weak):
    slow, reward = weak * random_generator(np.random.default_rng(1), 3), [1.0, 0.0, 3.0]
    large = hy.RewardModel(*beside_noise(slow, reward, switches(13))).steady_state()
    small = hy.RewardModel(slow, {"throughput": reward}).steady_state()
    assert "aggregation" in large.method
    for name in ("steady_rate", "variance_rate", "mttf"):
        assert large[name].item() == pytest.approx(small[name].item(), rel=1e-9)


@pytest.mark.parametrize(("units", "mttf"), [(3, 1e4), (14, 6.0)])
def test_unavailability_near_1e_12(units, mttf):
    plant = hy.Plant([hy.Component(f"m{k}", mttf=mttf, mttr=1) for k in range(units)])
    model, down = (
        hy.compose(plant, lambda up: {"throughput": 1} if any(up.values()) else None),
        (1 + mttf) ** -units,
    )
    assert 5e-13 < down < 2e-12
    assert model.steady_state().steady_unavailability == pytest.approx(down, rel=1e-8)


def test_rates_down_to_1e_130_give_probabilities():
    generator = np.diag([1e-130, 1e3, 1e-130, 0.5], 1) + np.diag([1.0, 0, 1e-60, 0], -1)
    model = hy.RewardModel(
        generator - np.diag(generator.sum(axis=1)), {"throughput": [1, 1, 1, 1, 0]}
    )
    chances = model.probabilities([0, 1, 1e10, 1e135]).probability.values
    assert ((chances >= 0) & (chances <= 1)).all()
    assert chances.sum(axis=1) == pytest.approx(1)
    assert chances[:, -1] == pytest.approx([0, 0, 0, 1])
    assert model.steady_state().mttf == pytest.approx((1.001 + 1) * 1e130)


def test_the_implicit_method_marches_where_modes_oscillate():
    ring = Chain.of(sparse.csr_array(50 * np.roll(np.eye(30), 1, axis=1)))
    system, start = System(ring, True, Reward(np.arange(30.0) - 14.5), 1), np.eye(30, 2) * [1, 0]
    arguments = system, start, sparse.eye_array(30, format="csr"), np.array([3.0, 1.7, 0.1])
    assert implicit.by_resolvent(*arguments, 1e-10).values == pytest.approx(
        squaring.by_squaring(*arguments).values, abs=1e-9
    )


def test_a_stiff_distribution_and_completion_time():
    flicker = np.array([[-1e5, 1e5], [3e5, -3e5]])
    slow = hy.RewardModel([[-1e-3, 1e-3], [4e-3, -4e-3]], {"throughput": [3, 0]})
    generator = sparse.kronsum(flicker, [[-1e-3, 1e-3], [4e-3, -4e-3]])
    stiff = hy.RewardModel(generator, {"throughput": [3, 3, 0, 0]})
    for ask, name, allowed in (
        (lambda m: m.distribution(2500, [4000, 7000, 7500]), "service_level", 1e-7),
        (lambda m: m.completion(9000), "completion_std", 1e-6),
        (lambda m: m.completion(9000, probability=0.9), "due_date", 1e-2),
    ):
        assert ask(stiff)[name].values == pytest.approx(ask(slow)[name].values, abs=allowed)


def test_a_distribution_after_ten_billion_jumps():
    model = hy.RewardModel(
        *beside_noise(np.array([[-1.0, 1], [1, -1]]), [1.0, -1.0], switches(6) / 420)
    )
    result = model.distribution(5e9, [-1e5, 3e4])
    assert result.reward_cdf.values[0] == pytest.approx(
        stats.norm.cdf([-1e5, 3e4], 0.5, 5e9**0.5), abs=1e-7
    )


def test_ten_billion_slots():
    model = hy.DiscreteRewardModel(
        [[0.9, 0.1], [0.2, 0.8]], {"throughput": [1, 0]}, initial=[2 / 3, 1 / 3]
    )
    result = model.evaluate(1e10)
    assert result.reward_mean.item() == pytest.approx(2e10 / 3, rel=1e-12)
    assert result.reward_std.item() ** 2 == pytest.approx(1e10 * 0.1 * 0.2 * 1.7 / 0.3**3, rel=1e-8)
