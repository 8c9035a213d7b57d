"""`Shifts`, a weekly pattern of working hours with closed days.

`shift_text` parses the hours, and `shift_calendar` lays the pattern on a plant's time axis.
"""

import datetime
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import attrs

from hierarchy.base import checks, dates
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.model import shift_text
from hierarchy.model.shift_text import DAY, HOUR, WEEK, WeeklyShift

_OWNER = "Shifts"


@attrs.frozen(repr=False)
class Shifts:
    """The hours of a week in which a plant runs, or a pool of crews is on duty.

    Times are the plant's wall clock, with no daylight saving. A night shift belongs to the day on
    which it starts.

    Parameters
    ----------
    hours : str or mapping of str to int
        Text such as "Mon-Fri 6-14", "Sat, Sun 8am-4pm", "daily 22:00-06:00" or "24/7", with
        semicolons between several. For a pool of crews, text means one crew, and a mapping gives
        the number of crews during each text's hours.
    closed : sequence, optional
        The days without shifts, and closed periods as pairs of a start and an end. In a pair, a
        day without a time means the midnight at which it begins. The plant then needs a `start`.

    Raises
    ------
    ModelError
        If the text cannot be read, if hours with different numbers of crews overlap, or if there
        are no hours.

    Examples
    --------
    >>> import hierarchy as hy
    >>> hy.Shifts("Mo–Fr 6-22, Sat 8am-noon", closed=["2027-03-26"])
    <Shifts Mon-Fri 06:00-22:00; Sat 08:00-12:00: 84 h a week; closed 2027-03-26>
    """

    hours: Any
    closed: Any = attrs.field(default=(), kw_only=True)

    def __attrs_post_init__(self) -> None:
        given = {self.hours: 1} if isinstance(self.hours, str) else self.hours
        if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given):
            raise ModelError(
                f"{_OWNER}: hours must be text such as 'Mon-Fri 06:00-22:00', or a mapping from "
                f"such texts to numbers of crews; got {self.hours!r}."
            )
        entries = [
            (clause, checks.whole(_OWNER, f"the crews of {text!r}", crews), span)
            for text, crews in given.items()
            for clause in shift_text.split_clauses(text)
            for span in shift_text.parse_clause(clause)
        ]
        _refuse_overlaps(entries)
        sizes = sorted({crews for _, crews, _ in entries if crews}, reverse=True)
        if not sizes:
            raise ModelError(f"{_OWNER}: {self.hours!r} has no hours, so nothing would ever run.")
        # The hours are stored in a normal form, so that equal weeks compare equal.
        texts = {
            shift_text.format_shifts([span for _, crews, span in entries if crews == size]): size
            for size in sizes
        }
        hours = next(iter(texts)) if sizes == [1] else FrozenMap(texts)
        checks.set_fields(self, hours=hours, closed=_checked_closures(self.closed))

    def __repr__(self) -> str:
        return f"<Shifts {describe_shifts(self)}>"


def describe_shifts(shifts: Shifts, *, counted: bool = False) -> str:
    """Return a description of the week and the closed days.

    With `counted`, the number of crews is shown even if it is one throughout.
    """
    shows_crews = counted or not isinstance(shifts.hours, str)
    parts = [
        f"{text} × {crews}" if shows_crews else text
        for text, crews in _crews_by_hours(shifts).items()
    ]
    week = f"{'; '.join(parts)}: {_seconds_a_week(shifts) / HOUR:g} h a week"
    closures = [
        " to ".join(map(dates.format_date, closure if isinstance(closure, tuple) else [closure]))
        for closure in shifts.closed
    ]
    return f"{week}; closed {', '.join(closures)}" if closures else week


def _crews_by_hours(shifts: Shifts) -> Mapping[str, int]:
    return {shifts.hours: 1} if isinstance(shifts.hours, str) else shifts.hours


def weekly_spans(shifts: Shifts) -> list[tuple[WeeklyShift, int]]:
    """Return each shift of the week together with its number of crews."""
    return [
        (span, crews)
        for text, crews in _crews_by_hours(shifts).items()
        for clause in shift_text.split_clauses(text)
        for span in shift_text.parse_clause(clause)
    ]


def most_crews(shifts: Shifts) -> int:
    """Return the largest number of crews that are on duty at one time."""
    return max(_crews_by_hours(shifts).values())


def _seconds_a_week(shifts: Shifts) -> int:
    """Return the time on shift in a week, counting overlapping shifts once."""
    minutes = {
        (span.day * DAY + second) % WEEK
        for span, _ in weekly_spans(shifts)
        for second in range(span.start, span.end, 60)
    }
    return 60 * len(minutes)


def _refuse_overlaps(entries: list[tuple[str, int, WeeklyShift]]) -> None:
    """Raise `ModelError` if two (text, crews, shift) entries overlap with different crews."""
    for (text, crews, span), (other_text, other_crews, other) in combinations(entries, 2):
        # This is the number of seconds from the start of `span` to the next start of `other`.
        lag = ((other.day - span.day) * DAY + other.start - span.start) % WEEK
        overlap = lag < span.end - span.start or WEEK - lag < other.end - other.start
        if overlap and crews != other_crews:
            raise ModelError(
                f"{_OWNER}: {text!r} with {crews} and {other_text!r} with {other_crews} overlap. "
                "Give the hours that they share a number of their own."
            )


def _checked_closures(given: Any) -> tuple[Any, ...]:
    """Return the distinct closures: a date for each day, and two datetimes for each period."""
    if dates.is_date(given):
        given = [given]
    if not isinstance(given, Iterable | None):
        raise ModelError(f"{_OWNER}: closed must list days or pairs of dates, got {given!r}.")
    return tuple(dict.fromkeys(map(_checked_closure, () if given is None else given)))


def _checked_closure(entry: Any) -> Any:
    if dates.is_date(entry) or not isinstance(entry, Iterable):
        when = dates.parse_datetime(_OWNER, "a closed day", entry)
        if when.time() != datetime.time():
            raise ModelError(f"{_OWNER}: the closed {entry!r} has a time of day. Give its end too.")
        return when.date()
    pair = tuple(dates.parse_datetime(_OWNER, "each end of a closed time", each) for each in entry)
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ModelError(f"{_OWNER}: the closed {entry!r} must be a start and a later end.")
    return pair
