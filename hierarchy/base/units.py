"""Units of time and of rewards, and the conversion of durations that state their own unit.

A duration is a plain number in the model's time unit, a timedelta, or text such as "90 min". A
component is created before the plant that chooses the unit. It therefore stores a timedelta or a
text as `Hours`, a float that is marked as being in hours, and the plant converts every marked
value when it is built.
"""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks, measures
from hierarchy.base.errors import ModelError

Duration = float | str | datetime.timedelta | np.timedelta64
# Results use these symbols, because xarray reads a netCDF variable in "hours" as timedeltas.
_SYMBOLS = {"second": "s", "minute": "min", "hour": "h", "day": "d"}
_SECONDS_BY_SPELLINGS = {
    "s sec secs second seconds": 1,
    "min mins minute minutes minuten": 60,
    "h hr hrs hour hours std stunden heures": 3600,
    "d day days tage": 86_400,
    "wk wks week weeks": 7 * 86_400,
    "y yr yrs year years": 365 * 86_400,
}
# The length in seconds of each unit of time, under every accepted spelling.
SECONDS = {
    spelling: seconds
    for spellings, seconds in _SECONDS_BY_SPELLINGS.items()
    for spelling in spellings.split()
}
_UNIT_LIST = "s, min, h, d, week and year"
_MONTHS = "mo", "mon", "month", "months"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_TERM = re.compile(rf"({_NUMBER}) ?([^\W\d_]+)")  # a number and its unit, such as "1.5 h"
_SUM_OF_TERMS = re.compile(rf"[-+]?{_TERM.pattern}(?:,? ?{_TERM.pattern})*")


class Hours(float):
    """A duration that was given with its own unit, and that is held in hours until converted."""


class PerHour(float):
    """A rate per hour: the reciprocal of a duration that was given with its own unit."""


class RatesPerHour(tuple[tuple[float, ...], ...]):
    """A matrix of rates per hour, as a tuple of rows."""


def time_unit(owner: str, unit: Any) -> str:
    """Check a time unit, and return it as results write it, such as "h" for "hours"."""
    if not isinstance(unit, str) or not unit.strip():
        raise ModelError(f"{owner}: time_unit must be text such as 'h', got {unit!r}.")
    return _SYMBOLS.get(unit.lower().removesuffix("s"), unit)


def amount_unit(reward: str, time_unit: str) -> str:
    """Return the unit in which the reward of this name accumulates, or "1" if it has none."""
    return measures.declaration(reward).total_unit(time_unit)


def rate_unit(amount: str, time_unit: str) -> str:
    """Return the unit of `amount` per unit of time, such as "parts/h", or "parts" for "parts*h"."""
    if amount.endswith(factor := f"*{time_unit}"):
        return amount.removesuffix(factor)
    return {time_unit: "1", f"{time_unit}^2": time_unit}.get(amount, f"{amount}/{time_unit}")


def seconds_in(unit: str) -> int:
    """Return the length of a model's time unit in seconds."""
    if unit.lower() not in SECONDS:
        raise ModelError(
            "A duration with its own unit, a date or a shift cannot be converted to the time unit "
            f"{unit!r}. Give plain numbers, or use one of the units {_UNIT_LIST}."
        )
    return SECONDS[unit.lower()]


def _normalised(text: str) -> str:
    return " ".join(text.lower().split())


def is_duration_text(value: object) -> bool:
    """Return whether `value` is text that consists of numbers, each followed by a word.

    This tells a duration from a date. The words need not be valid units.
    """
    return isinstance(value, str) and _SUM_OF_TERMS.fullmatch(_normalised(value)) is not None


def seconds_of_text(text: str, subject: str = "A time") -> float:
    """Return the seconds in a duration such as "90 min", "1.5h" or "1 h 30 min".

    The decimal mark is a point, case is ignored, and a year has 365 days. `subject` names the
    duration in errors.
    """
    normalised = _normalised(text)

    def error(expected: str, remedy: str) -> ModelError:
        return ModelError(f"{subject} must be {expected}, got {str(text)!r}. {remedy}")

    if re.fullmatch(rf"[-+]?{_NUMBER}", normalised):
        raise error(
            "a number, or text with a unit", f"Remove the quotes, or write '{normalised} h'."
        )
    if not is_duration_text(text):
        raise error(
            "a number, or a duration such as '90 min' or '1 h 30 min'",
            "Write each number with its unit, with a decimal point and no thousands separator.",
        )
    if normalised.startswith("-"):
        raise error("a duration that is not negative", "Remove the minus sign.")
    seconds = 0.0
    for number, unit in _TERM.findall(normalised):
        if unit in _MONTHS:
            raise error("of a fixed length", "A month has no fixed length, so use days or weeks.")
        if unit not in SECONDS:
            raise error(f"in a known unit, and not in {unit!r}", f"The units are {_UNIT_LIST}.")
        seconds += float(number) * SECONDS[unit]
    return seconds


def _states_its_unit(value: object) -> bool:
    """Return whether `value` is text, or a timedelta of Python, NumPy or pandas."""
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def _seconds_of(value: Any, subject: str) -> float:
    """Return the seconds in a text, a timedelta or `Hours`."""
    if isinstance(value, Hours):
        return 3600 * value
    if isinstance(value, str):
        return seconds_of_text(value, subject)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic") and not np.isnat(value):
        raise ModelError(f"The timedelta {value!r} has no fixed length. Give it in days or hours.")
    return float(value / np.timedelta64(1, "s"))


def duration(
    owner: str,
    field: str,
    value: Any,
    remedy: str = "",
    check: Callable[..., float] = checks.positive,
) -> float:
    """Check a duration with `check`. Return a number as a float, and any other as `Hours`."""
    if isinstance(value, str) and not is_duration_text(value):
        # `check` refuses any text, and its error then ends with this remedy.
        remedy = "Give a number, or text with a unit, such as '90 min' or '1 h 30 min'."
    elif _states_its_unit(value):
        value = Hours(_seconds_of(value, f"{owner}: {field}") / 3600)
    number = check(owner, field, value, remedy)
    return Hours(number) if isinstance(value, Hours) else number


def _is_sequence(values: Any) -> bool:
    return isinstance(values, list | tuple) or (hasattr(values, "ndim") and values.ndim > 0)


def has_own_unit(values: Any) -> bool:
    """Return whether a value, or any of a sequence of values, is text, a timedelta or `Hours`."""
    # "O" is NumPy's kind for Python objects, which must be examined one by one.
    dtype_kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if dtype_kind != "O":
        return dtype_kind in "mUT"  # timedeltas, and NumPy's two kinds of text
    entries = values if _is_sequence(values) else [values]
    return any(_states_its_unit(entry) or isinstance(entry, Hours) for entry in entries)


def durations_in(values: Any, unit: str, subject: str = "The times") -> Any:
    """Return one duration or a sequence of them as numbers of `unit`.

    Plain numbers are returned unchecked. `subject` names the durations in errors.
    """
    if not has_own_unit(values):
        return values
    if _is_sequence(values):
        return [durations_in(entry, unit, subject) for entry in values]
    if not (isinstance(values, Hours) or _states_its_unit(values)):
        values = np.asarray(values)[()]  # This unwraps an array without dimensions.
    if isinstance(values, str) and not is_duration_text(values):
        raise ModelError(
            f"{subject} must be numbers, or durations with a unit such as '90 min' or "
            f"'1 h 30 min', got {str(values)!r}."
        )
    return _seconds_of(values, subject) / seconds_in(unit)


def converted(value: Any, unit: str) -> Any:
    """Return `value` with all the `Hours` and rates per hour in it expressed in `unit`.

    The conversion descends into tuples, mappings and the library's own attrs classes, which are
    built, and therefore checked, anew. An object with nothing to convert is returned itself.
    """
    if isinstance(value, Hours):
        return value * (3600 / seconds_in(unit))
    if isinstance(value, PerHour | RatesPerHour):
        return (np.array(value) * (seconds_in(unit) / 3600)).tolist()
    if type(value) is tuple and not set(map(type, value)) <= {float, int, str}:
        items = tuple(converted(item, unit) for item in value)
        has_changed = any(new is not old for new, old in zip(items, value, strict=True))
        return items if has_changed else value
    if isinstance(value, Mapping):
        original = tuple(value.values())
        items = converted(original, unit)
        return value if items is original else dict(zip(value, items, strict=True))
    kind = type(value)
    if attrs.has(kind) and kind.__module__.partition(".")[0] in checks.OUR_PACKAGES:
        arguments = {f.alias: getattr(value, f.name) for f in attrs.fields(kind) if f.init}
        new_arguments = converted(arguments, unit)
        return value if new_arguments is arguments else kind(**new_arguments)
    return value
