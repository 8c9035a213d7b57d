"""A timedelta serves wherever a duration does, in any plant's unit."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import hierarchy as hy
import submodels as sm

MINUTES = [
    lambda n: timedelta(minutes=n),
    lambda n: np.timedelta64(n, "m"),
    lambda n: pd.Timedelta(minutes=n),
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
@pytest.mark.parametrize(("minutes", "unit"), [*zip(MINUTES, ["min", "h", "d"], strict=True)])
@pytest.mark.parametrize("kind", range(5))
def test_results_are_those_of_plain_numbers(minutes, unit, kind):
    right = model(float, "min", kind)
    for reward in ("throughput", "failures", "repairs"):
        found = model(minutes, unit, kind).accumulated([minutes(60), minutes(480)], reward=reward)
        expected = right.accumulated([60, 480], reward=reward)
        assert found.reward_std.values == pytest.approx(expected.reward_std.values, rel=1e-9)


def test_ageing_fixed_times_and_axes():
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
def test_refusals(make, words):
    with pytest.raises(hy.ModelError, match=words):
        make()


def test_durations_that_hardly_vary_get_the_most_phases_allowed():
    with pytest.warns(UserWarning, match="need 61 phases"):
        assert hy.PhaseType.from_durations([10, 10, 13]) == hy.PhaseType.erlang(20, 11)
