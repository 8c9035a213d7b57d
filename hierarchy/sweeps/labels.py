"""The labels under which the values of a sweep's parameters appear in a result and in a store.

A store is the folder in which a sweep keeps its finished points.
"""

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


class DateLabel(str):
    """A date as text. It becomes a date again in the result's coordinate."""


class DurationLabel(str):
    """A timedelta as text. It becomes a timedelta again in the result's coordinate."""


LABEL_TYPES = {"date": DateLabel, "duration": DurationLabel}  # by their names in a store


def to_python_scalar(value: Any) -> Any:
    """Return a NumPy scalar or a 0-d array as a Python value, and any other value unchanged."""
    if not (isinstance(value, np.generic) or hasattr(value, "item")) or np.shape(value) != ():
        return value
    kind, item = getattr(getattr(value, "dtype", None), "kind", ""), value.item()
    # For a date ("M") or a timedelta ("m") finer than Python's types hold, item() gives an integer.
    if kind in ("M", "m") and not isinstance(item, dt.date | dt.timedelta):
        return (pd.Timestamp if kind == "M" else pd.Timedelta)(np.asarray(value)[()])
    return item


def label_of(parameter: str, value: Any) -> Label:
    """Return the label of one value of a parameter. An object is labelled by its name or text."""
    if isinstance(value, enum.Enum):
        return value.name
    if value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        missing = "NaT" if value is pd.NaT else "NaN"
        raise ModelError(f"sweep: {parameter!r} has the value {missing}. Remove it.")
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dt.date | dt.timedelta) and not getattr(value, "tzinfo", None):
        return DateLabel(value) if isinstance(value, dt.date) else DurationLabel(value)
    for attribute in ("label", "name", "__name__"):
        if isinstance(text := getattr(value, attribute, None), str) and text != "<lambda>":
            return text
    if " at 0x" in (text := str(value)):  # An address would differ from run to run.
        raise ModelError(
            f"sweep: a value of {parameter!r} has no name to appear under: {text}. "
            f"Give that parameter as a mapping, {{{parameter!r}: {{'a label': value, ...}}}}."
        )
    return text


def coordinate_values(labels: Sequence[Label]) -> Array:
    """Return one parameter's distinct labels as an array.

    If the array would make two labels equal, such as 1 and '1', it holds their reprs instead.
    """
    if all(isinstance(label, DateLabel) for label in labels):
        return np.array([pd.Timestamp(str(label)).to_datetime64() for label in labels])
    if all(isinstance(label, DurationLabel) for label in labels):
        return np.array([pd.Timedelta(str(label)).to_timedelta64() for label in labels])
    values = np.array(labels)
    return values if len(set(values.tolist())) == len(labels) else np.array([*map(repr, labels)])
