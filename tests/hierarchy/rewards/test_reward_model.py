"""The transient and steady-state analyses are checked against dense matrices and closed forms."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import sparse, stats
from scipy.linalg import expm

import hierarchy as hy
from tests.oracles.dense import random_generator, raw_moments, stationary


def on_off(fail, repair, **options):
    return hy.RewardModel([[-fail, fail], [repair, -repair]], {"throughput": [1, 0]}, **options)


@pytest.mark.parametrize("seed", range(25))
def test_random_chains_match_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 9))
    generator = random_generator(rng, size, 0.25, irreducible=seed % 2)
    reward, initial = rng.normal(size=size) + 1, rng.dirichlet(np.ones(size))
    working = rng.random(size) < 0.7
    given = sparse.coo_matrix(generator) if seed % 3 else generator
    model = hy.RewardModel(given, {"throughput": reward}, initial=initial, working=working)
    times = [5.0, 0.0, 0.01, 30.0]
    transient, moments = model.transient(times), model.accumulated(times, order=5)
    states = model.probabilities(times)
    for t in times:
        at = initial @ expm(generator * t)
        assert states.probability.sel(time=t).values == pytest.approx(at, abs=1e-11)
        assert transient.expected_rate.sel(time=t) == pytest.approx(at @ reward, abs=1e-11)
        inside = initial[working] @ expm(generator[np.ix_(working, working)] * t)
        assert transient.reliability.sel(time=t) == pytest.approx(inside.sum(), abs=1e-11)
        uptime = raw_moments(generator, initial, working * 1.0, t, 1)[0]
        assert t * transient.interval_availability.sel(time=t) == pytest.approx(uptime, abs=1e-10)
        expected = raw_moments(generator, initial, reward, t, 5)
        assert moments.reward_moment.sel(time=t).values == pytest.approx(expected, rel=1e-9)
    limit = model.steady_state(probabilities=True).steady_probability.values
    assert limit == pytest.approx(initial @ expm(generator * 2000), abs=1e-9)


@pytest.mark.parametrize("time", [1e-4, 1.0, 1e4])
def test_a_small_variance_about_a_large_mean_is_accurate(time):
    a, b = 0.3, 2.0
    model = hy.RewardModel(
        [[-a, a], [b, -b]], {"throughput": [1e6 + 1, 1e6]}, initial=[b / (a + b), a / (a + b)]
    )
    s = a + b
    variance = 2 * a * b / s**3 * (time + math.expm1(-s * time) / s)
    result = model.accumulated([time, 1e4])
    assert result.reward_std.values[0] ** 2 == pytest.approx(variance, rel=1e-9)


def test_the_steady_state_of_one_machine_matches_the_closed_form():
    result = on_off(0.1, 0.5).steady_state()
    assert result.steady_availability == pytest.approx(5 / 6, rel=1e-14)
    assert result.variance_rate == pytest.approx(2 * 0.1 * 0.5 / 0.6**3, rel=1e-13)
    assert result.mttf == pytest.approx(10)
    assert "reward_to_absorption" not in result


def test_the_total_until_absorption_is_the_mean_life():
    model = on_off(6, 0)
    assert model.accumulated(0.1).reward_mean.item() == pytest.approx(-math.expm1(-0.6) / 6, 1e-12)
    assert model.steady_state().reward_to_absorption == pytest.approx(1 / 6)


def test_time_zero_gives_the_initial_values():
    result = on_off(1, 2, initial=[0.25, 0.75]).evaluate(0)
    for name in ("availability", "reliability", "interval_availability", "expected_rate"):
        assert result[name].item() == 0.25
    for name in ("reward_mean", "reward_std", "reward_cv", "reward_dispersion"):
        assert result[name].item() == 0


def test_closed_classes_are_weighted_by_their_absorption_probabilities():
    generator = [[-4, 1, 0, 3], [0, -1, 1, 0], [0, 1, -1, 0], [0, 0, 0, 0]]
    result = hy.RewardModel(generator, {"throughput": [1, 4, 2, 8]}).steady_state()
    assert result.steady_rate == pytest.approx(0.25 * 3 + 0.75 * 8)
    assert result.variance_rate == result.mttf == math.inf


def test_a_single_state_earns_a_deterministic_total():
    result = hy.RewardModel([[0]], {"throughput": [3]}).evaluate([0, 2])
    assert result.reward_mean.values == pytest.approx([0, 6])
    assert result.reward_std.values.tolist() == [0, 0]


def independent_machines(count, fail=0.1, repair=1.0):
    """Return the joint generator of on-off machines, and the number that are up in each state."""
    one, generator = sparse.csr_array([[-fail, fail], [repair, -repair]]), sparse.csr_array((1, 1))
    for _ in range(count):
        generator = sparse.kronsum(generator, one)
    return generator, count - np.bitwise_count(np.arange(2**count)).astype(float)


def test_a_large_chain_is_solved_by_iteration():
    generator, up = independent_machines(14)
    result = hy.RewardModel(generator, {"throughput": up}, working=up > 2).steady_state()
    assert "Gauss-Seidel" in result.method
    assert result.steady_rate == pytest.approx(14 / 1.1, rel=1e-11)
    assert result.variance_rate == pytest.approx(14 * 0.2 / 1.1**3, rel=1e-10)
    counted = hy.Plant([hy.Component("m", mttf=10, mttr=1, count=14)])
    lumped = hy.compose(counted, lambda up: {"throughput": 1} if up["m"] > 2 else None)
    assert result.mttf == pytest.approx(lumped.steady_state().mttf.item(), rel=1e-8)
    assert result.steady_unavailability == pytest.approx(stats.binom.cdf(2, 14, 1 / 1.1), rel=1e-8)


def test_the_variance_rate_is_the_slope_of_the_variance():
    rng = np.random.default_rng(1)
    generator, reward = random_generator(rng, 6), rng.random(6)
    model = hy.RewardModel(generator, {"throughput": reward})
    slope = np.diff(model.accumulated([100, 101]).reward_std.values ** 2)[0]
    assert model.steady_state().variance_rate == pytest.approx(slope, rel=1e-9)
    assert model.steady_state().steady_rate == pytest.approx(stationary(generator) @ reward)


def test_results_have_units_long_names_a_method_and_an_error():
    result = on_off(1, 2).evaluate([1, 2])
    for name, variable in result.variables.items():
        assert {"units", "long_name"} <= set(variable.attrs)
        assert not hasattr(xr.Dataset, name)
    assert "uniformisation" in result.method
    assert 0 < result.error < 1e-9


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hy.RewardModel([[-1, 1], [2, -1]], {"r": [1, 0]}), "row 1.*sums to 1.*diagonal"),
        (lambda: hy.RewardModel([[1, -1], [1, -1]], {"r": [1, 0]}), "state 0 to state 1.*negative"),
        (lambda: hy.RewardModel([[-1, 1]], {"r": [1]}), "square"),
        (lambda: hy.RewardModel([[0, math.nan], [0, 0]], {"r": [1, 0]}), "nan"),
        (lambda: hy.RewardModel([[0]], {"r": [1, 0]}), "'r' must have one entry"),
        (lambda: on_off(1, 1, initial=2), "from 0 to 1"),
        (lambda: on_off(1, 1, initial=[0.5, 0.2]), "sum to one"),
        (lambda: on_off(1, 1, working=[5]), "working"),
        (lambda: on_off(1, 1).transient(-1), "time must be at least 0, got -1"),
        (lambda: on_off(1, 1).transient([1, math.nan]), "time must be finite"),
        (lambda: on_off(1, 1).transient([]), "time"),
        (lambda: on_off(1, 1).accumulated(1, order=0), "order"),
        (lambda: on_off(1, 1).accumulated(1, tolerance=0), "tolerance"),
        (lambda: on_off(1, 1).accumulated(1, reward="thruput"), "'thruput'.*mean 'throughput'"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(hy.ModelError, match=message):
        build()
