"""Which column of a table is which."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hierarchy.inputs.quantities import UNITS, tidy
from hierarchy.markov.errors import ModelError

# Each field's headings. For `name`, an earlier one is preferred where a table has several.
_HEADINGS = {
    "name": "name, component name, equipment name, machine name, asset name, component, equipment, "
    "machine, asset, resource, device, station, item, unit name, tag, equipment id, asset id, id",
    "mttf": "mttf, mtbf, mean time to failure, mean time to fail, mean time between failures, "
    "mean time between failure, time to failure, time between failures, mean up time",
    "mttr": "mttr, mean time to repair, mean repair time, repair time, time to repair, "
    "mean time to restore, mean down time, mdt",
    "count": "count, quantity, qty, units, number of units, no of units, number of machines, "
    "no of machines, machine count, unit count, equipment count, qty installed, installed qty, "
    "quantity installed, installed quantity, units installed, number installed, positions, copies",
    "spares": "spares, spare, spare units, number of spares, standby units",
    "standby": "standby, standby factor, standby rate, standby mode, standby type",
    "priority": "priority, prio, repair priority",
    "crew": "crew, crew pool, pool, repair crew, maintenance crew, team, repair team, trade",
    "fails": "fails, fails by, fails on, failure type, failure basis",
    "unit": "unit, time unit, time units, unit of time, uom",
    "mttf unit": "mttf unit, mttf units, mtbf unit",
    "mttr unit": "mttr unit, mttr units",
}
TIMES = ("mttf", "mttr")
_OTHER_COUNTS = re.compile("fail|fault|breakdown|stop|repair|cycle|part|piece|order|produc|scrap")


def _squashed(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


_KNOWN = {
    _squashed(heading): (field, rank)
    for field, headings in _HEADINGS.items()
    for rank, heading in enumerate(headings.split(","))
}


class Column(NamedTuple):
    """A column, as its heading describes it."""

    position: int
    heading: str
    field: str = ""  # none, if it is not read
    rank: int = 0
    unit: str = ""


def _column(position: int, cell: Any) -> Column:
    heading, text = str(cell).strip(), tidy(cell)[:200]
    readings = [(text, "")]
    if bracketed := re.fullmatch(r"(.*?)[(\[](?:in )?([^()\[\]]*)[)\]]\W*", text):
        is_gloss = _squashed(bracketed[2]) in _KNOWN  # as in "Mean time to repair (MTTR)"
        readings.append((bracketed[1], "" if is_gloss else bracketed[2].strip()))
    if (suffixed := re.fullmatch(r"(.*?)(?:[ _]in)?[\W_]+([a-z]+)\W*", text)) and suffixed[
        2
    ] in UNITS:
        readings.append((suffixed[1], suffixed[2]))
    for words, unit in readings:
        if _squashed(words) in _KNOWN:
            return Column(position, heading, *_KNOWN[_squashed(words)], unit)
    return Column(position, heading)


def columns(row: Sequence[Any]) -> list[Column]:
    """What each cell of a row would mean, as a heading."""
    return [_column(position, cell) for position, cell in enumerate(row)]


def is_header(row: Sequence[Any]) -> bool:
    """Whether a row names a time, and the components."""
    fields = {column.field for column in columns(row)}
    return bool(fields & set(TIMES)) and bool(fields & {"name", "unit"})


def resolve(header: Sequence[Column], body: Sequence[Sequence[Any]]) -> dict[str, Column]:
    """The column of each field. The cells decide what a heading such as "unit" means."""

    def cells(column: Column) -> list[str]:
        found = (tidy(row[column.position]) for row in body if column.position < len(row))
        return [text for text in found if text]

    candidates: dict[str, list[Column]] = {}
    for column in header:
        holds_units = bool(texts := cells(column)) and all(text in UNITS for text in texts)
        if holds_units and column.field in ("count", "unit", ""):
            before = header[column.position - 1].field if column.position else ""
            after_each = (
                sum(set(cells(each)) <= set(UNITS) and bool(cells(each)) for each in header) > 1
            )
            column = column._replace(
                field=f"{before} unit" if after_each and before in TIMES else "unit"
            )
        elif column.field == "unit" and not any(text in UNITS for text in texts):
            column = column._replace(field="name", rank=99)
        candidates.setdefault(column.field, []).append(column)
    unread, chosen = candidates.pop("", []), {}
    for field, found in candidates.items():
        first, *others = sorted(found, key=lambda column: column.rank)
        for other in others:
            if other.rank == first.rank or (field != "name" and cells(other) != cells(first)):
                raise ModelError(
                    f"the columns {first.heading!r} and {other.heading!r} could both be the "
                    f"{field}. Rename or remove one."
                )
        chosen[field] = first
    numeric = [c for c in unread if any(text[0].isdigit() for text in cells(c))]
    for column in numeric:
        words = re.split(r"[(\[]", tidy(column.heading))[0]
        near = difflib.get_close_matches(_squashed(words), _KNOWN, n=3, cutoff=0.75)
        if {"count", "qty", "quantity"} & set(re.split(r"[\W_]", words)):
            near += [] if _OTHER_COUNTS.search(words) else ["count"]
        for close in near:
            if (
                (field := _KNOWN[close][0]) not in chosen
                and "unit" not in field
                and field != "name"
            ):
                raise ModelError(
                    f"the column {column.heading!r} looks like {field!r}. Rename it to that, or to "
                    "something else if it is not meant."
                )
    for field in ("name", "mttf", *(["mttr"] if numeric else [])):
        if field not in chosen:
            raise ModelError(
                f"no column is the {field}, among {[c.heading for c in header if c.heading]}. "
                f"Call one {field!r}"
                + ("; leave it empty if nothing is repaired." if field == "mttr" else ".")
            )
    return chosen
