"""The start and the duration of each row of a log, from its dates, times and durations.

Both are in microseconds. A start is on the plant's wall clock, and a stop that is still open has
the duration NaN.
"""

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
from hierarchy.inputs import messages, quantities
from hierarchy.inputs.cells import MAX_LENGTH, normalize
from hierarchy.inputs.headings import Column
from hierarchy.inputs.logs.log_table import LogTable
from hierarchy.inputs.logs.timestamps import (
    DAY,
    HOUR,
    NO_TIME,
    SECOND,
    TimestampColumn,
    TimestampParser,
)

_SUSPECT_OVERNIGHT = 18 * HOUR  # A stop past midnight that lasts longer may be a typing error.
_YEAR = 365 * DAY
_MAX_DURATION = 100 * _YEAR
_OVERFLOW_SECONDS = 1e12  # A duration is clipped to this, which is still far above the maximum.
_ISO_DURATION = re.compile(  # "pt1h30m"
    r"p(?=.)(?:([0-9.]+)d)?(?:t(?:([0-9.]+)h)?(?:([0-9.]+)m)?(?:([0-9.]+)s)?)?"
)
# A workbook gives a duration that is formatted as a time of day as a datetime counted from here.
_ZERO_DURATION = datetime.datetime(1899, 12, 31)


class IntervalReader:
    """A reader of the starts and durations of a log's rows. It adds its warnings to `notes`.

    A timestamp's `midnight` is the start of its date, and is NaN if it has no date. `unit` is that
    of a duration for which the log names none, and `decimal` is the decimal mark if it is known.
    """

    def __init__(
        self,
        table: LogTable,
        columns: Mapping[str, Column],
        parser: TimestampParser,
        notes: list[str],
    ) -> None:
        self._table, self._columns, self._notes = table, columns, notes
        fields = [field for field in ("start", "end", "date", "end date") if field in columns]
        parsed = parser.parse(table, [columns[field] for field in fields])
        self._timestamps = dict(zip(fields, parsed, strict=True))
        self._start = self._with_dates("start", "date")
        self._refuse(self._timestamps["start"].is_empty, "start", messages.EMPTY_CELL)
        self._refuse(
            np.isnan(self._start.midnight),
            "start",
            "the start has no date. Fill that in, or name the dates' column: "
            "columns={'date': ...}.",
        )

    def _refuse(self, is_faulty: Array, field: str, reason: str) -> None:
        if is_faulty.any():
            raise self._table.error(is_faulty, self._columns[field], reason)

    def _with_dates(self, field: str, date_field: str) -> TimestampColumn:
        """Return the timestamps of `field`, with any missing date taken from `date_field`."""
        if date_field not in self._timestamps:
            return self._timestamps[field]
        return self._timestamps[field].with_default_dates(self._timestamps[date_field].midnight)

    def starts(self) -> Array:
        """Return the start of each row.

        If the offsets from UTC vary only as summer time does, the starts stay as written, since the
        plant's clock changes too. Otherwise all starts are converted to the most common offset.
        """
        wall_clock, offsets = self._start.wall_clock, self._start.utc_offset
        is_known = ~np.isnan(offsets)
        distinct, counts = np.unique(offsets[is_known], return_counts=True)
        if len(distinct) < 2:
            return wall_clock
        chronological = np.argsort((wall_clock - offsets)[is_known])
        changes = np.count_nonzero(np.diff(offsets[is_known][chronological]))
        # Summer time changes the clocks twice a year, and a part of a year may add two changes.
        summer_time_changes = 2 * np.ptp(wall_clock) // _YEAR + 2
        if np.ptp(distinct) <= HOUR and changes <= summer_time_changes:
            return wall_clock
        return wall_clock - np.nan_to_num(offsets - distinct[counts.argmax()])

    def durations(self, unit: str, decimal: str | None) -> Array:
        """Return the time from each start to its end, corrected for any stated offsets from UTC.

        An end without a date is on the day of its start, or on the next if it is before the start.
        A stated duration beside such an end says how many whole days to add.
        """
        if "end" not in self._columns:
            return self._stated_durations(unit, decimal, np.ones(len(self._table), bool))
        start, end = self._start, self._with_dates("end", "end date")
        is_open = self._timestamps["end"].is_empty
        is_undated = np.isnan(end.midnight) & ~is_open
        end = end.with_default_dates(start.midnight)
        clock_change = np.nan_to_num(end.utc_offset - start.utc_offset)
        durations = np.where(is_open, np.nan, end.wall_clock - start.wall_clock - clock_change)
        is_overnight = is_undated & (durations < 0)
        durations[is_overnight] += DAY

        stated = np.full(len(durations), np.nan)
        if "duration" in self._columns and (is_open | is_undated).any():
            stated = self._durations_beside_ends(unit, decimal, is_open, is_undated)
        whole_days = np.round(np.nan_to_num(np.where(is_undated, stated - durations, 0)) / DAY)
        durations = np.where(is_open, stated, durations + whole_days * DAY)
        self._refuse(durations < 0, "end", "the stop ends before its start. Correct one of them.")
        self._report_suspects(is_overnight & np.isnan(stated) & (durations > _SUSPECT_OVERNIGHT))
        return durations

    def _report_suspects(self, is_suspect: Array) -> None:
        """Warn of very long overnight stops, or refuse the log if most of its stops are such."""
        if is_suspect.sum() > max(len(is_suspect) / 2, 1):
            self._refuse(
                is_suspect,
                "end",
                "most ends are before their starts. Say with columns= which is the start, the end "
                "or the duration.",
            )
        if is_suspect.any():
            self._notes.append(
                f"in {self._table.list_rows(is_suspect)} the end is before the start, and is taken "
                f"to be on the next day. That makes a stop of over {_SUSPECT_OVERNIGHT / HOUR:g} "
                "hours; check it."
            )

    def _durations_beside_ends(
        self, unit: str, decimal: str | None, is_open: Array, is_undated: Array
    ) -> Array:
        """Return the stated durations of the rows whose end is missing or has no date.

        If any is unreadable, only those of the rows without an end are read.
        """
        try:
            stated = self._stated_durations(unit, decimal, is_open | is_undated)
        except ModelError:
            stated = self._stated_durations(unit, decimal, is_open)
        # A spreadsheet's formula gives 0 for a stop that is still open.
        return np.where(is_open & (stated == 0), np.nan, stated)

    def _stated_durations(self, unit: str, decimal: str | None, mask: Array) -> Array:
        """Return the column of durations in the rows where `mask` is true, and NaN elsewhere."""
        table, column = self._table.select(mask), self._columns["duration"]
        durations = np.full(len(mask), np.nan)
        if (cells := table.cells(column)).dtype.kind == "m":  # It already holds timedeltas.
            durations[mask] = cells / pd.Timedelta(microseconds=1)
        else:
            mark = decimal or quantities.infer_decimal_mark(table.distinct(column), table.delimiter)
            if "unit" in self._columns:
                row_units = table.texts(self._columns["unit"], normalize)
            else:
                row_units = np.full(len(table), "", object)
            for row_unit in set(row_units):
                has_unit = row_units == row_unit
                parse = partial(_parse_seconds, mark=mark, unit=row_unit or column.unit or unit)
                codes, values = table.select(has_unit).parse(column, parse)
                seconds = np.array(values, float).clip(-_OVERFLOW_SECONDS, _OVERFLOW_SECONDS)
                durations[np.flatnonzero(mask)[has_unit]] = np.round(seconds[codes] * SECOND)
        self._refuse(
            durations < 0,
            "duration",
            "the duration is negative, so the stop ends before its start.",
        )
        self._refuse(
            durations > _MAX_DURATION,
            "duration",
            "the duration is over a hundred years. Check its unit.",
        )
        return durations

    def refuse_missing_times_of_day(self, machines: Array, durations: Array) -> None:
        """Refuse a log without times of day in which a machine has several stops on one day.

        Those stops would all begin at midnight, and so be merged into one.
        """
        if np.nan_to_num(self._start.time_of_day).any():
            return
        # A stop that lasts whole days needs no time of day, so it is not refused.
        is_repeated = pd.DataFrame({"machine": machines, "date": self._start.midnight}).duplicated()
        self._refuse(
            (is_repeated & (pd.Series(durations) % DAY > 0)).to_numpy(),
            "start",
            "the start has no time of day, and its machine has another stop that day. Name the "
            "column of the times: columns={'start': ..., 'date': ...}.",
        )


def _parse_seconds(cell: Any, mark: str | None, unit: str) -> float:
    """Return a duration in seconds. `unit` is that of a bare number, and of the 1 in "1:30"."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_ZERO_DURATION, cell, tzinfo=None)
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        cell = cell - _ZERO_DURATION
    if NO_TIME.fullmatch(text := normalize(cell)[:MAX_LENGTH]):
        return math.nan
    if iso := _ISO_DURATION.fullmatch(text):
        cell = "{} d {} h {} min {} s".format(*iso.groups("0"))
    elif re.fullmatch(r"[0-9]+:[0-5][0-9]", text) and unit:
        # Reading the text as hours and minutes turns "1:30" into 1.5, whatever the unit is.
        sexagesimal = quantities.parse_duration(f"{text}:00", mark, column_unit="", plant_unit="h")
        return sexagesimal * quantities.seconds_in(unit)
    elif not unit and (checks.is_number(cell) or not re.search(r"[^\W\d]|:", text)):
        quantities.parse_number(cell, mark)  # If the cell is not even a number, that is the error.
        raise ModelError(
            "the duration has no unit. Pass time_unit=, such as 'min', or put one in the heading."
        )
    elif isinstance(cell, str):
        cell = re.sub(r"(?<=[0-9]) ?m\b", " min", text)  # Here "m" means minutes, not months.
    return quantities.parse_duration(cell, mark, "min" if unit == "m" else unit, plant_unit="s")
