"""`fit` agrees with counts by hand, SciPy's censored fits, and simulated logs of known machines."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import hierarchy as hy
from hierarchy.inputs.fitting import families
from hierarchy.model.times import uncertain_factors, without_factors
from tests.oracles import logs
from tests.oracles.logs import date, exponential, gamma, hyperexponential, lognormal, weibull

CALENDARS = "always", "on shift", "observed on shift"


def fit_quietly(log, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return hy.fit(log, **options)


def fit_intervals(spans, observed=None, **options):
    """Return the table of a fit to one machine, whose stops and periods are pairs of hours."""
    log = logs.frame(*np.array(spans, float).reshape(-1, 2).T)
    pairs = (
        observed
        if observed is None or isinstance(observed, hy.Shifts)
        else [map(date, x) for x in observed]
    )
    return fit_quietly(log, observed=pairs, **options).table().squeeze("component")


def approx_values(row, *names):
    return pytest.approx([row[name].item() for name in names], rel=1e-9, abs=1e-9)


def test_overlapping_and_duplicate_stops_merge():
    row = fit_intervals(
        [(10, 12), (10, 12), (11, 13), (11.5, 12), (13, 14), (30, 32), (30, np.nan)], [(0, 50)]
    )
    assert approx_values(row, "stops", "down_hours", "up_hours", "mttf", "mttr") == [
        2,
        6,
        44,
        22,
        3,
    ]


def test_by_default_observation_begins_with_the_first_stop():
    row = fit_intervals([(10, 11), (15, 17), (25, 28)])
    assert approx_values(row, "stops", "observed_hours", "mttf", "mttr") == [3, 18, 6, 2]


def test_only_observed_hours_count_and_edges_censor():
    """One stop is unobserved, one runs into the night, one out of it, and one through it."""
    spans = [(2, 3), (7, 8), (13, 20), (28, 31), (37, 56)]
    row = fit_intervals(spans, [(6, 14), (30, 38), (54, 62)])
    assert approx_values(row, "stops", "down_hours", "up_hours") == [4, 6, 18]
    assert approx_values(row, "mttf", "mttr") == [18 / 3, 6 / 3]


def test_a_stop_that_the_log_splits_at_the_end_of_a_shift_is_one():
    assert approx_values(
        fit_intervals([(13, 14), (30, 32)], [(6, 14), (30, 38)]), "stops", "mttr"
    ) == [1, 3]


def test_an_open_stop_lasts_to_the_end_and_is_censored():
    row = fit_intervals([(10, 12), (40, np.nan)], [(0, 50)])
    assert approx_values(row, "stops", "down_hours", "mttf", "mttr") == [2, 12, 19, 12]


def test_a_stop_with_a_missing_end_does_not_absorb_the_later_ones():
    log = logs.frame([10, 20, 30], [np.nan, 22, 34])
    with pytest.warns(UserWarning, match="have no end"):
        row = hy.fit(log, observed=(date(0), date(66))).table()
    assert approx_values(row, "stops", "mttf", "mttr") == [3, 20, 3]


def test_shifts_are_the_same_as_their_pairs():
    log, _ = logs.simulate_log(
        np.random.default_rng(0), weibull(9, 2), lognormal(1, 1), 400, "on shift"
    )
    log = log.dropna()[1:]
    first, last = log.start.min(), log.end.max()
    pairs = [
        (max(a, first), min(b, last)) for a, b in logs.shifts_until(2000) if b > first and a < last
    ]
    by_pairs = fit_quietly(
        log, observed=pd.DataFrame(pairs[::-1] * 2, columns=["start", "end"])
    ).table()
    xr.testing.assert_allclose(
        fit_quietly(log, observed=hy.Shifts(logs.SHIFTS)).table(), by_pairs, rtol=1e-4
    )


def test_observed_hours_follow_closed_days_and_night_shifts():
    shifts = hy.Shifts("Mon-Fri 22:00-06:00", closed=["2027-03-02"])
    assert approx_values(
        fit_intervals([(23, 25), (47, 48), (71, 72)], shifts), "observed_hours", "stops"
    ) == [
        9,
        2,
    ]


def test_the_interval_of_exponential_times_is_near_the_chi_squared_one():
    log, observed = logs.simulate_log(
        np.random.default_rng(3), exponential(9), exponential(1), 3000, "always"
    )
    row = fit_quietly(log, observed=observed).table().squeeze("component")
    ends = 2 * row.up_hours.item() / stats.chi2.ppf([0.975, 0.025], 2 * row.stops.item())
    assert [row.mttf_lower, row.mttf_upper] == pytest.approx(ends, rel=0.015)


@pytest.mark.parametrize(
    ("draw", "family", "reference"),
    [
        (weibull(5, 2.5), "weibull", stats.weibull_min),
        (lognormal(5, 1.2), "lognormal", stats.lognorm),
        (gamma(5, 4), "gamma", stats.gamma),
    ],
)
def test_a_censored_fit_agrees_with_scipy(draw, family, reference):
    rng = np.random.default_rng(1)
    times, cuts = draw(rng, 1500), rng.exponential(15, 1500)
    ended, cut = times[times <= cuts], cuts[times > cuts]
    law = families.choose_family(ended, cut).best
    shape, _, scale = reference.fit(stats.CensoredData(ended, right=cut), floc=0)
    assert law.family == family
    assert (*law.shape, law.scale) == pytest.approx(
        (shape, scale * (shape if family == "gamma" else 1)), rel=0.01
    )


@pytest.mark.parametrize(
    ("draw", "family"),
    [
        (exponential(2), "exponential"),
        (lambda rng, n: np.round(exponential(2)(rng, n)) / 60, "exponential"),  # many are 0
        (hyperexponential(2), "mixture"),
        (lambda rng, n: rng.choice([1, 30], n) * lognormal(1, 0.3)(rng, n), "mixture"),
        (lambda rng, n: rng.choice([1, 8, 60], n) * rng.uniform(1, 2, n), "observed"),
    ],
)
def test_the_true_family_is_chosen_and_matches_the_sample(draw, family):
    times = draw(np.random.default_rng(2), 3000)
    law = families.choose_family(times, np.empty(0)).best
    assert law.family == family
    at = np.quantile(times, [0.3, 0.5, 0.9, 0.99]) + families.resolution(times) / 2
    assert law.survival(at) == pytest.approx((times > at[:, None]).mean(axis=1), abs=0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "spans",
    [
        [],
        [(50, 51)],
        [(50, 50)],
        [(50, np.nan)],
        [(-5, 500)],
        [(20, 21), (60, 61)],
        [(20, 20.01), (20.02, 70)],
        [(k, k) for k in range(1, 99)],
        [(k, k + 0.5) for k in range(1, 99)],
        [(k, k + 1 / 3600) for k in np.arange(1, 40) / 1800],
        [(k, k + 0.1) for k in range(1, 20)] + [(30, np.nan)],
    ],
    ids=lambda spans: str(spans[:2]),
)
def test_few_or_odd_stops_give_a_finite_answer(spans):
    log = logs.frame(*np.array(spans, float).reshape(-1, 2).T)
    fitted = fit_quietly(log, observed=[(date(0), date(100))], same={"machine": ["machine"]})
    row = fitted.table().squeeze("component")
    for name in ("mttf", "mttr"):
        assert 0 < row[f"{name}_lower"] <= row[name] <= row[f"{name}_upper"] < 1e6
        if len(spans) < 3:
            assert row[f"{name}_family"] == "exponential"
            assert row[f"{name}_upper"] > 10 * row[f"{name}_lower"]
    assert np.isfinite(fitted.curves().fitted_survival).all()
    flow = hy.Flow({"stage": {"machine": 1}})
    for components in (fitted.components, fitted.phase_type):
        assert 0 < hy.simulate(hy.Plant(components), flow, time=1, runs=50).reward_mean <= 1


def test_a_machine_without_stops_gets_the_logs_mean_repair_time():
    with pytest.warns(UserWarning, match="no repair of 'oven'.*3 h, the mean of the log's other"):
        row = (
            hy.fit(logs.frame([0, 96], [2, 100]), same={"oven": "oven"})
            .table()
            .sel(component="oven")
        )
    assert approx_values(row, "stops", "mttf", "mttr") == [0, 200, 3]


def test_a_fleet_counts_the_machines_that_never_stopped():
    rng, names = np.random.default_rng(4), [f"server {k}" for k in range(600)]
    spans = (logs.simulate_stops(rng, weibull(3000, 0.6), lognormal(20, 1), 2000) for _ in names)
    log = pd.concat(logs.frame(*own, 2000, name) for own, name in zip(spans, names, strict=True))
    fitted = fit_quietly(log, observed=[(date(0), date(2000))], same={"servers": names})
    row = fitted.table().squeeze("component")
    assert log.machine.nunique() < 400 and fitted.components[0].count == row.machines == 600
    assert row.mttf_lower < 3000 < row.mttf_upper < 1.5 * row.mttf_lower
    assert row.mttr_lower < 20 < row.mttr_upper
    flow = hy.Flow({"all": {"servers": 1}})
    early = hy.simulate(hy.Plant(fitted.components), flow, time=200, runs=400, reward="failures")
    # The machines start in the steady state. New ones would fail three times as often.
    assert early.reward_mean.item() == pytest.approx(600 * 200 / 3020, rel=0.2)


MACHINES = {
    "exponential": (exponential(10), exponential(1)),
    "ageing, lognormal": (weibull(10, 2), lognormal(1, 1)),
    "clustered, steady": (gamma(10, 0.5), gamma(1, 9)),
    "long tails": (lognormal(10, 1), lognormal(1, 1.5)),
}


@pytest.mark.parametrize(
    ("stops", "seeds", "kind"),
    [(10, 45, "exponential")]
    + [
        pytest.param(stops, seeds, kind, marks=pytest.mark.slow)
        for stops, seeds in ((10, 240), (100, 120), (1000, 90), (10_000, 60))
        for kind in MACHINES
    ],
)
def test_the_confidence_intervals_have_about_their_nominal_coverage(stops, seeds, kind):
    is_covered = []
    for seed in range(seeds):
        rng = np.random.default_rng([seed, stops])
        log, observed = logs.simulate_log(rng, *MACHINES[kind], 11 * stops, CALENDARS[seed % 3])
        row = (
            fit_quietly(log, observed=observed, same={"it": ["machine"]})
            .table()
            .squeeze("component")
        )
        is_covered.append(
            [row.mttf_lower < 10 < row.mttf_upper, row.mttr_lower < 1 < row.mttr_upper]
        )
    shares = np.mean(is_covered, axis=0)
    print(stops, kind, shares.round(3))
    # Ten repairs often show nothing of a long tail, and no interval can know of it then.
    rate = 0.9 if (stops, kind) == (10, "long tails") else 0.95
    assert shares.min() >= stats.binom.ppf(0.001, seeds, rate) / seeds
    assert seeds < 200 or shares.mean() < 0.99


def test_the_components_fail_and_vary_as_the_log_does():
    rng = np.random.default_rng(5)
    log, observed = logs.simulate_log(
        rng, exponential(0.5), gamma(0.25, 2), 1600, "on shift", day=8, cvs=(0.5, 0.3)
    )
    fitted = fit_quietly(log, observed=observed)
    row = fitted.table().squeeze("component")
    assert [row.mttf_variation, row.mttr_variation] == pytest.approx([0.5, 0.3], abs=0.08)
    assert [layer.every for layer in uncertain_factors(fitted.components[0].mttf)] == [24, None]
    plant = hy.Plant(fitted.components, shifts=hy.Shifts(logs.SHIFTS))
    flow = hy.Flow({"stage": {"machine": 1}})
    day, failures = (
        hy.simulate(plant, flow, time=time, runs=4000, reward=reward)
        for time, reward in ((24, "uptime"), (40 * 168, "failures"))
    )
    hours = [
        8 - (log.end.fillna(b).clip(a, b) - log.start.clip(a, b)).sum() / pd.Timedelta(hours=1)
        for a, b in observed[:200]
    ]
    assert day.reward_mean.item() == pytest.approx(np.mean(hours), rel=0.03)
    assert day.reward_std.item() == pytest.approx(np.std(hours), rel=0.12)
    assert failures.reward_mean.item() == pytest.approx(row.stops.item(), rel=0.03)


def test_weekly_variation_is_distinguished_from_daily_variation():
    rng = np.random.default_rng(6)
    log, observed = logs.simulate_log(
        rng, exponential(1), exponential(0.1), 2400, "on shift", day=40, cvs=(0.5, 0)
    )
    cvs = {
        layer.every: layer.cv
        for layer in uncertain_factors(fit_quietly(log, observed=observed).components[0].mttf)
    }
    assert cvs[168] == pytest.approx(0.5, abs=0.12) and cvs.get(24, 0) < 0.2


def test_a_long_tail_is_not_mistaken_for_daily_variation():
    rng = np.random.default_rng(7)
    log, observed = logs.simulate_log(
        rng, lognormal(0.3, 1.3), hyperexponential(0.2), 800, "on shift"
    )
    row = fit_quietly(log, observed=observed).table()
    assert row.mttf_variation < 0.2 and row.mttr_variation < 0.2


def test_phase_type_components_keep_the_moments_in_any_time_unit():
    log, observed = logs.simulate_log(
        np.random.default_rng(8), weibull(9, 2), lognormal(1, 1), 3000, "always"
    )
    fitted, flow = fit_quietly(log, observed=observed), hy.Flow({"stage": {"machine": 1}})
    row = fitted.table().squeeze("component")
    assert fitted.phase_type[0].mttr.cv == pytest.approx(row.mttr_cv.item())
    long_run = hy.compose(hy.Plant(fitted.phase_type, time_unit="min"), flow).steady_state()
    assert long_run.steady_availability.item() == pytest.approx(
        (row.mttf / (row.mttf + row.mttr)).item()
    )
    in_hours, in_minutes = (
        hy.Plant(fitted.components, time_unit=u).components[0] for u in ("h", "min")
    )
    assert without_factors(in_minutes.mttr).mean == pytest.approx(
        60 * without_factors(in_hours.mttr).mean
    )


def independent_machines(rng, names="abc", hours=3000):
    spans = (logs.simulate_stops(rng, weibull(20, 1.5), lognormal(1, 1), hours) for _ in names)
    return pd.concat(logs.frame(*own, name=name) for own, name in zip(spans, names, strict=True))


@pytest.mark.filterwarnings("error")
def test_independent_and_steady_machines_give_no_warning():
    row = hy.fit(independent_machines(np.random.default_rng(9))).table()
    assert row.joint_stops.sum() <= 4 and row.joint_stops_by_chance.sum() == pytest.approx(
        1.4, rel=0.3
    )


@pytest.mark.parametrize(("power", "direction"), [(0.5, "more"), (2, "less")])
def test_a_trend_is_reported(power, direction):
    starts = 5000 * np.sort(np.random.default_rng(10).random(200)) ** power
    with pytest.warns(
        UserWarning, match=f"trend: failures of 'machine' come ever {direction} often"
    ):
        row = hy.fit(logs.frame(starts, starts + 0.01), observed=[(date(0), date(5000))]).table()
    assert (row.trend > 0) == (direction == "more") and row.trend_p_value < 1e-3


def test_stops_that_begin_together_are_reported():
    cuts = np.arange(100.0, 3000, 300)
    log = pd.concat(
        [
            independent_machines(np.random.default_rng(9)),
            *(logs.frame(cuts, cuts + 1, name=n) for n in "ab"),
        ]
    )
    with pytest.warns(UserWarning, match="stops begin together"):
        joint = hy.fit(log).table().joint_stops
    assert joint.sel(component=["a", "b"]).min() >= 8 and joint.sel(component="c") <= 2


def test_an_alarm_that_was_never_reset_warns():
    starts = np.arange(0.0, 500, 50)
    with pytest.warns(UserWarning, match="never reset"):
        hy.fit(logs.frame([*starts, 5], [*(starts + 1), 480]))


@pytest.fixture
def fit_with_causes():
    log = logs.frame([1, 2, 3, 10, 20], [4, 3, 6, 11, 22]).assign(
        cause=["=belt", "jam", "jam", "$a$", ""], machine=["a", "a", "a", "a", "b"]
    )
    return fit_quietly(log, observed=[(date(0), date(21))])


def test_an_hour_down_goes_to_the_cause_that_began_first(fit_with_causes, tmp_path):
    hours = fit_with_causes.table().downtime_by_cause
    assert hours.cause.values.tolist() == ["=belt", "jam", "(not given)", "$a$"]
    assert hours.values.tolist() == [[3, 2, 0, 1], [0, 0, 1, 0]]
    fit_with_causes.table().to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc"), fit_with_causes.table())
    hy.write_table(fit_with_causes.table(), tmp_path / "fit.csv")
    assert "'=belt" in (tmp_path / "fit.csv").read_text("utf-8")


def test_the_figures_show_the_causes_and_the_fitted_survival(fit_with_causes):
    assert [bar.get_width() for bar in hy.plot.causes(fit_with_causes, top=2).patches] == [3, 2, 2]
    ax = hy.plot.fit(fit_with_causes)
    durations, fitted = ax.lines[3].get_data()
    assert fitted == pytest.approx(np.exp(-durations / 3), abs=1e-3) and "for a" in ax.get_xlabel()
    with pytest.raises(hy.ModelError, match="unknown component 'c'"):
        hy.plot.fit(fit_with_causes, component="c")
    with pytest.raises(hy.ModelError, match="result of fit"):
        hy.plot.fit(fit_with_causes.table())
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": 5}, "observed must be Shifts, or pairs"),
        ({"observed": [("2027-03-02", "2027-03-01")]}, "a start and a later end"),
        ({"observed": [("soon", "later")]}, "must be a date"),
        ({"observed": hy.Shifts("Sun 6-7")}, "none of the log's span"),
        ({"same": ["a", "b"]}, "same must be a mapping"),
        ({"same": {"x": []}}, "is empty"),
        ({"same": {"x": ["a"], "y": ["a"]}}, "one pool only"),
        ({"same": {"a": ["b"]}}, "Rename the pool"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.fit(logs.frame([1, 5], [2, 6], name=["a", "b"]), **options)


def test_a_misspelt_machine_warns():
    with pytest.warns(UserWarning, match="'Press 2' is not in the log.*mean 'press 2'"):
        hy.fit(
            logs.frame([1, 5], [2, 6], name=["press 1", "press 2"]),
            same={"all": ["press 1", "Press 2"]},
        )


@pytest.mark.parametrize("seed", range(400))
@pytest.mark.sampled(6)
def test_any_log_gives_finite_numbers_that_add_up(seed):
    rng = np.random.default_rng(seed)
    count, span, step = (
        int(10 ** rng.uniform(0.3, 2.7)),
        10 ** rng.uniform(0, 4),
        rng.choice([1, 60, 3600]),
    )
    starts = span * rng.random(count) ** rng.choice([1, 4])
    ends = starts + span / count * rng.choice([1e-3, 0.1, 2]) * rng.lognormal(
        0, rng.choice([0, 1, 3]), count
    )
    starts, ends = np.round(np.array([starts, np.minimum(ends, 1e5)]) * 3600 / step) * step / 3600
    names = rng.choice(list("abc")[: 1 + seed % 3], count)
    log = logs.frame(starts, np.where(rng.random(count) < 0.03, np.nan, ends), name=names)
    observed = logs.shifts_until(span + 7) if seed % 2 else [(date(0), date(span))]
    fitted = fit_quietly(
        log, observed=observed, same={"pool": ["a", "b"]} if seed % 5 == 0 else None
    )
    row = fitted.table()
    assert all(np.isfinite(x).all() for x in row.values() if x.dtype.kind == "f")
    assert (row.up_hours + row.down_hours).values == pytest.approx(row.observed_hours.values)
    assert row.downtime_by_cause.sum("cause").values == pytest.approx(
        row.down_hours.values, abs=1e-7
    )
    hy.Plant(fitted.components), hy.Plant(fitted.phase_type), fitted.curves()


def test_a_wrong_year_gets_a_warning():
    starts = [pd.Timestamp("2026-03-01"), *pd.date_range("2027-03-01", periods=60, freq="7h")]
    with pytest.warns(UserWarning) as caught:
        hy.fit(pd.DataFrame({"start": starts, "hours": 1}))
    assert any("between 2026-03-01 and 2027-03-01" in str(each.message) for each in caught)
