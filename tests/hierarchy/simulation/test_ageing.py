"""`Component(repair=, age=)` in the simulator, against closed forms and the exact engine."""

import numpy as np
import pytest
from scipy import integrate, stats

import hierarchy as hy

MAKE = hy.Flow({"make": {"m": 1}})
INSTANT = hy.Fixed(1e-9)
GAMMA, LOGNORMAL = stats.gamma(3, scale=4), stats.lognorm(0.8, scale=10)
# Each life is given with the SciPy distribution that it equals.
LIVES = {
    "gamma": (GAMMA, GAMMA),
    "lognormal": (LOGNORMAL, LOGNORMAL),
    "Erlang": (hy.PhaseType.erlang(3, 12), GAMMA),
    "Weibull": (hy.Weibull(2.5, 10), stats.weibull_min(2.5, scale=10)),
}


def simulate(time, reward="throughput", runs=20_000, **fields):
    plant = hy.Plant([hy.Component("m", **fields)])
    return hy.simulate(plant, MAKE, time=time, reward=reward, runs=runs)


def assert_within_errors(result, name, expected):
    errors = result[f"{name}_stderr"].values
    assert errors.min() > 0
    assert (np.abs(result[name].values - expected) <= 4 * errors).all()


@pytest.mark.parametrize("age", [0, 7, 60])
@pytest.mark.parametrize("life", LIVES)
def test_minimal_repair_gives_a_poisson_number_of_failures_with_the_cumulative_hazard(life, age):
    given, reference = LIVES[life]
    times = np.array([5, 30])
    result = simulate(times, "failures", 4000, mttf=given, mttr=INSTANT, repair="minimal", age=age)
    hazard = reference.logsf(age) - reference.logsf(age + times)
    assert_within_errors(result, "reward_mean", hazard)
    assert_within_errors(result, "reward_std", np.sqrt(hazard))


@pytest.mark.parametrize("life", LIVES)
def test_the_first_life_is_conditional_on_the_age(life):
    given, reference = LIVES[life]
    times = np.array([1, 4, 9])
    result = simulate(times, mttf=given, mttr=1, repair="perfect", age=8)
    assert_within_errors(result, "reliability", reference.sf(8 + times) / reference.sf(8))


def test_a_weibull_life_with_perfect_repair_renews():
    """The availability tends to MTTF / (MTTF + MTTR). Under minimal repair it would fall to 0."""
    life = hy.Weibull(2.5, 10)
    result = simulate(300, mttf=life, mttr=2, repair="perfect", age=25)
    assert_within_errors(result, "availability", life.mean / (life.mean + 2))


def test_a_fixed_life_has_only_its_remainder_left():
    result = simulate([2.9, 3.5, 13.9, 14.5], runs=2, mttf=hy.Fixed(10), mttr=hy.Fixed(1), age=7)
    assert result.availability.values.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(("age", "uptime"), [(0, 20), (15, 18), (50, 18)])
def test_the_age_counts_towards_maintenance_by_age(age, uptime):
    """A new unit falls due at 20, one of age 15 at 5, and an overdue one at once."""
    plan = hy.Maintenance(after=20, duration=2)
    result = simulate([6, 20], runs=2, mttf=1e300, maintenance=plan, age=age)
    assert result.reward_mean.values.tolist() == [{0: 6, 15: 5, 50: 4}[age], uptime]


@pytest.mark.parametrize("repair", ["minimal", "perfect"])
def test_the_age_of_a_weibull_counts_towards_maintenance_by_age_too(repair):
    """The unit falls due at 5 and at 27, and each maintenance takes 2."""
    life, plan = hy.Weibull(2, 1e9, age=15), hy.Maintenance(after=20, duration=2)
    result = simulate([6, 28], runs=2, mttf=life, mttr=1, repair=repair, maintenance=plan)
    assert result.reward_mean.values.tolist() == [5, 25]


def test_maintenance_renews_a_tabulated_hazard():
    plan = hy.Maintenance(every=10, duration=0)
    fields = {"mttf": GAMMA, "mttr": INSTANT, "repair": "minimal", "age": 20, "maintenance": plan}
    expected = GAMMA.logsf(20) - GAMMA.logsf(30) - 2 * GAMMA.logsf(10)
    assert_within_errors(simulate(30, "failures", **fields), "reward_mean", expected)


def test_a_tabulated_hazard_is_scaled_by_the_load_and_by_an_uncertain_factor():
    def failures(life, flow):
        unit = hy.Component("m", mttf=life, mttr=INSTANT, repair="minimal", fails="operation")
        return hy.simulate(hy.Plant([unit]), flow, time=30, reward="failures", runs=20_000)

    at_half_load = failures(GAMMA, hy.Flow(MAKE.stages, demand=0.5))
    assert_within_errors(at_half_load, "reward_mean", -GAMMA.logsf(30) / 2)
    sigma = np.sqrt(np.log1p(0.3**2))
    factor = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
    expected = integrate.quad(lambda x: -GAMMA.logsf(30 / x) * factor.pdf(x), 0.1, 10)[0]
    assert_within_errors(failures(hy.Uncertain(GAMMA, cv=0.3), MAKE), "reward_mean", expected)


@pytest.mark.parametrize("life", [hy.PhaseType.erlang(3, 12), hy.Weibull(2, 14)])
@pytest.mark.parametrize("initial", [None, {"m": 1}])
def test_the_engines_agree_on_aged_units_with_a_spare(life, initial):
    unit = hy.Component("m", mttf=life, mttr=3, count=2, spares=1, standby=0.5, age=9)
    plant = hy.Plant([unit], crews=1)
    exact = hy.compose(plant, MAKE, initial=initial).accumulated([4, 20])
    result = hy.simulate(plant, MAKE, time=[4, 20], runs=40_000, initial=initial)
    assert_within_errors(result, "reward_mean", exact.reward_mean.values)
