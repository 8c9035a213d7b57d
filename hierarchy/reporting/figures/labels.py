"""The text in figures: axis labels, tick labels, and formatted numbers and times.

The unit "1" marks a dimensionless quantity.
"""

import re
from typing import Any

import xarray as xr

from hierarchy.base import dates, files

_MAX_NAME_LENGTH = 32  # characters
_NAME_TAIL = 8  # characters kept from the end of a shortened name, where its number often is
_FRACTION_WORDS = re.compile("probability|share|chance|availability|reliability")


def escape_text(value: Any) -> str:
    """Return a user's text or number in a form that is valid in SVG and is not read as mathtext."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return files.NOT_XML.sub("\ufffd", text).replace("$", r"\$")


def tick_label(value: Any, max_length: int = _MAX_NAME_LENGTH) -> str:
    """Return an escaped name, without its middle if it would leave no room for the figure."""
    text = str(value)
    if len(text) > max_length:
        text = f"{text[: max_length - _NAME_TAIL - 1]}…{text[-_NAME_TAIL:]}"
    return escape_text(text)


def format_amount(amount: float) -> str:
    """Format a number as a whole number from 100 on, and to three significant digits below."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def time_label(values: xr.DataArray | xr.Dataset) -> str:
    """Return the single time of `values` as text: a date if it has one, or a number with a unit."""
    if "date" in values.coords and values["date"].size == 1:
        return dates.format_date(
            dates.parse_datetime("The result", "date", values["date"].values.flat[0])
        )
    time = values["time"]
    return escape_text(f"{time.item():,g} {time.attrs.get('units', '')}".strip())


def is_fraction(values: xr.DataArray) -> bool:
    """Return whether `values` are probabilities or shares, which are shown as percentages."""
    is_named_so = _FRACTION_WORDS.search(str(values.attrs.get("long_name", "")))
    return bool(is_named_so) and values.attrs.get("units") == "1"


def axis_label(values: xr.DataArray, text: str | None = None) -> str:
    """Return `text`, or else the long name of `values`, followed by the unit in brackets."""
    unit = values.attrs.get("units", "1")
    text = text or values.attrs.get("long_name", values.name)
    return escape_text(text if unit == "1" else f"{text} ({unit})")


def variable_label(values: xr.DataArray) -> str:
    """Return a variable's axis label, in which a single amount replaces the words "the amount"."""
    text = values.attrs.get("long_name", str(values.name))
    if "amount" in values.coords and values["amount"].size == 1:
        amount = f"{values['amount'].item():,.12g}"
        unit = values["amount"].attrs.get("units", "1")
        text = text.replace("the amount", amount if unit == "1" else f"{amount} {unit}")
    return axis_label(values, text)


def reward_label(result: xr.Dataset) -> str:
    """Return the word that figures use for the result's reward, such as "production"."""
    reward = result.attrs.get("reward", "throughput")
    return {"throughput": "production", "uptime": "up time"}.get(reward, reward)
