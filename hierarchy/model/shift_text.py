"""Working hours as people type them, such as `Mon-Fri 6-14, Sat 8am-noon`."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from hierarchy.base.errors import ModelError

HOUR, DAY, WEEK = 3600, 86_400, 7 * 86_400  # in seconds
_ENGLISH = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_GERMAN = ["montag", "dienstag", "mittwoch", "donnerstag", "freitag", "samstag", "sonntag"]
_DAYS = {"weds": 2} | {
    name[:length]: day
    for names in (_ENGLISH, _GERMAN)
    for day, whole in enumerate(names)
    for name in [whole + "s"]
    for length in range(2, len(name) + 1)
}
_WORDS = {
    r"\b24\s*[/x×]\s*7\b": "mon-sun 0-24",
    r"\b24\s*[/x×]\s*6\b": "mon-sat 0-24",
    r"\b24\s*[/x×]\s*5\b": "mon-fri 0-24",
    r"\b(daily|every ?day|all week|täglich)\b": "mon-sun",
    r"\b(week|work)days?\b": "mon-fri",
    r"\bweekends?\b": "sat-sun",
    r"\s*(?:[-‐‑‒–—−~]|\b(?:to|until|till|through|thru|bis)\b)\s*": "-",
    r"(?<![-\d:.])\b(24 ?(h|hrs?|hours)|all day)\b(?!-)": "0-24",
    r"\b(12 ?)?(noon|midday)\b": "12pm",
    r"\b(12 ?)?midnight\b": "12am",
    r"\b(and|und|from|von|uhr)\b": " ",
}
_NAME = r"[a-zä]{2,}\.?"
_TIME = r"\d{1,2}(?:[:.h]?\d\d)?(?: ?[ap]\.?m\.?| ?h\b)?"
_TOKEN = re.compile(
    rf"(?P<stretch>{_NAME} ?{_TIME}-{_NAME} ?{_TIME})"
    rf"|(?P<hours>{_TIME}-{_TIME})(?!\d)"
    rf"|(?P<days>{_NAME}(?:-{_NAME})?)"
    r"|[\s,:&+/]+"
)
_EXAMPLE = "Write days and hours, such as 'Mon-Fri 06:00-22:00; Sat 8am-noon'."


class Span(NamedTuple):
    """A shift. Its `start` and `end` are seconds from the midnight that begins its `day`."""

    day: int
    start: int
    end: int


def pieces(text: str) -> list[str]:
    """The parts between semicolons and line ends."""
    return [piece.strip() for piece in re.split(r"[;\n|]", text) if piece.strip()] or [text]


def spans(piece: str) -> list[Span]:
    """Hours without days are daily, and days without hours are whole."""
    text = piece.lower()
    for pattern, plain in _WORDS.items():
        text = re.sub(pattern, plain, text)
    try:
        return list(_spans(_tokens(text)))
    except ValueError as reason:
        raise ModelError(f"Shifts: cannot read {piece!r}: {reason}. {_EXAMPLE}") from None


def _tokens(text: str) -> list[tuple[str, str]]:
    tokens, place = [], 0
    while place < len(text):
        if (found := _TOKEN.match(text, place)) is None:
            raise ValueError(f"{text[place:]!r} is neither days nor a range of hours")
        tokens += [(found.lastgroup, found[0])] if found.lastgroup else []
        place = found.end()
    if not tokens:
        raise ValueError("it has no hours, so nothing would ever run")
    return tokens


def _spans(tokens: list[tuple[str, str]]) -> Iterator[Span]:
    for kind, text in tokens:
        yield from _stretch(text) if kind == "stretch" else ()
    plain = (token for token in tokens if token[0] != "stretch")
    runs = [(kind, [text for _, text in own]) for kind, own in groupby(plain, lambda t: t[0])]
    if len(runs) > 1 and len(runs) % 2:
        raise ValueError(f"{runs[-1][1][0]!r} is left over, where days and hours come in pairs")
    for first in range(0, len(runs), 2):
        pair = {"days": ["mon-sun"], "hours": ["0-24"]} | dict(runs[first : first + 2])
        for day in (day for text in pair["days"] for day in _days(text)):
            yield from (Span(day, *_hours(text)) for text in pair["hours"])


def _day(name: str) -> int:
    if name.rstrip(".") not in _DAYS:
        raise ValueError(f"{name!r} is not a day")
    return _DAYS[name.rstrip(".")]


def _days(text: str) -> list[int]:
    first, last = _day(text.partition("-")[0]), _day(text.rpartition("-")[2])
    return [(first + k) % 7 for k in range((last - first) % 7 + 1)]


def _seconds(text: str, half: str = "") -> int:
    """`half` is "a" or "p", if the text itself does not say."""
    digits, half = re.sub(r"\D", "", text), _half(text) or half
    hours, minutes = (int(digits), 0) if len(digits) <= 2 else divmod(int(digits), 100)
    if minutes > 59 or hours * 60 + minutes > 24 * 60 or (half and not 1 <= hours <= 12):
        raise ValueError(f"{text!r} is not a time of day")
    return (hours % 12 + 12 * (half == "p") if half else hours) * HOUR + 60 * minutes


def _half(text: str) -> str:
    return "a" if "a" in text else "p" if "p" in text else ""


def _hours(text: str) -> tuple[int, int]:
    """An end that is not after the start is on the next day."""
    first, last = text.split("-")
    start, end = _seconds(first), _seconds(last)
    is_twelve = [HOUR <= time < 13 * HOUR for time in (start, end)]
    if _half(last) and not _half(first) and is_twelve[0]:  # the shorter shift: 9-5pm, and 1-5pm
        start = max((_seconds(first, half) for half in "ap"), key=lambda x: (x - end) % DAY)
    elif _half(first) and not _half(last) and is_twelve[1]:
        end = min((_seconds(last, half) for half in "ap"), key=lambda x: (x - start - 1) % DAY)
    elif all(is_twelve) and end <= start and not _half(text) and not last.startswith("0"):
        raise ValueError(f"{text!r} could end by day or by night, so it needs am and pm")
    return start % DAY, start % DAY + (end - start - 1) % DAY + 1


def _stretch(text: str) -> Iterator[Span]:
    """From a time on one day to one on another, as whole days between."""
    (first, start), (last, end) = (
        (_day(name), _seconds(time)) for name, time in re.findall(rf"({_NAME}) ?({_TIME})", text)
    )
    end = start + ((last - first) * DAY + end - start - 1) % WEEK + 1
    for k in range(start // DAY, -(-end // DAY)):
        yield Span((first + k) % 7, max(start - k * DAY, 0), min(end - k * DAY, DAY))


def written(own: list[Span]) -> str:
    """In one plain form, which `spans` reads back."""

    def clock(seconds: int) -> str:
        seconds -= DAY * (seconds > DAY)
        return f"{seconds // HOUR:02}:{seconds % HOUR // 60:02}"

    def hours(day: int) -> str:
        return ", ".join(f"{clock(s.start)}-{clock(s.end)}" for s in sorted({*own}) if s.day == day)

    parts = []
    for text, alike in groupby(range(7), hours):
        names = [_ENGLISH[day][:3].title() for day in alike]
        parts += [f"{'-'.join(dict.fromkeys([names[0], names[-1]]))} {text}"] if text else []
    return "; ".join(parts)
