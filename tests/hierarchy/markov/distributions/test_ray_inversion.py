"""Tests of distributions with a narrow peak beside a wide tail, and of one method by another."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.fourier_inversion import FourierInversion
from hierarchy.markov.distributions.ray_inversion import RayInversion
from hierarchy.markov.distributions.sericola import Sericola
from tests.oracles import one_machine
from tests.oracles.dense import random_generator


@pytest.mark.parametrize("method_class", [RayInversion, FourierInversion])
@pytest.mark.parametrize("seed", range(12))
def test_each_inversion_is_within_its_error_of_the_exact_method(method_class, seed):
    rng = np.random.default_rng(seed)
    size, time = int(rng.integers(2, 25)), float(rng.choice([0.3, 3, 30]))
    rates = random_generator(rng, size, 0.2, irreducible=seed % 4) * 10 ** rng.uniform(
        -2, 0, (size, 1)
    )
    if seed % 3 == 0:  # A ring oscillates as much as a chain can
        rates = (
            size * np.roll(np.eye(size), 1, axis=1) * np.append(0.05, np.ones(size - 1))[:, None]
        )
    rate = rng.integers(-2, 5, size) * 1.0 if seed % 2 else np.eye(size)[0]
    chain, initial = Chain.from_matrix(sparse.csr_array(rates)), np.eye(size)[0]
    averages = [*np.unique(rate), *rng.uniform(rate.min(), rate.max(), 4), rate[0] * (1 - 1e-9)]
    points = np.full(len(averages), time), time * np.array(averages)
    method, exact = (
        method_class(chain, initial, Reward(rate), None),
        Sericola(chain, initial, rate, 1e-13),
    )
    for strict in (False, True):
        difference = method.cdf(*points, strict=strict) - exact.cdf(*points, strict=strict)
        assert (
            np.abs(difference).max()
            <= method.accuracy.error
            <= (1e-8 if method_class is RayInversion else 1e-4)
        )


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize(
    ("mttf", "mttr", "rate", "time"), [(1e4, 100, 600, 168), (1e5, 8, 3600, 8)]
)
def test_quantiles_of_a_reliable_machine_with_noise_match_the_closed_form(
    mttf, mttr, rate, time, is_function
):
    rates = one_machine.generator(mttf, mttr)
    rewards = {"throughput": [rate, 0], "variance_rate": [rate, 0]}
    model = hy.RewardModel((lambda t: rates) if is_function else rates, rewards)
    probabilities = [0.001, 0.5, 0.999]
    result = model.quantile(time, probabilities, processing_noise=True)
    expected = [
        one_machine.noisy_output_at_most(amount, time, mttf, mttr, rate)
        for amount in result.reward_quantile.values[0]
    ]
    assert expected == pytest.approx(probabilities, abs=result.error)
    assert result.error < (1e-4 if is_function else 1e-7)


def test_quantiles_with_frequent_jams_and_a_rare_permanent_failure():
    jam, frame = hy.Component("jam", mttf=1 / 6, mttr=1 / 60), hy.Component("frame", mttf=50_000)
    model = hy.compose(
        hy.Plant([jam, frame]), lambda up: {"throughput": 60 * up["jam"] * up["frame"]}
    )
    result = model.quantile(8760, [0.01, 0.5])

    def at_most(amount):
        """Return the probability that the work outlasts the frame's life or the year."""
        work = amount / 60
        n = np.arange(int(6 * work - 30 * work**0.5), int(6 * work + 30 * work**0.5))
        probabilities = stats.poisson.pmf(n, 6 * work)
        # The frame survives the repairs with the probability that their Laplace transform gives.
        scale = 1 / (60 + 1 / 50_000)
        in_time = (60 * scale) ** n * stats.gamma.cdf(8760 - work, n, scale=scale)
        return 1 - np.exp(-work / 50_000) * (probabilities @ in_time) / probabilities.sum()

    low, median = result.reward_quantile.values[0]
    assert [at_most(low), at_most(median)] == pytest.approx([0.01, 0.5], abs=result.error)
    assert (low, median) == pytest.approx((27_410, 477_818), rel=1e-3)
    assert result.error < 1e-7


def test_a_stiff_plant_of_343_states_matches_direct_numerical_inversion():
    """The machines are independent, so their characteristic functions multiply."""
    times = [(1 / 6, 1 / 60), (100, 2), (5000, 24)]
    parts = [hy.Component(f"m{k}", mttf=f, mttr=m, count=6) for k, (f, m) in enumerate(times)]
    model = hy.compose(hy.Plant(parts), lambda up: {"throughput": sum(up.values())})
    result = model.distribution(720, 12_400)

    def integrand(frequency):
        transform = np.exp(-1j * frequency * 12_400)
        for mttf, mttr in times:
            matrix = one_machine.generator(mttf, mttr) + np.diag([1j * frequency, 0])
            values, vectors = np.linalg.eig(720 * matrix)
            transform *= (vectors[0] * np.exp(values) @ np.linalg.solve(vectors, [1, 1])) ** 6
        return transform.imag / frequency

    expected = 0.5 - integrate.quad(integrand, 0, 3, epsabs=1e-11, limit=1000)[0] / np.pi
    assert result.reward_cdf.item() == pytest.approx(expected, abs=result.error)
    assert "Sericola" not in result.method


def test_one_minute_of_downtime_in_five_years_is_resolved():
    model = hy.RewardModel(one_machine.generator(1e5, 1 / 60), {"throughput": [1, 0]})
    lost = np.array([1e-4, 1 / 60, 0.1])
    result = model.distribution(43_800, 43_800 - lost)
    expected = [one_machine.downtime_at_most(hours, 43_800, 1e5, 1 / 60) for hours in lost]
    assert result.service_level.values[0] == pytest.approx(expected, abs=result.error)
    dates = model.completion(43_800, probability=[0.5, 0.9, 0.999])
    first, *others = dates.due_date.values[0]
    expected = [one_machine.downtime_at_most(date - 43_800, date, 1e5, 1 / 60) for date in others]
    assert (first, *expected) == pytest.approx((43_800, 0.9, 0.999), abs=dates.error, rel=0)


def test_a_stated_tolerance_is_met_and_a_refusal_names_the_query():
    model = hy.RewardModel(one_machine.generator(1 / 6, 1 / 60), {"throughput": [1, 0]})
    result = model.distribution(720, 654, tolerance=1e-10)
    expected = one_machine.downtime_at_most(66, 720, 1 / 6, 1 / 60)
    assert abs(result.service_level.item() - expected) <= result.error <= 1e-10
    with hy.limits(work=1e4), pytest.raises(hy.TooLargeError) as refusal:
        model.distribution(720, 654)
    assert str(refusal.value).startswith("distribution(time=720, amount=654) is out of reach.")
    with hy.limits(work=1e4), pytest.raises(hy.TooLargeError) as refusal:
        model.completion(range(100, 200), probability=[0.5, 0.9], reward="uptime")
    asked = "lot=[100 values from 100 to 199], probability=[0.5, 0.9], reward='uptime'"
    assert asked in str(refusal.value)
