"""The section of a report that compares the designs of a sweep, and ranks them."""

import datetime
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hierarchy.base import limits
from hierarchy.reporting.figures.axes import add_title_and_legend, prepare_axes
from hierarchy.reporting.figures.labels import escape_text, is_fraction, tick_label
from hierarchy.reporting.reports.content import (
    PERCENT,
    ReportChart,
    ReportColumn,
    ReportedValue,
    ReportSection,
    ReportTable,
    without_error,
)
from hierarchy.reporting.reports.formatting import ceil_to_minute, format_value, format_with_unit
from hierarchy.reporting.reports.output_sections import headlines
from hierarchy.reporting.reports.result_view import QUERY_DIMENSIONS, ResultView
from hierarchy.rewards import results

# The dimensions that the library's analyses create. They do not distinguish designs.
_ANALYSIS_DIMENSIONS = {
    *QUERY_DIMENSIONS,
    *("order", "component", "pool", "stage", "parameter", "candidate", "configuration"),
    *("element", "state", "run", "horizon", "excess", "target"),
}
_LZ_DIMENSIONS = {"level", "demand"}  # Only results for multi-state elements have these.
_ERROR_MESSAGE = "error_message"  # the variable in which a sweep records why a point failed
# Variables with these names get no column.
_UNTABULATED = re.compile("failed|date|due_at|.*_stderr")
_CHARTED_DESIGNS = 15
_VISIBLE_DESIGNS = 20


class ComparedDesign(NamedTuple):
    """One point of a sweep, which is one row of the comparison."""

    name: str
    parameter_values: list[Any]
    indexer: dict[str, int]  # It selects the design from the sweep with `isel`.
    cells: dict[ReportColumn, Any]

    def score(self, column: ReportColumn) -> float:
        """Return a number that is higher the better the design does in `column`.

        Dates and completion times are negated. A missing or non-numeric value scores -inf.
        """
        value = without_error(self.cells.get(column))
        if isinstance(value, datetime.datetime):
            return -(value - datetime.datetime.min).total_seconds()
        if not isinstance(value, int | float) or math.isnan(value):
            return -math.inf
        return -value if column.heading.startswith(("Due date", "Expected time")) else value


def design_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimensions that a sweep or the user has added to the result.

    If none of the variables is the library's, all dimensions count, whatever their names.
    """
    names = set(map(str, result.data_vars)) - {"failed", _ERROR_MESSAGE}
    excluded: set[str] = set()
    if any(map(results.is_library_variable, names)):
        excluded |= _ANALYSIS_DIMENSIONS
    if "level_probability" in names:
        excluded |= _LZ_DIMENSIONS
    return [dim for dim in map(str, result.dims) if dim not in excluded]


def compare_designs(
    result: xr.Dataset, dims: list[str]
) -> tuple[ReportSection, ComparedDesign | None]:
    """Return the section that compares the designs along `dims`, and the best design.

    The designs are ranked by their first headline. If they have none, no design is the best.
    """
    designs = list(_designs(result, dims))
    columns = list(dict.fromkeys(column for design in designs for column in design.cells))
    headline_columns = [
        column
        for column in columns
        if any(isinstance(design.cells.get(column), ReportedValue) for design in designs)
    ]
    if headline_columns:
        first = headline_columns[0]
        designs.sort(key=lambda design: (-design.score(first), first not in design.cells))
        summary, best = _ranking_summary(designs, first), designs[0]
    else:
        summary, best = f"There are {len(designs):,} designs.", None
    rows = [[*design.parameter_values, *map(design.cells.get, columns)] for design in designs]
    table = ReportTable([*map(ReportColumn, dims), *columns], rows, _VISIBLE_DESIGNS)
    charts = []
    if charted := _charted_columns(designs, columns, headline_columns):
        shown = designs[:_CHARTED_DESIGNS]
        draw = partial(_draw_dot_plot, shown, charted)
        charts.append(ReportChart("The designs side by side", draw, bar_count=len(shown)))
    section = ReportSection(
        "The designs compared", sheet="Designs", summary=summary, charts=charts, tables=[table]
    )
    return section, best


def _designs(result: xr.Dataset, dims: list[str]) -> Iterator[ComparedDesign]:
    """Yield a design for each combination of values along `dims`."""
    shape = [result.sizes[dim] for dim in dims]
    # Designs have no limit of their own, so they share the one on the points of an axis.
    limits.check("time_points", math.prod(shape), "The report", "Select fewer designs.")
    needed = (*dims, *QUERY_DIMENSIONS, "horizon")
    reduced = result.drop_dims([dim for dim in result.dims if dim not in needed])
    for indices in np.ndindex(*shape):
        indexer = dict(zip(dims, indices, strict=True))
        values = [_to_python(result[dim].values[k]) for dim, k in indexer.items()]
        if len(values) == 1 and isinstance(values[0], str):
            name = values[0]
        else:
            pairs = zip(dims, values, strict=True)
            name = ", ".join(f"{dim} {format_value(value)}" for dim, value in pairs)
        yield ComparedDesign(
            name, values, indexer, _design_cells(ResultView(reduced.isel(indexer)))
        )


def _to_python(value: Any) -> Any:
    """Convert a NumPy scalar to a Python value that a table cell can hold."""
    if isinstance(value, np.datetime64):
        return ceil_to_minute(value)
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value))
    return value.item() if isinstance(value, np.generic) else value


def _design_cells(view: ResultView) -> dict[ReportColumn, Any]:
    """Return a design's headlines, its error message, and the scalar variables that the user added.

    A design without headlines gets the library's scalar variables too.
    """
    cells: dict[ReportColumn, Any] = {}
    for label, value, unit, _ in headlines(view):
        # With `due_at`, a due date is a calendar date and not a duration, so it has no unit.
        is_date = label.startswith("Due") and "due_at" in view.result.variables
        cells[ReportColumn(label, "" if is_date else unit)] = value
    has_headlines = bool(cells)
    for key, variable in view.last.data_vars.items():  # `last` is the result at its latest time.
        name = str(key)
        is_library_variable = results.is_library_variable(name)
        if has_headlines and is_library_variable and name != _ERROR_MESSAGE:
            continue
        if variable.size > 1 or _UNTABULATED.fullmatch(name):
            continue
        scalar = _to_python(variable.values.flat[0])
        if not pd.isna(scalar) and scalar != "":
            heading = variable.attrs.get("long_name", name) if is_library_variable else name
            unit = PERCENT if is_fraction(variable) else variable.attrs.get("units", "")
            cells[ReportColumn(heading, unit)] = scalar
    return cells


def _ranking_summary(ranked: list[ComparedDesign], column: ReportColumn) -> str:
    """Return sentences that name the best two designs, and say if their gap is not significant."""
    best = ranked[0]
    first = best.cells[column]
    criterion = column.heading[0].lower() + column.heading[1:]
    summary = (
        f"Of {len(ranked):,} designs, {best.name} is best in {criterion}: "
        f"{format_with_unit(first, column.unit)}."
    )
    runner_up = next((design for design in ranked[1:] if design.score(column) > -math.inf), None)
    if runner_up is None:
        return summary
    second = runner_up.cells[column]
    summary += f" Next comes {runner_up.name}, with {format_with_unit(second, column.unit)}."
    are_numbers = isinstance(first.value, int | float) and isinstance(second.value, int | float)
    # The gap is not significant if it is below two standard errors of an independent difference.
    if are_numbers and abs(first.value - second.value) < 2 * math.hypot(first.error, second.error):
        summary += " The two are within their errors of each other."
    return summary


def _charted_columns(
    designs: list[ComparedDesign], columns: list[ReportColumn], headline_columns: list[ReportColumn]
) -> list[ReportColumn]:
    """Return the columns for the chart, of which there are at most two.

    These are the first headline that is not a date, and the second headline if it has the same
    unit. Without headlines, the chart shows the first column that holds numbers.
    """
    if not headline_columns:
        return [c for c in columns if any(design.score(c) > -math.inf for design in designs)][:1]
    first = next((column for column in headline_columns if column.unit), None)  # Dates have none.
    if first is None:
        return []
    return [first, *(c for c in headline_columns[1:2] if c != first and c.unit == first.unit)]


def _draw_dot_plot(designs: list[ComparedDesign], columns: list[ReportColumn], ax: Any) -> None:
    """Draw a row of dots for each design. Bars that start from 0 would hide the differences."""
    ax = prepare_axes(ax)
    rows = range(len(designs))
    handles = []
    for column, marker in zip(columns, "os", strict=False):  # a circle and a square
        values = [without_error(design.cells.get(column)) for design in designs]
        numbers = [value if isinstance(value, int | float) else math.nan for value in values]
        handles += ax.plot(numbers, rows, marker, label=escape_text(column.heading.lower()))
    unit = columns[0].unit
    ax.set_yticks(rows, [tick_label(design.name) for design in designs])
    ax.set(ylim=(len(designs) - 0.5, -0.5), xlabel=escape_text("" if unit == "1" else unit))
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:.0%}" if unit == PERCENT else f"{x:,.10g}")
    add_title_and_legend(ax, "The designs side by side", handles)
