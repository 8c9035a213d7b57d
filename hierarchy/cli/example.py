"""`performability example`: an invented plant of 40 machines, and a simulated log of three."""

import argparse
import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hierarchy.base import extras, files
from hierarchy.base.errors import ModelError
from hierarchy.cli import options as flags
from hierarchy.cli.fit import save
from hierarchy.reporting import table_files

SHIFTS = "Mon-Fri 06:00-22:00"
_HEADINGS = (
    "Machine, Stage, Cycle time (s), Buffer, MTBF (h), MTTR (min), Priority, Maintenance every, "
    "Maintenance duration, First maintenance, Stock, Stock level, Lead time"
)
_STAGES = (  # the stage and its machines: their number, cycle time, buffer, MTBF and MTTR
    ("Sawing", "Saw", 2, 58, 60, 90, 50),
    ("Turning", "Lathe", 7, 235, 80, 70, 110),
    ("Hobbing", "Hobber", 8, 280, 120, 80, 140),
    ("Deburring", "Deburrer", 2, 55, 200, 120, 40),
    ("Hardening", "Furnace", 2, 66, 200, 300, 330),
    ("Grinding", "Grinder", 9, 310, 60, 65, 120),
    ("Washing", "Washer", 1, 28, 40, 160, 60),
    ("Inspection", "Gauge", 4, 125, 50, 220, 70),
    ("Packing", "Packer", 3, 85, None, 45, 25),
)
_UPKEEP: dict[str, list[Any]] = {  # maintenance: how often, how long, and the first; then the stock
    "Furnace": ["4 weeks", "6 h", 8 * 24 + 6, None, None, None],
    "Grinder": ["2 weeks", "90 min", 6, None, None, None],
    "Hobber": [None, None, None, "Hob set", 4, "3 days"],
}
_SETTINGS: list[list[Any]] = [
    ["Shifts", SHIFTS],
    ["Crews", "2 x Mon-Fri 06:00-16:00"],
    ["Start", datetime.datetime(2027, 3, 1)],
    ["Closed", "2027-03-26, 2027-03-29"],
]
_LOGGED = ("Saw", 9, 0.3, "blade"), ("Furnace", 60, 2.0, "burner"), ("Packer", 5, 0.15, "film")


def machines() -> Iterator[list[Any]]:
    """The rows of its table. The machines of a stage differ a little, and take turns in upkeep."""
    yield _HEADINGS.split(", ")
    for stage, kind, count, cycle, room, mttf, mttr in _STAGES:
        for k in range(count):
            every, length, first, *stock = _UPKEEP.get(kind, [None] * 6)
            first = first and f"{first + 24 * (k % 5 + 7 * (k // 5))} h"
            age = 1 + 0.12 * (k * 5 % 7 - 3)
            times = (
                round(cycle * (1 + 0.02 * (k % 3))),
                None if k else room,
                round(mttf * age),
                mttr,
            )
            name = f"{kind} {k + 1}" if count > 1 else kind
            yield [name, stage, *times, int(count < 3), every, length, first, *stock]
    for name, mttf, mttr in (("Compressor", 900, 150), ("Coolant plant", 600, 90)):
        yield [name, None, None, None, mttf, mttr, 2, *[None] * 6]


def stops() -> Iterator[list[Any]]:
    """Half a year of them, on the plant's shifts."""
    rng, first = np.random.default_rng(0), datetime.datetime(2026, 9, 1)
    yield ["Machine", "Start", "Duration (min)", "Cause"]
    days = (first + datetime.timedelta(k) for k in range(181))
    for day in (day for day in days if day.weekday() < 5):
        for name, run, repair, cause in _LOGGED:
            hour = 6 + rng.exponential(run)
            while hour < 22:
                length = repair * rng.lognormal(-0.5, 1)
                start = f"{day + datetime.timedelta(hours=hour):%Y-%m-%d %H:%M}"
                yield [
                    name,
                    start,
                    max(round(60 * length), 1),
                    cause if length > repair / 2 else "jam",
                ]
                hour += length + rng.exponential(run)


def run(given: argparse.Namespace) -> None:
    """It leaves alone any file that is there."""
    folder = Path(given.folder).expanduser()
    plant, log = folder / "plant.xlsx", folder / "stops.csv"
    extras.need("The example's workbook", "openpyxl")
    for path in (plant, log):
        if path.exists():
            raise ModelError(
                f"{path} is there already, and may have your changes. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot make the folder {str(folder)!r}: {error.strerror}.") from error
    save(plant, list(machines()), _SETTINGS)
    files.save(log, table_files.content_of(list(stops()), ".csv"))
    page, table = (flags.quoted(folder / name) for name in ("report.html", "fitted.xlsx"))
    print(
        f"Wrote {plant}: an invented gear plant of 40 machines. Try:\n"
        f'  performability forecast {flags.quoted(plant)} --time "4 weeks" --lot 25000 '
        f"--output {page}\n"
        f"Wrote {log}: a simulated log of the stops of three machines. Try:\n"
        f'  performability fit {flags.quoted(log)} --shifts "{SHIFTS}" --output {table}'
    )
