"""One parser reads the times of day in shifts, settings and logs."""

import datetime
import math
import re

import pytest

import hierarchy as hy
from hierarchy.base.time_of_day import IN_SETTING, IN_SHIFT, IN_TIMESTAMP, parse_time_of_day


@pytest.mark.parametrize(
    ("context", "notation"),
    [
        *((IN_SHIFT, x) for x in ("%H:%M", "%H%M", "%H.%M", "%Hh%M", "%I:%M %p", "%I.%M%p")),
        *((IN_SETTING, x) for x in ("%H:%M", "%H:%M:%S")),
        *((IN_TIMESTAMP, x) for x in ("%H:%M uhr", "%Hh%M", "%I:%M:%S %p", "%H:%M:%S,%fz")),
    ],
)
def test_every_minute_of_the_day_is_read_back_as_strftime_writes_it(context, notation):
    for minute in range(1440):
        text = datetime.time(*divmod(minute, 60)).strftime(notation).lower()
        time = parse_time_of_day(text)
        assert re.fullmatch(context, text) and time.is_valid
        assert time.microseconds == 60_000_000 * minute


@pytest.mark.parametrize(
    ("text", "hours"), [("8:00z", 0), ("8:00 cest", 2), ("8:00+05:30", 5.5), ("8 pm -0500", -5)]
)
def test_the_offset_comes_from_a_zone_or_from_digits(text, hours):
    assert parse_time_of_day(text).utc_offset == hours


def test_a_time_without_a_zone_has_no_offset():
    assert math.isnan(parse_time_of_day("8:00").utc_offset)


def test_the_end_of_the_day_and_a_leap_second_are_valid_but_nothing_beyond():
    assert all(parse_time_of_day(text).is_valid for text in ("24:00", "23:59:60"))
    assert not any(parse_time_of_day(text).is_valid for text in ("24:01", "6:60", "6:00:61"))


@pytest.mark.parametrize("text", ["", "soon", "6:3", "8:00+15:00"])
def test_other_text_is_refused(text):
    with pytest.raises(hy.ModelError):
        parse_time_of_day(text)
