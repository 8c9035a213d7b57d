"""Reward models with time-dependent rates are checked against closed forms and sampling."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import hierarchy as hy
from tests.oracles.dense import random_generator


def machine(life, mttr=None, count=1):
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=mttr, count=count)])
    return hy.compose(plant, lambda up: {"throughput": 2 * up["m"]})


@pytest.mark.parametrize(("shape", "age"), [(0.2, 0), (0.5, 0), (2.5, 0), (0.7, 3), (3, 6)])
def test_a_weibull_life_without_repair_matches_the_closed_form(shape, age):
    model = machine(hy.Weibull(shape, 10, age))

    def survival(t):
        return np.exp((age / 10) ** shape - ((age + np.asarray(t)) / 10) ** shape)

    times = [8, 0, 1e-6, 2]
    result = model.evaluate(times)
    assert "steady_rate" not in result
    assert result.reliability.values == pytest.approx(survival(times), abs=1e-10)
    moments = [
        integrate.quad(lambda t, k=k: k * 2**k * t ** (k - 1) * survival(t), 0, 8, epsabs=1e-13)[0]
        for k in (1, 2)
    ]
    assert result.reward_moment.values[:, 0] == pytest.approx(moments, rel=1e-8)
    distribution = model.distribution(8, [5, 11, 16])
    assert distribution.service_level.values[0] == pytest.approx(
        survival([2.5, 5.5, 8]), abs=distribution.error
    )
    with pytest.raises(hy.ModelError, match="no steady state"):
        model.steady_state()


@pytest.mark.parametrize("shape", [0.6, 2])
def test_the_completion_time_under_ageing_matches_a_closed_form_and_sampling(shape):
    unrepaired = machine(hy.Weibull(shape, 10)).completion(8, probability=[0.3, 0.99])
    assert unrepaired.completion_probability.item() == pytest.approx(
        math.exp(-(0.4**shape)), abs=unrepaired.error
    )
    assert unrepaired.due_date.values[0] == pytest.approx([4, math.inf])

    # The age keeps growing during repairs, so the sampled reference follows the same rule.
    rng, runs = np.random.default_rng(0), 400_000
    now, work_left = np.zeros(runs), np.full(runs, 6.0)
    while (unfinished := work_left > 0).any():
        life = 10 * ((now / 10) ** shape + rng.exponential(size=runs)) ** (1 / shape) - now
        now += unfinished * np.where(life < work_left, life + rng.exponential(1, runs), work_left)
        work_left -= unfinished * life
    result = machine(hy.Weibull(shape, 10), mttr=1).completion(12)
    assert result.completion_mean.item() == pytest.approx(now.mean(), abs=4 * stats.sem(now))
    assert result.completion_std.item() == pytest.approx(now.std(), rel=0.01)


@pytest.mark.parametrize("size", [3, 60])
def test_a_scaled_generator_is_a_time_change_of_the_constant_chain(size):
    rng = np.random.default_rng(size)
    generator, rewards = random_generator(rng, size, 0.1), {"throughput": rng.random(size)}
    impulses = {"jumps": np.ones((size, size))}
    varying = hy.RewardModel(lambda t: generator * (1 + 2 * (t > 1)), rewards, impulses=impulses)
    constant = hy.RewardModel(generator, rewards, impulses=impulses)
    actual, expected = varying.probabilities(2), constant.probabilities(4)
    assert actual.probability.values == pytest.approx(expected.probability.values, abs=1e-10)
    actual, expected = (
        varying.accumulated(2, 3, reward="jumps"),
        constant.accumulated(4, 3, reward="jumps"),
    )
    assert actual.reward_moment.values == pytest.approx(expected.reward_moment.values, rel=1e-8)


def test_a_constant_function_gives_the_constant_chain():
    rng = np.random.default_rng(5)
    generator, rewards = random_generator(rng, 3), {"throughput": [2, 0, 1]}
    varying, constant = (
        hy.RewardModel(lambda t: generator, rewards),
        hy.RewardModel(generator, rewards),
    )
    actual, expected = (
        varying.accumulated([0, 3], by="initial"),
        constant.accumulated([0, 3], by="initial"),
    )
    assert actual.reward_moment.values == pytest.approx(expected.reward_moment.values, rel=1e-8)


def test_failures_under_minimal_repair_are_nearly_poisson():
    model = machine(hy.Weibull(0.5, 10), mttr=1e-9, count=3)
    result = model.accumulated(40, reward="failures")
    assert (result.reward_mean.item(), result.reward_dispersion.item()) == pytest.approx(
        (6, 1), rel=1e-4
    )


@pytest.mark.parametrize("bad", [-1.0, math.nan])
def test_a_bad_rate_names_the_transition_and_the_time(bad):
    def rate(t):
        return 1.0 if t < 3 else bad

    model = hy.RewardModel(lambda t: [[-1, 1], [rate(t), -rate(t)]], {"throughput": [1, 0]})
    with pytest.raises(hy.ModelError, match=r"at time 3\.\d+.*state 1 to state 0"):
        model.transient(5)
    element = hy.Element("m", {("up", "down"): rate}, {"up": 1, "down": 0})
    with pytest.raises(hy.ModelError, match=r"'m'.*from 'up' to 'down'.*at time 3\.\d+"):
        element.evaluate(5)
