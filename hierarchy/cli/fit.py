"""`performability fit`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hierarchy.base import files
from hierarchy.cli import options as flags
from hierarchy.inputs.fitting.fit import fit
from hierarchy.inputs.logs.read import read_log
from hierarchy.inputs.plants import written
from hierarchy.inputs.plants.settings import Settings
from hierarchy.reporting import table_files
from hierarchy.reporting.table_files import Page


def run(given: argparse.Namespace) -> None:
    """Print what was found, and write the table."""
    paths = flags.outputs(given.output, given.log, (".xlsx", ".csv", ".tsv"))
    shifts = Settings.of([], {"shifts": given.shifts, "closed": given.closed}).plant([])["shifts"]
    pools = flags.pairs("--same", given.same)
    same = {name: [each.strip() for each in text.split(",")] for name, text in pools.items()}
    own = {name: getattr(given, name) for name in ("dayfirst", "down", "origin")}
    with flags.allowed(given):
        log = read_log(given.log, **flags.reading(given), **own)
        fitted = fit(log, observed=shifts, same=same or None)
    print(repr(fitted)[1:-1])
    if shifts is None:
        print('All hours count as running time. For shifts, pass --shifts "Mon-Fri 6-22".')
    for path in paths:
        save(path, written.rows_of(fitted.components), [["Shifts", shifts.hours]] if shifts else [])
        print(f"Wrote {path}. Fill in each machine's Stage and Rate, and then run:")
        print(
            f'  performability forecast {flags.quoted(path)} --time "4 weeks" --output report.html'
        )


def save(path: Path, rows: Sequence[Sequence[Any]], settings: Sequence[Sequence[Any]]) -> None:
    """The settings get a sheet of their own, or in a text file the rows above the table."""
    if (ending := path.suffix.lower()) == ".xlsx":
        pages = {"Equipment": Page(rows), "Settings": Page([["Setting", "Value"], *settings])}
        files.save(path, table_files.workbook(pages))
    else:
        files.save(path, table_files.content_of([*settings, *rows], ending))
