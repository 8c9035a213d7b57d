"""The units in which times and rewards are stated, and timedeltas in those units.

A component does not know its plant's unit. So it holds a timedelta as a number that remembers being
in hours, and the plant converts that.
"""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.errors import ModelError

Duration = float | datetime.timedelta | np.timedelta64
# The usual symbols. Spelt out, these units would be read back from netCDF as durations.
_SYMBOLS = {"second": "s", "minute": "min", "hour": "h", "day": "d"}
_SECONDS = {
    "s sec secs second seconds": 1,
    "min mins minute minutes minuten": 60,
    "h hr hrs hour hours std stunden heures": 3600,
    "d day days tage": 86_400,
    "wk wks week weeks": 7 * 86_400,
    "y yr yrs year years": 365 * 86_400,
}
SECONDS = {name: seconds for names, seconds in _SECONDS.items() for name in names.split()}


class Hours(float):
    """A time that was given as a timedelta."""


class PerHour(float):
    """The rate of such a time."""


class RatesPerHour(tuple[tuple[float, ...], ...]):
    """A matrix of such rates."""


def time_unit(owner: str, unit: Any) -> str:
    """A unit of time, as it is written in results."""
    if not isinstance(unit, str) or not unit.strip():
        raise ModelError(f"{owner}: time_unit must be text such as 'h', got {unit!r}.")
    return _SYMBOLS.get(unit.lower().removesuffix("s"), unit)


def amount_unit(reward: str, time_unit: str) -> str:
    """The unit in which a reward accumulates."""
    kind = reward.partition(".")[0]
    if kind in ("uptime", "utilization", "blocking", "blocked", "starved", "idle"):
        return time_unit
    return "parts" if kind == "throughput" else "1"


def rate_unit(amount: str, time_unit: str) -> str:
    """That of an amount per unit of time."""
    return "1" if amount == time_unit else f"{amount}/{time_unit}"


def is_timedelta(value: object) -> bool:
    """Python's, NumPy's or pandas'."""
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _seconds(value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic") and not np.isnat(value):
        raise ModelError(f"The timedelta {value!r} has no fixed length. Give it in days or hours.")
    return float(value / np.timedelta64(1, "s"))


def seconds_in(unit: str) -> int:
    """The length of a unit of time."""
    if unit.lower() not in SECONDS:
        raise ModelError(
            f"A timedelta, a date or a shift cannot be converted to the time unit {unit!r}. Give "
            "plain numbers, or use one of the units s, min, h, d, week and year."
        )
    return SECONDS[unit.lower()]


def duration(
    owner: str,
    field: str,
    value: Any,
    remedy: str = "",
    check: Callable[..., float] = checks.positive,
) -> float:
    """A checked number in the model's unit, or a timedelta as `Hours`."""
    if is_timedelta(value):
        value = Hours(_seconds(value) / 3600)
    number = check(owner, field, value, remedy)
    return Hours(number) if isinstance(value, Hours) else number


def _is_several(values: Any) -> bool:
    return isinstance(values, list | tuple) or (hasattr(values, "ndim") and values.ndim > 0)


def has_timedeltas(values: Any) -> bool:
    """Whether one value, or any of several, is a timedelta."""
    if (kind := getattr(getattr(values, "dtype", None), "kind", "O")) != "O":
        return kind == "m"
    if _is_several(values):
        return any(is_timedelta(each) or isinstance(each, Hours) for each in values)
    return is_timedelta(values) or isinstance(values, Hours)


def numbers(values: Any, unit: str) -> Any:
    """One time or several, with any timedeltas as numbers of that unit."""
    if not has_timedeltas(values):
        return values
    if not _is_several(values):
        value = (
            values if isinstance(values, Hours) or is_timedelta(values) else np.asarray(values)[()]
        )
        return (3600 * value if isinstance(value, Hours) else _seconds(value)) / seconds_in(unit)
    return [numbers(each, unit) for each in values]


def converted(value: Any, unit: str) -> Any:
    """One of the library's objects, with every timedelta in it as a number of that unit."""
    if isinstance(value, Hours):
        return value * (3600 / seconds_in(unit))
    if isinstance(value, PerHour | RatesPerHour):
        return (np.array(value) * (seconds_in(unit) / 3600)).tolist()
    if type(value) is tuple and not set(map(type, value)) <= {float, int, str}:
        items = tuple(converted(each, unit) for each in value)
        return items if any(a is not b for a, b in zip(items, value, strict=True)) else value
    if isinstance(value, Mapping):
        items = converted(own := tuple(value.values()), unit)
        return value if items is own else dict(zip(value, items, strict=True))
    if attrs.has(kind := type(value)) and kind.__module__.partition(".")[0] in checks.OUR_PACKAGES:
        given = {f.alias: getattr(value, f.name) for f in attrs.fields(kind) if f.init}
        return value if (changed := converted(given, unit)) is given else kind(**changed)
    return value
