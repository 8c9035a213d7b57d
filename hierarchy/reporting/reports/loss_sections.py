"""The middle sections of a report: losses by machine, the stages, the crews and improvements.

Each function for a section returns None if the result lacks the variables that the section needs.
A `ResultView` wraps the result. Its `last` is the result at the latest time, and its `horizon` is
that time as a phrase, such as "in 720 h". A number in a table has a `value` and an `error`.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from hierarchy.reporting.figures import bars
from hierarchy.reporting.reports.content import (
    PERCENT,
    ReportChart,
    ReportColumn,
    ReportedValue,
    ReportSection,
    ReportTable,
)
from hierarchy.reporting.reports.formatting import format_value, format_with_unit
from hierarchy.reporting.reports.result_view import ResultView

_VISIBLE_MACHINES = 10
_VISIBLE_IMPROVEMENTS = 5
# For each parameter: the relative change that counts as an improvement, and its description.
_IMPROVEMENTS = {
    "mttf": (0.1, "runs 10% longer between failures"),
    "mttr": (-0.1, "is repaired 10% sooner"),
}
_MACHINE_HEADINGS = {
    "lost_output": "Output lost",
    "lost_to_maintenance": "Of that, to maintenance",
    "failure_count": "Failures",
    "downtime": "Down",
    "waiting_time": "Of that, waiting",
}
_STAGE_HEADINGS = {"down": "Down", "starved": "Starved", "blocked": "Blocked"}


def _tabulate(
    view: ResultView,
    dim: str,
    dim_heading: str,
    headings: Mapping[str, str],
    *,
    is_fraction: bool = False,
) -> ReportTable:
    """Return a table with a row for each label of `dim`, and a column for each variable present.

    `headings` maps the variables to their headings. A row whose first value is NaN is left out: it
    belongs to another design of the same sweep.
    """
    names = [name for name in headings if name in view]
    columns = [view.column(headings[name], name, is_fraction=is_fraction) for name in names]
    labels = view.result[dim].values.tolist()
    rows = zip(labels, *(view.values(name, dim) for name in names), strict=True)
    present = [row for row in rows if not math.isnan(row[1].value)]
    return ReportTable([ReportColumn(dim_heading), *columns], present)


def losses(view: ResultView) -> ReportSection | None:
    """Return the section with the output lost by each machine, the largest loss first.

    Each row of its table starts with the machine, its loss, and its share of all losses.
    """
    if "lost_output" not in view:
        return None
    columns, rows, _ = _tabulate(view, "component", "Machine", _MACHINE_HEADINGS)
    rows = sorted(rows, key=lambda row: -row[1].value)
    total = sum(row[1].value for row in rows)
    columns = [*columns[:2], ReportColumn("Share", PERCENT), *columns[2:]]
    rows = [
        [name, loss, loss.value / total if total > 0 else 0, *rest] for name, loss, *rest in rows
    ]
    summary = f"No output is lost {view.horizon}."
    if total > 0:
        name, _, share, *_ = rows[0]
        summary = (
            f"Stops cost {format_with_unit(total, view.unit('lost_output'))} {view.horizon}. "
            f"The most is lost at {name}: {format_value(share, PERCENT)} of that."
        )
    chart = ReportChart(
        "The output lost by each machine",
        partial(bars.losses, view.last, top=_VISIBLE_MACHINES),
        bar_count=min(len(rows), _VISIBLE_MACHINES + 1),  # One bar holds all the other machines.
    )
    table = ReportTable(columns, rows, _VISIBLE_MACHINES)
    notes = ["Down time counts only the hours on shift. A machine waits for a crew or for a part."]
    # The simulation of a line with buffers lists "in buffers" as a further machine.
    if any(str(name).startswith("in buffers") for name, *_ in rows):
        notes.append('What is "in buffers" has passed the slowest stage, and is not yet finished.')
    return ReportSection(
        "Where output is lost", "Losses", summary, charts=[chart], tables=[table], notes=notes
    )


def stages(view: ResultView) -> ReportSection | None:
    """Return the section with the share of time that each stage is down, starved and blocked.

    It names as the bottleneck the stage that is starved or blocked least.
    """
    if "starved" not in view:
        return None
    columns, rows, _ = _tabulate(view, "stage", "Stage", _STAGE_HEADINGS, is_fraction=True)
    summary = ""
    if len(rows) > 1:
        idle_shares = [(name, starved.value + blocked.value) for name, *_, starved, blocked in rows]
        bottleneck, idle = min(idle_shares, key=lambda pair: pair[1])
        summary = (
            f"The bottleneck is {bottleneck}. It waits least for the others: "
            f"{format_value(idle, PERCENT)} of the time."
        )
    if "buffer_level" in view and view.last["buffer_level"].fillna(0).any():
        levels = _tabulate(view, "stage", "", {"buffer_level": "Mean buffer after it"})
        columns = [*columns, levels.columns[1]]
        rows = [[*row, level] for row, (_, level) in zip(rows, levels.rows, strict=True)]
    chart = ReportChart(
        "The shares of the time that each stage is down, starved and blocked",
        partial(bars.stages, view.last.dropna("stage", subset=["starved"])),
        bar_count=len(rows),
    )
    table = ReportTable(columns, rows)
    notes = [
        "A stage is starved while it lacks material, and blocked while it has nowhere to put it. "
        "One that is held to half its pace counts as such for half the time."
    ]
    return ReportSection(
        "The stages", "Stages", summary, charts=[chart], tables=[table], notes=notes
    )


def crews(view: ResultView) -> ReportSection | None:
    """Return the section with the utilisation of each crew pool, and the machines' waiting time."""
    if "crew_utilization" not in view:
        return None
    headings = {"crew_utilization": "Busy, of its hours on duty"}
    table = _tabulate(view, "pool", "Crews", headings, is_fraction=True)
    summary = ""
    if "waiting_time" in view and (downtime := float(view.last["downtime"].sum())) > 0:
        waiting = float(view.last["waiting_time"].sum())
        summary = (
            f"Together the machines wait {format_with_unit(waiting, view.unit('downtime'))} for a "
            f"crew or a part, which is {format_value(waiting / downtime, PERCENT)} of their down "
            "time."
        )
    return ReportSection("The crews", "Crews", summary, tables=[table])


def improvements(view: ResultView) -> ReportSection | None:
    """Return the section that ranks changes of 10% in each MTTF and MTTR by their gain in output.

    The gains are linear extrapolations from the elasticities. Each row of the table holds the
    machine, a description of the change, the gain, and the gain as a share of the output.
    """
    # These hold the output of a finite forecast, of a long-run forecast, and of a sensitivity.
    totals = "reward_mean", "steady_rate", "baseline"
    total_name = next((name for name in totals if name in view), None)
    if "elasticity" not in view or total_name is None:
        return None
    total, unit = view.value(total_name).value, view.unit(total_name)
    # `report.add_elasticities` renames the dimension when it adds a sensitivity to a forecast.
    dim = "candidate" if "candidate" in view.result.dims else "component"
    labels = itertools.product(view.result[dim].values.tolist(), view.result["parameter"].values)
    elasticities = view.values("elasticity", dim, "parameter")
    rows: list[Sequence[Any]] = []
    for (name, parameter), elasticity in zip(labels, elasticities, strict=True):
        change, description = _IMPROVEMENTS[parameter]
        relative_gain = change * elasticity.value
        if relative_gain > 0:
            gain = ReportedValue(relative_gain * total, abs(change) * elasticity.error * abs(total))
            rows.append([name, description, gain, relative_gain])
    if not rows:
        return None
    rows.sort(key=lambda row: -row[-1])
    name, description, gain, _ = rows[0]
    summary = (
        f"If {name} {description}, the plant gains about {format_with_unit(gain, unit)} "
        f"{view.horizon}."
    )
    columns = [
        ReportColumn("Machine"),
        ReportColumn("If it"),
        ReportColumn("Gain", unit),
        ReportColumn("Of the total", PERCENT),
    ]
    notes = ["Each change is taken alone, and its gain as ten times that of a change by 1%."]
    if any(gain.error > gain.value / 2 for _, _, gain, _ in rows[:_VISIBLE_IMPROVEMENTS]):
        notes.append("A gain that is less than twice its error may be chance.")
    table = ReportTable(columns, rows, _VISIBLE_IMPROVEMENTS)
    return ReportSection("What would gain most", "Changes", summary, tables=[table], notes=notes)
