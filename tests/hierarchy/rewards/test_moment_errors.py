"""Each statistic that is derived from moments is within the error that its variable states."""

import math

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import accumulated_moments as exact
from tests.oracles import one_machine
from tests.oracles.timetables import WEEKDAYS

REWARDS = 7.3, 0


def machine(mttf, mttr, rewards=REWARDS):
    return hy.RewardModel(one_machine.generator(mttf, mttr), {"throughput": rewards})


def plant(mttf, mttr, maintenance=(), **options):
    unit = hy.Component("m", mttf=mttf, mttr=mttr, maintenance=maintenance)
    return hy.compose(hy.Plant([unit], **options), hy.Flow({"make": {"m": REWARDS[0]}}))


def check(result, cumulants, largest_error):
    """Check each statistic against its own stated error, and that the errors are small."""
    mean, *higher = np.moveaxis(np.array(cumulants), -1, 0)
    for name, values in ({"reward_mean": mean} | exact.statistics(mean, *higher)).items():
        misses, size = np.abs(result[name].values - values), np.abs(values)
        if name == "reward_skewness":
            assert misses.max() <= result[name].error <= largest_error * max(size.max(), 1)
        else:
            assert (misses / size).max() <= result[name].error <= largest_error, name


@pytest.mark.parametrize(
    ("mttf", "mttr", "times"), [(1e12, 0.01, [1000]), (20, 2, [0.001, 1e5]), (0.2, 0.02, [1e7])]
)
def test_narrow_distributions_and_long_horizons(mttf, mttr, times):
    expected = [exact.cumulants(exact.over_time(t, 1 / mttf, 1 / mttr, REWARDS)) for t in times]
    check(machine(mttf, mttr).accumulated(times, order=3), expected, 1e-8)


def test_a_mean_in_which_gains_and_losses_cancel():
    expected = exact.cumulants(exact.over_time(1e6, 1 / 20, 1 / 2, [1, -10]))
    check(machine(20, 2, [1, -10]).accumulated(1e6, order=3), [expected], 1e-6)


@pytest.mark.parametrize("by", ["initial", "final"])
def test_conditional_moments_far_from_their_centre(by):
    times = [0.01, 1e5]
    transfers = [exact.over_time(time, 1 / 20, 1 / 2, REWARDS) for time in times]
    conditions = [{by: state if by == "initial" else [state]} for state in (0, 1)]
    expected = [[exact.cumulants(each, **given) for given in conditions] for each in transfers]
    check(machine(20, 2).accumulated(times, order=3, by=by), expected, 1e-6)


def test_a_rare_failure_in_discrete_time():
    failure = 2.0**-30
    model = hy.DiscreteRewardModel([[1 - failure, failure], [0.5, 0.5]], {"throughput": REWARDS})
    expected = exact.cumulants(exact.over_slots(1000, failure, 0.5, REWARDS))
    check(model.accumulated(1000, order=3), [expected], 1e-10)
    assert model.accumulated(range(4), order=3, by="initial").reward_skewness.error < 1e-6


def check_weekly_maintenance(mttf, mttr, weeks, reward="throughput"):
    rates, impulse = (REWARDS, 0) if reward == "throughput" else ((0, 0), 1)
    before, after = (exact.over_time(t, 1 / mttf, 1 / mttr, rates, impulse) for t in (100, 65))
    transfer = exact.repeated([before, exact.over_time(3, 0, 1 / mttr, (0, 0)), after], weeks)
    model = plant(mttf, mttr, hy.Maintenance(every=168, duration=3, first=100))
    result = model.accumulated(168 * weeks, order=3, reward=reward)
    check(result, [exact.cumulants(transfer)], 1e-8)


def test_a_narrow_distribution_on_a_timetable():
    check_weekly_maintenance(mttf=1e11, mttr=0.01, weeks=52)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_random_machines_on_a_timetable(seed):
    rng = np.random.default_rng([4, seed])
    mttf, mttr, weeks = 10 ** rng.uniform([-0.5, -2, 0], [10, 2, 3.5])
    check_weekly_maintenance(mttf, mttr, int(weeks), ["throughput", "failures"][seed % 2])


@pytest.mark.parametrize(("by", "state"), [("initial", 1), ("final", 0)])
def test_a_total_that_its_condition_fixes_has_no_spread(by, state):
    """A machine that is never repaired was always down if it starts so, or up if it ends so."""
    result = machine(10, math.inf).accumulated([0, 3, 10], order=3, by=by)
    assert not result.reward_std.sel(state=state).any()
    assert not result.reward_skewness.sel(state=state).any()
    assert result.reward_skewness.error < 1e-9


def test_a_completion_time_that_cannot_vary_has_a_small_error():
    result = machine(20, 2, [7.3, 7.3]).completion([0, 100], order=3)
    assert not result.completion_skewness.any()
    assert result.completion_skewness.error < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("maintenance", [(), hy.Maintenance(every=168, duration=0)])
@pytest.mark.parametrize("mttf", [1e9, 1e11, 1e13])
def test_a_completion_time_whose_variance_is_hardly_resolved(mttf, maintenance):
    result = plant(mttf, 0.1, maintenance, shifts=WEEKDAYS).completion(8 * REWARDS[0], order=3)
    # The lot starts at 06:00, and a repair is far too short to reach the end of the shift.
    hours, variance, third = one_machine.completion_cumulants((8, 0, 0), mttf, 0.1)
    mean, std, skewness = (result[f"completion_{name}"] for name in ("mean", "std", "skewness"))
    assert abs(mean.item() / (6 + hours) - 1) <= mean.error
    assert abs(std.item() / variance**0.5 - 1) <= std.error
    assert abs(skewness.item() - third / variance**1.5) <= skewness.error


@pytest.mark.slow
def test_the_time_to_the_first_failure_of_an_ageing_pair():
    """The lesser of two Weibull lives is Weibull too, and the count of failures stops varying."""
    pair = hy.Plant([hy.Component("m", mttf=hy.Weibull(2, 10), count=2)])
    model = hy.compose(pair, lambda up: {"throughput": up["m"]})
    mean = model.completion(1, reward="failures").completion_mean
    assert abs(mean.item() / (10 / math.sqrt(2) * math.gamma(1.5)) - 1) <= mean.error <= 1e-4
