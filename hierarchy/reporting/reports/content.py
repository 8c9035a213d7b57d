"""The records that hold the content of a report, independently of its layout."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

PERCENT = "%"  # A value with this unit is a fraction of 1, and is shown as a percentage.


class ReportedValue(NamedTuple):
    """A number or a date, with its standard error. A date's error is in the plant's time unit."""

    value: Any
    error: float = 0.0


def without_error(cell: Any) -> Any:
    """Return the value of a `ReportedValue`, and any other cell as it is."""
    return cell.value if isinstance(cell, ReportedValue) else cell


class ReportColumn(NamedTuple):
    """The heading of a table's column, and the unit of its values."""

    heading: str
    unit: str = ""

    @property
    def title(self) -> str:
        """The heading, followed by the unit in brackets if there is one."""
        # A dimensionless value has the unit "1".
        return self.heading if self.unit in ("", "1") else f"{self.heading} ({self.unit})"


class ReportTable(NamedTuple):
    """A table, each of whose cells is text, a number, a date, a `ReportedValue` or None."""

    columns: Sequence[ReportColumn]
    rows: Sequence[Sequence[Any]]
    visible_rows: int = 12  # An HTML page folds the further rows away.


class Headline(NamedTuple):
    """One of the few key figures with which a report opens."""

    label: str
    value: ReportedValue
    unit: str
    remark: str = ""


class ReportChart(NamedTuple):
    """A figure, which is drawn only when the page is laid out."""

    alt_text: str
    draw: Callable[[Any], Any]  # It is called with the Matplotlib axes.
    bar_count: int = 0  # It sets the height of a bar chart, and is 0 for curves.


class ReportSection(NamedTuple):
    """The part of a report that answers one question."""

    title: str
    sheet: str  # the name of its sheet in a workbook
    summary: str = ""  # the sentences under the title
    headlines: Sequence[Headline] = ()
    charts: Sequence[ReportChart] = ()
    tables: Sequence[ReportTable] = ()
    notes: Sequence[str] = ()
