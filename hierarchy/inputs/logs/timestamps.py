"""A log's dates and times of day, in microseconds. NaN stands for what a cell does not say."""

import datetime
import math
import re
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import date_text
from hierarchy.inputs.layout import Column
from hierarchy.inputs.logs.log_table import Body
from hierarchy.inputs.quantities import seconds_in, tidy

SECOND = 1e6
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
EMPTY = re.compile(
    r"[-–—?.]*|#?n/?a|nan|nat|<na>|null|none|open|offen|ongoing|active|pending|still down|tbd"
    r"|0000-00-00.*"
)
_EPOCH = datetime.date(1970, 1, 1)
_SERIAL_0 = (datetime.date(1899, 12, 30) - _EPOCH).days * DAY  # a spreadsheet's
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_CLOCK = re.compile(
    r"(?<![0-9:])([0-9]{1,2})"
    r"(?:[:h]([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?(?![0-9])|(?= ?[ap]\.? ?m\b))"
    r"(?: ?([ap])\.? ?m\b\.?| ?uhr| ?h\b)?"
    rf"(?: ?({'|'.join(_ZONES)})\b)?(?: ?([-+])([0-9]{{1,2}}):?([0-9]{{2}})?(?![-/.0-9]))?"
)
_COMPACT = re.compile(r"^((?:19|20)[0-9]{6})[t _]?([0-9]{2})([0-9]{2})([0-9]{2})?(?=$|[-+z.])")
_POINTED = re.compile(r"(?<=[0-9,] )([0-9]{1,2})\.([0-9]{2})(?:\.([0-9]{2}))?$")  # 14.30
_NUMBER = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]+)?")
_LONGEST = 100  # characters

Day = datetime.date | date_text.Spelt | None
Parts = tuple[Day, float, float]


class Stamps(NamedTuple):
    """For each row: its midnight since 1970, its time of day, and its offset from UTC."""

    day: Array
    clock: Array
    offset: Array

    @property
    def is_empty(self) -> Array:
        """For each row."""
        return np.isnan(self.day) & np.isnan(self.clock)


class Reader:
    """Numbers count from `origin` if there is one, in their heading's unit or else in `unit`."""

    def __init__(self, dayfirst: bool | None, origin: datetime.datetime | None, unit: str) -> None:
        self._dayfirst, self._origin, self._unit = dayfirst, origin, unit
        self._day, self._clock = cache(date_text.read), cache(_clock)

    def read(self, body: Body, columns: Sequence[Column]) -> list[Stamps]:
        """All the columns together, since any may show whether the day comes first."""
        parts = {
            column: body.read(column, partial(self._parts, column=column))
            for column in columns
            if body.cells(column).dtype.kind != "M"
        }
        found = dict.fromkeys(day for _, cells in parts.values() for day, _, _ in cells)
        if self._dayfirst is None:
            cells = (cell for column in parts for cell in body.cells(column))
            date_text.refuse_half_converted(
                [cell for cell in cells if isinstance(cell, datetime.date)],
                [day for day in found if isinstance(day, date_text.Spelt)],
            )
        dayfirst = date_text.is_day_first(found, self._dayfirst)
        return [
            _settled(body, column, *parts[column], dayfirst)
            if column in parts
            else _of_datetimes(body.cells(column))
            for column in columns
        ]

    def _parts(self, cell: Any, column: Column) -> Parts:
        if not isinstance(cell, str):
            if checks.is_number(cell):
                return self._of_a_number(cell, column)
            if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
                return _of_an_object(cell)
        is_plain = isinstance(cell, str) and cell.isascii() and cell[:1].isdigit()
        text = cell.lower().strip() if is_plain else tidy(cell)
        if len(text) > _LONGEST:
            raise ModelError(date_text.NO_DATE)
        if not (clock := _CLOCK.search(text)) or text[:9].isdigit() or text[8:9] == "t":
            if EMPTY.fullmatch(text):
                return None, math.nan, math.nan
            if _NUMBER.fullmatch(text) and (self._origin or not _COMPACT.fullmatch(text)):
                return self._of_a_number(float(text.replace(",", ".")), column)
            text = _POINTED.sub(_with_colons, _COMPACT.sub(_spaced, text))
            clock = _CLOCK.search(text)
        if not clock:
            return self._day(text), math.nan, math.nan
        date = f"{text[: clock.start()]} {text[clock.end() :]}"
        if (day := self._day(date)) is None and re.search("[0-9]", date):  # as 9999-12-31
            return None, math.nan, math.nan
        return day, *self._clock(clock.groups(""))

    def _of_a_number(self, number: float, column: Column) -> Parts:
        """Its size tells a spreadsheet's date from a Unix time, or from 20270301."""
        if self._origin is not None:
            if not (unit := column.unit or self._unit):
                raise ModelError("it counts from origin= in no unit. Pass time_unit=, such as 'h'.")
            day, clock, _ = _of_an_object(self._origin)
            assert isinstance(day, datetime.date)
            return _split((day - _EPOCH).days * DAY + clock + number * seconds_in(unit) * SECOND)
        if not column.unit and 0 <= number < 1:
            return None, round(number * DAY, -3), math.nan
        if not column.unit and 20_000 <= number < 80_000:
            return _split(_SERIAL_0 + round(number * DAY, -3))
        if digits := re.fullmatch(r"((?:19|20)\d{6})(\d{4}|\d{6})?\.0", str(float(number))):
            if digits[2]:
                return self._parts(f"{digits[1]}t{digits[2]}", column)
            return self._day(digits[1]), math.nan, math.nan
        for tick in (SECOND, SECOND / 1000):
            if 3e8 <= number * tick / SECOND < 5e9:
                return *_split(number * tick)[:2], 0.0
        raise ModelError(
            "it is a number, but no date. If times count from some moment, pass that as origin=, "
            "with time_unit=."
        )


def _spaced(match: re.Match[str]) -> str:
    return f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}"


def _with_colons(match: re.Match[str]) -> str:
    return match[0].replace(".", ":")


def _split(moment: float) -> Parts:
    if not abs(moment) < 1e5 * DAY:
        raise ModelError("it is too far from 1970 to be a date.")
    day, clock = divmod(round(moment), int(DAY))
    return date_text.checked(_EPOCH + datetime.timedelta(day)), clock, math.nan


def _clock(groups: tuple[str, ...]) -> tuple[float, float]:
    """The time of day and the offset."""
    hour, minute, second, half, zone, sign, hours, minutes = groups
    seconds = 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    whole = int(hour) % 12 + 12 * (half == "p") if half and int(hour) <= 12 else int(hour)
    clock = round(whole * HOUR + seconds * SECOND)
    if clock > DAY or int(minute or 0) > 59 or int(second[:2] or 0) > 60 or int(hours or 0) > 14:
        raise ModelError("there is no such time of day.")
    if sign:
        return clock, int(f"{sign}1") * (int(hours) + int(minutes or 0) / 60) * HOUR
    return clock, _ZONES.get(zone, math.nan) * HOUR


def _of_an_object(cell: datetime.date | datetime.time | datetime.timedelta) -> Parts:
    if isinstance(cell, datetime.timedelta):
        return None, round(cell.total_seconds() * SECOND), math.nan
    if not isinstance(cell, datetime.datetime | datetime.time):
        return date_text.checked(cell), math.nan, math.nan
    clock = (cell.hour * 3600 + cell.minute * 60 + cell.second) * SECOND + cell.microsecond
    offset = math.nan if (own := cell.utcoffset()) is None else own.total_seconds() * SECOND
    if isinstance(cell, datetime.time) or cell.year in (1899, 1900):  # which stand for no date
        return None, clock, offset
    day = date_text.checked(datetime.date(cell.year, cell.month, cell.day))
    return day, clock if day else math.nan, offset


def _settled(
    body: Body, column: Column, codes: Array, cells: list[Parts], dayfirst: bool
) -> Stamps:
    midnights: dict[Day, float] = {}
    for k, (spelt, _, _) in enumerate(cells):
        if spelt not in midnights:
            try:
                day = (
                    date_text.settled(spelt, dayfirst)
                    if isinstance(spelt, date_text.Spelt)
                    else spelt
                )
            except ModelError as error:
                raise body.fault(codes == k, column, str(error)) from None
            midnights[spelt] = math.nan if day is None else (day - _EPOCH).days * DAY
    values = np.array([(midnights[day], clock, offset) for day, clock, offset in cells], float)
    return Stamps(*values.reshape(-1, 3)[codes].T)


def moments(values: Any) -> Array:
    """Of dates. One that is missing is NaN."""
    return (np.asarray(values, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us")


def _of_datetimes(cells: pd.Series) -> Stamps:
    wall = moments(cells.dt.tz_localize(None))
    offset = wall - moments(cells.dt.tz_convert(None)) if cells.dt.tz else np.nan * wall
    day = np.floor(wall / DAY) * DAY
    is_a_date = (day > (datetime.date(1901, 1, 1) - _EPOCH).days * DAY) & (day < 1e5 * DAY)
    return Stamps(
        np.where(is_a_date, day, np.nan), np.where(day < 1e5 * DAY, wall - day, np.nan), offset
    )
