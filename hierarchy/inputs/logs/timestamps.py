"""The parser of a log's timestamps, which may be text, date objects or numbers.

A timestamp is split into a date, a time of day and an offset from UTC, since a log may give each in
a different column or not at all. All three are floats in microseconds, and NaN stands for a part
that a cell does not state.
"""

import datetime
import math
import re
from collections.abc import Sequence
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hierarchy.base import checks, dates
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.time_of_day import IN_TIMESTAMP, parse_time_of_day
from hierarchy.inputs import date_text
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.date_text import MAX_DATE_LENGTH, AmbiguousDate, ParsedDate
from hierarchy.inputs.headings import Column
from hierarchy.inputs.logs.log_table import LogTable
from hierarchy.inputs.quantities import seconds_in

SECOND = 1e6
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
NO_TIME = re.compile(  # what a log writes in place of a time, as for a stop that is still open
    r"[-–—?.]*|#?n/?a|nan|nat|<na>|null|none|open|offen|ongoing|active|pending|still down|tbd"
    r"|0000-00-00.*"
)
_UNIX_EPOCH = datetime.date(1970, 1, 1)
_FURTHEST = 1e5 * DAY  # the greatest distance of a date from 1970, about 270 years
_FIRST_UNIX_TIME, _LAST_UNIX_TIME = 3e8, 5e9  # in seconds, from 1979 to 2128
_TIME_OF_DAY = re.compile(IN_TIMESTAMP)
_COMPACT_TIMESTAMP = re.compile(  # "20270301t0830"
    r"^((?:19|20)[0-9]{6})[t _]?([0-9]{2})([0-9]{2})([0-9]{2})?(?=$|[-+z.])"
)
_TIME_WITH_POINTS = re.compile(r"(?<=[0-9,] )[0-9]{1,2}\.[0-9]{2}(?:\.[0-9]{2})?$")  # "14.30"
_NUMBER = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]+)?")

# A `ParsedDate` is a date, an `AmbiguousDate` whose day and month may be swapped, or None.
_Parts = tuple[ParsedDate, float, float]  # one cell's date, time of day and offset from UTC
_NO_PARTS: _Parts = None, math.nan, math.nan


class TimestampColumn(NamedTuple):
    """The timestamps of a column, as three arrays with an entry for each row."""

    midnight: Array  # the start of the date, since 1970
    time_of_day: Array
    utc_offset: Array

    @property
    def is_empty(self) -> Array:
        """Whether each row has neither a date nor a time of day."""
        return np.isnan(self.midnight) & np.isnan(self.time_of_day)

    @property
    def wall_clock(self) -> Array:
        """The local time since 1970. A date without a time of day is at midnight."""
        return self.midnight + np.nan_to_num(self.time_of_day)

    def with_default_dates(self, midnight: Array) -> "TimestampColumn":
        """Return a copy in which each row without a date takes its date from `midnight`."""
        return self._replace(midnight=np.where(np.isnan(self.midnight), midnight, self.midnight))


class TimestampParser:
    """A parser of the timestamps of one log.

    If there is an `origin`, numbers count from it, in their heading's unit or else in `unit`.
    """

    def __init__(self, dayfirst: bool | None, origin: datetime.datetime | None, unit: str) -> None:
        self._dayfirst, self._origin, self._unit = dayfirst, origin, unit
        # Dates and times of day repeat far more often than whole timestamps do.
        self._parse_date, self._parse_time = cache(date_text.parse_date), cache(_parse_time)

    def parse(self, table: LogTable, columns: Sequence[Column]) -> list[TimestampColumn]:
        """Parse all `columns` together, since any of them may show whether the day comes first."""
        # Each column gives an index for each row, and the parts of the distinct cells so indexed.
        parsed = {
            column: table.parse(column, partial(self._parse_cell, column))
            for column in columns
            if table.cells(column).dtype.kind != "M"  # A column of datetime64 needs no parsing.
        }
        dayfirst = self._dayfirst
        if dayfirst is None:
            distinct = dict.fromkeys(date for _, parts in parsed.values() for date, _, _ in parts)
            ambiguous = [date for date in distinct if isinstance(date, AmbiguousDate)]
            cells = (cell for column in parsed for cell in table.cells(column))
            date_text.refuse_partly_converted(cells, ambiguous)
            dayfirst = date_text.infer_dayfirst(ambiguous)
        return [
            _from_parts(table, column, *parsed[column], dayfirst=dayfirst)
            if column in parsed
            else _from_datetime_series(table.cells(column))
            for column in columns
        ]

    def _parse_cell(self, column: Column, cell: Any) -> _Parts:
        if not isinstance(cell, str):
            if checks.is_number(cell):
                return self._parse_number(cell, column)
            if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
                return _split_object(cell)
        is_plain = isinstance(cell, str) and cell.isascii() and cell[:1].isdigit()
        text = cell.lower().strip() if is_plain else normalize(cell)  # `normalize` is much slower.
        if len(text) > MAX_DATE_LENGTH:
            raise ModelError(date_text.NOT_A_DATE)
        time = _TIME_OF_DAY.search(text)
        # A compact timestamp has a digit or "t" after the eight digits of its date. In such text,
        # the search may have found the offset from UTC and not the time.
        if not time or text[:9].isdigit() or text[8:9] == "t":
            if NO_TIME.fullmatch(text):
                return _NO_PARTS
            if _NUMBER.fullmatch(text) and (self._origin or not _COMPACT_TIMESTAMP.fullmatch(text)):
                return self._parse_number(float(text.replace(",", ".")), column)
            text = _insert_colons(text)
            time = _TIME_OF_DAY.search(text)
        if not time:
            return self._parse_date(text), math.nan, math.nan
        start, end = time.span()
        remainder = f"{text[:start]} {text[end:]}"
        date = self._parse_date(remainder)
        if date is None and re.search("[0-9]", remainder):  # a placeholder, such as 9999-12-31
            return _NO_PARTS
        time_of_day, offset = self._parse_time(time[0])
        return date, time_of_day, offset

    def _parse_number(self, number: float, column: Column) -> _Parts:
        """Parse a number as a time since the origin, or else as whatever its size suggests.

        It may be a fraction of a day, an Excel serial number, digits such as 20270301, or a Unix
        time in seconds or milliseconds.
        """
        if self._origin is not None:
            if not (unit := column.unit or self._unit):
                raise ModelError(
                    "the number counts from origin= in no unit. Pass time_unit=, such as 'h'."
                )
            origin_date, origin_time, _ = _split_object(self._origin)
            assert isinstance(origin_date, datetime.date)
            origin = _midnight(origin_date) + origin_time
            return *_split_instant(origin + number * seconds_in(unit) * SECOND), math.nan
        if not column.unit and 0 <= number < 1:
            return None, round(number * DAY, -3), math.nan  # to the millisecond
        if not column.unit and (moment := dates.from_excel_serial(number)):
            return moment.date(), _time_of_day(moment), math.nan
        if digits := re.fullmatch(r"((?:19|20)\d{6})(\d{4}|\d{6})?\.0", str(float(number))):
            date, time = digits.groups()
            if time:
                return self._parse_cell(column, f"{date}t{time}")
            return self._parse_date(date), math.nan, math.nan
        for tick in (SECOND, SECOND / 1000):
            if _FIRST_UNIX_TIME <= number * tick / SECOND < _LAST_UNIX_TIME:
                return *_split_instant(number * tick), 0.0  # A Unix time is in UTC.
        raise ModelError(
            "the value is a number, but not a date. If times count from some moment, pass that as "
            "origin=, with time_unit=."
        )


def to_microseconds(datetimes: Any) -> Array:
    """Return datetimes as microseconds since 1970, with NaN for a missing one."""
    since_1970 = np.asarray(datetimes, "datetime64[us]") - np.datetime64(0, "us")
    return since_1970 / np.timedelta64(1, "us")


def to_datetimes(microseconds: Array) -> Array:
    """Return microseconds since 1970 as datetimes, with NaT for NaN."""
    datetimes = np.nan_to_num(microseconds).astype(np.int64).astype("datetime64[us]")
    return np.where(np.isnan(microseconds), np.datetime64("NaT", "us"), datetimes)


def _insert_colons(text: str) -> str:
    """Return a timestamp whose time is written as "0830" or "08.30" with colons in that time."""
    text = _COMPACT_TIMESTAMP.sub(lambda match: "{} {}:{}:{}".format(*match.groups("00")), text)
    return _TIME_WITH_POINTS.sub(lambda match: match[0].replace(".", ":"), text)


def _parse_time(text: str) -> tuple[float, float]:
    """Return the time of day and the offset from UTC in `text`."""
    time = parse_time_of_day(text)
    if not time.is_valid:
        raise ModelError("there is no such time of day.")
    return time.microseconds, time.utc_offset * HOUR


def _midnight(date: datetime.date) -> float:
    return (date - _UNIX_EPOCH).days * DAY


def _time_of_day(time: datetime.datetime | datetime.time) -> float:
    return (time.hour * 3600 + time.minute * 60 + time.second) * SECOND + time.microsecond


def _split_instant(microseconds: float) -> tuple[ParsedDate, float]:
    """Return the date and the time of day of a time since 1970."""
    if not abs(microseconds) < _FURTHEST:
        raise ModelError("the number is too far from 1970 to be a date.")
    days, time_of_day = divmod(round(microseconds), int(DAY))
    return date_text.check_year(_UNIX_EPOCH + datetime.timedelta(days)), time_of_day


def _split_object(cell: datetime.date | datetime.time | datetime.timedelta) -> _Parts:
    if isinstance(cell, datetime.timedelta):
        return None, round(cell.total_seconds() * SECOND), math.nan
    if not isinstance(cell, datetime.datetime | datetime.time):
        return date_text.check_year(cell), math.nan, math.nan
    offset = math.nan if (delta := cell.utcoffset()) is None else delta.total_seconds() * SECOND
    # A spreadsheet puts a time of day without a date at the start of its calendar.
    if isinstance(cell, datetime.time) or cell.year in (1899, 1900):
        return None, _time_of_day(cell), offset
    date = date_text.check_year(datetime.date(cell.year, cell.month, cell.day))
    return date, _time_of_day(cell) if date else math.nan, offset


def _from_parts(
    table: LogTable, column: Column, codes: Array, parts: list[_Parts], *, dayfirst: bool
) -> TimestampColumn:
    """Return a column's timestamps from its distinct cells' `parts`, which `codes` index."""
    parsed_dates, times, offsets = (list(map(itemgetter(k), parts)) for k in range(3))
    midnights: dict[ParsedDate, float] = {}
    for parsed in dict.fromkeys(parsed_dates):
        try:
            date = (
                parsed.resolve(dayfirst=dayfirst) if isinstance(parsed, AmbiguousDate) else parsed
            )
        except ModelError as error:
            raise table.error(codes == parsed_dates.index(parsed), column, str(error)) from None
        midnights[parsed] = math.nan if date is None else _midnight(date)
    values = np.array([list(map(midnights.get, parsed_dates)), times, offsets], float)
    return TimestampColumn(*values[:, codes])


def _from_datetime_series(cells: pd.Series) -> TimestampColumn:
    """Return the timestamps of a column that pandas already holds as datetimes.

    Dates up to the start of 1901 are a spreadsheet's bare times of day, and dates in the far future
    are placeholders.
    """
    wall_clock = to_microseconds(cells.dt.tz_localize(None))
    if cells.dt.tz:
        offset = wall_clock - to_microseconds(cells.dt.tz_convert(None))
    else:
        offset = np.full(len(cells), np.nan)
    midnight = np.floor(wall_clock / DAY) * DAY
    has_time = midnight < _FURTHEST
    has_date = has_time & (midnight > _midnight(datetime.date(1901, 1, 1)))
    return TimestampColumn(
        np.where(has_date, midnight, np.nan),
        np.where(has_time, wall_clock - midnight, np.nan),
        offset,
    )
