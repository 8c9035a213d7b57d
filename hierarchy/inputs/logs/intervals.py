"""Each row's start and end on the plant's wall clock, in microseconds. An open end is NaN."""

import datetime
import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.layout import Column
from hierarchy.inputs.logs.log_table import Body
from hierarchy.inputs.logs.timestamps import DAY, EMPTY, HOUR, SECOND, Reader, Stamps
from hierarchy.inputs.quantities import tidy

_DOUBTFUL = 18 * HOUR  # a stop past midnight that lasts this long may be a slip of the pen
_LONGEST = 36_500 * DAY
_YEAR = 365 * DAY
_ISO = re.compile(r"p(?=.)(?:([0-9.]+)d)?(?:t(?:([0-9.]+)h)?(?:([0-9.]+)m)?(?:([0-9.]+)s)?)?")
_SPREADSHEETS_0 = datetime.datetime(1899, 12, 31)  # of a duration that is shown as a time of day


class Spans:
    """`notes` gets what the user is to be warned of."""

    def __init__(
        self, body: Body, columns: Mapping[str, Column], reader: Reader, notes: list[str]
    ) -> None:
        self._body, self._columns, self._notes = body, columns, notes
        fields = [field for field in ("start", "end", "date", "end date") if field in columns]
        found = reader.read(body, [columns[field] for field in fields])
        self._stamps = dict(zip(fields, found, strict=True))
        self._start = self._dated("start", "date")
        self._refuse(
            self._stamps["start"].is_empty, "start", "it is empty. Fill it in, or remove the row."
        )
        self._refuse(
            np.isnan(self._start.day),
            "start",
            "it has no date. Fill that in, or name the dates' column: columns={'date': ...}.",
        )

    def _refuse(self, is_faulty: Array, field: str, reason: str) -> None:
        if is_faulty.any():
            raise self._body.fault(is_faulty, self._columns[field], reason)

    def _dated(self, field: str, dates: str) -> Stamps:
        own = self._stamps[field]
        if dates not in self._stamps:
            return own
        return own._replace(day=np.where(np.isnan(own.day), self._stamps[dates].day, own.day))

    def starts(self) -> Array:
        """With offsets that differ, on the clock of the commonest; but summer time is kept."""
        wall, offsets = _wall(self._start), self._start.offset
        known = ~np.isnan(offsets)
        values, counts = np.unique(offsets[known], return_counts=True)
        if len(values) < 2:
            return wall
        changes = np.count_nonzero(np.diff(offsets[known][np.argsort((wall - offsets)[known])]))
        if np.ptp(values) <= HOUR and changes <= 2 * np.ptp(wall) // _YEAR + 2:
            return wall
        return wall - np.nan_to_num(offsets - values[counts.argmax()])

    def lengths(self, unit: str, decimal: str | None) -> Array:
        """The true time from each start to its end, across a change of the clocks too."""
        if "end" not in self._columns:
            return self._durations(unit, decimal, np.ones(len(self._start.day), bool))
        end, is_open = self._dated("end", "end date"), self._stamps["end"].is_empty
        is_undated = np.isnan(end.day) & ~is_open
        end = end._replace(day=np.where(is_undated, self._start.day, end.day))
        lengths = _wall(end) - _wall(self._start) - np.nan_to_num(end.offset - self._start.offset)
        lengths[is_open] = np.nan
        is_overnight = is_undated & (lengths < 0)
        lengths[is_overnight] += DAY
        stated = np.full(len(lengths), np.nan)
        if "duration" in self._columns and (is_open | is_undated).any():
            stated = self._durations_beside_ends(unit, decimal, is_open | is_undated)
        days = np.round(np.nan_to_num(np.where(is_undated, stated - lengths, 0)) / DAY)
        lengths = np.where(is_open, stated, lengths + days * DAY)
        self._refuse(lengths < 0, "end", "the stop ends before its start. Correct one of them.")
        self._doubt(is_overnight & np.isnan(stated) & (lengths > _DOUBTFUL))
        return lengths

    def _doubt(self, is_long: Array) -> None:
        if is_long.sum() > max(len(is_long) / 2, 1):
            self._refuse(
                is_long,
                "end",
                "most ends are before their starts. Say with columns= which is the start, the end "
                "or the duration.",
            )
        if is_long.any():
            self._notes.append(
                f"in {self._body.rows(is_long)} the end is before the start, and is taken for the "
                f"next day's. That makes a stop of over {_DOUBTFUL / HOUR:g} hours; check it."
            )

    def _durations_beside_ends(self, unit: str, decimal: str | None, is_read: Array) -> Array:
        """They say how many days lie between two times of day. If unclear, they are left aside."""
        try:
            found = self._durations(unit, decimal, is_read)
        except ModelError:
            is_read = is_read & self._stamps["end"].is_empty
            found = self._durations(unit, decimal, is_read)
        # A formula gives 0 for a stop that is still open.
        return np.where(self._stamps["end"].is_empty & (found == 0), np.nan, found)

    def _durations(self, unit: str, decimal: str | None, is_read: Array) -> Array:
        body, column = self._body.where(is_read), self._columns["duration"]
        found = np.full(len(is_read), np.nan)
        if (cells := body.cells(column)).dtype.kind == "m":
            found[is_read] = cells / pd.Timedelta(microseconds=1)
        else:
            mark = decimal or quantities.decimal_mark(body.distinct(column)[1], body.delimiter)
            units = np.full(len(body.numbers), "", object)
            units = body.texts(self._columns["unit"], tidy) if "unit" in self._columns else units
            for own in set(units):
                reader = partial(_seconds, mark=mark, unit=own or column.unit or unit)
                codes, values = body.where(units == own).read(column, reader)
                seconds = np.array(values, float).clip(-1e12, 1e12)[codes]
                found[np.flatnonzero(is_read)[units == own]] = np.round(seconds * SECOND)
        self._refuse(found < 0, "duration", "it is negative, so the stop ends before its start.")
        self._refuse(found > _LONGEST, "duration", "it is over a hundred years. Check its unit.")
        return found

    def refuse_days_alone(self, machines: Array, lengths: Array) -> None:
        """Short stops that all began at midnight would overlap, and so count as one."""
        if np.nan_to_num(self._start.clock).any():
            return
        stops = pd.DataFrame({"machine": machines, "day": self._start.day, "length": lengths})
        is_repeated = stops.duplicated(["machine", "day"]) & (stops["length"] % DAY > 0)
        self._refuse(
            is_repeated.to_numpy(),
            "start",
            "it has no time of day, and its machine has another stop that day. Name the column "
            "of the times: columns={'start': ..., 'date': ...}.",
        )


def _wall(stamps: Stamps) -> Array:
    return stamps.day + np.nan_to_num(stamps.clock)


def _seconds(cell: Any, mark: str | None, unit: str) -> float:
    """Of a duration. A number alone is in `unit`, which also says what 1:30 is."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_SPREADSHEETS_0, cell, tzinfo=None)
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        cell = cell - _SPREADSHEETS_0
    if EMPTY.fullmatch(text := tidy(cell)[:200]):
        return math.nan
    if iso := _ISO.fullmatch(text):
        cell = "{} d {} h {} min {} s".format(*iso.groups("0"))
    elif re.fullmatch(r"[0-9]+:[0-5][0-9]", text) and unit:
        return quantities.duration(f"{text}:00", mark, "", "h") * quantities.seconds_in(unit)
    elif not unit and (checks.is_number(cell) or not re.search(r"[^\W\d]|:", text)):
        quantities.number(cell, mark)
        raise ModelError(
            "it has no unit. Pass time_unit=, such as 'min', or put one in the heading."
        )
    elif isinstance(cell, str):
        cell = re.sub(r"(?<=[0-9]) ?m\b", " min", text)  # a stop is not counted in months
    return quantities.duration(cell, mark, "min" if unit == "m" else unit, "s")
