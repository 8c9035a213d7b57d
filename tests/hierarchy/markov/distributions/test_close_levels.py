"""Fourier inversion is within its stated error beside breakpoints, also where levels are close.

The reference is Sericola's recursion, whose error is a bound, or a closed form.
"""

import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.fourier_inversion import FourierInversion
from hierarchy.markov.distributions.fourier_series import CdfBreakpoints, ContinuousSum
from hierarchy.markov.distributions.sericola import Sericola


def amounts_beside(breakpoints, rng):
    """Return amounts on the breakpoints, between them, and on every scale beside them."""
    distances = np.ptp(breakpoints) * 10 ** rng.uniform(-7, -1.5, (len(breakpoints), 2)) * [-1, 1]
    between = breakpoints[:-1, None] + np.diff(breakpoints)[:, None] * [0.1, 0.5, 0.9]
    return np.concatenate(
        [breakpoints, between.ravel(), (breakpoints[:, None] + distances).ravel()]
    )


def random_model(rng):
    """Return a chain that starts in a pair of close levels at the top, the bottom or in between."""
    size, gap = int(rng.integers(4, 7)), 10 ** rng.uniform(-8, -2)
    has_edge = (rng.random((size, size)) < 0.4) | np.roll(np.eye(size, dtype=bool), 1, axis=1)
    rates = 10 ** rng.uniform(-1, 1.3, (size, size)) * has_edge * (1 - np.eye(size))
    rates[:2, 2:] /= 10
    rates[1, 0] = 10 ** rng.uniform(-1, 2)
    rate = np.concatenate(
        [[rng.choice([0, 0.6, 1])] * 2, rng.choice([0, 0.6, 1], size - 4), [0, 1]]
    )
    rate[1:] += gap * np.append(rng.choice([-1, 1]), rng.choice([0, 1, 1e-2], size - 2))
    return Chain.from_matrix(sparse.csr_array(rates)), np.eye(size)[0], rate


@pytest.mark.parametrize("listed", [[], [0.2], [0.2, 0.2001], [0.1999, 0.2001]])
@pytest.mark.parametrize("distance", [-1e-2, -1e-5, 1e-5, 1e-2])
def test_the_error_of_a_sum_covers_a_step_that_it_does_not_resolve(listed, distance):
    # A point mass at 0.2 periods has these coefficients, and its sum is a sawtooth.
    coefficients = np.exp(2j * np.pi * 0.2 * np.arange(1, 129))
    series = ContinuousSum(coefficients, CdfBreakpoints(np.array(listed)))
    value, error = series(np.array([0.2 + distance]), 1e-7, estimate=True)
    assert abs(value[0] - (distance - np.sign(distance) / 2)) <= error


@pytest.mark.sampled(1)
@pytest.mark.parametrize("seed", range(12))
def test_random_chains_match_the_exact_method_beside_every_breakpoint(seed):
    rng = np.random.default_rng(seed)
    chain, initial, rate = random_model(rng)
    amounts = amounts_beside(np.unique(rate), rng)
    times = np.ones(len(amounts))
    exact = Sericola(chain, initial, rate, 1e-12).cdf(times, amounts, strict=False)
    # One amount at a time is the harder test, since no other amount then lengthens the series.
    for chosen in (*rng.choice(len(amounts), (3, 1)), slice(None)):
        fourier = FourierInversion(chain, initial, Reward(rate), None)
        values = fourier.cdf(times[chosen], amounts[chosen], strict=False)
        assert np.abs(values - exact[chosen]).max() <= fourier.accuracy.error <= 1e-4


def two_units(gap, maintenance=None):
    """Return a model in which unit b adds `gap` to the rate while unit a is up."""
    units = [
        hy.Component("a", mttf=600, mttr=10, maintenance=maintenance),
        hy.Component("b", mttf=20, mttr=5),
    ]
    return hy.compose(hy.Plant(units), lambda up: {"throughput": up["a"] * (1 + gap * up["b"])})


@pytest.mark.sampled(1)
@pytest.mark.parametrize("seed", range(6))
def test_a_timetable_matches_the_exact_method_beside_every_breakpoint(seed):
    rng = np.random.default_rng(seed)
    gap, time = 10 ** rng.uniform(-8, -2.5), rng.uniform(20, 720)
    # The maintenance of unit a begins at `time` and outlasts the horizon, so the total stays fixed.
    model = two_units(gap, maintenance=hy.Maintenance(every=time, duration=10))
    amounts = amounts_beside(time * np.array([0, 1, 1 + gap]), rng)
    exact = two_units(gap).distribution(time, amounts, method="exact")
    result = model.distribution(time + 5, amounts)
    assert "Fourier" in result.method
    difference = np.abs(result.service_level.values - exact.service_level.values).max()
    assert difference <= result.error <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("gap", [2e-3, 2e-5, 2e-8])
def test_quantiles_within_a_spike_have_their_probability(gap):
    levels = np.array([0.3, 0.75, 0.9, 0.999])  # Unit a survives with a probability of 0.3.
    model = two_units(gap, maintenance=hy.Maintenance(every=1e5, duration=3))
    result = model.quantile(720, levels)
    amounts = result.reward_quantile.values.ravel()
    exact = two_units(gap).distribution(720, amounts, method="exact")
    assert np.abs(1 - exact.service_level.values.ravel() - levels).max() <= result.error <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-3, 1e-7])
def test_a_spike_under_ageing_matches_the_closed_form(gap):
    # The rate falls by `gap` at a Weibull time, and to 0 at an independent exponential one.
    rates = {("new", "worn"): hy.Weibull(2, 1), ("new", "dead"): 0.5, ("worn", "dead"): 0.5}
    model = hy.Element("m", rates, {"new": 1, "worn": 1 - gap, "dead": 0}).reward_model()
    shares = np.array([0.2, 0.5, 0.9])
    result = model.distribution(1, 1 - gap * (1 - shares))
    # With wear at time w, the amount y is reached at min(y, w) + max(y - w, 0) / (1 - gap).
    expected = []
    for share, amount in zip(shares, 1 - gap * (1 - shares), strict=True):
        wear = np.linspace(share, amount, 20_001)
        alive = np.exp(-0.5 * (wear + (amount - wear) / (1 - gap)))
        worn = np.trapezoid(2 * wear * np.exp(-(wear**2)) * alive, wear)
        expected.append(worn + np.exp(-(amount**2) - 0.5 * amount))
    assert np.abs(result.service_level.values.ravel() - expected).max() <= result.error <= 1e-4
