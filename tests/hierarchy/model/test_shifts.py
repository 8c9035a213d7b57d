"""Shifts are parsed from text, and give the right scheduled time on a plant's calendar."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import hierarchy as hy

NEVER_FAILING, FLOW = [hy.Component("m", mttf=1e300)], hy.Flow({"make": {"m": 1}})


def hours_until(times, shifts, **options):
    """Return the scheduled time up to each time, as the output of a machine that never fails."""
    plant = hy.Plant(NEVER_FAILING, shifts=shifts, **options)
    return hy.compose(plant, FLOW).accumulated(times, 1).reward_mean.values


@pytest.mark.parametrize(
    ("text", "plain", "hours"),
    [
        ("Mon-Fri 6-14", "Mon-Fri 06:00-14:00", 40),
        ("Mo–Fr 06:00–22:00", "Mon-Fri 06:00-22:00", 80),
        ("Sat, Sun 8am-4pm", "Sat-Sun 08:00-16:00", 16),
        ("daily 22:00-06:00", "Mon-Sun 22:00-06:00", 56),
        ("24/7", "Mon-Sun 00:00-24:00", 168),
        ("24x5", "Mon-Fri 00:00-24:00", 120),
        ("  MONDAY to Friday: 9 a.m. to 5:30 p.m. ", "Mon-Fri 09:00-17:30", 42.5),
        ("weekdays 9-5pm; Sat 1-5pm;", "Mon-Fri 09:00-17:00; Sat 13:00-17:00", 44),
        (
            "Mon-Fri 6-12, 13-17, Sat 6-noon",
            "Mon-Fri 06:00-12:00, 13:00-17:00; Sat 06:00-12:00",
            56,
        ),
        ("Mo.-Do. 6.30 - 14.30 Uhr\nSo 22-6", "Mon-Thu 06:30-14:30; Sun 22:00-06:00", 40),
        ("Fri-Mon 0600-1400", "Mon 06:00-14:00; Fri-Sun 06:00-14:00", 32),
        ("Tues & Thurs 6h-14h30", "Tue 06:00-14:30; Thu 06:00-14:30", 17),
        ("6-14 Mon/Wed", "Mon 06:00-14:00; Wed 06:00-14:00", 16),
        ("16:00-midnight", "Mon-Sun 16:00-24:00", 56),
        ("Mon 06:00-06:00", "Mon 06:00-06:00", 24),
        ("Sat", "Sat 00:00-24:00", 24),
        ("Mon-Fri 24h", "Mon-Fri 00:00-24:00", 120),
        ("Mon\u00a06-24h", "Mon 06:00-24:00", 18),
        ("Sun 22:00 - Fri 22:00", "Mon-Thu 00:00-24:00; Fri 00:00-22:00; Sun 22:00-24:00", 120),
        ("Mon 6-14; Mon 10-18", "Mon 06:00-14:00, 10:00-18:00", 12),
    ],
)
def test_common_spellings_of_hours_are_parsed_to_a_normal_form(text, plain, hours):
    shifts = hy.Shifts(text)
    assert repr(shifts) == f"<Shifts {plain}: {hours} h a week>"
    assert {shifts, hy.Shifts(plain), pickle.loads(pickle.dumps(shifts))} == {shifts}
    assert hours_until(336, shifts) == pytest.approx(2 * hours)


@pytest.mark.parametrize(
    ("hours", "closed", "words"),
    [
        ("Mon-Fri 6-14; Satt 6-12", (), "'Satt 6-12'.*'satt' is not a day"),
        ("Mon-Fri 6-25", (), "'Mon-Fri 6-25'.*not a time of day"),
        ("Mon 6:75-14", (), "not a time of day"),
        ("Mon-Fri 9-5", (), "am and pm"),
        ("Mon-Fri 6", (), "'Mon-Fri 6'"),
        ("Mon 6-14 Tue", (), "'tue' is left over"),
        ("", (), "nothing would ever run"),
        ({"Mon 6-14": 0}, (), "'Mon 6-14'.*nothing would ever run"),
        ({"Mon-Fri 6-14": 2, "Fri 12-20": 1}, (), "'Mon-Fri 6-14' with 2 and 'Fri 12-20' with 1"),
        ({"Sun 22-6": 2, "Mon 5-9": 1}, (), "overlap"),
        ({"Mon 6-14": 1.5}, (), "'Mon 6-14'.*whole number"),
        (8, (), "hours must be text"),
        ("24/7", ["26.03.2027"], "'26.03.2027'"),
        ("24/7", ["2027-03-26 10:00"], "Give its end"),
        ("24/7", [("2027-03-26", "2027-03-20")], "a later end"),
    ],
)
def test_the_error_for_invalid_shifts_quotes_the_text(hours, closed, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.Shifts(hours, closed=closed)


def test_a_night_shift_belongs_to_the_day_on_which_it_starts():
    assert hours_until([3, 6, 23], hy.Shifts("Sun 22-6")) == pytest.approx([3, 6, 6])
    shifts = hy.Shifts("daily 22-6", closed=[datetime.date(2027, 3, 2)])
    times = ["2027-03-02 12:00", "2027-03-03 12:00", "2027-03-04 12:00"]
    assert hours_until(times, shifts, start="2027-03-01 12:00") == pytest.approx([8, 8, 16])


@pytest.mark.parametrize(("unit", "length"), [("h", 1), ("min", 1 / 60), ("d", 24)])
def test_closed_periods_match_a_count_of_hours(unit, length):
    stop = pd.Timestamp("2027-04-07 10:00"), pd.Timestamp("2027-04-20 16:00")
    shifts = hy.Shifts("Mon-Fri 6-22; Sat 6-14", closed=["2026-12-25", "2027-03-26", stop])
    hours = pd.date_range("2027-03-04 09:00", periods=2000, freq="h")
    is_on = (hours.hour >= 6) & (hours.hour < np.array([22] * 5 + [14, 0])[hours.day_of_week])
    is_on &= (hours.normalize() != "2027-03-26") & ~((hours >= stop[0]) & (hours < stop[1]))
    found = hours_until(hours, shifts, start=hours[0], time_unit=unit) * length
    assert found == pytest.approx(np.cumsum(is_on) - is_on)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shifts": hy.Shifts("24/7", closed=["2027-03-26"])}, "start="),
        ({"crews": hy.Shifts("24/7", closed=["2027-03-26"])}, "start="),
        ({"shifts": hy.Shifts("Mon"), "time_unit": "cycles"}, "'cycles'"),
        ({"shifts": 2}, "shifts must be"),
        ({"start": "1 March"}, "'1 March'"),
    ],
)
def test_a_plant_checks_its_calendar(options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.Plant(NEVER_FAILING, **options)
