"""Chains with wells and long queues: each figure of the long run is within its stated error."""

import mpmath
import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.rewards.results import dataset
from tests.oracles import product_forms as forms


def answered(case, widest=1e-9, **options):
    result = case.model.steady_state(probabilities=True, **options)
    assert max(forms.misses(result, case.right).values()) <= result.error <= widest
    return result


def machines(count):
    return [forms.queue(2, 0.1 + 0.01 * k) for k in range(count)]


def levels_of_the_first(lines):
    return [np.arange(1.0, line.size + 1) * (k == 0) for k, line in enumerate(lines)]


def bistable():
    """A queue whose service slows down once it is half full, beside two plain ones."""
    service = np.concatenate([np.full(19, 4), [1.5], np.full(19, 0.25)])
    lines = [forms.Line(np.ones(39), service), forms.queue(30, 0.9), forms.queue(30, 0.9)]
    return forms.independent(lines, levels_of_the_first(lines), failing=35)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, None, 1e-14])
def test_a_bistable_queue(tolerance):
    case = bistable()
    assert case.right["steady_rate"] == pytest.approx(50 / 3)
    answered(case, widest=max(tolerance or 0, 1e-9), tolerance=tolerance)


def test_a_double_well_beside_machines():
    down = np.concatenate([np.ones(20), np.full(19, 0.2), [0.1]])
    lines = [forms.Line(np.repeat([0.2, 1.0], 20), down), *machines(8)]
    case = forms.independent(lines, [1.0 * (np.arange(41) > 20), *np.zeros((8, 2))])
    assert case.right["steady_rate"] == pytest.approx(9 / 14)
    answered(case)


@pytest.mark.parametrize(("length", "beside"), [(50, 7), (50, 9), (1500, 0)])
def test_the_chain_of_haddad_and_monmege(length, beside):
    """From the middle, either end takes a run of heads; any tail leads back to the middle."""
    rates = sparse.lil_array((2 * length + 1,) * 2)
    rates[length, [length - 1, length + 1]] = 0.7, 0.3
    for k in range(1, length):
        rates[k, [k - 1, length]] = rates[2 * length - k, [2 * length - k + 1, length]] = 0.5
    rates = forms.side_by_side([rates.tocsr(), *(each.rates for each in machines(beside))])
    place = np.arange(rates.shape[0]) >> beside
    model = hy.RewardModel(
        forms.generator(rates),
        {"throughput": 1.0 * (place == 0)},
        initial=length << beside,
        working=place % (2 * length) > 0,
    )
    mttf = float(3 * mpmath.mpf(2) ** (length - 1) - 2)
    answered(forms.Case(model, {"steady_rate": 0.7, "mttf": mttf}))


@pytest.mark.parametrize("beside", [0, 4])
@pytest.mark.parametrize("threshold", [0.2, 1 / 3, 0.35, 0.4, 0.5, 0.65, 2 / 3])
def test_wells_beyond_the_range_of_doubles(threshold, beside):
    """200 players follow the majority, and each errs once in two billion times."""
    count, slip = np.arange(200), 5e-10
    is_above = count / 199 > threshold
    up = (200 - count) / 200 * np.where(is_above, 1 - slip, slip)
    line = forms.Line(up, (count + 1) / 200 * np.where(is_above, slip, 1 - slip))
    reward = np.arange(201.0)
    _, rate, variance, _ = line.long_run(reward, digits=2500)
    if threshold in (1 / 3, 2 / 3):
        assert float(variance) == pytest.approx(3.999999998e-5, rel=1e-9)
    rates = forms.side_by_side([line.rates, *(each.rates for each in machines(beside))])
    model = hy.RewardModel(forms.generator(rates), {"throughput": np.repeat(reward, 2**beside)})
    answered(forms.Case(model, {"steady_rate": float(rate), "variance_rate": float(variance)}))


def test_wells_that_the_reward_ignores_add_no_variance():
    lines = [forms.queue(9, 0.8), forms.wells(np.random.default_rng(0), 3, 10, 60)]
    assert "lumping" in answered(forms.independent(lines, levels_of_the_first(lines))).method


@pytest.mark.parametrize("load", [0.5, 0.9999, 1, 1.1])
@pytest.mark.sampled(1)
def test_rounding_along_a_long_queue(load):
    lines = [forms.queue(20_000, load, 0.3)]
    answered(forms.independent(lines, levels_of_the_first(lines), failing=100))


@pytest.mark.slow
def test_a_wide_chain_that_defeats_iteration_is_dissected():
    lines = [forms.queue(300, 0.999, 1e-2), forms.queue(200, 1.001)]
    case = forms.independent(lines, levels_of_the_first(lines), failing=250)
    assert "nested dissection" in answered(case).method


def test_the_total_until_absorption():
    line = forms.wells(np.random.default_rng(1), 4, 10, 12)
    rates = forms.side_by_side(
        [forms.Line(line.up, np.append(line.down[:-1], 0)).rates, forms.queue(300, 0.9).rates]
    )
    running = np.arange(rates.shape[0]) < 300 * (line.size - 1)
    result = hy.RewardModel(forms.generator(rates), {"throughput": 2.0 * running}).steady_state()
    total = 2 * line.time_to(line.size - 1)
    assert abs(result.reward_to_absorption.item() / total - 1) <= result.error <= 1e-9


@pytest.mark.parametrize("fastest", [1, 1e-4])
def test_the_sensitivities_of_a_large_plant(fastest):
    """The rate is the number of machines up, so each counts by its own availability."""
    mttr = np.geomspace(fastest, 100, 14)
    mttf = mttr * np.linspace(3, 40, 14)
    plant = hy.Plant([hy.Component(f"m{k}", mttf=mttf[k], mttr=mttr[k]) for k in range(14)])
    result = hy.sensitivity(plant, lambda up: {"throughput": sum(up.values())})
    rate, change = (mttf / (mttf + mttr)).sum(), mttf * mttr / (mttf + mttr) ** 2
    assert abs(result.baseline.item() / rate - 1) <= result.error <= 1e-6
    assert np.abs(result.elasticity.values - np.outer(change, [1, -1]) / rate).max() <= result.error


def test_a_chain_that_no_method_may_solve_is_refused():
    with hy.limits(work=1e6), pytest.raises(hy.ConvergenceError, match="`work`"):
        bistable().model.steady_state()


@pytest.mark.parametrize(("value", "error"), [(np.nan, 0.0), (1.0, np.nan)])
def test_no_result_holds_or_states_nan(value, error):
    accuracy = Accuracy("", 1e-12) | Accuracy("elimination", error) | Accuracy("", 1e-12)
    with pytest.raises(hy.ConvergenceError, match="is not a number"):
        dataset({"steady_rate": ((), value)}, {}, accuracy, time_unit="h")


def test_no_stated_error_is_below_rounding():
    assert dataset({"steady_rate": ((), 1.0)}, {}, Accuracy(), time_unit="h").error == ROUNDING
