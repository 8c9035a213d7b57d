"""Every time argument of the analyses and of elements accepts text such as "90 min"."""

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy

TEXTS, HOURS = ["90 min", "1 day", 2], [1.5, 24, 2]
ANALYSES = {
    "transient": {},
    "probabilities": {},
    "accumulated": {},
    "distribution": {"amount": 10},
    "quantile": {"probability": 0.5},
    "bounds": {"amount": 10, "order": 4},
    "completion": {"lot": 10},
    "lead_time": {"target": 1.5},
    "evaluate": {"amount": 10, "lot": 10},
    "failures": {},
}


def presses(**options):
    plant = hy.Plant([hy.Component("press", mttf="9 h", mttr="1 h", count=2)], **options)
    return hy.compose(plant, lambda up: {"throughput": up["press"], "lead_time": 3 - up["press"]})


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_reads_text_and_dates_as_times(name):
    analysis = getattr(presses(start="2027-03-01"), name)
    xr.testing.assert_identical(
        analysis(time=[*TEXTS, "2027-03-01 08:00"], **ANALYSES[name]),
        analysis(time=[*HOURS, 8], **ANALYSES[name]),
    )


@pytest.mark.parametrize("form", [list, tuple, iter, np.array, lambda texts: texts[0]])
def test_text_is_converted_to_the_unit_of_the_plant(form):
    result = presses(time_unit="min").transient(form(["2 h"]))
    assert result.time.values.tolist() == [120]


def test_a_target_lead_time_may_be_text():
    model = presses()
    xr.testing.assert_identical(model.lead_time(8, ["90 min", "2 h"]), model.lead_time(8, [1.5, 2]))


def test_the_analyses_of_elements_and_systems_read_text():
    mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])
    system = hy.parallel(mill, mill)
    for analysis in (mill.evaluate, mill.failures, system.evaluate, mill.reward_model().transient):
        xr.testing.assert_identical(analysis(TEXTS), analysis(HOURS))


def test_declared_jumps_may_be_text():
    def rate(t):
        return 1000.0 * (50 <= t < 50 + 1 / 3600)

    jumps = ["50 h", "50 h 1 s"]
    element = hy.Element("m", {(0, 1): rate}, [1, 0], jumps=jumps)
    model = hy.RewardModel(
        lambda t: [[-rate(t), rate(t)], [0, 0]], {"throughput": [1, 0]}, jumps=jumps
    )
    for result in (element.evaluate("1 week"), model.transient("1 week")):
        assert result.availability.item() == pytest.approx(np.exp(-1000 / 3600))


@pytest.mark.parametrize("time_unit", ["h", "min"])
def test_the_times_of_a_cnc_machine_may_be_text(time_unit):
    lathe = hy.cnc_machine(
        "lathe",
        output=(10, 6),
        mttf=("40 h", "2400 min"),
        mttr="5 h",
        run_time=("8 h", "8 h"),
        setup_time=("60 min", "1 h"),
    )
    model = hy.compose(hy.Plant([lathe], time_unit=time_unit), hy.Flow({"turn": {"lathe": 1}}))
    assert model.steady_state().steady_rate.item() == pytest.approx(6.4)
    # It leaves its first working state at the rate of 1/40 + 1/8 per hour.
    assert model.transient("1 h").reliability.item() == pytest.approx(np.exp(-0.15))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: presses().transient("90"), "time must be numbers.*'90 min'"),
        (lambda: presses().transient("3 fortnights"), "time.*fortnights"),
        (lambda: presses().lead_time(8, "soon"), "target must be numbers.*'soon'"),
        (lambda: presses().transient("2027-03-01"), "start="),
        (lambda: hy.DiscreteRewardModel([[1]], {"throughput": [1]}).transient("2 h"), "'slot'"),
    ],
)
def test_text_that_is_no_time_of_the_model_is_refused(call, message):
    with pytest.raises(hy.ModelError, match=message):
        call()
