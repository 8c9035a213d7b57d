"""Conversion of dates from ISO 8601 text, date objects and Excel serial numbers, and back to text.

Every date is on the plant's wall clock, so a time zone is dropped.
"""

import datetime
from typing import Any

import numpy as np

from hierarchy.base.errors import ModelError

_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)  # day 0, for serial numbers from March 1900 on
_MINUTES_PER_DAY, _MICROSECONDS_PER_DAY = 1440, 86_400e6
# These serial numbers run from 1954 to 2119. A number outside them is unlikely to be a date.
_FIRST_SERIAL, _LAST_SERIAL = 20_000, 80_000


def is_date(value: object) -> bool:
    """Return whether `value` is a date object or text. The text is not parsed."""
    return isinstance(value, str | datetime.date | np.datetime64)


def parse_datetime(owner: str, field: str, value: Any) -> datetime.datetime:
    """Return ISO 8601 text or a date object as a datetime without a time zone.

    A date without a time of day becomes the midnight that begins it. An error names the `owner`
    and its `field`.
    """
    given = value
    try:
        if isinstance(value, str):
            value = datetime.datetime.fromisoformat(value.strip())
        elif isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        time = value.time() if isinstance(value, datetime.datetime) else datetime.time()
        return datetime.datetime.combine(datetime.date(value.year, value.month, value.day), time)
    except (ValueError, TypeError, AttributeError):
        raise ModelError(
            f"{owner}: {field} must be a date such as '2027-03-01' or '2027-03-01 06:00', "
            f"got {given!r}."
        ) from None


def from_excel_serial(number: float, *, to_the_minute: bool = False) -> datetime.datetime | None:
    """Return the datetime of an Excel serial number, or None if the number is no plausible date.

    A serial number counts days, and its fraction is the time of day. The result is rounded to the
    millisecond or to the minute, because a float does not hold that fraction exactly.
    """
    if not _FIRST_SERIAL <= number < _LAST_SERIAL:
        return None
    if to_the_minute:
        return _EXCEL_EPOCH + datetime.timedelta(minutes=round(_MINUTES_PER_DAY * number))
    microseconds = int(round(number * _MICROSECONDS_PER_DAY, -3))
    return _EXCEL_EPOCH + datetime.timedelta(microseconds=microseconds)


def format_date(when: datetime.date) -> str:
    """Return a date as ISO 8601 text, leaving out zero seconds and a time of midnight."""
    return str(when).removesuffix(":00").removesuffix(" 00:00")
