"""Property tests that moments are within their stated error, on stiff plants of up to 500 states.

Each kind of random case returns a query, the prefix of its variables, and the exact means and
variances.
"""

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import product_forms as forms
from tests.oracles import stiff_plants as plants

MINUTE, SHIFT, FIVE_YEARS = 1 / 60, 8, 43_800
MAX_STATES = 500
REPAIRS = 1, 1, 3, 20, 100, "cv 4"
MAX_ERROR = 1e-8


def log_uniform(rng, least, most):
    """Draw a log-uniform value that often lies at either end of its range."""
    return float(np.clip(np.exp(rng.uniform(np.log(least) - 1, np.log(most) + 1)), least, most))


def random_machine(rng, repairs=REPAIRS):
    mttf = log_uniform(rng, 10 * MINUTE, 1e5)
    mttr = log_uniform(rng, MINUTE, min(mttf / 5, 1000))
    return plants.PhaseTypeMachine.of(mttf, mttr, repairs[rng.integers(len(repairs))])


def with_more_machines(rng, machines):
    """Return these machines, and random others as far as the number of states allows."""
    for other in [random_machine(rng) for _ in range(rng.integers(1, 8))]:
        if other.size * np.prod([each.size for each in machines]) <= MAX_STATES:
            machines = [*machines, other]
    return machines


def random_horizons(rng):
    return [log_uniform(rng, SHIFT, FIVE_YEARS) for _ in range(rng.choice([1, 3]))]


def output_of(machines, speeds):
    return forms.outer_sum([x * np.eye(m.size)[0] for m, x in zip(machines, speeds, strict=True)])


def model_of(rates, output):
    return hy.RewardModel(forms.generator(rates), {"throughput": output})


def parallel_output(rng):
    """The machines work in parallel, so their means and variances add up."""
    machines, times = (
        with_more_machines(rng, [random_machine(rng, (*REPAIRS, "never"))]),
        random_horizons(rng),
    )
    speeds = rng.integers(1, 20, len(machines)).tolist()
    model = model_of(forms.kronecker_sum([m.rates for m in machines]), output_of(machines, speeds))
    expected = [
        sum(m.uptime_moments(time) * [x, x**2] for m, x in zip(machines, speeds, strict=True))
        for time in times
    ]
    return lambda: model.accumulated(times), "reward", expected


def series_completion(rng):
    """The machines work in series, so their repairs add up to a compound Poisson delay."""
    machines, hours = [random_machine(rng) for _ in range(rng.integers(1, 5))], random_horizons(rng)
    rates = plants.in_series(machines)
    model = model_of(rates, 4 * np.eye(rates.shape[0])[0])
    expected = [
        time * (np.array([1, 0]) + sum(each.downtime_per_hour() for each in machines))
        for time in hours
    ]
    return lambda: model.completion(4 * np.array(hours)), "completion", expected


def parallel_completion(rng):
    """Two machines work in parallel, beside others that do not affect them."""
    pair = [random_machine(rng, (1, "cv 4")), random_machine(rng, (1, 2))]
    speeds, lots = rng.integers(1, 20, 2).tolist(), 10 * np.array(random_horizons(rng))
    machines = with_more_machines(rng, pair)
    output = output_of(machines, speeds + [0] * (len(machines) - 2))
    model = model_of(forms.kronecker_sum([each.rates for each in machines]), output)
    small = forms.kronecker_sum([each.rates for each in pair]), output_of(pair, speeds)
    expected = [plants.completion_moments(*small, lot) for lot in lots.tolist()]
    return lambda: model.completion(lots), "completion", expected


KINDS = [parallel_output, series_completion, parallel_completion]


def relative_errors(result, prefix, expected):
    """Return the largest relative error of the means, and that of the standard deviations."""
    mean, variance = np.array(expected, float).T
    actual = np.array([result[f"{prefix}_mean"].values, result[f"{prefix}_std"].values])
    return np.abs(actual / [mean, np.sqrt(variance)] - 1).max(axis=1)


def check_random_case(kind, seed):
    query, prefix, expected = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    result = query()
    assert relative_errors(result, prefix, expected).max() <= result.error <= MAX_ERROR


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_random_plants_are_within_their_errors(kind, seed):
    check_random_case(kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 100))
@pytest.mark.parametrize("kind", KINDS)
def test_many_random_plants_are_within_their_errors(kind, seed):
    check_random_case(kind, seed)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.sampled(1)
def test_the_error_of_the_implicit_series_covers_its_rounding(order):
    """Each of twelve machines has rates four times those of the one before."""
    machines = [plants.PhaseTypeMachine(4.0**k, ((1.0, 1, 3 * 4.0**k),)) for k in range(-5, 7)]
    model = model_of(
        forms.kronecker_sum([m.rates for m in machines]), output_of(machines, [1] * 12)
    )
    result = model.accumulated(100, order=order)
    mean, variance = sum(each.uptime_moments(100) for each in machines)
    assert "implicit" in result.method
    assert abs(result.reward_mean.item() / mean - 1) <= result.error <= 1e-9
    if order == 2:
        assert abs(result.reward_std.item() / variance**0.5 - 1) <= result.error


@pytest.mark.parametrize("repair", [1, "never"])
@pytest.mark.sampled(1)
def test_the_error_of_steady_state_detection_covers_its_linear_extrapolation(repair):
    machines = [
        plants.PhaseTypeMachine.of(0.1, 0.05, repair),
        *[plants.PhaseTypeMachine.of(0.03, 0.01, 1)] * 11,
    ]
    output = output_of(machines, [1] + [0] * 11)
    result = model_of(forms.kronecker_sum([m.rates for m in machines]), output).accumulated(1e4)
    assert "steady-state detection" in result.method
    assert (
        relative_errors(result, "reward", [machines[0].uptime_moments(1e4)]).max()
        <= result.error
        <= 1e-5
    )
