"""Fitted components as a table that `read_plant` reads, once its stages and rates are filled in."""

from collections.abc import Sequence
from typing import Any

from hierarchy.inputs.plants import distributions
from hierarchy.inputs.table_vocabulary import TIMES
from hierarchy.model.component import Component


def rows_of(components: Sequence[Component]) -> list[list[Any]]:
    """The headings, and a row for each. The long cells come last."""
    fields = [(time, field) for field in reversed(distributions.FIELDS) for time in TIMES]
    fields.sort(key=lambda pair: pair[1] != "uncertainty")
    rows: list[list[Any]] = [["Machine", "Stage", "Rate (parts/h)", "Buffer", "Count"]]
    rows[0] += ["MTTF (h)", "MTTR (h)", *(f"{time.upper()} {field}" for time, field in fields)]
    for part in components:
        found = {time: distributions.cells_of(getattr(part, time)) for time in TIMES}
        row = [part.name, None, None, None, part.count, *(mean for mean, _ in found.values())]
        rows.append(row + [found[time][1][field] or None for time, field in fields])
    return rows
