"""Uncertain times against quadrature over their factors."""

import math
from datetime import timedelta

import numpy as np
import pytest
from scipy import linalg, stats

import hierarchy as hy
from hierarchy.model.fitted import Fitted

FLOW = hy.Flow({"stage": {"unit": 1}})
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
NEVER = 1e12


def factors(cv):
    sigma = math.sqrt(math.log1p(cv**2))
    return np.exp(sigma * (NODES - sigma / 2))


def simulated(time, plant=None, configure=FLOW, **options):
    own = {name: options.pop(name) for name in ("initial", "lot", "reward") if name in options}
    plant = hy.Plant([hy.Component("unit", **options)], **plant or {})
    return hy.simulate(plant, configure, time=time, runs=40_000, seed=1, **own)


def assert_near(result, name, expected):
    gap = np.abs(result[name].values.ravel() - expected)
    assert (gap <= 4 * result[f"{name}_stderr"].values.ravel() + 1e-9).all()


def test_a_factor_drawn_once_mixes_the_exact_answers():
    def exact(mttf):
        plant = hy.Plant([hy.Component("unit", mttf=mttf, mttr=1, count=2)], crews=1)
        return (
            hy.compose(plant, FLOW).accumulated(50).reward_moment.sel(order=[1, 2]).values.ravel()
        )

    likely = WEIGHTS > 1e-9
    first, second = WEIGHTS[likely] @ np.array([exact(5 * f) for f in factors(0.6)[likely]])
    result = simulated(50, {"crews": 1}, mttf=hy.Uncertain(5, cv=0.6), mttr=1, count=2)
    assert_near(result, "reward_mean", first)
    assert_near(result, "reward_std", math.sqrt(second - first**2))


def test_nested_factors_multiply():
    result = simulated(NEVER, mttf=hy.Uncertain(hy.Uncertain(hy.Fixed(7), cv=0.3), cv=0.4))
    assert_near(result, "reward_mean", 7)
    assert_near(result, "reward_std", 7 * math.sqrt(1.09 * 1.16 - 1))


@pytest.mark.parametrize("fails", ["time", "operation"])
@pytest.mark.parametrize("configure", [FLOW, FLOW.__call__], ids=["flow", "function"])
def test_each_day_tells_on_a_life_that_lasts_many(fails, configure):
    life = hy.Uncertain(100, cv=1, every=timedelta(days=1))
    result = simulated([24, 84], None, configure, mttf=life, fails=fails)
    day, half = (WEIGHTS @ np.exp(-hours / 100 / factors(1)) for hours in (24, 12))
    assert_near(result, "reliability", [day, day**3 * half])


def test_the_days_are_the_calendars_whatever_the_shifts():
    life = hy.Uncertain(30, cv=1, every=24)
    result = simulated(168, {"shifts": "Mon-Fri 6-14"}, mttf=life)
    assert_near(result, "reliability", (WEIGHTS @ np.exp(-8 / 30 / factors(1))) ** 5)


def test_a_weibull_is_scaled_in_time():
    result = simulated(20, mttf=hy.Uncertain(hy.Weibull(2, 25), cv=0.5, every=10))
    first, second = (WEIGHTS @ np.exp(-rise / (25 * factors(0.5)) ** 2) for rise in (100, 300))
    assert_near(result, "reliability", first * second)


@pytest.mark.parametrize("standby", [0, 0.4, 1])
def test_spares_wear_by_the_days_factor(standby):
    def step(factor):
        rate = 1 / (10 * factor)
        generator = [[-(1 + standby) * rate, (1 + standby) * rate], [0, -rate]]
        return linalg.expm(5 * np.array(generator))

    day = sum(w * step(f) for w, f in zip(WEIGHTS, factors(0.8), strict=True) if w > 1e-12)
    result = simulated(15, mttf=hy.Uncertain(10, cv=0.8, every=5), spares=1, standby=standby)
    assert_near(result, "reliability", np.linalg.matrix_power(day, 3)[0].sum())


@pytest.mark.parametrize(
    ("plant", "hours"),
    [({}, 24), ({"crews": 1}, 24), ({"crews": hy.Shifts("daily 6-14")}, 8)],
    ids=["no queue", "crew", "day crew"],
)
def test_a_repair_goes_at_each_days_pace(plant, hours):
    repair = hy.Uncertain(40, cv=1, every=24)
    result = simulated(71.99999, plant, mttf=NEVER, mttr=repair, initial={"unit": 1})
    assert_near(result, "availability", 1 - (WEIGHTS @ np.exp(-hours / 40 / factors(1))) ** 3)


def test_a_lead_time_and_a_maintenance_may_be_uncertain_too():
    slow, instant = hy.Uncertain(40, cv=1, every=24), hy.Fixed(1e-9)
    waiting = (WEIGHTS @ np.exp(-24 / 40 / factors(1))) ** 2
    stock = hy.Stock("part", level=0, lead_time=slow)
    result = simulated(48, mttf=NEVER, mttr=instant, stock=stock, initial={"unit": 1})
    assert_near(result, "availability", 1 - waiting)
    result = simulated(120, mttf=NEVER, maintenance=hy.Maintenance(after=72, duration=slow))
    assert_near(result, "availability", 1 - waiting)


def test_copies_share_a_factor_and_components_do_not():
    life = hy.Uncertain(hy.Fixed(10), cv=0.5)
    pair = hy.Plant([hy.Component(name, mttf=life) for name in "ab"])
    cells = hy.Plant([hy.Group("cell", [hy.Component("a", mttf=life)], count=2)])
    for plant, configure, deviation in (
        (pair, lambda up: {"throughput": up["a"] + up["b"]}, 5 * math.sqrt(2)),
        (cells, lambda up: {"throughput": sum(copy["a"] for copy in up["cell"])}, 10),
    ):
        result = hy.simulate(plant, configure, time=1000, runs=5000, seed=1, n_jobs=1)
        assert_near(result, "reward_std", deviation)


def test_a_run_does_not_depend_on_those_before_it():
    life = hy.Uncertain(hy.Uncertain(9, cv=0.5, every=24), cv=0.2)
    plant = hy.Plant([hy.Component("unit", mttf=life, mttr=hy.Uncertain(1, cv=1, every=7))])
    short, long = (
        hy.simulate(plant, FLOW, time=times, runs=2500, samples=True).reward_samples.sel(time=90)
        for times in ([90], [90, 5000])
    )
    assert short.values == pytest.approx(long.values, rel=1e-12)


def test_sensitivity_scales_the_time_inside():
    plant = hy.Plant([hy.Component("unit", mttf=hy.Uncertain(hy.Fixed(7), cv=0.3))])
    result = hy.sensitivity(plant, FLOW, time=1000).sel(parameter="mttf")
    assert result.mean_time.item() == 7
    assert result.elasticity.item() == pytest.approx(1, abs=0.01)


def test_a_lot_that_can_never_be_finished_ends_the_run():
    plant = hy.Plant([hy.Component("unit", mttf=hy.Uncertain(hy.Fixed(7), cv=0, every=24))])
    result = hy.simulate(plant, FLOW, time=1, lot=[5, 9], runs=10)
    assert result.completion_probability.values.tolist() == [1, 0]


def test_a_fitted_time_is_part_way_through_at_first():
    """So that failures come at their long-run rate from the first moment."""
    life, instant = Fitted("weibull", 50, (0.5,)), hy.Fixed(1e-9)
    result = simulated([2, 20], mttf=life, mttr=instant, reward="failures")
    assert_near(result, "reward_mean", [2 / 50, 20 / 50])
    repair = Fitted("gamma", 3, (4,))
    result = simulated(100, mttf=NEVER, mttr=repair, initial={"unit": 1})
    assert_near(result, "reward_mean", 100 - 3 * 1.25 / 2)


@pytest.mark.parametrize(
    ("time", "law"),
    [
        (Fitted("weibull", 3, (0.4,)), stats.weibull_min(0.4)),
        (Fitted("weibull", 3, (20,)), stats.weibull_min(20)),
        (Fitted("lognormal", 3, (2,)), stats.lognorm(2)),
        (Fitted("lognormal", 3, (0.02,)), stats.lognorm(0.02)),
        (Fitted("gamma", 3, (0.2,)), stats.gamma(0.2)),
    ],
)
def test_a_fitted_time_is_its_family_at_its_mean(time, law):
    chances = np.array([0.01, 0.3, 0.5, 0.9, 0.9999])
    assert time.ppf(chances) == pytest.approx(3 * law.ppf(chances) / law.mean(), rel=1e-3)
    assert time.cv == pytest.approx(law.std() / law.mean(), rel=2e-3)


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
        (
            lambda: hy.compose(
                hy.Plant(
                    [hy.Component("unit", mttf=hy.Uncertain(9, cv=1, every=24))], shifts="Mon 6-14"
                ),
                FLOW,
            ),
            "no Markov chain.*forecast.*phase_type",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(hy.ModelError, match=message):
        make()
