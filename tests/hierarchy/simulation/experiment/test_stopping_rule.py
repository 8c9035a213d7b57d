"""The stopping rule ends at a gap in a distribution, and the result says so."""

import math

import pytest
from scipy import optimize

import hierarchy as hy
from tests.oracles import one_machine
from tests.oracles.renewal import series

PRESS = hy.Component("press", mttf=10, mttr=1)


def test_a_median_due_date_between_friday_night_and_monday_morning():
    """The lot is the median output of a week, which ends at hour 118. Work resumes at hour 174."""
    lost = optimize.brentq(lambda x: one_machine.downtime_at_most(x, 80, 10, 1) - 0.5, 1, 20)
    model = series([PRESS], shifts="Mon-Fri 6-22")
    with pytest.warns(UserWarning, match="due date of lot .* straddles a gap"):
        found = hy.simulate(*model, time=0, lot=80 - lost, probability=[0.5, 0.9], precision=0.003)
    date, error = found.due_date.values[0], found.due_date_stderr.values[0]
    assert max(abs(date[0] - 118), abs(date[0] - 174)) <= 2 * error[0]
    assert error[1] <= 0.003 * date[1]
    assert found.precision <= 0.003
    assert "probability 0.5 straddles a gap in the calendar" in found.note
    assert "0.9" not in found.note.partition(":")[0]


def test_a_due_date_within_a_shift_has_no_note():
    model = series([PRESS], shifts="Mon-Fri 6-22")
    found = hy.simulate(*model, time=0, lot=36, probability=0.5, precision=0.003)
    assert "note" not in found.attrs


def test_a_median_at_a_jump_of_a_discrete_distribution():
    """The lot meets no failure with the probability 1/2, and each failure delays it by 5."""
    model = series([hy.Component("press", mttf=10 / math.log(2), mttr=hy.Fixed(5))])
    with pytest.warns(UserWarning, match="straddles a gap: it lies between 10 and 15"):
        found = hy.simulate(*model, time=0, lot=10, probability=0.5, precision=0.01)
    assert found.due_date_stderr.item() == pytest.approx(2.5)


def test_a_due_date_that_may_be_never_is_a_gap():
    """The lot is finished in exactly half of the runs, so the median is its own time or never."""
    plant, lot = hy.Plant([hy.Component("m", mttf=100)]), 100 * math.log(2)
    query = {"time": 0, "lot": lot, "probability": 0.5, "precision": 0.01}
    with pytest.warns(UserWarning, match="straddles a gap"):
        result = hy.simulate(plant, hy.Flow({"make": {"m": 1}}), **query)
    assert result.due_date.item() in (pytest.approx(lot), math.inf)
    assert result.due_date_stderr.item() == math.inf
    assert result.runs < 1e6
