"""`Uncertain` times, against Gauss-Hermite quadrature over their lognormal factors."""

import math
from datetime import timedelta

import numpy as np
import pytest
from scipy import linalg

import hierarchy as hy

FLOW = hy.Flow({"stage": {"unit": 1}})
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
NEVER = 1e12


def factors(cv):
    """Return the value, at each quadrature node, of a lognormal factor with the mean 1."""
    sigma = math.sqrt(math.log1p(cv**2))
    return np.exp(sigma * (NODES - sigma / 2))


def simulate_unit(time, plant_options=None, configure=FLOW, initial=None, **component_options):
    """Simulate a plant whose one component has these options."""
    plant = hy.Plant([hy.Component("unit", **component_options)], **plant_options or {})
    return hy.simulate(plant, configure, time=time, runs=40_000, seed=1, initial=initial)


def assert_near(result, name, expected):
    """Assert that a variable is within four standard errors of `expected`."""
    gap = np.abs(result[name].values.ravel() - expected)
    assert (gap <= 4 * result[f"{name}_stderr"].values.ravel() + 1e-9).all()


def test_a_factor_that_is_drawn_once_gives_a_mixture_of_the_exact_results():
    def exact_moments(mttf):
        plant = hy.Plant([hy.Component("unit", mttf=mttf, mttr=1, count=2)], crews=1)
        moments = hy.compose(plant, FLOW).accumulated(50).reward_moment
        return moments.sel(order=[1, 2]).values.ravel()

    likely = WEIGHTS > 1e-9
    moments = np.array([exact_moments(5 * factor) for factor in factors(0.6)[likely]])
    first, second = WEIGHTS[likely] @ moments
    result = simulate_unit(50, {"crews": 1}, mttf=hy.Uncertain(5, cv=0.6), mttr=1, count=2)
    assert_near(result, "reward_mean", first)
    assert_near(result, "reward_std", math.sqrt(second - first**2))


def test_nested_factors_multiply():
    result = simulate_unit(NEVER, mttf=hy.Uncertain(hy.Uncertain(hy.Fixed(7), cv=0.3), cv=0.4))
    assert_near(result, "reward_mean", 7)
    assert_near(result, "reward_std", 7 * math.sqrt(1.09 * 1.16 - 1))


@pytest.mark.parametrize("fails", ["time", "operation"])
@pytest.mark.parametrize("configure", [FLOW, FLOW.__call__], ids=["flow", "function"])
def test_each_days_factor_applies_to_a_life_that_lasts_many_days(fails, configure):
    life = hy.Uncertain(100, cv=1, every=timedelta(days=1))
    result = simulate_unit([24, 84], None, configure, mttf=life, fails=fails)
    day, half_day = (WEIGHTS @ np.exp(-hours / 100 / factors(1)) for hours in (24, 12))
    assert_near(result, "reliability", [day, day**3 * half_day])


def test_factors_are_redrawn_in_calendar_time_whatever_the_shifts():
    life = hy.Uncertain(30, cv=1, every=24)
    result = simulate_unit(168, {"shifts": "Mon-Fri 6-14"}, mttf=life)
    assert_near(result, "reliability", (WEIGHTS @ np.exp(-8 / 30 / factors(1))) ** 5)


def test_a_factor_multiplies_the_scale_of_a_weibull_life():
    """The squared age rises by 100 in the first period, and by 300 in the second."""
    result = simulate_unit(20, mttf=hy.Uncertain(hy.Weibull(2, 25), cv=0.5, every=10))
    first, second = (WEIGHTS @ np.exp(-rise / (25 * factors(0.5)) ** 2) for rise in (100, 300))
    assert_near(result, "reliability", first * second)


@pytest.mark.parametrize("standby", [0, 0.4, 1])
def test_spares_wear_by_the_current_factor(standby):
    def transition_matrix(factor):
        rate = 1 / (10 * factor)
        generator = [[-(1 + standby) * rate, (1 + standby) * rate], [0, -rate]]
        return linalg.expm(5 * np.array(generator))

    nodes = zip(WEIGHTS, factors(0.8), strict=True)
    period = sum(weight * transition_matrix(factor) for weight, factor in nodes if weight > 1e-12)
    result = simulate_unit(15, mttf=hy.Uncertain(10, cv=0.8, every=5), spares=1, standby=standby)
    assert_near(result, "reliability", np.linalg.matrix_power(period, 3)[0].sum())


@pytest.mark.parametrize(
    ("plant_options", "hours"),
    [({}, 24), ({"crews": 1}, 24), ({"crews": hy.Shifts("daily 6-14")}, 8)],
    ids=["no queue", "crew", "day crew"],
)
def test_each_days_factor_applies_to_a_repair_in_progress(plant_options, hours):
    repair = hy.Uncertain(40, cv=1, every=24)
    result = simulate_unit(71.99999, plant_options, mttf=NEVER, mttr=repair, initial={"unit": 1})
    assert_near(result, "availability", 1 - (WEIGHTS @ np.exp(-hours / 40 / factors(1))) ** 3)


def test_a_lead_time_and_the_duration_of_a_maintenance_may_be_uncertain():
    slow, instant = hy.Uncertain(40, cv=1, every=24), hy.Fixed(1e-9)
    unfinished = (WEIGHTS @ np.exp(-24 / 40 / factors(1))) ** 2  # the chance after two days
    stock = hy.Stock("part", level=0, lead_time=slow)
    result = simulate_unit(48, mttf=NEVER, mttr=instant, stock=stock, initial={"unit": 1})
    assert_near(result, "availability", 1 - unfinished)
    result = simulate_unit(120, mttf=NEVER, maintenance=hy.Maintenance(after=72, duration=slow))
    assert_near(result, "availability", 1 - unfinished)


def test_the_copies_of_a_group_share_a_factor_and_distinct_components_do_not():
    life = hy.Uncertain(hy.Fixed(10), cv=0.5)
    pair = hy.Plant([hy.Component(name, mttf=life) for name in "ab"])
    cells = hy.Plant([hy.Group("cell", [hy.Component("a", mttf=life)], count=2)])
    for plant, configure, std in (
        (pair, lambda up: {"throughput": up["a"] + up["b"]}, 5 * math.sqrt(2)),
        (cells, lambda up: {"throughput": sum(copy["a"] for copy in up["cell"])}, 10),
    ):
        result = hy.simulate(plant, configure, time=1000, runs=5000, seed=1, n_jobs=1)
        assert_near(result, "reward_std", std)


def test_a_run_does_not_depend_on_the_length_of_the_runs_before_it():
    life = hy.Uncertain(hy.Uncertain(9, cv=0.5, every=24), cv=0.2)
    plant = hy.Plant([hy.Component("unit", mttf=life, mttr=hy.Uncertain(1, cv=1, every=7))])
    short, long = (
        hy.simulate(plant, FLOW, time=times, runs=2500, samples=True).reward_samples.sel(time=90)
        for times in ([90], [90, 5000])
    )
    assert short.values == pytest.approx(long.values, rel=1e-12)


def test_sensitivity_scales_the_time_that_the_factor_multiplies():
    plant = hy.Plant([hy.Component("unit", mttf=hy.Uncertain(hy.Fixed(7), cv=0.3))])
    result = hy.sensitivity(plant, FLOW, time=1000).sel(parameter="mttf")
    assert result.mean_time.item() == 7
    assert result.elasticity.item() == pytest.approx(1, abs=0.01)


def compose_with_an_uncertain_life():
    unit = hy.Component("unit", mttf=hy.Uncertain(9, cv=1, every=24))
    return hy.compose(hy.Plant([unit], shifts="Mon 6-14"), FLOW)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hy.Uncertain(9, cv=-1), "cv must be a finite number of at least 0"),
        (lambda: hy.Uncertain(9, cv=250), "cv must be at most 100"),
        (lambda: hy.Uncertain(9, cv=1, every=0), "every must be positive"),
        (lambda: hy.Uncertain("9", cv=1), "time must be positive"),
        (
            lambda: hy.Component("a", mttf=1, mttr=hy.Uncertain(hy.Weibull(2, 3), cv=1)),
            "mttr cannot be a Weibull",
        ),
        (compose_with_an_uncertain_life, "no Markov chain.*forecast.*phase_type"),
    ],
)
def test_a_bad_use_of_an_uncertain_time_names_its_cause(make, message):
    with pytest.raises(hy.ModelError, match=message):
        make()
