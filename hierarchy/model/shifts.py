"""`Shifts`."""

import datetime
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import attrs

from hierarchy.base import checks, dates
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.model import shift_text
from hierarchy.model.shift_text import DAY, HOUR, WEEK, Span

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
        semicolons between several. For crews that is one crew, and a mapping gives their numbers.
    closed : sequence, optional
        Days without shifts, and pairs of a start and an end. In a pair, a day alone is the
        midnight at which it begins. The plant then needs a `start`.

    Raises
    ------
    ModelError
        If the text cannot be read, hours overlap with different numbers, or there are none.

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
        found = [
            (piece, checks.whole(_OWNER, f"the crews of {text!r}", crews), span)
            for text, crews in given.items()
            for piece in shift_text.pieces(text)
            for span in shift_text.spans(piece)
        ]
        _refuse_overlaps(found)
        if not (numbers := sorted({crews for _, crews, _ in found if crews}, reverse=True)):
            raise ModelError(f"{_OWNER}: {self.hours!r} has no hours, so nothing would ever run.")
        texts = {shift_text.written([s for _, n, s in found if n == k]): k for k in numbers}
        hours = next(iter(texts)) if numbers == [1] else FrozenMap(texts)
        checks.settle(self, hours=hours, closed=_closed(self.closed))

    def __repr__(self) -> str:
        return f"<Shifts {in_words(self)}>"


def in_words(shifts: Shifts, *, counted: bool = False) -> str:
    """Its week and its closed days. If `counted`, a single crew is spelt out too."""
    parts = [
        text + f" × {n}" * (counted or shifts.hours != text) for text, n in _texts(shifts).items()
    ]
    week = f"{'; '.join(parts)}: {_seconds_a_week(shifts) / HOUR:g} h a week"
    days = [
        " to ".join(map(dates.written, each if isinstance(each, tuple) else [each]))
        for each in shifts.closed
    ]
    return f"{week}{'; closed ' * bool(days)}{', '.join(days)}"


def _texts(shifts: Shifts) -> Mapping[str, int]:
    return {shifts.hours: 1} if isinstance(shifts.hours, str) else shifts.hours


def week_of(shifts: Shifts) -> list[tuple[Span, int]]:
    """Each shift with its number of crews."""
    return [
        (span, crews)
        for text, crews in _texts(shifts).items()
        for piece in shift_text.pieces(text)
        for span in shift_text.spans(piece)
    ]


def most_crews(shifts: Shifts) -> int:
    """At any one time."""
    return max(_texts(shifts).values())


def _seconds_a_week(shifts: Shifts) -> int:
    minutes = {
        (span.day * DAY + second) % WEEK
        for span, _ in week_of(shifts)
        for second in range(span.start, span.end, 60)
    }
    return 60 * len(minutes)


def _refuse_overlaps(found: list[tuple[str, int, Span]]) -> None:
    for (piece, crews, one), (other_piece, others, other) in combinations(found, 2):
        lag = ((other.day - one.day) * DAY + other.start - one.start) % WEEK
        if crews != others and (lag < one.end - one.start or WEEK - lag < other.end - other.start):
            raise ModelError(
                f"{_OWNER}: {piece!r} with {crews} and {other_piece!r} with {others} overlap. Give "
                "the hours that they share a number of their own."
            )


def _closed(given: Any) -> tuple[Any, ...]:
    """Days as dates, and pairs as two moments."""
    if dates.is_date(given):
        given = [given]
    if not isinstance(given, Iterable | None):
        raise ModelError(f"{_OWNER}: closed must list days or pairs of dates, got {given!r}.")
    return tuple(dict.fromkeys(map(_closure, () if given is None else given)))


def _closure(entry: Any) -> Any:
    if dates.is_date(entry) or not isinstance(entry, Iterable):
        when = dates.moment(_OWNER, "a closed day", entry)
        if when.time() != datetime.time():
            raise ModelError(f"{_OWNER}: the closed {entry!r} has a time of day. Give its end too.")
        return when.date()
    pair = tuple(dates.moment(_OWNER, "each end of a closed time", each) for each in entry)
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ModelError(f"{_OWNER}: the closed {entry!r} must be a start and a later end.")
    return pair
