"""Stiff plants of up to 500 states, drawn at random: moments within their own error."""

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import product_forms as forms
from tests.oracles import stiff_plants as plants

MINUTE, SHIFT, FIVE_YEARS = 1 / 60, 8, 43_800
MOST_STATES = 500
REPAIRS = 1, 1, 3, 20, 100, "cv 4"
WIDEST_ERROR = 1e-8


def between(rng, least, most):
    """Evenly on a logarithmic scale, but often at either end."""
    return float(np.clip(np.exp(rng.uniform(np.log(least) - 1, np.log(most) + 1)), least, most))


def machine(rng, repairs=REPAIRS):
    mttf = between(rng, 10 * MINUTE, 1e5)
    mttr = between(rng, MINUTE, min(mttf / 5, 1000))
    return plants.Machine.of(mttf, mttr, repairs[rng.integers(len(repairs))])


def filled(rng, machines):
    """These machines, and others as far as there is room."""
    for other in [machine(rng) for _ in range(rng.integers(1, 8))]:
        if other.size * np.prod([each.size for each in machines]) <= MOST_STATES:
            machines = [*machines, other]
    return machines


def horizons(rng):
    return [between(rng, SHIFT, FIVE_YEARS) for _ in range(rng.choice([1, 3]))]


def output_of(machines, speeds):
    return forms.summed([x * np.eye(m.size)[0] for m, x in zip(machines, speeds, strict=True)])


def model_of(rates, output):
    return hy.RewardModel(forms.generator(rates), {"throughput": output})


def totals(rng):
    """Machines in parallel, whose means and variances add up."""
    machines, times = filled(rng, [machine(rng, (*REPAIRS, "never"))]), horizons(rng)
    speeds = rng.integers(1, 20, len(machines)).tolist()
    model = model_of(forms.side_by_side([m.rates for m in machines]), output_of(machines, speeds))
    right = [
        sum(m.uptime(time) * [x, x**2] for m, x in zip(machines, speeds, strict=True))
        for time in times
    ]
    return lambda: model.accumulated(times), "reward", right


def lots_on_a_line(rng):
    """Machines in series, whose repairs add up to a compound Poisson delay."""
    machines, hours = [machine(rng) for _ in range(rng.integers(1, 5))], horizons(rng)
    rates = plants.in_series(machines)
    model = model_of(rates, 4 * np.eye(rates.shape[0])[0])
    right = [time * (np.array([1, 0]) + sum(each.delay() for each in machines)) for time in hours]
    return lambda: model.completion(4 * np.array(hours)), "completion", right


def lots_in_a_cell(rng):
    """Two machines in parallel, beside others that do not affect them."""
    pair = [machine(rng, (1, "cv 4")), machine(rng, (1, 2))]
    speeds, lots = rng.integers(1, 20, 2).tolist(), 10 * np.array(horizons(rng))
    machines = filled(rng, pair)
    output = output_of(machines, speeds + [0] * (len(machines) - 2))
    model = model_of(forms.side_by_side([each.rates for each in machines]), output)
    small = forms.side_by_side([each.rates for each in pair]), output_of(pair, speeds)
    right = [plants.completion(*small, lot) for lot in lots.tolist()]
    return lambda: model.completion(lots), "completion", right


KINDS = [totals, lots_on_a_line, lots_in_a_cell]


def misses(result, prefix, right):
    mean, variance = np.array(right, float).T
    got = np.array([result[f"{prefix}_mean"].values, result[f"{prefix}_std"].values])
    return np.abs(got / [mean, np.sqrt(variance)] - 1).max(axis=1)


def check(kind, seed):
    ask, prefix, right = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    result = ask()
    assert misses(result, prefix, right).max() <= result.error <= WIDEST_ERROR


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_a_quick_sample(kind, seed):
    check(kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 100))
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_sample(kind, seed):
    check(kind, seed)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.sampled(1)
def test_the_implicit_series_counts_its_rounding(order):
    """Twelve machines whose rates are each four times the last one's."""
    machines = [plants.Machine(4.0**k, ((1.0, 1, 3 * 4.0**k),)) for k in range(-5, 7)]
    model = model_of(forms.side_by_side([m.rates for m in machines]), output_of(machines, [1] * 12))
    result = model.accumulated(100, order=order)
    mean, variance = sum(each.uptime(100) for each in machines)
    assert "implicit" in result.method
    assert abs(result.reward_mean.item() / mean - 1) <= result.error <= 1e-9
    if order == 2:
        assert abs(result.reward_std.item() / variance**0.5 - 1) <= result.error


@pytest.mark.parametrize("repair", [1, "never"])
@pytest.mark.sampled(1)
def test_steady_state_detection_counts_the_reach_of_its_line(repair):
    machines = [plants.Machine.of(0.1, 0.05, repair), *[plants.Machine.of(0.03, 0.01, 1)] * 11]
    output = output_of(machines, [1] + [0] * 11)
    result = model_of(forms.side_by_side([m.rates for m in machines]), output).accumulated(1e4)
    assert "steady-state detection" in result.method
    assert misses(result, "reward", [machines[0].uptime(1e4)]).max() <= result.error <= 1e-5
