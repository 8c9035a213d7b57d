"""What a report holds, apart from how it is laid out, and how its numbers are spelt."""

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

SHARE = "%"  # as a unit: the value is a share of 1


class Figure(NamedTuple):
    """A number or a date, with its standard error. That of a date is in the unit of time."""

    value: Any
    error: float = 0.0


class Column(NamedTuple):
    """Of a table."""

    heading: str
    unit: str = ""

    @property
    def title(self) -> str:
        """With its unit."""
        return self.heading + f" ({self.unit})" * (self.unit not in ("", "1"))


class Table(NamedTuple):
    """A cell is text, a number, a date, a `Figure` or None. A page shows `shown` rows at first."""

    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    shown: int = 12


class Headline(NamedTuple):
    """One of the few figures that answer the question."""

    label: str
    figure: Figure
    unit: str
    remark: str = ""


class Chart(NamedTuple):
    """`draw` takes the axes. A bar chart says how many `bars` it has."""

    words: str
    draw: Callable[[Any], Any]
    bars: int = 0


class Section(NamedTuple):
    """One question. `sheet` is its name in a workbook."""

    title: str
    sheet: str
    lead: str = ""
    headlines: Sequence[Headline] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()


def spelt(value: Any, unit: str = "") -> str:
    """A value without its unit, unless that is per cent."""
    if isinstance(value, Figure):
        return spelt(value.value, unit)
    if isinstance(value, datetime.datetime):
        return f"{value:%a} {value.day} {value:%b %Y}" + f", {value:%H:%M}" * (
            value.time() != datetime.time()
        )
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "never"
    if unit == SHARE:
        return f"{value:.1%}" if value < 0.9995 or value >= 1 - 1e-9 else "over 99.9%"
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 1e-4 else f"{value:.1e}"


def spelt_error(figure: Any, unit: str = "") -> str:
    """Nothing if it has none, or if that is lost in the rounding of a number."""
    if not isinstance(figure, Figure) or not 0 < figure.error < math.inf:
        return ""
    value, error = figure
    if unit == SHARE:
        return f"± {error:.1%}" if error >= 0.0005 else ""
    if isinstance(value, int | float) and error < min(abs(value) / 2000, 0.5):
        return ""
    return f"± {spelt(float(f'{error:.{2 if error >= 10 else 1}g}'))}"


def with_unit(value: Any, unit: str) -> str:
    """In a sentence."""
    text = spelt(value, unit)
    is_number = text[-1:].isdigit() and not isinstance(
        getattr(value, "value", value), datetime.date
    )
    return f"{text} {unit}" if is_number and unit not in ("", "1") else text
