"""Fitted components as a table that `read_plant` reads, once its stages and rates are filled in."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from hierarchy.inputs.plants.distributions import format_distribution
from hierarchy.inputs.table_vocabulary import MEAN_TIMES
from hierarchy.model.component import Component

_HEADINGS = "Machine", "Stage", "Rate (parts/h)", "Buffer", "Count", "MTTF (h)", "MTTR (h)"
# Columns such as "MTTF uncertainty" follow those headings, with the longest cells last.
_DISTRIBUTION_COLUMNS = list(product(("uncertainty", "variation", "distribution"), MEAN_TIMES))


def table_rows(components: Sequence[Component]) -> list[list[Any]]:
    """Return a row of headings, and then a row for each component."""
    further_headings = [f"{time.upper()} {column}" for column, time in _DISTRIBUTION_COLUMNS]
    rows: list[list[Any]] = [[*_HEADINGS, *further_headings]]
    for component in components:
        means, cells = {}, {}
        for time in MEAN_TIMES:
            means[time], cells[time] = format_distribution(getattr(component, time))
        further = [cells[time][column] or None for column, time in _DISTRIBUTION_COLUMNS]
        stage = rate = buffer = None  # The user fills these in.
        rows.append(
            [component.name, stage, rate, buffer, component.count, *means.values(), *further]
        )
    return rows
