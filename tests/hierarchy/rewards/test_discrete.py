"""Discrete-time reward models are checked against the enumeration of all paths."""

import math
from collections import defaultdict

import numpy as np
import pytest

import hierarchy as hy
from hierarchy.markov.distributions.completion_survival import CompletionSurvival
from studies.models import lines


def joint_distributions(matrix, reward, slots):
    """Yield the distribution {(state, total): probability} after 0, 1, ... `slots` slots."""
    joint = {(0, 0.0): 1.0}
    for _ in range(slots + 1):
        yield joint
        joint, before = defaultdict(float), joint
        for (state, total), probability in before.items():
            for target in np.flatnonzero(matrix[state]):
                joint[target, round(total + reward[state], 9)] += (
                    probability * matrix[state, target]
                )


def random_chain(seed, rewards):
    rng = np.random.default_rng(seed)
    matrix = rng.random((4, 4)) * (rng.random((4, 4)) < 0.6) + np.roll(np.eye(4), 1, axis=1)
    return matrix / matrix.sum(axis=1, keepdims=True), rng.permutation(rewards)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rewards", [[0, 0, 1, 3], [-1.5, 0.5, 0, 2], [0, 1, 1, 1.41421356]])
def test_moments_and_distribution_match_all_paths(seed, rewards):
    matrix, reward = random_chain(seed, rewards)
    model = hy.DiscreteRewardModel(matrix, {"throughput": reward})
    *_, joint = joint_distributions(matrix, reward, 9)
    (states, totals), probabilities = np.array(list(joint)).T, np.array(list(joint.values()))
    moments = [probabilities @ totals**k for k in range(1, 12)]
    assert model.accumulated(9, 11).reward_moment.values[:, 0] == pytest.approx(moments, rel=1e-9)
    final = model.accumulated(9, 11, by="final")
    assert (final.reward_moment * final.probability).sum("state").values[:, 0] == pytest.approx(
        moments
    )
    assert model.transient(9).availability.item() == pytest.approx(
        probabilities @ (reward[states.astype(int)] != 0)
    )
    amounts = np.unique(totals)
    for method in ("exact", "inversion")[: 1 if 1.41421356 in rewards else 2]:
        result = model.distribution(9, amounts, method=method)
        assert result.reward_cdf.values[0] == pytest.approx(
            probabilities @ (totals[:, None] <= amounts)
        )
        assert result.service_level.values[0] == pytest.approx(
            probabilities @ (totals[:, None] >= amounts)
        )
        median = amounts[np.argmax(result.reward_cdf.values[0] >= 0.5)]
        assert model.quantile(9, 0.5, method=method).reward_quantile.item() == pytest.approx(median)
    slope = np.diff(model.accumulated([600, 660]).reward_std.values ** 2)[0] / 60
    assert model.steady_state().variance_rate == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rewards", [[0, 0, 1, 3], [0, 2.5, 1, 1]])
@pytest.mark.sampled(1)
def test_completion_with_excess_matches_all_paths(seed, rewards):
    matrix, reward = random_chain(seed, rewards)
    model, lot = hy.DiscreteRewardModel(matrix, {"throughput": reward}), 7
    result = model.completion([lot, 2], time=range(15), probability=0.9, order=3).sel(lot=lot)
    expected, finished = defaultdict(lambda: np.zeros(4)), np.zeros(152)
    for slot, joint in enumerate(joint_distributions(matrix, reward, 150), start=1):
        for (state, total), probability in joint.items():
            if total < lot <= total + reward[state]:
                expected[total + reward[state] - lot] += probability * float(slot) ** np.arange(4)
                finished[slot] += probability
    for excess, moments in expected.items():
        assert result.excess_probability.sel(excess=excess) == pytest.approx(moments[0])
        assert result.excess_moment.sel(excess=excess).values == pytest.approx(moments[1:])
    assert result.completion_moment.values == pytest.approx(sum(expected.values())[1:])
    assert result.completion_cdf.values == pytest.approx(finished.cumsum()[:15])
    assert result.due_date.item() == np.argmax(finished.cumsum() >= 0.9)
    inverted = model.completion(lot, method="inversion")
    assert inverted.completion_std.item() == pytest.approx(result.completion_std.item(), rel=1e-4)


def test_a_periodic_chain_has_its_time_average():
    model = hy.DiscreteRewardModel(np.roll(np.eye(3), 1, axis=1), {"throughput": [1, 2, 0]})
    result = model.steady_state(probabilities=True)
    assert result.steady_probability.values == pytest.approx(1 / 3)
    assert (result.steady_rate, result.mttf) == pytest.approx((1, 2))
    assert result.variance_rate == pytest.approx(0, abs=1e-14)
    assert model.transient([0, 1, 2, 3]).reliability.values.tolist() == [1, 1, 0, 0]


def test_only_a_lot_that_precedes_absorption_is_certain_to_be_finished():
    model = hy.DiscreteRewardModel([[0.5, 0.5], [0, 1]], {"throughput": [2, 0]})
    result = model.completion([2, 5])
    assert result.completion_probability.values.tolist() == [1, 0.25]
    assert result.completion_mean.values.tolist() == [1, math.inf]


def test_bad_input_names_its_cause():
    with pytest.raises(hy.ModelError, match="row 1.*sums to 0.9"):
        hy.DiscreteRewardModel([[1, 0], [0.4, 0.5]], {"throughput": [1, 0]})
    with pytest.raises(hy.ModelError, match="whole slots"):
        hy.DiscreteRewardModel([[1]], {"throughput": [1]}).transient(1.5)


@pytest.mark.parametrize("order", [2, 3])
def test_a_narrow_completion_time_is_inverted_once_and_within_its_error(order, monkeypatch):
    model, finish, passes = lines.two_state_line(2).reward_model(), CompletionSurvival.moments, []
    monkeypatch.setattr(CompletionSurvival, "moments", lambda *a: (passes.append(1), finish(*a))[1])
    arguments = {"lot": 600, "time": range(600, 900), "probability": 0.9, "order": order}
    inverted = model.completion(**arguments, tolerance=1e-6, method="inversion")
    assert len(passes) == 1
    assert inverted.error <= 1e-6
    exact = model.completion(**arguments, method="exact")
    assert abs(inverted.completion_cdf - exact.completion_cdf).max() <= inverted.error
    assert abs(inverted.completion_moment / exact.completion_moment - 1).max() <= inverted.error
    assert (
        abs(inverted.completion_std - exact.completion_std)
        <= inverted.error * exact.completion_mean
    )
    assert inverted.due_date == exact.due_date
