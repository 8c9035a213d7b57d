"""Tests of completion times with rare long repairs, and with repairs that pause or stop."""

import math

import numpy as np
import pytest
from scipy import integrate

import hierarchy as hy
import submodels as sm
from hierarchy.markov.distributions import costs
from tests.oracles import one_machine


def check_moments(result, cumulants, largest_error):
    """Check that the moments are within their stated error, and that this error is small."""
    mean, std = cumulants[0], cumulants[1] ** 0.5
    found = result.completion_mean.item(), result.completion_std.item()
    assert found == pytest.approx((mean, std), abs=result.error * max(mean, std), rel=0)
    if "completion_skewness" in result:
        expected = cumulants[2] / std**3
        assert abs(result.completion_skewness.item() - expected) <= result.error * max(1, expected)
    assert result.error <= largest_error


def noisy_machine(mttf, mttr, rate, hours, wrap=lambda rates: rates):
    """Return the model, and the cumulants of the completion time of a lot of `hours` of output.

    The working time that the lot takes has the Birnbaum-Saunders distribution.
    """
    rewards = {"throughput": [rate, 0], "variance_rate": [rate, 0]}
    small = 1 / (rate * hours)
    work = 1 + small / 2, small * (1 + 5 * small / 4), small**2 * (3 + 11 * small / 2)
    cumulants = one_machine.completion_cumulants(work * hours ** np.arange(1.0, 4), mttf, mttr)
    return hy.RewardModel(wrap(one_machine.generator(mttf, mttr)), rewards), cumulants


@pytest.mark.parametrize(
    ("mttf", "mttr", "rate", "hours"),
    [(1e5, 100, 60, 1), (5000, 48, 3600, 8), (1 / 6, 1 / 60, 3600, 43_800), (50, 500, 2, 0.5)],
)
def test_moments_with_noise_and_rare_long_repairs_match_the_closed_form(mttf, mttr, rate, hours):
    model, cumulants = noisy_machine(mttf, mttr, rate, hours)
    check_moments(model.completion(rate * hours, order=3, processing_noise=True), cumulants, 1e-7)


@pytest.mark.parametrize(
    ("mttf", "mttr", "rate", "hours"), [(1e5, 100, 60, 1), (5000, 48, 3600, 8)]
)
def test_moments_with_noise_and_a_generator_function_match_the_closed_form(mttf, mttr, rate, hours):
    model, cumulants = noisy_machine(mttf, mttr, rate, hours, lambda rates: lambda time: rates)
    check_moments(model.completion(rate * hours, processing_noise=True), cumulants, 1e-7)


@pytest.mark.slow
def test_moments_with_noise_from_the_survival_function_match_the_closed_form(monkeypatch):
    monkeypatch.setattr(costs, "MAX_COMPLETION_TRANSFORM", 0)
    model, cumulants = noisy_machine(1e5, 100, 60, 1)
    check_moments(model.completion(60, processing_noise=True), cumulants, 1e-4)


@pytest.mark.parametrize("max_cost", [math.inf, pytest.param(0, marks=pytest.mark.slow)])
def test_moments_for_an_impulse_reward_match_the_closed_form(max_cost, monkeypatch):
    monkeypatch.setattr(costs, "MAX_COMPLETION_TRANSFORM", max_cost)
    transitions = [
        sm.Timed("make", rate=6, inputs={"up": 1}, outputs={"up": 1}),
        sm.Timed("fail", rate=1e-5, inputs={"up": 1}, outputs={"down": 1}),
        sm.Timed("mend", rate=0.05, inputs={"down": 1}, outputs={"up": 1}),
    ]
    net = sm.PetriNet({"up": 1, "down": 0}, transitions, measures={"throughput": "X(make)"})
    cumulants = one_machine.completion_cumulants((12 / 6, 12 / 36, 24 / 216), 1e5, 20)
    check_moments(net.reward_model().completion(11.5), cumulants, 1e-8 if max_cost else 1e-4)


def test_moments_on_a_dtmc_from_the_survival_function_match_the_closed_form():
    model = hy.DiscreteRewardModel([[1 - 1e-6, 1e-6], [0.02, 0.98]], {"throughput": [1, 0]})
    # Each slot of work but the last may be followed by a geometric repair.
    variance = 9 * (1e-6 * (2 - 0.02) / 0.02**2 - (1e-6 / 0.02) ** 2)
    check_moments(model.completion(10, method="inversion"), (10 + 9e-6 / 0.02, variance), 1e-4)


def test_a_count_that_must_be_reached_before_absorption_is_certain():
    plant = hy.Plant([hy.Component("m", mttf=10, count=2)])
    result = hy.compose(plant, lambda up: {"throughput": up["m"]}).completion(
        [1, 2, 3], reward="failures"
    )
    assert result.completion_probability.values == pytest.approx([1, 1, 0], abs=result.error)
    assert result.completion_mean.values == pytest.approx([5, 15, math.inf], rel=result.error)


def with_repairs_when(is_on, mttf=1000, mttr=4):
    """Return one machine that is repaired only at the times for which `is_on(time)` is true."""

    def generator(time):
        repair = is_on(time) / mttr
        return [[-1 / mttf, 1 / mttf], [repair, -repair]]

    return hy.RewardModel(generator, {"throughput": [10, 0]})


@pytest.mark.slow
@pytest.mark.parametrize("pause", [48, 3000])
def test_a_pause_in_repairs_is_not_mistaken_for_absorption(pause):
    """A failure in the first 8 hours waits out the pause. Later ones are repaired at once."""
    result = with_repairs_when(lambda t: t >= pause).completion(80, probability=0.999)

    def raw_moment(power):
        def given(failed):
            mean, variance, _ = one_machine.completion_cumulants((8 - failed, 0, 0), 1000, 4)
            mean, variance = pause + 4 + mean, 16 + variance
            return math.exp(-failed / 1000) / 1000 * (mean**power + (power - 1) * variance)

        return math.exp(-0.008) * 8**power + integrate.quad(given, 0, 8, epsabs=0)[0]

    check_moments(result, (raw_moment(1), raw_moment(2) - raw_moment(1) ** 2), 1e-6)
    assert result.completion_probability.item() == 1
    assert pause + 4 < result.due_date.item() < pause + 20


@pytest.mark.slow
def test_the_due_date_agrees_with_the_distribution_when_repairs_stop_at_weekends():
    model = with_repairs_when(lambda t: t % 168 >= 48)
    result = model.completion(80, time=100, probability=0.999)
    assert result.completion_mean.item() == pytest.approx(8.38263824358, rel=result.error + 1e-11)
    at_due_date = model.distribution(result.due_date.item(), 80)
    assert at_due_date.service_level.item() == pytest.approx(
        0.999, abs=result.error + at_due_date.error
    )


def test_moments_with_a_day_crew_match_monte_carlo():
    rng, runs = np.random.default_rng(0), 400_000
    now, work_left = np.zeros(runs), np.full(runs, 8.0)
    while (unfinished := work_left > 0).any():
        life = rng.exponential(100, runs)
        failed = now + life
        # In the crew's own hours, from 6 to 14 each day, the repair is exponential.
        done = failed // 24 * 8 + np.clip(failed % 24 - 6, 0, 8) + rng.exponential(4, runs)
        now = np.where(
            unfinished,
            np.where(life < work_left, done // 8 * 24 + 6 + done % 8, now + work_left),
            now,
        )
        work_left -= unfinished * life
    result = with_repairs_when(lambda t: 6 <= t % 24 < 14, mttf=100).completion(80)
    assert result.completion_mean.item() == pytest.approx(now.mean(), abs=4 * now.std() / runs**0.5)
    assert result.completion_std.item() == pytest.approx(now.std(), rel=0.03)
    assert result.error < 1e-6


def test_a_lot_may_never_finish_if_repairs_stop_for_good():
    result = with_repairs_when(lambda t: t < 1e-9, mttf=100).completion(80, probability=[0.9, 0.95])
    assert result.completion_probability.item() == pytest.approx(math.exp(-0.08), abs=result.error)
    assert result.due_date.values[0].tolist() == [8, math.inf]
    assert result.completion_mean.item() == math.inf
