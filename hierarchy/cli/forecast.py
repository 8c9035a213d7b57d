"""`performability forecast`."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hierarchy.base import checks, files
from hierarchy.base.errors import ModelError
from hierarchy.cli import options as flags
from hierarchy.inputs import quantities
from hierarchy.inputs.plants import values
from hierarchy.inputs.plants.read import read_plant
from hierarchy.model.calendar import Calendar
from hierarchy.planning.forecasts.described import hours_and_crews
from hierarchy.reporting.full_forecast import outlook
from hierarchy.reporting.reports import output_sections as answer, loss_sections as causes
from hierarchy.reporting.reports.result_view import Case
from hierarchy.reporting.reports.content import with_unit
from hierarchy.reporting.reports.report import ENDINGS, report
from hierarchy.structure.plant import Plant

_LOSSES = 3  # in the summary


def run(given: argparse.Namespace) -> None:
    """Print the summary, and write the files."""
    paths = flags.outputs(given.output, given.table, (*ENDINGS, ".nc"))
    lots = given.lot and [
        checks.positive("--lot", "it", flags.number("--lot", x)) for x in given.lot
    ]
    if given.time is None and not lots:
        raise ModelError('say how far to look, as with --time "4 weeks"; or give a --lot.')
    options = {name: getattr(given, name) for name in ("shifts", "start", "demand", "closed")}
    options |= flags.reading(given) | {"skip_incomplete": given.skip_incomplete}
    how = {name: getattr(given, name) for name in ("precision", "seed", "method")}
    with flags.allowed(given):
        plant, flow = read_plant(given.table, crews=_crews(given.crews), **options)
        time = None if given.time is None else _time(given.time, plant)
        result = outlook(plant, flow, time, lots, is_full=bool(paths), n_jobs=given.jobs, **how)
    print("\n".join(summary(result, plant)))
    for path in paths:
        if path.suffix.lower() == ".nc":
            files.save(path, bytes(result.to_netcdf(engine="h5netcdf")))
        else:
            report(result, path, title=f"Forecast for {Path(given.table).name}")
        print(f"Wrote {path}")


def _crews(texts: list[str] | None) -> Any:
    """One text for all, or one for each pool."""
    if texts and all(re.match(r"[^\d=:]+=", text) for text in texts):
        return flags.pairs("--crews", texts)
    return texts and "; ".join(texts)


def _time(text: str, plant: Plant) -> float:
    """A number, a length or a date. Months are those of the calendar."""
    tidy = quantities.tidy(text)
    months = re.fullmatch(r"(\d{1,4}) ?months?", tidy)
    try:
        if not (months or values.is_a_date(tidy)):
            time = quantities.duration(tidy, ".", "h", plant.time_unit)
        elif plant.start is None:
            raise ModelError(
                "the plant has no start date to count from. Pass one, as --start 2027-03-01."
            )
        else:
            end = (
                plant.start + pd.DateOffset(months=int(months[1]))
                if months
                else values.moment(tidy.upper())
            )
            time = Calendar(plant.time_unit, plant.start).numbers(end)
    except (ModelError, ValueError, OverflowError) as error:
        raise ModelError(
            f'--time {text!r}: {error} It takes 720, "4 weeks" or 2027-04-01.'
        ) from None
    return checks.positive("--time", "it", time)


def summary(result: xr.Dataset, plant: Plant) -> Iterator[str]:
    """A few lines: the answer, the largest losses, and the best change."""
    case = Case(result)
    if "time" in result.dims:
        yield f"Forecast {case.horizon}"
    lines = [(each.label, with_unit(each.figure, each.unit)) for each in answer.headlines(case)]
    if (losses := causes.losses(case)) is not None:
        rows = [row for row in losses.tables[0].rows[:_LOSSES] if row[2] > 0]
        lines += [("Most is lost at", ", ".join(f"{x[0]} ({x[2]:.0%})" for x in rows))] * bool(rows)
    if (changes := causes.changes(case)) is not None:
        name, words, gain, _ = changes.tables[0].rows[0]
        lines.append((f"Gain if {name} {words}", with_unit(gain, case.unit("reward_mean"))))
    width = max(len(label) for label, _ in lines)
    yield from (f"  {label:<{width}}  {text}" for label, text in lines)
    yield from (f"{name}: {value}" for name, value in hours_and_crews(plant))
    if result.engine == "exact":
        yield "Solved exactly."
    else:
        error = f"{100 * result.precision:.2g}%"
        yield f"Simulated {result.runs:,} times, to a standard error of {error}."
