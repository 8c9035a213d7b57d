"""The subcommand `performability forecast`, which forecasts the plant described in a table."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hierarchy.base import checks, files, units
from hierarchy.base.errors import ModelError
from hierarchy.cli.options import (
    output_paths,
    parse_number,
    parse_pairs,
    reader_options,
    user_limits,
)
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.plants import setting_values
from hierarchy.inputs.plants.read import read_plant
from hierarchy.model.calendar import Calendar
from hierarchy.planning.forecasts.description import hours_and_crews
from hierarchy.reporting.full_forecast import full_forecast
from hierarchy.reporting.reports import loss_sections, output_sections
from hierarchy.reporting.reports.formatting import format_with_unit
from hierarchy.reporting.reports.report import REPORT_SUFFIXES, report
from hierarchy.reporting.reports.result_view import ResultView
from hierarchy.structure.plant import Plant

_LOSSES_IN_SUMMARY = 3


def run(args: argparse.Namespace) -> None:
    """Forecast the plant, print a summary, and write each output file."""
    paths = output_paths(args.output, args.table, (*REPORT_SUFFIXES, ".nc"))
    lots = args.lot  # None if the option is left out
    if lots:
        lots = [checks.positive("--lot", "its value", parse_number("--lot", text)) for text in lots]
    if args.time is None and not lots:
        raise ModelError('say how far to look, as with --time "4 weeks"; or give a --lot.')
    table_options = reader_options(args) | {
        name: getattr(args, name)
        for name in ("shifts", "start", "demand", "closed", "skip_incomplete")
    }
    solver_options = {
        "precision": args.precision,
        "seed": args.seed,
        "method": args.method,
        "n_jobs": args.jobs,
    }
    with user_limits(args):
        plant, flow = read_plant(args.table, crews=_parse_crews(args.crews), **table_options)
        time = None if args.time is None else _parse_horizon(args.time, plant)
        result = full_forecast(plant, flow, time, lots, for_report=bool(paths), **solver_options)
    print("\n".join(_summary_lines(result, plant)))
    for path in paths:
        if path.suffix.lower() == ".nc":
            files.save(path, bytes(result.to_netcdf(engine="h5netcdf")))
        else:
            report(result, path, title=f"Forecast for {Path(args.table).name}")
        print(f"Wrote {path}")


def _parse_crews(texts: list[str] | None) -> Any:
    """Return the values of --crews by pool if each is POOL=CREWS, and otherwise as one text."""
    if texts and all(re.match(r"[^\d=:]+=", text) for text in texts):
        return parse_pairs("--crews", texts)
    return "; ".join(texts) if texts else texts


def _parse_horizon(text: str, plant: Plant) -> float:
    """Return the value of --time in the plant's time unit.

    It is a number of hours, a duration, a date, or a number of calendar months from the start.
    """
    normalised = normalize(text)
    months = re.fullmatch(r"(\d{1,4}) ?months?", normalised)
    try:
        if months:
            time = _time_until(_start_date(plant) + pd.DateOffset(months=int(months[1])), plant)
        elif setting_values.looks_like_date(normalised):
            # The parser of ISO 8601 expects capital letters.
            time = _time_until(setting_values.parse_date_cell(normalised.upper()), plant)
        elif units.is_duration_text(normalised):
            time = units.durations_in(normalised, plant.time_unit, "its value")
        else:  # A bare number, "1,000 h" and "8:30:00" are read as in a cell of the table.
            time = quantities.parse_duration(
                normalised, mark=".", column_unit="h", plant_unit=plant.time_unit
            )
    except (ModelError, ValueError, OverflowError) as error:
        raise ModelError(
            f'--time {text!r}: {error} It takes 720, "4 weeks" or 2027-04-01.'
        ) from None
    return checks.positive("--time", "its value", time)


def _start_date(plant: Plant) -> Any:
    """Return the plant's start date, or raise an error if it has none."""
    if plant.start is None:
        raise ModelError(
            "the plant has no start date to count from. Pass one, as --start 2027-03-01."
        )
    return plant.start


def _time_until(date: Any, plant: Plant) -> Any:
    """Return the time from the plant's start to `date`, in the plant's time unit."""
    return Calendar(plant.time_unit, _start_date(plant)).dates_as_times(date)


def _summary_lines(result: xr.Dataset, plant: Plant) -> Iterator[str]:
    """Yield the printed summary: key figures, largest losses, best improvement, and method."""
    view = ResultView(result)
    if "time" in result.dims:
        yield f"Forecast {view.horizon}"
    entries = [
        (headline.label, format_with_unit(headline.value, headline.unit))
        for headline in output_sections.headlines(view)
    ]
    if (losses := loss_sections.losses(view)) is not None:
        rows = losses.tables[0].rows[:_LOSSES_IN_SUMMARY]
        if largest := [f"{name} ({share:.0%})" for name, _, share, *_ in rows if share > 0]:
            entries.append(("Most is lost at", ", ".join(largest)))
    if (improvements := loss_sections.improvements(view)) is not None:
        name, description, gain, _ = improvements.tables[0].rows[0]
        entries.append(
            (f"Gain if {name} {description}", format_with_unit(gain, view.unit("reward_mean")))
        )
    width = max(len(label) for label, _ in entries)
    yield from (f"  {label:<{width}}  {text}" for label, text in entries)
    yield from (f"{name}: {value}" for name, value in hours_and_crews(plant))
    if result.engine == "exact":
        yield "Solved exactly."
    else:
        error = f"{100 * result.precision:.2g}%"
        yield f"Simulated {result.runs:,} times, to a standard error of {error}."
