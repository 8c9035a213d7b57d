"""The command's flags, and their help."""

import argparse
import sys
from typing import Any, NoReturn

from hierarchy.cli import example, fit, forecast
from hierarchy.version import __version__

_EXAMPLES = """examples:
  performability example demo
  performability forecast demo/plant.xlsx --time "4 weeks" --lot 25000 --output report.html
  performability fit demo/stops.csv --shifts "Mon-Fri 6-22" --output fitted.xlsx
"""
_FORECAST = """\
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
_FIT = """\
The log has a row for each stop, with the machine, its start, and its end or duration. Fill
in Stage and Rate in the table that is written, and pass it to forecast.

examples:
  performability fit stops.csv --shifts "Mon-Fri 6-22" --output plant.xlsx
  performability fit stops.xlsx --same "mill=mill 1,mill 2" --day-first --output plant.csv
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        print(f"performability: error: {message}. See {self.prog} --help.", file=sys.stderr)
        sys.exit(2)


def parser() -> argparse.ArgumentParser:
    """Each subcommand sets `run`."""
    words = "What a plant really produces when its machines fail: how much, how surely, by when."
    main = _Parser(prog="performability", description=words, epilog=_EXAMPLES)
    main.add_argument("--version", action="version", version=f"performability {__version__}")
    commands = main.add_subparsers(required=True, metavar="{forecast,fit,example}")

    def command(name: str, words: str, epilog: str, run: Any) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=words, description=f"{words.capitalize()}.", epilog=epilog
        )
        own.set_defaults(run=run)
        return own

    _add_forecast(
        command("forecast", "say what the plant in a table will make", _FORECAST, forecast.run)
    )
    _add_fit(command("fit", "make a table of machines from a log of stops", _FIT, fit.run))
    epilog = "example:\n  performability example demo\n"
    own = command("example", "write a plant and a log to start from", epilog, example.run)
    own.add_argument("folder", metavar="FOLDER", help="it is made if it is not there")
    return main


def _add_forecast(own: argparse.ArgumentParser) -> None:
    add = own.add_argument
    add("table", metavar="TABLE", help="a CSV, TSV or xlsx file")
    add("--time", metavar="T", help='how far to look: hours, a length such as "4 weeks", or a date')
    add("--lot", metavar="N", action="append", help="the parts of an order, for its due date")
    add(
        "-o",
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="a report as .html or .xlsx, or the data as .nc; may be repeated",
    )
    add = own.add_argument_group("settings, in place of the table's").add_argument
    add("--shifts", metavar="HOURS", help='such as "Mon-Fri 6-22; Sat 6-14", or 24/7')
    add(
        "--crews",
        action="append",
        help='2, "2 x Mon-Fri 6-14" or unlimited; "POOL=2" for each named pool',
    )
    add("--start", metavar="DATE", help="such as 2027-03-01")
    add("--demand", metavar="RATE", help="the most that is taken in a unit of running time")
    add("--closed", metavar="DAYS", help='such as "2027-03-26, 2027-08-02 to 2027-08-13"')
    add = _add_reading(own, "the plant's unit, and that of times without one; by default h")
    add("--skip-incomplete", action="store_true", help="leave out the rows without an MTBF")
    add = own.add_argument_group("the calculation").add_argument
    add(
        "--precision",
        type=float,
        default=0.001,
        help="a simulation's standard error, as a share; 0.001",
    )
    add("--seed", type=int, default=0, help="of a simulation")
    add("--method", choices=("auto", "exact", "simulation"), default="auto")
    add("--jobs", type=int, metavar="N", help="the cores to use; by default, all")


def _add_fit(own: argparse.ArgumentParser) -> None:
    add = own.add_argument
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
        help="machines that are alike, and are pooled",
    )
    add = _add_reading(own, "the unit of durations without one, such as min")
    add(
        "--day-first",
        dest="dayfirst",
        action="store_const",
        const=True,
        help="01/03/2027 is in March",
    )
    add(
        "--month-first", dest="dayfirst", action="store_const", const=False, help="it is in January"
    )
    add(
        "--down",
        metavar="STATE",
        action="append",
        help="a state that is a stop, in a log of states",
    )
    add("--origin", metavar="DATE", help="from which times count, if they are numbers")


def _add_reading(own: argparse.ArgumentParser, unit: str) -> Any:
    add = own.add_argument_group("reading the file").add_argument
    add("--sheet", metavar="NAME", help="of a workbook")
    add(
        "--column",
        metavar="FIELD=HEADING",
        action="append",
        default=[],
        help="a heading that is not recognised; FIELD= for none",
    )
    add("--unit", "--time-unit", help=unit)
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", help="of a text file, such as cp1251")
    add(
        "--limit",
        metavar="NAME=NUMBER",
        action="append",
        default=[],
        help="raise a limit that a message names",
    )
    return add
