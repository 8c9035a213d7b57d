"""The distributions of the accumulated reward and of the completion time are checked here.

The references are closed forms, the moments, and the agreement of the exact method with inversion.
"""

import math

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from tests.oracles.dense import random_generator


def random_model(seed):
    """Return a random model, its reward rates and a horizon."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 8))
    generator = random_generator(rng, size, 0.4, irreducible=seed % 4)
    reward = rng.integers(-2, 5, size) if seed % 2 else rng.normal(size=size)
    initial = rng.dirichlet(np.ones(size)) if seed % 3 == 0 else 0
    time = float(rng.choice([0.3, 2, 15]))
    return hy.RewardModel(generator, {"throughput": reward}, initial=initial), reward * 1.0, time


@pytest.mark.parametrize("method", ["exact", "inversion"])
def test_the_uptime_of_one_machine_matches_the_closed_form(method):
    """Up time is at least u if the repairs begun in u hours of work take at most t - u."""
    fail, repair, time = 0.4, 1.5, 6.0
    model = hy.RewardModel([[-fail, fail], [repair, -repair]], {"throughput": [7, 0]})
    up, n = np.linspace(0, time, 13), np.arange(1, 80)[:, None]
    expected = np.exp(-fail * up)
    expected += (
        stats.poisson.pmf(n, fail * up) * stats.gamma.cdf(time - up, n, scale=1 / repair)
    ).sum(0)
    result = model.distribution([time, 0], up, reward="uptime", method=method, tolerance=1e-8)
    assert result.service_level.values[0] == pytest.approx(expected, abs=1e-8)
    assert result.reward_cdf.values[0] == pytest.approx([*(1 - expected[:-1]), 1], abs=1e-8)
    assert result.reward_cdf.values[1].tolist() == [1] * 13
    assert result.service_level.values[1].tolist() == [1] + [0] * 12
    assert ("Sericola" in result.method) == (method == "exact")

    quantiles = model.quantile(time, [0, 1 - expected[6], 0.95, 1], method=method)
    assert quantiles.reward_quantile.values[0] == pytest.approx([0, 21, 42, 42], abs=1e-4)
    assert quantiles.reward_quantile.values[0, 2] == 42  # the atom itself


@pytest.mark.parametrize("seed", range(30))
def test_methods_moments_bounds_and_quantiles_agree_on_random_models(seed):
    model, reward, time = random_model(seed)
    kinks = np.unique(reward) * time
    amounts = np.sort([*np.linspace(kinks[0] - 1, kinks[-1] + 1, 40), *kinks])
    exact = model.distribution(time, amounts, method="exact")
    inverted = model.distribution(time, amounts, method="inversion")
    for name in ("reward_cdf", "service_level"):
        assert abs(exact[name] - inverted[name]).max() <= exact.error + inverted.error
    for result in (exact, inverted):
        cdf = result.reward_cdf.values[0]
        assert (np.diff([0, *cdf, 1]) >= 0).all()
        assert (np.diff([1, *result.service_level.values[0], 0]) <= 0).all()

    nodes, weights = np.polynomial.legendre.leggauss(80)
    half_widths = np.diff(kinks)[:, None] / 2
    if len(half_widths):
        above = model.distribution(
            time, (kinks[:-1, None] + half_widths * (1 + nodes)).ravel()
        ).service_level
        mean = kinks[0] + above.values[0] @ (half_widths * weights).ravel()
        assert mean == pytest.approx(model.accumulated(time).reward_mean.item(), abs=1e-8)

    for order in (2, 7, 20):
        bounds = model.bounds(time, amounts, order)
        assert (bounds.cdf_lower <= exact.reward_cdf + exact.error).all()
        assert (exact.reward_cdf <= bounds.cdf_upper + exact.error).all()

    quantile = model.quantile(time, 0.3).reward_quantile.item()
    at = model.distribution(time, quantile)
    assert 1 - at.service_level.item() - 1e-9 <= 0.3 <= at.reward_cdf.item() + 1e-9


def test_bounds_from_two_moments_are_cantellis_and_twenty_are_tighter():
    model = hy.RewardModel([[-1, 1], [2, -2]], {"throughput": [1, 0]})
    moments = model.accumulated(500)
    amount = (moments.reward_mean - 2 * moments.reward_std).item()
    assert model.bounds(500, amount, 2).cdf_upper.item() == pytest.approx(1 / 5)
    tight = model.bounds(500, amount)
    assert tight.moments_used.item() == 20
    assert 0 < tight.cdf_lower.item() < stats.norm.cdf(-2) < tight.cdf_upper.item() < 0.07
    assert tight.cdf_normal.item() == pytest.approx(stats.norm.cdf(-2))


def test_a_long_horizon_is_inverted():
    model = hy.RewardModel([[-1, 1], [1, -1]], {"throughput": [1, -1]}, initial=[0.5, 0.5])
    result = model.distribution(1e5, [-300, 0, 500])
    assert "inversion" in result.method
    assert result.reward_cdf.values[0] == pytest.approx(
        stats.norm.cdf([-300, 0, 500], 0, 1e5**0.5), abs=1e-5
    )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sampled(3)
def test_completion_moments_are_those_of_its_distribution(seed):
    rng = np.random.default_rng(seed)
    reward = rng.permutation([0, 0, 0, 1.5, 2, 4])
    model = hy.RewardModel(random_generator(rng, 6), {"throughput": reward})
    result = model.completion([5, 0], probability=[0.5, 0.99], order=3)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    edges = np.array([0, 5 / 4, 5 / 2, 5 / 1.5, 20, 60, 200, 600, 1500])
    half_widths = np.diff(edges)[:, None] / 2
    times, weights = (
        (edges[:-1, None] + half_widths * (1 + nodes)).ravel(),
        (half_widths * weights).ravel(),
    )
    before_the_tail = times[times < 40 * result.completion_mean.values[0]]
    survival = (
        1 - model.distribution(before_the_tail, 5, tolerance=1e-14).service_level.values[:, 0]
    )
    survival = np.pad(survival, (0, len(times) - len(survival)))
    expected = [weights @ (k * times ** (k - 1) * survival) for k in (1, 2, 3)]
    assert result.completion_moment.values[:, 0] == pytest.approx(expected, rel=1e-7)
    assert not result.completion_moment.values[:, 1].any()
    for probability, date in zip([0.5, 0.99], result.due_date.values[0], strict=True):
        around = model.completion(5, time=[date - 1e-7, date + 1e-7])
        before, after = around.completion_cdf.values[0]
        assert before <= probability <= after
    inverted = model.completion(5, probability=0.5, method="inversion")
    assert inverted.due_date.item() == pytest.approx(result.due_date.values[0, 0], rel=1e-4)


def test_a_plant_that_can_fail_for_good_has_a_defective_completion_time():
    model = hy.RewardModel([[-0.1, 0.1], [0, 0]], {"throughput": [2, 0]})
    result = model.completion(10, time=[4.9, 5, 100], probability=[0.5, 0.7])
    completion_probability = math.exp(-0.5)
    assert result.completion_probability.item() == pytest.approx(completion_probability)
    assert result.completion_cdf.values[0] == pytest.approx(
        [0, completion_probability, completion_probability]
    )
    assert result.completion_mean.item() == result.completion_std.item() == math.inf
    assert result.due_date.values[0] == pytest.approx([5, math.inf], rel=1e-10)


def test_many_idle_states_need_no_dense_inverse():
    from scipy import sparse

    stages = 20_000  # a repair of mean 1, in that many stages
    leaving = np.array([0.1] + [stages] * stages)
    generator = sparse.diags_array([-leaving, leaving[:-1], leaving[-1:]], offsets=[0, 1, -stages])
    result = hy.RewardModel(generator, {"throughput": [1] + [0] * stages}).completion(30)
    assert result.completion_mean.item() == pytest.approx(33, rel=1e-10)
    assert result.completion_std.item() ** 2 == pytest.approx(3 * (1 + 1 / stages), rel=1e-9)


def test_moments_can_be_conditioned_on_the_initial_or_the_final_state():
    rng = np.random.default_rng(3)
    generator, rewards = random_generator(rng, 4), {"throughput": rng.random(4)}
    by_initial = hy.RewardModel(generator, rewards).accumulated([1, 9], 3, by="initial")
    for state in range(4):
        alone = hy.RewardModel(generator, rewards, initial=state).accumulated([1, 9], 3)
        assert by_initial.reward_moment.sel(state=state).values == pytest.approx(
            alone.reward_moment.values
        )
    final = hy.RewardModel(generator, rewards, initial=3).accumulated([1, 9], 3, by="final")
    mixed = (final.reward_moment * final.probability).sum("state")
    assert mixed.values == pytest.approx(alone.reward_moment.values)


def test_bad_arguments_are_refused():
    model = hy.RewardModel([[-1, 1], [1, -1]], {"throughput": [1, -1]})
    with pytest.raises(hy.ModelError, match="negative"):
        model.completion(1)
    with pytest.raises(hy.ModelError, match="probability must be between 0 and 1, got 95"):
        model.quantile(1, 95)
    with pytest.raises(hy.ModelError, match="'lead_time'"):
        model.lead_time(1, 1)
    with pytest.raises(hy.ModelError, match="method"):
        model.distribution(1, 1, method="fast")


def test_quantiles_stay_within_the_support():
    plant = hy.compose(hy.Plant([hy.Component("m", mttf=10, mttr=2)]), lambda up: {"x": up["m"]})
    counts = plant.quantile([0, 10], [0, 1], reward="failures").reward_quantile.values
    assert counts[0].tolist() == [0, 0]
    assert counts[1, 0] == 0
    slots = hy.DiscreteRewardModel([[0.9, 0.1], [0.5, 0.5]], {"throughput": [1, 0]})
    assert slots.quantile(10, 1, method="inversion").reward_quantile.item() == 10
