"""The exact analyses of plants on shifts are checked against plants without, and closed forms."""

import datetime

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import integrate, stats

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.timetables import DAY_CREW, FLOW, WEEKDAYS, cell

MAKE = hy.Flow({"make": {"m": 1}})
# This maintenance has no effect on an exponential life, but it forces the use of a timetable.
NO_OP_MAINTENANCE = hy.Maintenance(every=168, duration=0)


def hours_on_shift(times):
    """Return the hours of the shifts `WEEKDAYS` that have passed by each calendar time."""
    weeks, rest = np.divmod(times, 168)
    days, hour = np.divmod(rest, 24)
    return 80 * weeks + np.where(days < 5, 16 * days + (hour - 6).clip(0, 16), 80)


def calendar_time(hours):
    """Return the first calendar time by which so many hours on shift have passed."""
    days = np.ceil(np.asarray(hours) / 16 - 1e-12) - 1
    return 168 * (days // 5) + 24 * (days % 5) + 6 + hours - 16 * days


def three_equivalent_models(plant, configure):
    """Return the plant's model without shifts, on a stopped clock, and on a timetable."""
    parts = [
        attrs.evolve(plant.components[0], maintenance=NO_OP_MAINTENANCE),
        *plant.components[1:],
    ]
    on_shifts = attrs.evolve(plant, shifts=WEEKDAYS)
    plants = attrs.evolve(plant, shifts=None), on_shifts, attrs.evolve(on_shifts, components=parts)
    return [hy.compose(each, configure) for each in plants]


def reliable():
    return hy.Plant([hy.Component("m", mttf=900, mttr=5, count=2)], crews=1), MAKE


def unrepaired():
    return hy.Plant([hy.Component("m", mttf=300, count=2)]), MAKE


# Each case has a function that returns the plant and `configure`, a lot, and whether it has noise.
CASES = {
    "cell": (lambda: (cell(1), FLOW), 320, False),
    "reliable": (reliable, 64, False),
    "unrepaired": (unrepaired, 70, False),
    "noisy": (lambda: (flows.PRESSES, flows.noisy), 400, True),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(2)
def test_a_stopped_clock_and_a_timetable_match_the_plant_without_shifts(name):
    make, lot, noise = CASES[name]
    plain, *with_shifts = three_equivalent_models(*make())
    times, probabilities = np.array([3, 22, 40.5, 130, 400]), [0.02, 0.5, 0.9]
    hours, options = hours_on_shift(times), {"processing_noise": noise}
    amounts = lot * np.array([0, 0.5, 0.93, 1, 2])
    expected = [
        plain.accumulated(hours, 3, **options),
        plain.distribution(hours, amounts, **options),
        plain.transient(hours).drop_vars("expected_rate"),
        plain.completion(lot, hours, **options)[["completion_cdf", "completion_probability"]],
    ]
    for model in with_shifts:
        completion = model.completion(lot, times, probabilities, **options)
        actual = (
            model.accumulated(times, 3, **options),
            model.distribution(times, amounts, **options),
            model.transient(times),
            completion,
        )
        for own, other in zip(actual, expected, strict=True):
            for variable, values in other.items():
                error = own.error + other.error + 1e-9
                assert own[variable].values == pytest.approx(values.values, error, error), variable
        dates = completion.due_date.values[0]
        dates, requested = dates[dates < np.inf], np.array(probabilities)[dates < np.inf]
        assert calendar_time(hours_on_shift(dates)) == pytest.approx(dates)
        around = hours_on_shift(dates) * (1 + np.array([[-1e-9], [1e-9]]))
        before, after = (
            plain.completion(lot, each, **options).completion_cdf.values[0] for each in around
        )
        assert (before - 2 * completion.error <= requested).all()
        assert (requested <= after + 2 * completion.error).all()


@pytest.mark.parametrize("lot", [16, 30.5])
def test_the_moments_of_a_completion_time_match_quadrature(lot):
    """With n failures, the total down time has a gamma distribution."""
    counts = np.arange(1, 30)
    probabilities = stats.poisson.pmf(counts, lot / 20)

    def moment(power):
        def integrand(down):
            return (
                probabilities
                @ stats.gamma.pdf(down, counts, scale=3)
                * calendar_time(lot + down) ** power
            )

        edges = np.unique((np.arange(0, 220, 16) - lot).clip(0))
        parts = (
            integrate.fixed_quad(np.vectorize(integrand), *edges[k : k + 2], n=30)[0]
            for k in range(len(edges) - 1)
        )
        return np.exp(-lot / 20) * calendar_time(lot) ** power + sum(parts)

    for model in three_equivalent_models(hy.Plant([hy.Component("m", mttf=20, mttr=3)]), MAKE)[1:]:
        result = model.completion(lot, order=3)
        assert result.error < 1e-4
        assert result.completion_moment.values[:, 0] == pytest.approx(
            [*map(moment, (1, 2, 3))], result.error
        )


@pytest.mark.parametrize("make", [lambda: (cell(1), FLOW), reliable, unrepaired])
def test_the_long_run_is_per_unit_of_calendar_time(make):
    plain, *with_shifts = (model.steady_state() for model in three_equivalent_models(*make()))
    for result in with_shifts:
        assert set(result) == set(plain)
        for name in ("steady_availability", "steady_rate", "variance_rate", "mttf"):
            share = 80 / 168 if name.endswith("rate") else 1
            assert result[name].item() == pytest.approx(share * plain[name].item(), 1e-9, 1e-13), (
                name
            )


def test_the_long_run_is_the_limit_of_long_horizons():
    parts = [hy.Component(f"m{k}", mttf=30 + 9 * k, mttr=2) for k in range(5)]
    flow = hy.Flow({"a": {"m0": 1, "m1": 1, "m2": 1}, "b": {"m3": 2, "m4": 1}})
    model = hy.compose(hy.Plant(parts, shifts=WEEKDAYS, crews=DAY_CREW), flow)
    steady, late = (
        model.steady_state(probabilities=True),
        model.accumulated([168 * 500, 168 * 1500]),
    )
    assert np.diff(late.reward_mean) / 168e3 == pytest.approx(steady.steady_rate.item(), rel=1e-9)
    assert np.diff(late.reward_std**2) / 168e3 == pytest.approx(
        steady.variance_rate.item(), rel=1e-8
    )
    assert steady.steady_probability.sum() == pytest.approx(1)


def test_age_counts_scheduled_hours_and_maintenance_resets_it():
    life, times = hy.Weibull(0.7, 200, 30), np.array([40, 100, 300.0])
    plan = hy.Maintenance(every=168, duration=2, first=54)
    model = hy.compose(hy.Plant([hy.Component("m", mttf=life)], shifts=WEEKDAYS), MAKE)
    hazard = ((30 + hours_on_shift(times)) / 200) ** 0.7 - (30 / 200) ** 0.7
    assert model.transient(times).availability.values == pytest.approx(np.exp(-hazard))
    with pytest.warns(UserWarning, match="maintenance raises the failure rate"):
        maintained = hy.Plant([hy.Component("m", mttf=life, maintenance=plan)], shifts=WEEKDAYS)
    model = hy.compose(maintained, MAKE)
    ages = [[(30, 56)], [(30, 62), (0, 30)], [(30, 62), (0, 78), (0, 46)]]
    hazard = [sum((b / 200) ** 0.7 - (a / 200) ** 0.7 for a, b in own) for own in ages]
    result = model.transient(times)
    assert result.availability.values == pytest.approx(
        np.exp(np.negative(hazard)), abs=result.error
    )
    assert result.reliability.values[1:].tolist() == [0, 0]
    assert model.distribution(100, 62).service_level.item() == pytest.approx(
        np.exp(-hazard[1]), abs=1e-6
    )
    assert model.completion(62).completion_probability.item() == pytest.approx(
        np.exp(-hazard[1]), abs=1e-4
    )


def test_the_distribution_of_profit_has_the_mean_that_accumulated_gives():
    plan = hy.Maintenance(every=168, duration=4, first=58)
    model = hy.compose(cell(DAY_CREW, plan), FLOW)
    model = model.with_reward("profit", {"throughput": 2, "failures": -30, "maintenances": -100})
    moments, amounts = model.accumulated(336, reward="profit"), np.linspace(-2500, 6500, 901)
    late = 1 - model.distribution(336, amounts, reward="profit").reward_cdf.values[0]
    assert amounts[0] + np.trapezoid(late, amounts) == pytest.approx(
        moments.reward_mean.item(), rel=1e-6
    )
    parts = [
        model.accumulated(336, reward=n).reward_mean.item() for n in ("throughput", "failures")
    ]
    assert moments.reward_mean.item() == pytest.approx(2 * parts[0] - 30 * parts[1] - 200)


@pytest.mark.parametrize("time", [None, [100, 30]])
@pytest.mark.parametrize("reward", ["throughput", "availability"])
def test_sensitivities_on_a_timetable_are_those_on_a_stopped_clock(time, reward):
    stopped, timetabled = (
        hy.sensitivity(cell(1, plan), FLOW, time=time, reward=reward)
        for plan in ((), NO_OP_MAINTENANCE)
    )
    assert "central differences" in timetabled.method
    assert timetabled.error < 1e-6
    assert timetabled.baseline.values == pytest.approx(stopped.baseline.values)
    assert timetabled.elasticity.values == pytest.approx(
        stopped.elasticity.values, abs=timetabled.error
    )


def test_unsupported_analyses_on_a_timetable_are_refused_with_the_reason():
    incommensurate = hy.compose(cell(1, hy.Maintenance(every=446.658, duration=2)), FLOW)
    assert "steady_rate" not in incommensurate.evaluate(1000)
    with pytest.raises(hy.ModelError, match="periods of 168 and 446.658.*no steady state"):
        incommensurate.steady_state()
    with pytest.raises(hy.TooLargeError, match="laid out only until"):
        incommensurate.accumulated(1e7)
    with pytest.raises(hy.ModelError, match="'failures' has some"):
        incommensurate.completion(3, reward="failures")
    with pytest.raises(hy.ModelError, match="by='initial'"):
        incommensurate.accumulated(1, by="initial")


@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_times_may_be_dates_and_results_carry_dates(method, tmp_path):
    plant = hy.Plant([hy.Component("m", mttf=100)], shifts=WEEKDAYS, start="2027-03-03 12:00")
    requested = [
        "2027-03-04",
        datetime.datetime(2027, 3, 8, 7),
        np.datetime64("2027-03-09"),
        2,
        pd.Timedelta("1D"),
    ]
    result = hy.forecast(
        plant,
        MAKE,
        time=requested,
        lot=[10, 42],
        probability=[0.5, 0.95],
        method=method,
        precision=0.01,
    )
    assert result.time.values.tolist() == [12, 115, 132, 2, 24]
    assert result.ideal_output.values.tolist() == [10, 43, 58, 2, 16]
    assert (result.date.values[:3] == pd.to_datetime(requested[:3])).all()
    dates = result.due_at.values.astype("datetime64[m]").astype(str).tolist()
    assert dates == [["2027-03-03T22:00", "NaT"], ["2027-03-05T22:00", "NaT"]]
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    result.to_zarr(tmp_path / "result.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "result.zarr").load(), result)
    table = hy.tidy(result).set_index("variable")
    assert table.loc["reward_mean"].date.tolist() == list(result.date.values)
    assert table.loc["due_date"].date.iloc[0] == pd.Timestamp("2027-03-03 22:00")


def test_a_sweep_keeps_each_points_dates(tmp_path):
    def study(crews):
        return hy.compose(cell(crews, start="2027-03-01"), FLOW).completion(300, "2027-03-05", 0.9)

    result = hy.sweep(study, {"crews": [1, 3]}, store=tmp_path)
    assert result.due_at.sel(crews=1) > result.due_at.sel(crews=3)
    assert hy.open_sweep(tmp_path).due_at.sel(crews=3).values == study(3).due_at.values


@pytest.mark.parametrize(
    ("start", "time", "message"),
    [
        (None, "2027-03-05", "start="),
        ("2027-03-01", "2027-02-05", "before the start"),
        ("2027-03-01", "5.3.27", "'5.3.27'"),
    ],
)
def test_a_bad_date_is_refused(start, time, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.compose(cell(1, start=start), FLOW).accumulated(time)


@pytest.mark.parametrize("figure", ["production", "fan", "availability", "completion"])
@pytest.mark.parametrize("start", [None, "2027-03-01"])
def test_figures_use_dates_and_shade_the_hours_off(figure, start):
    result = hy.forecast(cell(1, start=start), FLOW, time=[0, 40, 72], lot=300)
    ax = getattr(hy.plot, figure)(result, Figure().subplots())
    assert ax.get_xlabel() == ("date" if start else "time (h)")
    (shade,) = (each for each in ax.collections if each.get_label() == "off shift")
    widths = [np.ptp(path.vertices[:, 0]) * (24 if start else 1) for path in shade.get_paths()]
    assert widths == pytest.approx([6, 8, 8, 2])
