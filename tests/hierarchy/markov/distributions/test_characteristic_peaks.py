"""Tests of totals that cluster, so that their characteristic function decays and peaks again."""

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.fourier_inversion import FourierInversion
from tests.oracles import one_machine


@pytest.mark.parametrize(
    ("stages", "mttf", "hours"), [(100, 400, 166), (100, 150, 446), (40, 900, 78), (12, 1500, 44)]
)
def test_nearly_deterministic_repairs_match_the_closed_form(stages, mttf, hours):
    plant = hy.Plant([hy.Component("press", mttf=mttf, mttr=hy.PhaseType.erlang(stages, 8))])
    model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    expected = one_machine.downtime_at_most(hours, 8760, mttf, 8, stages)
    result = model.distribution(8760, 10 * (8760 - hours))
    assert abs(result.service_level.item() - expected) <= result.error < 2e-7

    # A chain too large for rays has only the Fourier series.
    structure = plant.unfold()
    rate = 10.0 * np.array([up["press"] for up in structure.ups])[structure.configuration]
    series = FourierInversion(structure.generator, structure.initial, Reward(rate), None)
    below = series.cdf(np.array([8760.0]), np.array([10.0 * (8760 - hours)]), strict=True)
    assert abs(1 - below[0] - expected) <= series.accuracy.error < 1e-5


# Each unit has its mean time to failure and its mean time to repair.
UNITS = {"a": (100, 2), "b": (500, 24), "c": (1500, 5), "d": (3000, 48), "e": (800, 1)}


def model_with_bill(fees, *unbilled):
    """Return a plant whose reward "bill" charges a fee for each repair of the named units."""
    parts = [hy.Component(name, mttf=UNITS[name][0], mttr=UNITS[name][1]) for name in fees]
    model = hy.compose(hy.Plant([*parts, *unbilled]), lambda up: {"throughput": min(up.values())})
    return model.with_reward("bill", {f"repairs.{name}": fee for name, fee in fees.items()})


def bill_distribution(fees, time):
    """Return the totals in cents and their probabilities, by convolving independent units."""
    totals, probabilities = np.zeros(1, int), np.ones(1)
    for name, fee in fees.items():
        of_unit = one_machine.repair_counts(time, *UNITS[name])
        counts = np.flatnonzero(of_unit > 1e-14)
        totals, index = np.unique(
            np.add.outer(totals, round(100 * fee) * counts), return_inverse=True
        )
        probabilities = np.bincount(index.ravel(), np.outer(probabilities, of_unit[counts]).ravel())
    return totals, probabilities


def check_bill(model, fees, time, largest_error):
    """Check the distribution at four atoms, and return the quantile at probability 0.4."""
    cents, probabilities = bill_distribution(fees, time)
    cumulative = np.cumsum(probabilities)
    picked = np.append(np.searchsorted(cumulative, [0.02, 0.4, 0.9]), probabilities.argmax())
    result = model.distribution(time, cents[picked] / 100, reward="bill")
    assert result.reward_cdf.values[0] == pytest.approx(cumulative[picked], abs=result.error)
    at_least = 1 - cumulative[picked] + probabilities[picked]
    assert result.service_level.values[0] == pytest.approx(at_least, abs=result.error)
    assert result.error <= largest_error
    return cents[picked[1]] / 100


@pytest.mark.parametrize(
    "fees",
    [
        {"a": 75, "b": 20_000},
        {"a": 149.99, "b": 2500},
        {"a": 1, "b": 13},
        {"a": 149.99, "c": 2500, "d": -7000.5},
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_a_bill_of_cheap_and_expensive_repairs_matches_the_convolution(fees):
    model = model_with_bill(
        fees, hy.Component("other", mttf=300, mttr=5, count=len(fees) % 2 or 10)
    )
    amount = check_bill(model, fees, 8760, 1e-7)
    found = model.quantile(8760, 0.4, reward="bill").reward_quantile.item()
    assert found == pytest.approx(amount, rel=1e-12)


@pytest.mark.parametrize("fees", [{"a": 75, "b": 20_000}, {"b": 149.99, "c": 2500}], ids=str)
def test_the_fourier_series_finds_the_clusters_without_the_impulse_lattice(fees, monkeypatch):
    monkeypatch.setattr(costs, "MAX_IMPULSE_LATTICE", 0)
    cents, probabilities = bill_distribution(fees, 8760)
    amount = cents[np.searchsorted(np.cumsum(probabilities), 0.4)] + 3750
    result = model_with_bill(fees).distribution(8760, amount / 100, reward="bill", tolerance=0.03)
    assert result.reward_cdf.item() == pytest.approx(
        probabilities[cents <= amount].sum(), abs=result.error
    )


def test_a_bill_with_five_prices_in_cents_matches_the_convolution():
    fees = {"a": 149.99, "b": 2500, "c": 812.37, "d": 7310.55, "e": 333.33}
    first, probabilities = bill_distribution(dict(list(fees.items())[:2]), 8760)
    rest, others = bill_distribution(dict(list(fees.items())[2:]), 8760)
    amounts, cumulative = np.array([60_000, 83_000, 120_000]), np.append(0, np.cumsum(others))
    expected = [
        probabilities @ cumulative[rest.searchsorted(100 * x - first, "right")] for x in amounts
    ]
    result = model_with_bill(fees).distribution(8760, amounts, reward="bill")
    assert np.abs(result.reward_cdf.values[0] - expected).max() <= result.error <= 1e-4


def test_what_is_paid_at_a_failure_and_at_its_repair_clusters_as_one_fee(monkeypatch):
    plant = hy.Plant([hy.Component("a", mttf=100, mttr=0.01)])
    model = hy.compose(plant, lambda up: {"throughput": up["a"]})
    model = model.with_reward("bill", {"failures": 401, "repairs": 599})
    expected = one_machine.repair_counts(8760, 100, 0.01)[:86].sum()
    on_lattice = model.distribution(8760, 85_900, reward="bill")
    monkeypatch.setattr(costs, "MAX_IMPULSE_LATTICE", 0)
    with hy.limits(work=1e12):
        by_series = model.distribution(8760, 85_900, reward="bill")
    for result in (on_lattice, by_series):
        assert abs(result.reward_cdf.item() - expected) <= result.error <= 1e-4


def test_a_dtmc_with_a_rare_large_reward_matches_the_multinomial_distribution():
    probabilities = np.array([0.5, 0.49, 0.01])
    model = hy.DiscreteRewardModel(
        [probabilities] * 3, {"throughput": [0, 1, 499]}, initial=probabilities
    )
    n_large = np.arange(120)
    given_large = stats.binom.cdf(21_950 - 499 * n_large, 4000 - n_large, 0.49 / 0.99)
    result = model.distribution(4000, 21_950, method="inversion")
    expected = stats.binom.pmf(n_large, 4000, 0.01) @ given_large
    assert abs(result.reward_cdf.item() - expected) <= result.error <= 1e-4


@pytest.mark.parametrize(
    ("time", "mttf", "mttr", "fee"), [(8, 16, 3, 800), (720, 100, 2, 2500), (2000, 40, 0.5, 20_000)]
)
@pytest.mark.sampled(2)
def test_profit_from_a_rate_and_impulses_matches_the_closed_form(time, mttf, mttr, fee):
    plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=mttr)])
    model = hy.compose(plant, lambda up: {"throughput": 10 * up["m"]})
    model = model.with_reward("profit", {"throughput": 12, "repairs": -fee})
    typical = round(time / (mttf + mttr))
    amounts = (
        120 * time - fee * typical - np.array([0, 120 * mttr * (typical + 0.3), fee, 0.6 * fee])
    )
    result = model.distribution(time, amounts, reward="profit")
    expected = [one_machine.profit_at_most(each, time, mttf, mttr, 120, fee) for each in amounts]
    assert result.reward_cdf.values[0] == pytest.approx(expected, abs=result.error)
    found = model.quantile(time, 0.2, reward="profit")
    expected = one_machine.profit_at_most(found.reward_quantile.item(), time, mttf, mttr, 120, fee)
    assert abs(expected - 0.2) <= found.error <= 1e-4


@pytest.mark.parametrize(
    "seed", [0, 31, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 31))]
)
def test_profit_quantiles_of_random_machines_match_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    time = float(rng.choice([8, 168, 720, 8760, 43_800]))
    mttf = time * 10 ** rng.uniform(-2, 1.5)
    mttr = max(mttf * 10 ** rng.uniform(-4, -0.7), 1 / 60)
    fee = round(10 ** rng.uniform(1, 4.5), 2)
    plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=mttr)])
    model = hy.compose(plant, lambda up: {"throughput": up["m"]})
    model = model.with_reward("profit", {"throughput": 120, "repairs": -fee})
    probabilities = [0.001, 0.3, 0.9]
    result = model.quantile(time, probabilities, reward="profit")
    for probability, amount in zip(probabilities, result.reward_quantile.values[0], strict=True):
        at_most = one_machine.profit_at_most(amount, time, mttf, mttr, 120, fee)
        below = at_most - np.exp(-time / mttf) * (amount >= 120 * time * (1 - 1e-12))
        assert below - result.error <= probability <= at_most + result.error
    assert result.error <= 1e-4


def test_profit_has_atoms_where_a_repair_stops_nothing():
    parts = [hy.Component("m", mttf=200, mttr=4), hy.Component("lamp", mttf=30, mttr=1)]
    model = hy.compose(hy.Plant(parts), lambda up: {"throughput": up["m"]})
    model = model.with_reward("profit", {"throughput": 50, "repairs.lamp": -149.99})
    amount, lamps = 50 * 80 - 2 * 149.99, one_machine.repair_counts(80, 30, 1)[:25]
    result = model.distribution(80, amount, reward="profit")
    others = [
        one_machine.profit_at_most(4000 + 149.99 * (n - 2), 80, 200, 4, 50, 0) for n in range(25)
    ]
    expected, atom = lamps @ others, lamps[2] * np.exp(-80 / 200)
    assert result.reward_cdf.item() == pytest.approx(expected, abs=result.error)
    assert result.service_level.item() == pytest.approx(1 - expected + atom, abs=result.error)


@pytest.mark.slow
def test_the_profit_distribution_of_a_hedging_queue_agrees_with_its_moments():
    prices = sm.Costs(price=60, inventory=5, operation=5, repair=20)
    rates = {"demand_rate": 3, "production_rate": 1, "failure_rate": 0.1, "repair_rate": 1}
    model = sm.HedgingQueue(machines=4, hedging_point=5, costs=prices, **rates).reward_model()
    amounts = np.linspace(-2000, 10_000, 601)
    masses = np.diff(model.distribution(24, amounts, reward="profit").reward_cdf.values[0])
    middles, moments = amounts[1:] - 10, model.accumulated(24, reward="profit")
    mean = masses @ middles
    std = np.sqrt(masses @ (middles - mean) ** 2 - 20**2 / 12)  # with Sheppard's correction
    expected = moments.reward_mean.item(), moments.reward_std.item()
    assert (mean, std) == pytest.approx(expected, rel=1e-5)


def test_a_combined_reward_inherits_the_processing_noise_of_its_terms():
    parts = [hy.Component("m", mttf=200, mttr=4), hy.Component("lamp", mttf=30, mttr=1)]
    model = hy.compose(
        hy.Plant(parts), lambda up: {"throughput": 10 * up["m"], "variance_rate": 10 * up["m"]}
    )
    model = model.with_reward("sales", {"throughput": 4})
    model = model.with_reward("profit", {"sales": 3, "repairs.lamp": -800})
    result = model.distribution(24, 2000, reward="profit", processing_noise=True)
    outputs = (2000 + 800 * np.arange(12)) / 12
    given = [one_machine.noisy_output_at_most(each, 24, 200, 4, 10) for each in outputs]
    expected = one_machine.repair_counts(24, 30, 1)[:12] @ given
    assert abs(result.reward_cdf.item() - expected) <= result.error <= 1e-6


def test_a_reward_that_replaces_a_count_has_no_impulses():
    model = hy.compose(hy.Plant([hy.Component("m", mttf=9, mttr=1)]), lambda up: {"x": up["m"]})
    model = model.with_reward("failures", {"x": 1}).with_reward("y", {"failures": 1})
    assert model.steady_state(reward="y").steady_rate.item() == pytest.approx(0.9)
