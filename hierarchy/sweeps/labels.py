"""The labels under which a parameter's values appear in a result and in a store."""

import datetime as dt
import enum
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError

Label = bool | int | float | str


class Date(str):
    """The text of a date, which is a date again in the result."""


class Duration(str):
    """The same for a timedelta."""


KINDS = {"date": Date, "duration": Duration}


def plain(value: Any) -> Any:
    """Python's own value for one of NumPy's."""
    if not (isinstance(value, np.generic) or hasattr(value, "item")) or np.shape(value) != ():
        return value
    kind, item = getattr(getattr(value, "dtype", None), "kind", ""), value.item()
    if kind in ("M", "m") and not isinstance(item, dt.date | dt.timedelta):  # a count of ticks
        return (pd.Timestamp if kind == "M" else pd.Timedelta)(np.asarray(value)[()])
    return item


def label_of(name: str, value: Any) -> Label:
    """For a value of the parameter `name`."""
    if isinstance(value, enum.Enum):
        return value.name
    if value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        raise ModelError(
            f"sweep: {name!r} has the value {'NaT' if value is pd.NaT else 'NaN'}. Remove it."
        )
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dt.date | dt.timedelta) and not getattr(value, "tzinfo", None):
        return Date(value) if isinstance(value, dt.date) else Duration(value)
    for attribute in ("label", "name", "__name__"):
        if isinstance(text := getattr(value, attribute, None), str) and text != "<lambda>":
            return text
    if " at 0x" in (text := str(value)):
        raise ModelError(
            f"sweep: a value of {name!r} has no name to appear under: {text}. "
            f"Give that parameter as a mapping, {{{name!r}: {{'a label': value, ...}}}}."
        )
    return text


def coordinate(labels: Sequence[Label]) -> Array:
    """One parameter's distinct labels. Where text is mixed with numbers, 1 and '1' stay apart."""
    if all(isinstance(label, Date) for label in labels):
        return np.array([pd.Timestamp(str(label)).to_datetime64() for label in labels])
    if all(isinstance(label, Duration) for label in labels):
        return np.array([pd.Timedelta(str(label)).to_timedelta64() for label in labels])
    values = np.array(labels)
    return values if len(set(values.tolist())) == len(labels) else np.array([*map(repr, labels)])
