"""The exact engine honours a component's `repair` and `age`, as closed forms predict."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from hierarchy.model.component import has_minimal_repair, starting_age, why_no_chain
from hierarchy.model.fitted import Fitted

ERLANG = hy.PhaseType.erlang(3, 30)


def model_of(**options):
    plant = hy.Plant([hy.Component("m", **options)])
    return hy.compose(plant, lambda up: {"throughput": up["m"]})


def erlang_survival(time, age=0):
    return stats.gamma.sf(np.add(time, age), 3, scale=10) / stats.gamma.sf(age, 3, scale=10)


@pytest.mark.parametrize("mttf", [10, hy.Weibull(1, 10), hy.PhaseType([1], [[-0.1]])])
@pytest.mark.parametrize("repair", ["minimal", "perfect"])
def test_repair_and_age_do_not_affect_an_exponential_life(mttf, repair):
    found = model_of(mttf=mttf, mttr=2, repair=repair, age=50).transient(3)
    assert found.availability.item() == pytest.approx(5 / 6 + math.exp(-0.6 * 3) / 6, rel=1e-10)


def test_a_weibull_life_is_conditional_on_the_age():
    found = model_of(mttf=hy.Weibull(2, 100), age=80).transient(40)
    assert found.availability.item() == pytest.approx(math.exp(0.8**2 - 1.2**2), rel=1e-7)


@pytest.mark.parametrize("maintenance", [None, hy.Maintenance(every=25, duration=1)])
def test_the_age_of_a_component_acts_as_that_of_its_weibull(maintenance):
    common = {"mttr": 5, "maintenance": maintenance}
    found = model_of(mttf=hy.Weibull(2, 100), age="80 h", repair="minimal", **common)
    expected = model_of(mttf=hy.Weibull(2, 100, age=80), **common)
    assert found.transient([20, 40]).equals(expected.transient([20, 40]))


@pytest.mark.parametrize("age", [0, 25, 2000])
def test_a_phase_type_life_is_conditional_on_the_age(age):
    found = model_of(mttf=ERLANG, count=2, age=age).transient([5, 20])
    assert found.expected_rate.values == pytest.approx(2 * erlang_survival([5, 20], age), rel=1e-9)


def test_spares_have_the_age_too():
    found = model_of(mttf=ERLANG, spares=1, standby=1, age=25).transient(20)
    assert found.availability.item() == pytest.approx(1 - (1 - erlang_survival(20, 25)) ** 2)


def test_a_perfect_repair_forgets_the_age():
    """The long-run availability of an alternating renewal process is mttf / (mttf + mttr)."""
    found = model_of(mttf=ERLANG, mttr=10, age=500, repair="perfect").transient(2000)
    assert found.availability.item() == pytest.approx(0.75, rel=1e-9)


@pytest.mark.parametrize("first", [0, 4])
def test_maintenance_renews_an_aged_phase_type_life(first):
    plan = hy.Maintenance(every=100, duration=1, first=first)
    found = model_of(mttf=ERLANG, age=25, maintenance=plan).transient(first + 1 + 20)
    expected = erlang_survival(first, 25) * erlang_survival(20)
    assert found.availability.item() == pytest.approx(expected, rel=1e-9)


def test_the_defaults_depend_on_the_life():
    ageing = hy.Component("m", mttf=hy.Uncertain(hy.Weibull(2, 9, age=3), cv=0.1))
    renewed = hy.Component("m", mttf=ERLANG)
    assert (has_minimal_repair(ageing), starting_age(ageing)) == (True, 3)
    assert (has_minimal_repair(renewed), starting_age(renewed)) == (False, 0)
    assert why_no_chain(renewed) is None


@pytest.mark.parametrize(("mttf", "repair"), [(hy.Weibull(2, 9), "perfect"), (ERLANG, "minimal")])
def test_the_exact_engine_refers_the_other_repairs_to_simulation(mttf, repair):
    with pytest.raises(hy.ModelError, match=f"'m'.*{repair} repair.*only simulate"):
        model_of(mttf=mttf, mttr=1, repair=repair)


@pytest.mark.parametrize(
    ("field", "time", "mean", "cv"),
    [
        ("mttr", hy.Fixed(3), 3, 20**-0.5),
        ("mttr", Fitted("gamma", 3, (4,)), 3, 0.5),
        ("mttf", Fitted("gamma", 9, (1e4,)), 9, 20**-0.5),
        ("mttf", hy.Weibull(0.5, 9), 18, 5**0.5),
    ],
)
def test_the_advised_phase_type_has_the_right_moments_and_a_chain(field, time, mean, cv):
    options = {"mttf": 9, "mttr": 1, "repair": "perfect"}
    advice = why_no_chain(hy.Component("m", **options | {field: time}))
    advised = eval(re.search(r"PhaseType\.\w+\(.*?\)", advice)[0], vars(hy).copy())
    assert (advised.mean, advised.cv) == pytest.approx((mean, cv), rel=3e-3)
    assert why_no_chain(hy.Component("m", **options | {field: advised})) is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mttf": hy.Uncertain(100, cv=0.5)}, "understate the spread.$"),
        ({"mttf": 9, "mttr": hy.Uncertain(hy.Fixed(1), cv=0.5)}, "inside it has no chain"),
        ({"mttf": stats.gamma(2), "repair": "minimal"}, "need a hy.Weibull"),
    ],
)
def test_no_phase_type_is_advised_where_it_would_mislead_or_be_refused(options, words):
    with pytest.raises(hy.ModelError, match=words) as refusal:
        model_of(**options)
    assert "PhaseType" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mttf": 9, "repair": "good"}, "'minimal' or 'perfect'"),
        ({"mttf": 9, "age": -1}, "age must be.*at least 0"),
        ({"mttf": hy.Weibull(2, 9, age=1), "age": 0}, "only one"),
        ({"mttf": hy.Fixed(9), "repair": "minimal"}, "largest value"),
        ({"mttf": hy.Uncertain(stats.uniform(1, 2), cv=0.1), "repair": "minimal"}, "largest value"),
        ({"mttf": hy.Fixed(9), "age": 9}, "no unit reaches"),
        ({"mttf": hy.Fixed("1 h"), "age": 60}, "no unit reaches"),
        ({"mttf": stats.uniform(10, 20), "age": "1 h"}, "no unit reaches the age 60.*at most 30"),
    ],
)
def test_a_contradictory_repair_or_age_is_refused(options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.Plant([hy.Component("m", mttr=1, **options)], time_unit="min")


def test_an_age_is_compared_with_the_life_in_the_plants_unit():
    part = hy.Component("m", mttf=hy.Fixed("1 h"), age=59)
    assert hy.Plant([part], time_unit="min").components[0].age == 59
