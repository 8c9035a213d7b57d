"""A sweep in a report: its designs side by side."""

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
from hierarchy.reporting.figures import axes as canvas
from hierarchy.reporting.reports import output_sections as answer
from hierarchy.reporting.reports.result_view import AXES, Case, as_date
from hierarchy.reporting.reports.content import (
    SHARE,
    Chart,
    Column,
    Figure,
    Section,
    Table,
    spelt,
    with_unit,
)
from hierarchy.rewards import results

_OWN = {"time", "lot", "amount", "probability", "order", "component", "pool", "stage", "parameter"}
_OWN |= {"candidate", "configuration", "element", "state", "run", "horizon", "excess", "target"}
_BARS, _SHOWN = 15, 20
_FAILED = "error_message"


class Design(NamedTuple):
    """The values of the parameters, and its figures by their columns."""

    values: list[Any]
    name: str
    places: dict[str, int]
    figures: dict[Column, Any]

    def score(self, column: Column) -> float:
        """More is better, unless it is a date or a time to finish."""
        value = getattr(found := self.figures.get(column), "value", found)
        if isinstance(value, datetime.datetime):
            return -(value - datetime.datetime.min).total_seconds()
        if not isinstance(value, int | float) or math.isnan(value):
            return -math.inf
        return -value if column.heading.startswith(("Due date", "Expected time")) else value


def parameters(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep or the user has added: all, if no variable is the library's."""
    names = set(map(str, result.data_vars)) - {"failed", _FAILED}
    own = _OWN if any(map(results.is_ours, names)) else set()
    own = own | {"level", "demand"} if "level_probability" in names else own  # of elements
    return [dim for dim in map(str, result.dims) if dim not in own]


def _designs(result: xr.Dataset, names: list[str]) -> Iterator[Design]:
    shape = [result.sizes[name] for name in names]
    limits.check("time_points", math.prod(shape), "The report", "Select fewer designs.")
    small = result.drop_dims([dim for dim in result.dims if dim not in (*names, *AXES, "horizon")])
    for index in np.ndindex(*shape):
        places = dict(zip(names, index, strict=True))
        values = {name: _plain(result[name].values[k]) for name, k in places.items()}
        words = ", ".join(f"{name} {spelt(value)}" for name, value in values.items())
        is_a_name = len(names) == 1 and isinstance(values[names[0]], str)
        name = values[names[0]] if is_a_name else words
        yield Design(list(values.values()), name, places, _figures(Case(small.isel(places))))


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return as_date(value)
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value))
    return value.item() if isinstance(value, np.generic) else value


def _figures(case: Case) -> dict[Column, Any]:
    """The headlines, and the study's own numbers. Without headlines, all numbers."""
    found: dict[Column, Any] = {}
    for label, figure, unit, _ in answer.headlines(case):
        is_date = label.startswith("Due") and "due_at" in case.result.variables
        found[Column(label, "" if is_date else unit)] = figure
    shown = {_FAILED} if found else set(case.last.data_vars)
    for name, variable in case.last.data_vars.items():
        is_ours = results.is_ours(name := str(name))
        is_wanted = name in shown or not is_ours
        if not is_wanted or variable.size > 1 or re.fullmatch("failed|date|due_at|.*_stderr", name):
            continue
        unit = SHARE if canvas.is_a_share(variable) else variable.attrs.get("units", "")
        if not pd.isna(value := _plain(variable.values.flat[0])) and value != "":
            found[Column(variable.attrs.get("long_name", name) if is_ours else name, unit)] = value
    return found


def compared(result: xr.Dataset, names: list[str]) -> tuple[Section, Design | None]:
    """And the design with the best first headline, if there are headlines."""
    designs = list(_designs(result, names))
    columns = list(dict.fromkeys(column for each in designs for column in each.figures))
    ranked = [
        x for x in columns if any(isinstance(each.figures.get(x), Figure) for each in designs)
    ]
    numeric = [x for x in columns if any(each.score(x) > -math.inf for each in designs)]
    lead, best = f"There are {len(designs):,} designs.", None
    if ranked:
        designs.sort(key=lambda each: -each.score(ranked[0]))
        lead, best = _verdict(designs, ranked[0]), designs[0]
    rows = [[*each.values, *(each.figures.get(x) for x in columns)] for each in designs]
    table = Table([*map(Column, names), *columns], rows, _SHOWN)
    first = [x for x in ranked or numeric if x.unit or not ranked][:1]
    drawn = first + [x for x in ranked[1:2] if first and x.unit == first[0].unit and x not in first]
    shown = designs[:_BARS]
    charts = [Chart("The designs side by side", partial(_draw, shown, drawn), len(shown))] * bool(
        drawn
    )
    return Section("The designs compared", "Designs", lead, (), charts, [table]), best


def _verdict(designs: list[Design], column: Column) -> str:
    best, *others = (
        each for each in designs if each is designs[0] or each.score(column) > -math.inf
    )
    figure, words = best.figures[column], column.heading[0].lower() + column.heading[1:]
    value = with_unit(figure, column.unit)
    lead = f"Of {len(designs):,} designs, {best.name} is best in {words}: {value}."
    if not others:
        return lead
    second = others[0].figures[column]
    lead += f" Next comes {others[0].name}, with {with_unit(second, column.unit)}."
    if isinstance(figure.value, int | float) and isinstance(second.value, int | float):
        is_close = abs(figure.value - second.value) < 2 * math.hypot(figure.error, second.error)
        lead += " The two are within their errors of each other." * is_close
    return lead


def _draw(designs: list[Design], columns: list[Column], ax: Any) -> None:
    """As dots, since bars from 0 would hide the differences."""
    ax, handles = canvas.axes(ax), []
    for column, marker in zip(columns, "os", strict=False):
        cells = [each.figures.get(column, math.nan) for each in designs]
        values = [
            x if isinstance(x := getattr(cell, "value", cell), int | float) else math.nan
            for cell in cells
        ]
        handles += ax.plot(
            values, range(len(designs)), marker, label=canvas.as_text(column.heading.lower())
        )
    ax.set_yticks(range(len(designs)), [canvas.as_name(each.name) for each in designs])
    ax.set(
        ylim=(len(designs) - 0.5, -0.5),
        xlabel=canvas.as_text("" if columns[0].unit == "1" else columns[0].unit),
    )
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(
        lambda x, _: f"{x:.0%}" if columns[0].unit == SHARE else f"{x:,.10g}"
    )
    canvas.finished(ax, "The designs side by side", handles)
