"""The parser of times of day, such as "14:30", "2.30 pm", "1430" and "14:30:05.2+01:00".

`parse_time_of_day` reads every notation. Which of them are unambiguous depends on the surrounding
text: "6" and "6.30" are times in a shift but could be part of a date, and "-14:00" is an offset
from UTC in a timestamp but the end of a shift. A caller therefore first locates the time with the
pattern for its context. All text is in lower case.
"""

import math
import re
from typing import NamedTuple

from hierarchy.base.errors import ModelError

# The offset from UTC of each time zone, in hours.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_LARGEST_OFFSET = 14  # hours; no time zone is further from UTC
_MICROSECONDS_PER_DAY = 86_400_000_000

# One end of a range of hours: "6", "0630", "6.30", "6h30" or "6:30 pm".
IN_SHIFT = r"\d{1,2}(?:[:.h]?\d\d)?(?: ?[ap]\.?m\.?| ?h\b)?"
# The time after the date in a plant's setting: "6:30" or "06:30:00".
IN_SETTING = r"\d{1,2}:\d\d(?::\d\d)?"
# A time anywhere in a log's timestamp. It needs minutes, or else "am" or "pm".
IN_TIMESTAMP = (
    r"[0-9](?<![0-9:].)[0-9]?"  # after no digit or colon; a leading [0-9] speeds up a search
    r"(?:[:h][0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?(?![0-9])|(?= ?[ap]\.? ?m\b))"
    r"(?: ?[ap]\.? ?m\b\.?| ?uhr| ?h\b)?"
    rf"(?: ?(?:{'|'.join(_ZONES)})\b)?"
    r"(?: ?[-+][0-9]{1,2}:?(?:[0-9]{2})?(?![-/.0-9]))?"  # an offset, but not the start of a date
)

_ANY_NOTATION = re.compile(
    r"(\d{1,2})(?:[:.h]?(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?"  # hour, minute and second
    r"(?: ?([ap])\.? ?m\.?| ?uhr| ?h)?"  # meridiem
    rf"(?: ?({'|'.join(_ZONES)}))?"
    r"(?: ?([-+])(\d{1,2}):?(\d\d)?)?"  # sign, hours and minutes of the offset
)


class TimeOfDay(NamedTuple):
    """A parsed time of day. Whether to refuse one such as 25:00 is left to the caller."""

    microseconds: int  # since midnight
    utc_offset: float  # in hours, or NaN if the text names no zone
    is_valid: bool  # whether a clock can show it, allowing for 24:00 and for a leap second
    written_hour: int  # before "am" or "pm" is applied
    meridiem: str  # "a" for am, "p" for pm, or empty on the 24-hour clock


def parse_time_of_day(text: str) -> TimeOfDay:
    """Parse `text`, which must hold a time of day and nothing else.

    An hour above 12 overrules "am" and "pm".
    """
    if not (match := _ANY_NOTATION.fullmatch(text)):
        raise ModelError(f"{text!r} is not a time of day.")
    hour, minute, second, meridiem, zone, sign, offset_hours, offset_minutes = match.groups("")
    if not sign:
        offset = _ZONES.get(zone, math.nan)
    elif int(offset_hours) > _LARGEST_OFFSET:
        raise ModelError("there is no such time zone.")
    else:
        offset = (int(offset_hours) + int(offset_minutes or 0) / 60) * (-1 if sign == "-" else 1)
    hours = written_hour = int(hour)
    if meridiem and hours <= 12:
        hours = hours % 12 + 12 * (meridiem == "p")
    minutes, seconds = int(minute or 0), float(second.replace(",", ".") or 0)
    microseconds = round(hours * 3600e6 + (60 * minutes + seconds) * 1e6)
    is_valid = minutes < 60 and seconds < 61 and microseconds <= _MICROSECONDS_PER_DAY
    return TimeOfDay(microseconds, offset, is_valid, written_hour, meridiem)
