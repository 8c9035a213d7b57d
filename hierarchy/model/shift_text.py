"""The parser of weekly working hours as people type them, such as "Mon-Fri 6-14, Sat 8am-noon".

Words such as "daily" and "noon" are first replaced by a canonical form. The text is then split into
tokens of three kinds: days ("mon-fri"), hours ("6-14") and a continuous stretch across several days
("sun 22:00-fri 22:00"). Each group of days is paired with the group of hours beside it.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from hierarchy.base.errors import ModelError
from hierarchy.base.time_of_day import IN_SHIFT, parse_time_of_day

HOUR, DAY, WEEK = 3600, 86_400, 7 * 86_400  # in seconds
_ENGLISH = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_GERMAN = ["montag", "dienstag", "mittwoch", "donnerstag", "freitag", "samstag", "sonntag"]
# A weekday may be in the plural, or be abbreviated to two letters or more. Monday is 0.
_WEEKDAYS = {"weds": 2} | {
    f"{name}s"[:length]: day
    for names in (_ENGLISH, _GERMAN)
    for day, name in enumerate(names)
    for length in range(2, len(name) + 2)
}
_CANONICAL_FORMS = {  # These are applied in order.
    r"\b24\s*[/x×]\s*7\b": "mon-sun 0-24",
    r"\b24\s*[/x×]\s*6\b": "mon-sat 0-24",
    r"\b24\s*[/x×]\s*5\b": "mon-fri 0-24",
    r"\b(daily|every ?day|all week|täglich)\b": "mon-sun",
    r"\b(week|work)days?\b": "mon-fri",
    r"\bweekends?\b": "sat-sun",
    # Every dash, and every word for "to", becomes a hyphen.
    r"\s*(?:[-‐‑‒–—−~]|\b(?:to|until|till|through|thru|bis)\b)\s*": "-",
    # "24h" means all day, unless it is one end of a range such as "16-24h".
    r"(?<![-\d:.])\b(24 ?(h|hrs?|hours)|all day)\b(?!-)": "0-24",
    r"\b(12 ?)?(noon|midday)\b": "12pm",
    r"\b(12 ?)?midnight\b": "12am",
    r"\b(and|und|from|von|uhr)\b": " ",
}
_DAY_NAME = r"[a-zä]{2,}\.?"
# `IN_SHIFT` matches one time of day, such as "6", "0630" or "6:30 pm".
_TOKEN = re.compile(
    rf"(?P<stretch>{_DAY_NAME} ?{IN_SHIFT}-{_DAY_NAME} ?{IN_SHIFT})"
    rf"|(?P<hours>{IN_SHIFT}-{IN_SHIFT})(?!\d)"
    rf"|(?P<days>{_DAY_NAME}(?:-{_DAY_NAME})?)"
    r"|[\s,:&+/]+"  # a separator, which gives no token
)
_REMEDY = "Write days and hours, such as 'Mon-Fri 06:00-22:00; Sat 8am-noon'."


class WeeklyShift(NamedTuple):
    """One shift on one day of the week."""

    day: int  # the weekday on which the shift starts; Monday is 0
    start: int  # seconds from the midnight that begins that day
    end: int  # seconds from the same midnight, so more than `DAY` for a night shift


def split_clauses(text: str) -> list[str]:
    """Split `text` into clauses at semicolons, line ends and vertical bars."""
    return [clause.strip() for clause in re.split(r"[;\n|]", text) if clause.strip()] or [text]


def parse_clause(clause: str) -> list[WeeklyShift]:
    """Return the shifts of one clause.

    Hours without days apply to every day, and days without hours are worked around the clock.
    """
    text = clause.lower()
    for pattern, canonical in _CANONICAL_FORMS.items():
        text = re.sub(pattern, canonical, text)
    try:
        return list(_parse_tokens(_tokenize(text)))
    except ValueError as reason:
        raise ModelError(f"Shifts: cannot read {clause!r}: {reason}. {_REMEDY}") from None


def _tokenize(text: str) -> list[tuple[str, str]]:
    """Return the kind and the text of each token."""
    tokens, position = [], 0
    while position < len(text):
        if (match := _TOKEN.match(text, position)) is None:
            raise ValueError(f"{text[position:]!r} is neither days nor a range of hours")
        if match.lastgroup:
            tokens.append((match.lastgroup, match[0]))
        position = match.end()
    if not tokens:
        raise ValueError("the text has no hours, so nothing would ever run")
    return tokens


def _parse_tokens(tokens: list[tuple[str, str]]) -> Iterator[WeeklyShift]:
    for kind, text in tokens:
        if kind == "stretch":
            yield from _parse_stretch(text)
    days_and_hours = [(kind, text) for kind, text in tokens if kind != "stretch"]
    groups = [
        (kind, [text for _, text in group])
        for kind, group in groupby(days_and_hours, lambda token: token[0])
    ]
    if len(groups) > 1 and len(groups) % 2:
        _, unpaired = groups[-1]
        raise ValueError(f"{unpaired[0]!r} is left over, where days and hours come in pairs")
    for first in range(0, len(groups), 2):
        pair = {"days": ["mon-sun"], "hours": ["0-24"]} | dict(groups[first : first + 2])
        for day in (day for text in pair["days"] for day in _parse_day_range(text)):
            yield from (WeeklyShift(day, *_parse_hour_range(text)) for text in pair["hours"])


def _parse_weekday(name: str) -> int:
    if name.rstrip(".") not in _WEEKDAYS:
        raise ValueError(f"{name!r} is not a day")
    return _WEEKDAYS[name.rstrip(".")]


def _parse_day_range(text: str) -> list[int]:
    """Return the weekdays of "mon" or "mon-fri". A range may wrap past Sunday."""
    first, last = _parse_weekday(text.partition("-")[0]), _parse_weekday(text.rpartition("-")[2])
    return [(first + k) % 7 for k in range((last - first) % 7 + 1)]


def _seconds_since_midnight(text: str) -> int:
    time = parse_time_of_day(text)
    if not time.is_valid or (time.meridiem and not 1 <= time.written_hour <= 12):
        raise ValueError(f"{text!r} is not a time of day")
    return time.microseconds // 1_000_000


def _parse_hour_range(text: str) -> tuple[int, int]:
    """Return the start and the end of "6-14" in seconds.

    An end that is not after the start is on the next day. If only one of the two has "am" or "pm",
    the other takes whichever makes the shift shorter: "9-5pm" starts at 9:00 and "1-5pm" at 13:00.
    """
    first, last = text.split("-")
    start, end = _seconds_since_midnight(first), _seconds_since_midnight(last)
    start_meridiem, end_meridiem = (parse_time_of_day(time).meridiem for time in (first, last))
    # Without "am" or "pm" (the meridiem), a time from 1:00 to 12:59 has two readings.
    is_start_ambiguous = not start_meridiem and HOUR <= start < 13 * HOUR
    is_end_ambiguous = not end_meridiem and HOUR <= end < 13 * HOUR
    if is_start_ambiguous and end_meridiem:
        start = min(_am_and_pm(start), key=lambda time: _shift_length(time, end))
    elif is_end_ambiguous and start_meridiem:
        end = min(_am_and_pm(end), key=lambda time: _shift_length(start, time))
    elif is_start_ambiguous and is_end_ambiguous and end <= start and not last.startswith("0"):
        # "9-5" is refused, but the leading zero of "10-06" shows a 24-hour clock.
        raise ValueError(f"{text!r} could end by day or by night, so it needs am and pm")
    return start % DAY, start % DAY + _shift_length(start, end)


def _am_and_pm(seconds: int) -> tuple[int, int]:
    """Return both readings of a time on the 12-hour clock."""
    morning = seconds % (12 * HOUR)
    return morning, morning + 12 * HOUR


def _shift_length(start: int, end: int) -> int:
    """Return the seconds from one time of day to the next occurrence of another, at most a day."""
    return (end - start - 1) % DAY + 1


def _parse_stretch(text: str) -> Iterator[WeeklyShift]:
    """Yield a stretch such as "sun 22:00-fri 22:00" as one shift for each day that it touches."""
    (first_day, start), (last_day, end) = (
        (_parse_weekday(name), _seconds_since_midnight(time))
        for name, time in re.findall(rf"({_DAY_NAME}) ?({IN_SHIFT})", text)
    )
    length = ((last_day - first_day) * DAY + end - start - 1) % WEEK + 1  # at most a week
    end = start + length
    for k in range(start // DAY, (end - 1) // DAY + 1):
        yield WeeklyShift((first_day + k) % 7, max(start - k * DAY, 0), min(end - k * DAY, DAY))


def format_shifts(shifts: list[WeeklyShift]) -> str:
    """Return `shifts` as canonical text that can be parsed again, as "Mon-Fri 06:00-14:00"."""

    def format_time(seconds: int) -> str:
        if seconds > DAY:
            seconds -= DAY
        return f"{seconds // HOUR:02}:{seconds % HOUR // 60:02}"

    def format_hours(day: int) -> str:
        on_that_day = sorted({shift for shift in shifts if shift.day == day})
        return ", ".join(f"{format_time(s.start)}-{format_time(s.end)}" for s in on_that_day)

    clauses = []
    for hours, days in groupby(range(7), format_hours):
        first, *others = (_ENGLISH[day][:3].title() for day in days)
        if hours:
            clauses.append(f"{first}-{others[-1]} {hours}" if others else f"{first} {hours}")
    return "; ".join(clauses)
