"""The subcommand `performability example`, which writes two input files to start from.

They are the workbook of an invented gear plant of 40 machines, and a simulated downtime log of
three machines.
"""

import argparse
import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hierarchy.base import extras, files
from hierarchy.base.errors import ModelError
from hierarchy.cli.fit import save_plant_table
from hierarchy.cli.options import shell_quote
from hierarchy.reporting.table_files import file_content

_SHIFTS = "Mon-Fri 06:00-22:00"
_HEADINGS = (
    "Machine, Stage, Cycle time (s), Buffer, MTBF (h), MTTR (min), Priority, Maintenance every, "
    "Maintenance duration, First maintenance, Stock, Stock level, Lead time"
)
_STAGES = (  # stage, machine type, machine count, cycle time (s), buffer, MTBF (h), MTTR (min)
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
_UTILITIES = ("Compressor", 900, 150), ("Coolant plant", 600, 90)  # name, MTBF (h), MTTR (min)
_MAINTENANCE = {  # by machine type: interval, duration, and the hour of the first one
    "Furnace": ("4 weeks", "6 h", 8 * 24 + 6),
    "Grinder": ("2 weeks", "90 min", 6),
}
_SPARE_PARTS = {"Hobber": ("Hob set", 4, "3 days")}  # by machine type: stock, level, lead time
_THREE_BLANKS = (None,) * 3
_SETTINGS: list[list[Any]] = [
    ["Shifts", _SHIFTS],
    ["Crews", "2 x Mon-Fri 06:00-16:00"],
    ["Start", datetime.datetime(2027, 3, 1)],
    ["Closed", "2027-03-26, 2027-03-29"],
]
_LOGGED_MACHINES = (  # name, mean run time (h), mean repair time (h), the cause of its longer stops
    ("Saw", 9, 0.3, "blade"),
    ("Furnace", 60, 2.0, "burner"),
    ("Packer", 5, 0.15, "film"),
)


def _machine_rows() -> Iterator[list[Any]]:
    """Yield the rows of the plant's table, starting with the headings."""
    yield _HEADINGS.split(", ")
    for stage, kind, count, cycle_time, buffer, mttf, mttr in _STAGES:
        for k in range(count):
            # The machines of a stage differ by up to 4% in cycle time, and by up to 36% from its
            # MTBF. `k * 5 % 7 - 3` runs through -3 to 3 in a scrambled order.
            cycle_factor = 1 + 0.02 * (k % 3)
            mttf_factor = 1 + 0.12 * (k * 5 % 7 - 3)
            yield [
                f"{kind} {k + 1}" if count > 1 else kind,
                stage,
                round(cycle_time * cycle_factor),
                buffer if k == 0 else None,
                round(mttf * mttf_factor),
                mttr,
                1 if count < 3 else 0,  # Stages with little redundancy are repaired first.
                *_maintenance_cells(kind, k),
                *_SPARE_PARTS.get(kind, _THREE_BLANKS),
            ]
    for name, mttf, mttr in _UTILITIES:
        # A utility has no stage, cycle time or buffer, and has the highest priority, 2.
        yield [name, None, None, None, mttf, mttr, 2, *_THREE_BLANKS, *_THREE_BLANKS]


def _maintenance_cells(kind: str, index: int) -> tuple[str | None, ...]:
    """Return a machine's three maintenance cells. A stage's machines take successive weekdays."""
    if kind not in _MAINTENANCE:
        return _THREE_BLANKS
    interval, duration, first_hour = _MAINTENANCE[kind]
    week, weekday = divmod(index, 5)
    return interval, duration, f"{first_hour + 24 * (7 * week + weekday)} h"


def _log_rows() -> Iterator[list[Any]]:
    """Yield the headings and half a year of stops, simulated during the plant's shifts.

    Run times are exponential, and repair times are lognormal.
    """
    rng = np.random.default_rng(0)
    yield ["Machine", "Start", "Duration (min)", "Cause"]
    days = [datetime.datetime(2026, 9, 1) + datetime.timedelta(days=k) for k in range(181)]
    for day in (day for day in days if day.weekday() < 5):
        for name, mean_run, mean_repair, long_stop_cause in _LOGGED_MACHINES:
            # The hours 6 and 22 are those of `_SHIFTS`.
            hour = 6 + rng.exponential(mean_run)
            while hour < 22:
                repair = mean_repair * rng.lognormal(-0.5, 1)  # The factor has mean 1.
                start = f"{day + datetime.timedelta(hours=hour):%Y-%m-%d %H:%M}"
                cause = long_stop_cause if repair > mean_repair / 2 else "jam"
                yield [name, start, max(round(60 * repair), 1), cause]
                hour += repair + rng.exponential(mean_run)


def run(args: argparse.Namespace) -> None:
    """Write the two files and print commands to try. An existing file is never overwritten."""
    folder = Path(args.folder).expanduser()
    plant, log = folder / "plant.xlsx", folder / "stops.csv"
    extras.require_packages("The example's workbook", "openpyxl")
    for path in (plant, log):
        if path.exists():
            raise ModelError(
                f"{path} is there already, and may have your changes. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot make the folder {str(folder)!r}: {error.strerror}.") from error
    save_plant_table(plant, list(_machine_rows()), _SETTINGS)
    files.save(log, file_content(list(_log_rows()), ".csv"))
    page, table = (shell_quote(folder / name) for name in ("report.html", "fitted.xlsx"))
    print(
        f"Wrote {plant}: an invented gear plant of 40 machines. Try:\n"
        f'  performability forecast {shell_quote(plant)} --time "4 weeks" --lot 25000 '
        f"--output {page}\n"
        f"Wrote {log}: a simulated log of the stops of three machines. Try:\n"
        f'  performability fit {shell_quote(log)} --shifts "{_SHIFTS}" --output {table}'
    )
