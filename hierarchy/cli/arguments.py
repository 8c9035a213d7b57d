"""The argparse definitions of the command's flags, and their help texts."""

import argparse
import sys
from typing import Any, NoReturn

from hierarchy.cli import example, fit, forecast
from hierarchy.version import __version__

_DESCRIPTION = "What a plant really produces when its machines fail: how much, how surely, by when."
_MAIN_EPILOG = """examples:
  performability example demo
  performability forecast demo/plant.xlsx --time "4 weeks" --lot 25000 --output report.html
  performability fit demo/stops.csv --shifts "Mon-Fri 6-22" --output fitted.xlsx
"""
_FORECAST_EPILOG = """\
The table has a row for each machine, with the columns Machine, Stage, Rate or Cycle time,
MTBF and MTTR. Buffer, Count, maintenance and stock are optional. Crews, shifts, start and
demand come from a sheet Settings, or from rows above the table. A flag overrides them.

examples:
  performability forecast plant.xlsx --time 720
  performability forecast plant.xlsx --time "4 weeks" --lot 25000 -o report.html -o report.xlsx
  performability forecast plant.csv --start 2027-03-01 --time 2027-04-01 --shifts "Mon-Fri 6-22"
  performability forecast plant.xlsx --time "4 weeks" --crews "2 x Mon-Fri 6-14"
  performability forecast plant.csv --lot 25000 --column "name=Asset no"
"""
_FIT_EPILOG = """\
The log has a row for each stop, with the machine, its start, and its end or duration. Fill
in Stage and Rate in the table that is written, and pass it to forecast.

examples:
  performability fit stops.csv --shifts "Mon-Fri 6-22" --output plant.xlsx
  performability fit stops.xlsx --same "mill=mill 1,mill 2" --day-first --output plant.csv
"""
_EXAMPLE_EPILOG = """\
example:
  performability example demo
"""


class _CommandParser(argparse.ArgumentParser):
    """A parser that keeps the layout of its examples, and reports a usage error in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        print(f"performability: error: {message}. See {self.prog} --help.", file=sys.stderr)
        sys.exit(2)


def parser() -> argparse.ArgumentParser:
    """Return the command's parser. Each subcommand stores the function that runs it as `run`."""
    main = _CommandParser(
        prog="performability",
        description=_DESCRIPTION,
        epilog=_MAIN_EPILOG,
    )
    main.add_argument("--version", action="version", version=f"performability {__version__}")
    subparsers = main.add_subparsers(required=True, metavar="{forecast,fit,example}")

    def add_subcommand(name: str, summary: str, epilog: str, run: Any) -> argparse.ArgumentParser:
        description = f"{summary.capitalize()}."
        subparser = subparsers.add_parser(
            name, help=summary, description=description, epilog=epilog
        )
        subparser.set_defaults(run=run)
        return subparser

    summary = "say what the plant in a table will make"
    _add_forecast_flags(add_subcommand("forecast", summary, _FORECAST_EPILOG, forecast.run))
    summary = "make a table of machines from a log of stops"
    _add_fit_flags(add_subcommand("fit", summary, _FIT_EPILOG, fit.run))
    summary = "write a plant and a log to start from"
    subparser = add_subcommand("example", summary, _EXAMPLE_EPILOG, example.run)
    subparser.add_argument(
        "folder", metavar="FOLDER", help="where to write; it is created if necessary"
    )
    return main


def _add_forecast_flags(subparser: argparse.ArgumentParser) -> None:
    add = subparser.add_argument
    add("table", metavar="TABLE", help="a CSV, TSV or xlsx file")
    add("--time", metavar="T", help='the horizon: hours, a length such as "4 weeks", or a date')
    add("--lot", metavar="N", action="append", help="the size of an order, to find its due date")
    add(
        "-o",
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="a report as .html or .xlsx, or the data as .nc; may be repeated",
    )
    add = subparser.add_argument_group("settings, in place of the table's").add_argument
    add("--shifts", metavar="HOURS", help='such as "Mon-Fri 6-22; Sat 6-14", or 24/7')
    add(
        "--crews",
        action="append",
        help='2, "2 x Mon-Fri 6-14" or unlimited; "POOL=2" for each named pool',
    )
    add("--start", metavar="DATE", help="such as 2027-03-01")
    add("--demand", metavar="RATE", help="the most output that is taken per unit of running time")
    add("--closed", metavar="DAYS", help='such as "2027-03-26, 2027-08-02 to 2027-08-13"')
    add = _add_reader_flags(
        subparser, "the time unit of the plant, and of times given without one; by default h"
    )
    add("--skip-incomplete", action="store_true", help="leave out the rows without an MTBF")
    add = subparser.add_argument_group("the calculation").add_argument
    add(
        "--precision",
        type=float,
        default=0.001,
        help="the relative standard error that a simulation aims for; by default 0.001",
    )
    add("--seed", type=int, default=0, help="the random seed of a simulation")
    add("--method", choices=("auto", "exact", "simulation"), default="auto")
    add("--jobs", type=int, metavar="N", help="the number of cores to use; by default all")


def _add_fit_flags(subparser: argparse.ArgumentParser) -> None:
    add = subparser.add_argument
    add("log", metavar="LOG", help="a CSV, TSV or xlsx file")
    add(
        "-o",
        "--output",
        metavar="TABLE",
        action="append",
        default=[],
        help="a .xlsx, .csv or .tsv file",
    )
    add(
        "--shifts",
        "--observed",
        metavar="HOURS",
        help='when the machines were meant to run, as "Mon-Fri 6-22"',
    )
    add("--closed", metavar="DAYS", help="the days without those shifts")
    add(
        "--same",
        metavar="NAME=A,B",
        action="append",
        default=[],
        help="identical machines, whose stops are pooled under NAME",
    )
    add = _add_reader_flags(subparser, "the unit of durations without one, such as min")
    add(
        "--day-first",
        dest="dayfirst",
        action="store_const",
        const=True,
        help="read 01/03/2027 as 1 March",
    )
    add(
        "--month-first",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="read 01/03/2027 as 3 January",
    )
    add(
        "--down",
        metavar="STATE",
        action="append",
        help="a state that is a stop, in a log of states",
    )
    add("--origin", metavar="DATE", help="the date from which numeric times are counted")


def _add_reader_flags(subparser: argparse.ArgumentParser, unit_help: str) -> Any:
    """Add the flags for reading a file, and return the `add_argument` of their group."""
    add = subparser.add_argument_group("reading the file").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook to read")
    add(
        "--column",
        metavar="FIELD=HEADING",
        action="append",
        default=[],
        help="name the column that holds a field; FIELD= says that none does",
    )
    add("--unit", "--time-unit", help=unit_help)
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma"
    )
    add("--encoding", help="the encoding of a text file, such as cp1251")
    add(
        "--limit",
        metavar="NAME=NUMBER",
        action="append",
        default=[],
        help="raise a limit that a message names",
    )
    return add
