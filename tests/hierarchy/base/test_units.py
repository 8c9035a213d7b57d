"""A timedelta or a text serves wherever a duration does, in any plant's time unit."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import hierarchy as hy
import submodels as sm
from hierarchy.base import units

MINUTES = [
    lambda n: timedelta(minutes=n),
    lambda n: np.timedelta64(n, "m"),
    lambda n: pd.Timedelta(minutes=n),
    lambda n: f"{n} min",
]


def model(minutes, unit, kind):
    lathe = hy.cnc_machine(
        "lathe",
        output=(1, 1),
        mttf=(minutes(900), minutes(700)),
        mttr=minutes(30),
        run_time=(minutes(90), minutes(60)),
        setup_time=(minutes(5), minutes(8)),
    )
    repairs = [
        minutes(20),
        hy.PhaseType.erlang(2, minutes(45)),
        hy.PhaseType.fit(minutes(45), 0.8),
        hy.PhaseType.fit(minutes(45), 2),
        hy.PhaseType.from_durations([minutes(n) for n in (1, 2, 3, 60)]),
    ]
    cell = [hy.Component("m", mttf=minutes(600), mttr=repairs[kind])]
    plant = hy.Plant([lathe, hy.Group("cell", cell, count=1)], time_unit=unit)

    def configure(up):
        station = sm.Station("s", service_time=minutes(3), servers=1 + up["cell"][0]["m"])
        return sm.ClosedNetwork([station], population=3) if up["lathe"] == "A1" else None

    return hy.compose(plant, configure)


@pytest.mark.filterwarnings("ignore:The submodels settle")  # setups are as short as a part
@pytest.mark.parametrize(("minutes", "unit"), [*zip(MINUTES, ["min", "h", "d", "s"], strict=True)])
@pytest.mark.parametrize("kind", range(5))
def test_durations_with_units_give_the_results_of_plain_numbers(minutes, unit, kind):
    right = model(float, "min", kind)
    for reward in ("throughput", "failures", "repairs"):
        found = model(minutes, unit, kind).accumulated([minutes(60), minutes(480)], reward=reward)
        expected = right.accumulated([60, 480], reward=reward)
        assert found.reward_std.values == pytest.approx(expected.reward_std.values, rel=1e-9)


def test_timedeltas_serve_for_ageing_fixed_times_and_time_axes():
    hour = timedelta(hours=1)
    given = hy.Component("m", mttf=hy.Weibull(2, 3 * hour, age=hour), mttr=hy.Fixed(hour / 2))
    plain = hy.Component("m", mttf=hy.Weibull(2, 180, age=60), mttr=hy.Fixed(30))
    plant = hy.Plant([given], time_unit="min")
    assert plant == hy.Plant([plain], time_unit="min")
    times = pd.to_timedelta(["1h", "2h"])
    for time in (times, times.to_numpy(), pd.Series(times), iter(times), [hour, 120]):
        result = hy.simulate(plant, lambda up: {"throughput": 1}, time=time, runs=2, seed=0)
        assert result.time.values.tolist() == [60, 120]
    assert (
        sm.Line(
            [sm.Machine.geometric(mttf=9, mttr=2)] * 2, buffers=[1], slot_time=hour / 4
        ).slot_time
        == 0.25
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hy.Plant([hy.Component("m", mttf=timedelta(1))], time_unit="shift"), "'shift'"),
        (lambda: hy.Component("m", mttf=timedelta(0)), "positive"),
        (lambda: hy.Component("m", mttf=np.timedelta64("NaT")), "positive"),
        (lambda: hy.Component("m", mttf=np.timedelta64(1, "M")), "no fixed length"),
        (lambda: hy.Component("m", mttf=1, count=np.timedelta64(2, "h")), "whole number"),
        (lambda: hy.PhaseType.hyperexponential([0.5, 0.5], [1, timedelta(1)]), "all the times"),
    ],
)
def test_an_invalid_timedelta_is_refused(make, words):
    with pytest.raises(hy.ModelError, match=words):
        make()


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("90 min", 90),
        ("1.5h", 90),
        ("1 h 30 min", 90),
        ("1h30min", 90),
        (" 1 Hour,  30 Minutes ", 90),
        ("4 weeks", 4 * 7 * 1440),
        (".5 d", 720),
        ("1e3 s", 1000 / 60),
        ("1 year", 365 * 1440),
        ("0 h", 0),
    ],
)
def test_text_is_read_as_a_duration(text, minutes):
    assert units.durations_in(text, "min") == pytest.approx(minutes, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("90", "with a unit"),
        ("3 months", "no fixed length"),
        ("5 m", "not in 'm'.*s, min, h, d, week and year"),
        ("-2 h", "not negative"),
        ("1,5 h", "'90 min'"),
        ("1 h 30", "'90 min'"),
        ("soon", "'90 min'"),
        ("", "'90 min'"),
        ("1e999 h", "finite"),
    ],
)
def test_invalid_text_is_refused(text, words):
    with pytest.raises(hy.ModelError, match=f"'m': mttf must be.*{words}"):
        hy.Component("m", mttf=text)
    for start in (None, "2027-03-01"):
        plant = hy.Plant([hy.Component("m", mttf=9, mttr=1)], start=start)
        with pytest.raises(hy.ModelError, match=words):
            hy.compose(plant, hy.Flow({"s": {"m": 1}})).transient([1, text])


def test_every_duration_of_a_plant_may_be_text():
    def plant(hours):
        plans = [
            hy.Maintenance(every=hours(168), duration=hours(4), first=hours(0)),
            hy.Maintenance(after=hours(64), duration=hours(2)),
        ]
        worn = hy.Component(
            "worn",
            mttf=hy.Uncertain(hy.Weibull(2, hours(256), hours(8)), cv=0.1, every=hours(24)),
            mttr=hy.Fixed(hours(0.5)),
            maintenance=plans,
            stock=hy.Stock("part", level=1, lead_time=hours(48)),
        )
        repair = hy.PhaseType.hyperexponential([0.5, 0.5], [hours(1), hours(4)])
        old = hy.Component("old", mttf=hy.Uncertain(hours(32), cv=0.1), mttr=repair, age=hours(2))
        oven = hy.Element("oven", {(0, 1): abs, (1, 0): 1}, [1, 0], jumps=[hours(8), hours(16)])
        return hy.Plant([worn, old, oven], time_unit="min")

    assert plant(lambda n: f"{n} h") == plant(lambda n: 60 * n)


def test_every_analysis_takes_times_as_text():
    plant = hy.Plant([hy.Component("m", mttf=90, mttr=10)], time_unit="min")
    flow = hy.Flow({"s": {"m": 1}})
    model = hy.compose(plant, flow)
    analyses = [
        model.accumulated,
        model.evaluate,
        model.failures,
        model.probabilities,
        model.transient,
        lambda time: model.bounds(time, 50),
        lambda time: model.distribution(time, 50),
        lambda time: model.quantile(time, 0.5),
        lambda time: model.completion(50, time=time),
        lambda time: hy.forecast(plant, flow, time=time),
        lambda time: hy.sensitivity(plant, flow, time=time),
    ]
    for analysis in analyses:
        assert analysis(["1 h", "1.5h"]).equals(analysis([60, 90]))
    for times in ("1.5 h", np.array("90 min"), np.array(["1.5 h"]), pd.Series(["1 h 30 min"])):
        assert model.transient(times).equals(model.transient(90))
    assert (plant.unfold().matrix("1 h") != plant.unfold().matrix(60)).nnz == 0


def test_elements_reward_models_and_lines_take_text():
    element = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])
    assert element.evaluate(time="90 min", demand=5).equals(element.evaluate(time=1.5, demand=5))
    assert element.failures("90 min").equals(element.failures(1.5))

    def generator(time):
        return [[-1 - (time > 2), 1 + (time > 2)], [4, -4]]

    text, plain = (
        hy.RewardModel(generator, {"throughput": [1, 0]}, jumps=[at]) for at in ("120 min", 2)
    )
    assert text.transient("3 h").equals(plain.transient(3))
    machines = [sm.Machine.geometric(mttf=9, mttr=2)] * 2
    assert sm.Line(machines, buffers=[1], slot_time="15 min").slot_time == 0.25
    shop = sm.Shop({"mill": 1}, [{"mill": "30 min"}], pallets=2)
    assert shop == sm.Shop({"mill": 1}, [{"mill": 0.5}], pallets=2)


def test_buffer_allocation_takes_its_time_as_text():
    plant = hy.Plant([hy.Component(name, mttf=9, mttr=1) for name in "ab"])
    flow = hy.Flow({"first": {"a": 1}, "second": {"b": 1}})
    text, plain = (hy.allocate_buffers(plant, flow, 2, time=at, seed=1) for at in ("1 d", 24))
    assert text.equals(plain)


def test_dates_and_durations_mix_on_a_time_axis():
    plant = hy.Plant([hy.Component("m", mttf=9, mttr=1)], start="2027-03-01")
    model = hy.compose(plant, hy.Flow({"s": {"m": 1}}))
    times = ["2027-03-02", "2 days", 60, "20270304", "20270304T0600", "2027-03-04 12:00"]
    assert model.transient(times).time.values.tolist() == [24, 48, 60, 72, 78, 84]
