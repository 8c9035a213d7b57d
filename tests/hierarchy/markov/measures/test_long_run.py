"""Tests that long-run results are within their stated error on ill-conditioned chains.

The chains are long queues, or are nearly completely decomposable (NCD): they have blocks of states
that are rarely left.
"""

import mpmath
import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.rewards.results import dataset
from tests.oracles import product_forms as forms


def check_steady_state(case, max_error=1e-9, **options):
    """Check that the steady state is within its stated error, and return it."""
    result = case.model.steady_state(probabilities=True, **options)
    assert max(forms.true_errors(result, case.reference).values()) <= result.error <= max_error
    return result


def machines(count):
    return [forms.queue(2, 0.1 + 0.01 * k) for k in range(count)]


def first_queue_length(lines):
    """Return rewards that number the states of the first birth-death chain, and are 0 elsewhere."""
    return [np.arange(1.0, line.size + 1) * (k == 0) for k, line in enumerate(lines)]


def bistable():
    """Return a queue whose service slows down once it is half full, beside two ordinary ones."""
    service = np.concatenate([np.full(19, 4), [1.5], np.full(19, 0.25)])
    lines = [
        forms.BirthDeathChain(np.ones(39), service),
        forms.queue(30, 0.9),
        forms.queue(30, 0.9),
    ]
    return forms.independent_case(lines, first_queue_length(lines), failing=35)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, None, 1e-14])
@pytest.mark.sampled(2)
def test_a_bistable_queue_is_within_its_error_at_any_tolerance(tolerance):
    case = bistable()
    assert case.reference["steady_rate"] == pytest.approx(50 / 3)
    check_steady_state(case, max_error=max(tolerance or 0, 1e-9), tolerance=tolerance)


def test_two_ncd_blocks_beside_independent_machines():
    down = np.concatenate([np.ones(20), np.full(19, 0.2), [0.1]])
    lines = [forms.BirthDeathChain(np.repeat([0.2, 1.0], 20), down), *machines(8)]
    case = forms.independent_case(lines, [1.0 * (np.arange(41) > 20), *np.zeros((8, 2))])
    assert case.reference["steady_rate"] == pytest.approx(9 / 14)
    check_steady_state(case)


@pytest.mark.parametrize(("length", "n_machines"), [(50, 7), (50, 9), (1500, 0)])
def test_absorption_in_the_chain_of_haddad_and_monmege(length, n_machines):
    """From the middle, reaching either end takes a run of heads, and any tail leads back."""
    rates = sparse.lil_array((2 * length + 1,) * 2)
    rates[length, [length - 1, length + 1]] = 0.7, 0.3
    for k in range(1, length):
        rates[k, [k - 1, length]] = rates[2 * length - k, [2 * length - k + 1, length]] = 0.5
    rates = forms.kronecker_sum([rates.tocsr(), *(each.rates for each in machines(n_machines))])
    position = np.arange(rates.shape[0]) >> n_machines
    model = hy.RewardModel(
        forms.generator(rates),
        {"throughput": 1.0 * (position == 0)},
        initial=length << n_machines,
        working=position % (2 * length) > 0,
    )
    mttf = float(3 * mpmath.mpf(2) ** (length - 1) - 2)
    check_steady_state(forms.SteadyStateCase(model, {"steady_rate": 0.7, "mttf": mttf}))


@pytest.mark.parametrize("n_machines", [0, 4])
@pytest.mark.parametrize("threshold", [0.2, 1 / 3, 0.35, 0.4, 0.5, 0.65, 2 / 3])
def test_ncd_blocks_whose_probabilities_underflow_a_double(threshold, n_machines):
    """200 players follow the majority, and each errs once in two billion times."""
    count, mistake = np.arange(200), 5e-10
    is_above = count / 199 > threshold
    up = (200 - count) / 200 * np.where(is_above, 1 - mistake, mistake)
    line = forms.BirthDeathChain(up, (count + 1) / 200 * np.where(is_above, mistake, 1 - mistake))
    reward = np.arange(201.0)
    _, rate, variance, _ = line.long_run(reward, digits=2500)
    if threshold in (1 / 3, 2 / 3):
        assert float(variance) == pytest.approx(3.999999998e-5, rel=1e-9)
    rates = forms.kronecker_sum([line.rates, *(each.rates for each in machines(n_machines))])
    model = hy.RewardModel(forms.generator(rates), {"throughput": np.repeat(reward, 2**n_machines)})
    check_steady_state(
        forms.SteadyStateCase(model, {"steady_rate": float(rate), "variance_rate": float(variance)})
    )


def test_ncd_blocks_that_the_reward_ignores_are_lumped():
    lines = [
        forms.queue(9, 0.8),
        forms.nearly_decomposable_chain(np.random.default_rng(0), 3, 10, 60),
    ]
    assert (
        "lumping"
        in check_steady_state(forms.independent_case(lines, first_queue_length(lines))).method
    )


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.5, 0.9999, 1, 1.1])
def test_the_error_covers_rounding_along_a_long_queue(load):
    lines = [forms.queue(20_000, load, 0.3)]
    check_steady_state(forms.independent_case(lines, first_queue_length(lines), failing=100))


@pytest.mark.slow
def test_a_wide_chain_that_defeats_iteration_is_solved_by_nested_dissection():
    lines = [forms.queue(300, 0.999, 1e-2), forms.queue(200, 1.001)]
    case = forms.independent_case(lines, first_queue_length(lines), failing=250)
    assert "nested dissection" in check_steady_state(case).method


def test_the_reward_until_absorption_is_within_its_error():
    line = forms.nearly_decomposable_chain(np.random.default_rng(1), 4, 10, 12)
    rates = forms.kronecker_sum(
        [
            forms.BirthDeathChain(line.up, np.append(line.down[:-1], 0)).rates,
            forms.queue(300, 0.9).rates,
        ]
    )
    running = np.arange(rates.shape[0]) < 300 * (line.size - 1)
    result = hy.RewardModel(forms.generator(rates), {"throughput": 2.0 * running}).steady_state()
    total = 2 * line.mean_passage_time(line.size - 1)
    assert abs(result.reward_to_absorption.item() / total - 1) <= result.error <= 1e-9


@pytest.mark.parametrize("fastest", [1, 1e-4])
def test_the_sensitivities_of_a_large_plant_match_the_closed_form(fastest):
    """The rate is the number of machines up, so each counts by its own availability."""
    mttr = np.geomspace(fastest, 100, 14)
    mttf = mttr * np.linspace(3, 40, 14)
    plant = hy.Plant([hy.Component(f"m{k}", mttf=mttf[k], mttr=mttr[k]) for k in range(14)])
    result = hy.sensitivity(plant, lambda up: {"throughput": sum(up.values())})
    rate, change = (mttf / (mttf + mttr)).sum(), mttf * mttr / (mttf + mttr) ** 2
    assert abs(result.baseline.item() / rate - 1) <= result.error <= 1e-6
    assert np.abs(result.elasticity.values - np.outer(change, [1, -1]) / rate).max() <= result.error


def test_a_chain_past_the_limit_on_work_is_refused():
    with hy.limits(work=1e6), pytest.raises(hy.ConvergenceError, match="`work`"):
        bistable().model.steady_state()


@pytest.mark.parametrize(("value", "error"), [(np.nan, 0.0), (1.0, np.nan)])
def test_no_result_holds_or_states_nan(value, error):
    accuracy = Accuracy("", 1e-12) | Accuracy("elimination", error) | Accuracy("", 1e-12)
    with pytest.raises(hy.ConvergenceError, match="is not a number"):
        dataset({"steady_rate": ((), value)}, {}, accuracy, time_unit="h")


def test_no_stated_error_is_below_rounding():
    assert dataset({"steady_rate": ((), 1.0)}, {}, Accuracy(), time_unit="h").error == ROUNDING
