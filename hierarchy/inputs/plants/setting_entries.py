"""Finding the settings: on a sheet of their own, or in the rows above the table."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hierarchy.base.errors import ModelError
from hierarchy.inputs.quantities import tidy
from hierarchy.inputs.sheets import Sheet, Unreadable

_KEYS = {
    "crews": "crews, crew, repair crews, repair crew, number of crews, maintenance crews, "
    "maintenance crew, repairers, technicians, mechanics, fitters, number of mechanics",
    "crew shifts": "crew shifts, crew shift, crew hours, crews shifts, crews hours, repair hours",
    "shifts": "shifts, shift, shift pattern, working hours, production hours, operating hours, "
    "working time",
    "closed": "closed, closed days, holidays, shutdown, shutdowns, plant shutdown, closures",
    "start": "start, start date, starts, begin, from, start time",
    "demand": "demand, customer demand, demand rate",
    "preemptive": "preemptive, pre-emptive",
    "time unit": "time unit, unit of time",
}
_KNOWN = {key.strip(): field for field, keys in _KEYS.items() for key in keys.split(",")}
_SHEET = re.compile(r"setting|set-?up|config|option|parameter")
_CAPTIONS = re.compile(r"settings?|parameters?|options?|key|name|item|property|title|notes?|plant")
_POOL = re.compile(r"(?:repair )?crews?\b\W*(?:of |for |in )?(.+?)\W*|(.+?)\W+crews?")


class Entry(NamedTuple):
    """A setting as it was written. `detail` is the pool that it is about, or its unit."""

    field: str
    detail: str
    cells: list[Any]
    place: str

    def read(self, value: Callable[..., Any], *arguments: Any) -> Any:
        """With its place in any error."""
        try:
            if isinstance(self.cells[0], Unreadable):
                raise ModelError(f"{self.cells[0].reason}.")
            return value(self.cells, *arguments)
        except ModelError as error:
            raise ModelError(f"{self.place}: {error}") from None


def _key(cell: Any) -> tuple[str, str] | None:
    text = tidy(cell).replace("_", " ").strip(" :=")[:200]
    if text in _KNOWN:
        return _KNOWN[text], ""
    words, _, inside = text.removesuffix(")").partition("(")
    if (field := _KNOWN.get(words.strip())) is not None:
        return field, inside.strip() * (field in ("demand", "crews", "crew shifts"))
    if text.startswith("demand"):
        return "demand", text.removeprefix("demand").strip()
    pool = _POOL.fullmatch(text)
    return ("crews", pool[1] or pool[2]) if pool else None


def _lines(rows: Sequence[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Any]]]:
    """Each with its key first. Keys may also stand side by side, with their values under them."""
    filled = [(number, row) for number, row in rows if any(map(tidy, row))]
    while filled:
        number, row = filled.pop(0)
        cells = [cell for cell in row if tidy(cell)]
        if filled and len(cells) > 1 and all(_key(cell) for cell in cells):
            number, values = filled.pop(0)
            yield from (
                (number, [*pair]) for pair in zip(row, values, strict=False) if all(map(tidy, pair))
            )
        elif len(cells) == 1 and (pair := re.fullmatch(r"#? ?([^\d:=]+)[:=] ?(.+)", str(cells[0]))):
            yield number, list(pair.groups())
        elif len(cells) > 1:
            yield number, cells


def entries(title: Sheet, others: Sequence[Sheet], notes: list[str]) -> list[Entry]:
    """From the rows above the table, and from the sheets that hold settings."""
    found = []
    for sheet in (title, *others):
        lines = list(_lines(sheet.rows[:1000]))
        is_named = sheet is not title and bool(_SHEET.search(sheet.name.lower()))
        known = {key[0] for _, cells in lines if (key := _key(cells[0]))}
        if not (is_named or sheet is title or len(known) > 1):
            continue
        for number, (label, *cells) in lines:
            place = f"sheet {sheet.name!r}, " * bool(sheet.name) + f"row {number}"
            place += f", {str(label)[:60]!r}"
            if key := _key(label):
                found.append(Entry(*key, cells, place))
            elif not _CAPTIONS.fullmatch(tidy(label)) and (is_named or known or _is_a_value(cells)):
                _unknown(tidy(label), place, notes)
    return found


def _is_a_value(cells: list[Any]) -> bool:
    """Whether a row above the table looks like a setting: a small number, or hours."""
    return (
        bool(
            re.fullmatch(r"\d\d?(\.0)?|24/7|[a-z].*\d ?([ap]m)? ?[-–] ?\d.*", tidy(cells[0])[:200])
        )
        and len(cells) == 1
    )


def _unknown(label: str, place: str, notes: list[str]) -> None:
    if close := difflib.get_close_matches(label[:200], _KNOWN, 1, 0.8):
        raise ModelError(f"{place} is no setting. Did you mean {close[0]!r}?")
    notes.append(f"{place} is no setting, and is not read. The settings are: {', '.join(_KEYS)}.")
