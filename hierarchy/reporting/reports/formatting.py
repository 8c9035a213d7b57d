"""The formatting of numbers, dates, standard errors and probabilities in a report.

A cell is an entry of a report's table: text, a number, a date, None, or a `ReportedValue`, which is
a number or a date with its standard error. The unit "1" marks a dimensionless number.
"""

import datetime
import math
from typing import Any

import pandas as pd

from hierarchy.reporting.reports.content import PERCENT, ReportedValue, without_error

_PROBABILITY_PHRASES = {
    0.1: "one time in ten",
    0.5: "one time in two",
    0.8: "four times in five",
    0.9: "nine times in ten",
    0.95: "19 times in 20",
    0.99: "99 times in 100",
}


def format_probability(probability: float) -> str:
    """Return a probability as a phrase, such as "nine times in ten"."""
    fallback = f"with a chance of {100 * probability:g}%"
    return _PROBABILITY_PHRASES.get(round(float(probability), 9), fallback)


def ceil_to_minute(date: Any) -> datetime.datetime | float:
    """Round a date up to the minute. NaT stands for a date that never comes, and gives infinity."""
    if pd.isna(date):
        return math.inf
    # Rounding to seconds first keeps a floating-point error from adding a whole minute.
    return pd.Timestamp(date).round("s").ceil("min").to_pydatetime()


def format_value(cell: Any, unit: str = "") -> str:
    """Format the value of a cell. The unit is left out, unless it is per cent."""
    value = without_error(cell)
    if isinstance(value, datetime.datetime):
        day = f"{value:%a} {value.day} {value:%b %Y}"
        return day if value.time() == datetime.time() else f"{day}, {value:%H:%M}"
    if value is None:
        return ""
    if isinstance(value, str | bool):
        return str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "never"
    if unit == PERCENT:
        # Rounding must not present a probability as a certainty, unless it is within 1e-9 of 1.
        return "over 99.9%" if 0.9995 <= value < 1 - 1e-9 else f"{value:.1%}"
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 1e-4 else f"{value:.1e}"


def format_error(cell: Any, unit: str = "") -> str:
    """Format a cell's standard error as "± 12". Return "" if it is absent or negligible."""
    if not isinstance(cell, ReportedValue) or not 0 < cell.error < math.inf:
        return ""
    value, error = cell
    if unit == PERCENT:
        return f"± {error:.1%}" if error >= 0.0005 else ""  # A smaller one would print as 0.0%.
    # An error is left out if it is below both 0.05% of the value and 0.5.
    if isinstance(value, int | float) and error < min(abs(value) / 2000, 0.5):
        return ""
    significant_digits = 2 if error >= 10 else 1
    rounded = float(f"{error:.{significant_digits}g}")
    return f"± {format_value(rounded)}"


def format_with_unit(cell: Any, unit: str) -> str:
    """Format the value of a cell for use in a sentence, with its unit if it is a number."""
    text = format_value(cell, unit)
    is_number = text[-1:].isdigit() and not isinstance(without_error(cell), datetime.date)
    return f"{text} {unit}" if is_number and unit not in ("", "1") else text
