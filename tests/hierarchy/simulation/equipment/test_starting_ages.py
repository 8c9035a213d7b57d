"""A maintained unit with a fitted life starts as old as its maintenance lets it become."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import hierarchy as hy
from hierarchy.model.fitted import Fitted

pytestmark = pytest.mark.filterwarnings("ignore:Plant. maintenance raises")

FLOW, INSTANT = hy.Flow({"make": {"m": 1}}), hy.Fixed(1e-9)
LIFE = Fitted("weibull", 90, (2.5,))
WEIBULL = stats.weibull_min(2.5, scale=90 / math.gamma(1.4))  # the same distribution


def simulate(time, reward="failures", *, runs=40_000, shifts=None, flow=FLOW, **fields):
    part = hy.Component("m", **{"mttf": LIFE, "mttr": INSTANT} | fields)
    plant = hy.Plant([part], shifts=shifts)
    return hy.simulate(plant, flow, time=time, reward=reward, runs=runs)


def assert_near(result, expected, name="reward_mean"):
    """Assert that a variable is within four standard errors of `expected`."""
    assert (abs(result[name] - expected) <= 4 * result[f"{name}_stderr"]).all()


def mean_work(life, limit):
    return integrate.quad(life.sf, 0, limit)[0]


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("shape", "limit"), [(2.5, 30), (2.5, 150), (0.6, 40)])
def test_under_age_replacement_events_come_at_their_long_run_rates_from_time_0(shape, limit):
    """The rates are those of the renewal-reward theorem."""
    life = stats.weibull_min(shape, scale=90 / math.gamma(1 + 1 / shape))
    plan, times = hy.Maintenance(after=limit, duration=0), np.array([5, 25, 70])
    fields = {"mttf": Fitted("weibull", 90, (shape,)), "maintenance": plan}
    cycles = times / mean_work(life, limit)
    assert_near(simulate(times, **fields), cycles * life.cdf(limit))
    assert_near(simulate(times, "maintenances", **fields), cycles * life.sf(limit))


def test_the_age_is_stationary_for_each_value_of_an_uncertain_factor():
    sigma = math.sqrt(math.log1p(0.5**2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    limits = 60 / np.exp(sigma * nodes - sigma**2 / 2)  # in the time of the unscaled life
    rates = [WEIBULL.cdf(x) / mean_work(WEIBULL, x) * x / 60 for x in limits]
    plan = hy.Maintenance(after=60, duration=0)
    result = simulate(15, mttf=hy.Uncertain(LIFE, cv=0.5), maintenance=plan)
    assert_near(result, 15 * np.average(rates, weights=weights))


@pytest.mark.parametrize(
    ("firsts", "shifts", "age"),
    [
        ([None], None, 0),
        ([400], None, 0),
        ([100], None, 64),
        ([100, 140], None, 24),
        # The maintenance ended on Friday at 08:00, and the shift at 22:00.
        ([100], "Mon-Fri 06:00-22:00", 14),
    ],
)
@pytest.mark.parametrize("repair", ["minimal", "perfect"])
def test_a_unit_has_aged_since_its_last_maintenance_by_the_calendar(firsts, shifts, age, repair):
    """A unit that is never repaired has survived since then."""
    plans = [hy.Maintenance(every=168, duration=4, first=first) for first in firsts]
    result = simulate(48, "uptime", shifts=shifts, mttr=None, maintenance=plans, repair=repair)
    worked = 32 if shifts else 48
    assert_near(result, WEIBULL.sf(age + worked) / WEIBULL.sf(age), "availability")


WEEKLY, BY_AGE = (
    hy.Maintenance(every=168, duration=0, first=40),
    hy.Maintenance(after=50, duration=0),
)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "fields",
    [
        {"maintenance": WEEKLY},
        {"maintenance": [WEEKLY, BY_AGE]},
        {"maintenance": [WEEKLY, BY_AGE], "repair": "minimal"},
        {"maintenance": WEEKLY, "repair": "minimal"},
        {"maintenance": WEEKLY, "shifts": "Mon-Fri 06:00-22:00"},
        {"maintenance": WEEKLY, "mttf": Fitted("lognormal", 20, (1.5,))},
        {"maintenance": WEEKLY, "mttf": Fitted("weibull", 1.2, (0.7,))},
        {"maintenance": WEEKLY, "mttf": hy.Uncertain(LIFE, cv=0.4)},
        {"maintenance": WEEKLY, "mttf": hy.Uncertain(LIFE, cv=0.5, every=8)},
        {"maintenance": [WEEKLY, BY_AGE], "count": 2, "spares": 1},
        {"maintenance": BY_AGE, "count": 2, "spares": 2},
        {"maintenance": WEEKLY, "fails": "operation", "flow": hy.Flow(FLOW.stages, demand=0.5)},
        {"maintenance": BY_AGE, "fails": "operation", "flow": hy.Flow(FLOW.stages, demand=0.5)},
        {"maintenance": BY_AGE, "mttf": Fitted("weibull", 90, (0.8,)), "repair": "minimal"},
    ],
)
def test_the_first_day_has_as_many_failures_as_the_same_day_four_weeks_later(fields):
    part = {"mttf": LIFE, "mttr": INSTANT} | fields
    flow, shifts = part.pop("flow", FLOW), part.pop("shifts", None)
    plant, runs = hy.Plant([hy.Component("m", **part)], shifts=shifts), 20_000
    result = hy.simulate(
        plant, flow, time=[24, 672, 696], reward="failures", runs=runs, samples=True
    )
    first, before, after = result.reward_samples.values.T
    differences = after - before - first
    assert first.mean() > 0.01
    assert abs(differences.mean()) <= 4 * differences.std() / math.sqrt(runs)


def test_a_stated_age_overrides_the_random_one():
    result = simulate(20, "uptime", maintenance=WEEKLY, age=10)
    assert_near(result, WEIBULL.sf(30) / WEIBULL.sf(10), "reliability")


def test_a_machine_of_a_table_starts_within_its_age_limit():
    row = {"Machine": "m", "Stage": "make", "Rate": 1, "MTBF (h)": 90, "MTTR (h)": 1e-6}
    row |= {"MTTF distribution": "weibull 2.5", "PM after (h)": 30, "PM duration (h)": 0}
    plant, flow = hy.read_plant(pd.DataFrame([row]))
    result = hy.simulate(plant, flow, time=30, reward="failures", runs=40_000)
    assert_near(result, 30 * WEIBULL.cdf(30) / mean_work(WEIBULL, 30))
