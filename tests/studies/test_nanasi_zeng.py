"""Reference values for Nánási's standby system, and for the ageing system of Zeng and others."""

import numpy as np
import pytest

import hierarchy as hy
from studies import standby_spares
from studies.models import ageing
from tests.oracles.dense import printed

HOURS = [500, 2500, 5000]


def reference_values(text):
    """Return matchers for the numbers in `text`, each to the digits that it is written with."""
    return [printed(each) for each in text.split()]


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ((5, 3, 3), "4.965046978 4.952937489 4.941031176"),
        ((5, 1, 1), "3.891450869 3.868647973 3.848916447"),
    ],
)
def test_steady_production_with_cold_warm_and_hot_spares(design, expected):
    models = [standby_spares.standby_model(design, standby) for standby in (0, 0.5, 1)]
    assert [model.steady_state().steady_rate.item() for model in models] == reference_values(
        expected
    )


@pytest.mark.parametrize(
    ("start", "expected"),
    [("A1", "0.9743403 0.9669584 0.9587824"), ("B1", "0.9711210 0.9663102 0.9584583")],
)
def test_a_machines_interval_availability(start, expected):
    result = ageing.machine(1, initial=start).reward_model().transient(HOURS)
    assert result.interval_availability.values.tolist() == reference_values(expected)


def test_a_machines_failure_criticality():
    result = ageing.machine(1).failures(HOURS).failure_criticality
    assert result.sel(state="A2").values.tolist() == reference_values(
        "0.0362803 0.1771249 0.3067542"
    )
    assert result.sel(state="S_AB").values.tolist() == reference_values(
        "0.5426584 0.3628587 0.2710203"
    )
    assert result.sel(state="B2").values.tolist() == reference_values(
        "0.0414795 0.1215534 0.1604571"
    )
    assert result.sel(state="S_BA").values.tolist() == reference_values(
        "0.3795818 0.3384630 0.2617685"
    )


def test_the_systems_expected_rate_and_availability():
    result = ageing.system().evaluate(HOURS, demand=[18, 12])
    assert result.expected_rate.values.tolist() == reference_values("16.135046 15.819950 15.353487")
    assert result.availability.values[:, 0].tolist() == reference_values(
        "0.1933790 0.1798311 0.1636470"
    )
    assert result.availability.values[:, 1].tolist() == reference_values(
        "0.9322060 0.9013512 0.8570562"
    )
    synchronised = ageing.system(synchronised=True).evaluate(HOURS)
    assert synchronised.expected_rate.values.tolist() == reference_values(
        "11.697140 11.467770 11.129493"
    )


@pytest.mark.parametrize("hours", [[20, 500], pytest.param(HOURS, marks=pytest.mark.slow)])
def test_the_lz_transform_agrees_with_the_joint_chain(hours):
    joint = ageing.joint_model()
    assert joint.n_states == 15_552
    expected = ageing.system().evaluate(hours).reward_mean.values
    assert joint.accumulated(hours, order=1).reward_mean.values == pytest.approx(expected, rel=1e-9)


def test_the_availability_of_stations_in_series_is_a_product():
    station, hours = hy.parallel(*[ageing.machine(1)] * 20), np.linspace(0, 5000, 500)
    one, ten = (system.evaluate(hours, 100) for system in (station, hy.series(*[station] * 10)))
    assert ten.availability.values == pytest.approx(one.availability.values**10, abs=1e-9)
