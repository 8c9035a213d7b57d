"""The subcommand `performability fit`, which fits a table of machines to a downtime log."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hierarchy.base import files
from hierarchy.cli.options import (
    output_paths,
    parse_pairs,
    reader_options,
    shell_quote,
    user_limits,
)
from hierarchy.inputs.fitting.fit import fit
from hierarchy.inputs.logs.read import read_log
from hierarchy.inputs.plants import fitted_table
from hierarchy.inputs.plants.settings import PlantSettings
from hierarchy.reporting.table_files import SheetContent, file_content, xlsx_content


def run(args: argparse.Namespace) -> None:
    """Fit the log, print a summary of the fit, and write the table to each output file."""
    paths = output_paths(args.output, args.log, (".xlsx", ".csv", ".tsv"))
    # The flags are parsed in the same way as the settings in a plant's table.
    shifts = PlantSettings.from_entries(
        written=[], options={"shifts": args.shifts, "closed": args.closed}
    ).plant_arguments(pools=[])["shifts"]
    # Each `--same NAME=A,B` lists identical machines, whose stops are pooled under that name.
    lists = parse_pairs("--same", args.same)
    same = {name: [each.strip() for each in text.split(",")] for name, text in lists.items()}
    log_options = {"dayfirst": args.dayfirst, "down": args.down, "origin": args.origin}
    with user_limits(args):
        log = read_log(args.log, **reader_options(args), **log_options)
        fitted = fit(log, observed=shifts, same=same or None)
    print(repr(fitted)[1:-1])  # without the angle brackets
    if shifts is None:
        print('All hours count as running time. For shifts, pass --shifts "Mon-Fri 6-22".')
    settings = [["Shifts", shifts.hours]] if shifts else []
    for path in paths:
        save_plant_table(path, fitted_table.table_rows(fitted.components), settings)
        print(f"Wrote {path}. Fill in each machine's Stage and Rate, and then run:")
        print(
            f'  performability forecast {shell_quote(path)} --time "4 weeks" --output report.html'
        )


def save_plant_table(
    path: Path, rows: Sequence[Sequence[Any]], settings: Sequence[Sequence[Any]]
) -> None:
    """Write a table of machines and the plant's settings, in the form that `read_plant` reads.

    In a workbook the settings get a sheet of their own. In a text file they go above the table.
    """
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        settings_sheet = SheetContent([["Setting", "Value"], *settings])
        files.save(
            path, xlsx_content({"Equipment": SheetContent(rows), "Settings": settings_sheet})
        )
    else:
        files.save(path, file_content([*settings, *rows], suffix))
