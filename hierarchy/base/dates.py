"""Dates as users give them. All are on the plant's wall clock, so a time zone is dropped."""

import datetime
from typing import Any

import numpy as np

from hierarchy.base.errors import ModelError


def is_date(value: object) -> bool:
    """Whether it is meant as one. Any text is."""
    return isinstance(value, str | datetime.date | np.datetime64)


def moment(owner: str, field: str, value: Any) -> datetime.datetime:
    """A day alone is its first midnight."""
    given = value
    try:
        if isinstance(value, str):
            value = datetime.datetime.fromisoformat(value.strip())
        elif isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        clock = value.time() if isinstance(value, datetime.datetime) else datetime.time()
        return datetime.datetime.combine(datetime.date(value.year, value.month, value.day), clock)
    except (ValueError, TypeError, AttributeError):
        raise ModelError(
            f"{owner}: {field} must be a date such as '2027-03-01' or '2027-03-01 06:00', "
            f"got {given!r}."
        ) from None


def written(when: datetime.date) -> str:
    """As `moment` reads it, without what is 0."""
    return str(when).removesuffix(":00").removesuffix(" 00:00")
