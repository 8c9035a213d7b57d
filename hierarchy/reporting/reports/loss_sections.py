"""The middle sections of a report: where output is lost, and what would gain most."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hierarchy.reporting.figures import bars
from hierarchy.reporting.reports.result_view import Case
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

_BARS, _CHANGES = 10, 5
_BETTER = 0.1  # the share by which a change lengthens the lives or shortens the repairs
_WHAT = {"mttf": (1, "runs 10% longer between failures"), "mttr": (-1, "is repaired 10% sooner")}
_OF_A_MACHINE = {
    "lost_output": "Output lost",
    "lost_to_maintenance": "Of that, to maintenance",
    "failure_count": "Failures",
    "downtime": "Down",
    "waiting_time": "Of that, waiting",
}
_OF_A_STAGE = {"down": "Down", "starved": "Starved", "blocked": "Blocked"}


def _table(
    case: Case, axis: str, first: str, headings: Mapping[str, str], **options: bool
) -> Table:
    """A row for each along the axis that this design has."""
    names = [name for name in headings if name in case]
    columns = [Column(first), *(case.column(headings[name], name, **options) for name in names)]
    cells = [case.result[axis].values.tolist(), *(case.figures(name, axis) for name in names)]
    return Table(
        columns, [[*row] for row in zip(*cells, strict=True) if not math.isnan(row[1].value)]
    )


def losses(case: Case) -> Section | None:
    """By machine, the largest first."""
    if "lost_output" not in case:
        return None
    columns, rows, _ = _table(case, "component", "Machine", _OF_A_MACHINE)
    rows = sorted(rows, key=lambda row: -row[1].value)
    total, unit = sum(row[1].value for row in rows), case.unit("lost_output")
    lead = f"No output is lost {case.horizon}."
    if total > 0:
        lead = (
            f"Stops cost {with_unit(total, unit)} {case.horizon}. The most is lost at "
            f"{rows[0][0]}: "
            f"{spelt(rows[0][1].value / total, SHARE)} of that."
        )
    rows = [[*row[:2], row[1].value / total if total > 0 else 0, *row[2:]] for row in rows]
    table = Table([*columns[:2], Column("Share", SHARE), *columns[2:]], rows, _BARS)
    draw = partial(bars.losses, case.last, top=_BARS)
    chart = Chart("The output lost by each machine", draw, min(len(rows), _BARS + 1))
    notes = ["Down time counts only the hours on shift. A machine waits for a crew or for a part."]
    if any(str(row[0]).startswith("in buffers") for row in rows):
        notes.append('What is "in buffers" has passed the slowest stage, and is not yet finished.')
    return Section("Where output is lost", "Losses", lead, (), [chart], [table], notes)


def stages(case: Case) -> Section | None:
    """In the order of the flow."""
    if "starved" not in case:
        return None
    columns, rows, _ = _table(case, "stage", "Stage", _OF_A_STAGE, is_share=True)
    lead = ""
    if len(rows) > 1:
        name, *_, starved, blocked = min(rows, key=lambda row: row[-2].value + row[-1].value)
        idle = spelt(starved.value + blocked.value, SHARE)
        lead = f"The bottleneck is {name}. It waits least for the others: {idle} of the time."
    if "buffer_level" in case and case.last["buffer_level"].fillna(0).any():
        levels = _table(case, "stage", "", {"buffer_level": "Mean buffer after it"})
        columns = [*columns, levels.columns[1]]
        rows = [[*row, level] for row, (_, level) in zip(rows, levels.rows, strict=True)]
    draw = partial(bars.stages, case.last.dropna("stage", subset=["starved"]))
    chart = Chart(
        "The shares of the time that each stage is down, starved and blocked", draw, len(rows)
    )
    notes = [
        "A stage is starved while it lacks material, and blocked while it has nowhere to put it. "
        "One that is held to half its pace counts as such for half the time."
    ]
    return Section("The stages", "Stages", lead, (), [chart], [Table(columns, rows)], notes)


def crews(case: Case) -> Section | None:
    """How busy each pool is, and how long machines wait."""
    if "crew_utilization" not in case:
        return None
    busy = {"crew_utilization": "Busy, of its hours on duty"}
    table, lead = _table(case, "pool", "Crews", busy, is_share=True), ""
    if "waiting_time" in case and (down := float(case.last["downtime"].sum())) > 0:
        waiting = float(case.last["waiting_time"].sum())
        lead = (
            f"Together the machines wait {with_unit(waiting, case.unit('downtime'))} for a crew or "
            f"a part, which is {spelt(waiting / down, SHARE)} of their down time."
        )
    return Section("The crews", "Crews", lead, tables=[table])


def changes(case: Case) -> Section | None:
    """From the elasticities, as if the gain grew in proportion to the change."""
    if "elasticity" not in case or not (
        total := next((x for x in ("reward_mean", "baseline") if x in case), "")
    ):
        return None
    axis = "candidate" if "candidate" in case.result.dims else "component"
    baseline, unit = case.figures(total).value, case.unit(total)
    labels = [
        (x, y) for x in case.result[axis].values.tolist() for y in case.result["parameter"].values
    ]
    rows: list[Sequence[Any]] = []
    for (name, kind), (slope, error) in zip(
        labels, case.figures("elasticity", axis, "parameter"), strict=True
    ):
        sign, words = _WHAT[kind]
        if (share := sign * _BETTER * slope) > 0:
            gain = Figure(share * baseline, _BETTER * error * abs(baseline))
            rows.append([name, words, gain, share])
    rows.sort(key=lambda row: -row[3])
    if not rows:
        return None
    name, words, gain, _ = rows[0]
    lead = f"If {name} {words}, the plant gains about {with_unit(gain, unit)} {case.horizon}."
    columns = [
        Column("Machine"),
        Column("If it"),
        Column("Gain", unit),
        Column("Of the total", SHARE),
    ]
    notes = ["Each change is taken alone, and its gain as ten times that of a change by 1%."]
    if np.any([row[2].error > row[2].value / 2 for row in rows[:_CHANGES]]):
        notes.append("A gain that is less than twice its error may be chance.")
    table = Table(columns, rows, _CHANGES)
    return Section("What would gain most", "Changes", lead, tables=[table], notes=notes)
