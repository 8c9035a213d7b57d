"""A plant warns, once and with the size of the effect, if maintenance raises a failure rate."""

import math
import re
import warnings

import pytest
from scipy import integrate, stats

import hierarchy as hy
from hierarchy.model.fitted import Fitted

FLOW = hy.Flow({"make": {"m": 1}})
DAILY, BY_AGE = hy.Maintenance(every=24, duration=0), hy.Maintenance(after=24, duration=0)
FALLING = Fitted("weibull", 28, (0.75,))


def warned(action):
    """Return the result of `action()`, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), [str(warning.message) for warning in caught]


def plant_of(mttf, maintenance, shifts=None, **fields):
    part = hy.Component("m", mttf=mttf, maintenance=maintenance, **{"mttr": 1e-9} | fields)
    return hy.Plant([part], shifts=shifts)


def stated_ratio(*arguments, **fields):
    """Return the ratio of the failure rates in the only warning, which rounds it."""
    _, (text,) = warned(lambda: plant_of(*arguments, **fields))
    if percent := re.search(r"'m' by about (\d+)%", text):
        return pytest.approx(1 + int(percent[1]) / 100, abs=0.006)
    return pytest.approx(
        float(re.search(r"'m' by a factor of about ([\d.]*\d)", text)[1]), abs=0.06
    )


@pytest.mark.parametrize(
    ("life", "reference"),
    [
        (FALLING, stats.weibull_min(0.75, scale=28 / math.gamma(1 + 1 / 0.75))),
        (hy.Weibull(0.5, 50), stats.weibull_min(0.5, scale=50)),
        (stats.lognorm(1.5, scale=10), stats.lognorm(1.5, scale=10)),
    ],
)
def test_the_effect_of_age_replacement_follows_the_renewal_reward_theorem(life, reference):
    rate = reference.cdf(24) / integrate.quad(reference.sf, 0, 24)[0]
    assert stated_ratio(life, BY_AGE, repair="perfect") == rate * reference.mean()


@pytest.mark.parametrize(("shifts", "interval"), [(None, 24), ("Mon-Fri 06:00-14:00", 8)])
def test_the_effect_of_block_replacement_follows_the_renewal_function(shifts, interval):
    """For a mixture of two exponential times, the renewal density decays at a single rate."""
    life = hy.PhaseType.hyperexponential([0.5, 0.5], [5, 50])
    initial_rate = decay = 0.5 / 5 + 0.5 / 50
    excess = (initial_rate - 1 / life.mean) * -math.expm1(-decay * interval) / decay
    assert stated_ratio(life, DAILY, shifts) == 1 + excess * life.mean / interval


@pytest.mark.parametrize("age", [0, 100])
def test_the_effect_under_minimal_repair_is_a_ratio_of_cumulative_hazards(age):
    life = hy.Weibull(0.75, 30, age=age)
    assert stated_ratio(life, DAILY) == 10 * 24**0.75 / ((age + 240) ** 0.75 - age**0.75)
    assert "in its first 240 h" in warned(lambda: plant_of(life, DAILY))[1][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("life", "plans", "fields", "time"),
    [
        (FALLING, DAILY, {"mttr": 6}, 24_000),
        (FALLING, [DAILY, hy.Maintenance(after=7, duration=0)], {}, 24_000),
        (FALLING, [DAILY, hy.Maintenance(every=60, duration=3, first=5)], {}, 24_000),
        (hy.Uncertain(FALLING, cv=0.5, every=2), BY_AGE, {}, 24_000),
        (hy.Weibull(0.7, 30), BY_AGE, {}, 240),
        (hy.Weibull(0.7, 30), [DAILY, hy.Maintenance(after=7, duration=0)], {}, 240),
    ],
)
def test_the_stated_effect_is_the_simulated_one(life, plans, fields, time):
    def failures_per_hour_of_work(maintenance):
        plant, _ = warned(lambda: plant_of(life, maintenance, **fields))
        result = hy.forecast(plant, FLOW, time=time, runs=6_000_000 // time)
        return result.failure_count.item() / result.reward_mean.item()

    ratio = failures_per_hour_of_work(plans) / failures_per_hour_of_work(())
    assert ratio == pytest.approx(stated_ratio(life, plans, **fields).expected, rel=0.025)


@pytest.mark.parametrize("plans", [DAILY, BY_AGE, hy.Maintenance(every=1e5, duration=1)])
@pytest.mark.parametrize(
    ("life", "fields"),
    [
        (hy.Uncertain(28, cv=0.5), {}),
        (hy.Weibull(1, 28), {}),
        (hy.Weibull(2, 28), {}),
        (Fitted("weibull", 28, (1,)), {"mttr": 50}),
        (Fitted("gamma", 10, (1e4,)), {}),
        (hy.PhaseType.erlang(3, 28), {"mttr": None}),
        (hy.Fixed(10), {}),
        (stats.randint(9, 11), {}),
        # This hazard rate falls in the end, but not before the age of 24.
        (stats.lognorm(0.6, scale=100), {}),
    ],
)
def test_maintenance_that_does_no_harm_gives_no_warning(life, fields, plans):
    assert warned(lambda: plant_of(life, plans, **fields))[1] == []


def test_a_life_without_a_mean_has_no_failure_rate_to_compare_with():
    _, (text,) = warned(lambda: plant_of(stats.pareto(0.9), DAILY))
    assert "'m' from a long-run rate of 0" in text


def test_one_warning_names_all_the_components_and_is_not_repeated():
    def build_and_forecast():
        plan = hy.Maintenance(every="1 d", duration="36 s")
        life = hy.PhaseType.fit("28 h", 2)
        parts = [hy.Component(name, mttf=life, mttr=60, maintenance=plan) for name in "mn"]
        plant = hy.Plant(parts, time_unit="min")
        hy.forecast(plant, hy.Flow({"make": {"m": 1, "n": 1}}), time=math.inf)

    _, (text,) = warned(build_and_forecast)
    assert re.search("of 'm' by .*, of 'n' by ", text)
