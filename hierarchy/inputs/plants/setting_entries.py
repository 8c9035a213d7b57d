"""The search for a plant's settings, on sheets of their own or in the rows above the table."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from hierarchy.base.errors import ModelError
from hierarchy.inputs import messages
from hierarchy.inputs.cells import MAX_LENGTH, UnreadableCell, normalize
from hierarchy.inputs.sheets import NumberedRow, TableSheet

# The labels of each setting.
_SYNONYMS = {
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
_FIELD_BY_LABEL = {
    label.strip(): field for field, labels in _SYNONYMS.items() for label in labels.split(",")
}
_SETTINGS_SHEET_NAME = re.compile(r"setting|set-?up|config|option|parameter")
_CAPTION = re.compile(r"settings?|parameters?|options?|key|name|item|property|title|notes?|plant")
_CREW_POOL_LABEL = re.compile(  # "crews of fitters" or "fitters crew"
    r"(?:repair )?crews?\b\W*(?:of |for |in )?(.+?)\W*|(.+?)\W+crews?"
)
_LABEL_AND_VALUE = re.compile(r"#? ?([^\d:=]+)[:=] ?(.+)")  # in one cell, as "# crews: 2"
_TYPICAL_VALUE = re.compile(  # a small number, or working hours
    r"\d\d?(\.0)?|24/7|[a-z].*\d ?([ap]m)? ?[-–] ?\d.*"
)
_MAX_ROWS = 1000  # of a sheet, among which settings are sought
_SIMILARITY = 0.8  # An unknown label with this `difflib` ratio to a known one is a misspelling.
T = TypeVar("T")


class SettingEntry(NamedTuple):
    """One setting as it was written in a table, or passed as an option."""

    field: str  # the setting's name, which is a key of `_SYNONYMS`
    qualifier: str  # the crew pool that the setting is about, or the unit of a demand
    cells: list[Any]  # the non-empty cells after the label
    location: str  # for messages

    def parse(self, parse_cells: Callable[[list[Any]], T]) -> T:
        """Return the parsed cells, and name the entry's location in any error."""
        with messages.error_location(self.location):
            if isinstance(self.cells[0], UnreadableCell):
                raise ModelError(self.cells[0].reason)
            return parse_cells(self.cells)


def find_entries(
    above_table: TableSheet, other_sheets: Sequence[TableSheet], notes: list[str]
) -> list[SettingEntry]:
    """Return the settings in the rows above the table, and on the sheets that hold settings.

    A sheet holds settings if its name says so, or if it has at least two different ones. Warnings
    about unknown labels are appended to `notes`.
    """
    entries = []
    for sheet in (above_table, *other_sheets):
        lines = list(_labelled_lines(sheet.rows[:_MAX_ROWS]))
        is_named = sheet is not above_table and _SETTINGS_SHEET_NAME.search(sheet.name.lower())
        fields = {meaning[0] for _, cells in lines if (meaning := _interpret_label(cells[0]))}
        if not (is_named or sheet is above_table or len(fields) > 1):
            continue
        for number, (label, *cells) in lines:
            location = f"row {number}, {messages.quote(label)}"
            if sheet.name:
                location = f"sheet {sheet.name!r}, {location}"
            if meaning := _interpret_label(label):
                entries.append(SettingEntry(*meaning, cells, location))
            elif is_named or fields or _looks_like_value(cells):
                _report_unknown_label(normalize(label), location, notes)
    return entries


def _interpret_label(cell: Any) -> tuple[str, str] | None:
    """Return the field and the qualifier that a label stands for, or None if it is unknown."""
    text = normalize(cell).replace("_", " ").strip(" :=")[:MAX_LENGTH]
    if text in _FIELD_BY_LABEL:
        return _FIELD_BY_LABEL[text], ""
    words, _, bracketed = text.removesuffix(")").partition("(")
    if (field := _FIELD_BY_LABEL.get(words.strip())) is not None:
        return field, bracketed.strip() if field in ("demand", "crews", "crew shifts") else ""
    if text.startswith("demand"):
        return "demand", text.removeprefix("demand").strip()
    pool = _CREW_POOL_LABEL.fullmatch(text)
    return ("crews", pool[1] or pool[2]) if pool else None


def _labelled_lines(rows: Sequence[NumberedRow]) -> Iterator[NumberedRow]:
    """Yield each possible setting as its row's number, and a list of its label and its values.

    Labels may also stand side by side, with their values in the row below.
    """
    remaining = [(number, row) for number, row in rows if any(map(normalize, row))]
    while remaining:
        number, row = remaining.pop(0)
        cells = [cell for cell in row if normalize(cell)]
        if remaining and len(cells) > 1 and all(map(_interpret_label, cells)):
            number, values = remaining.pop(0)
            for label, value in zip(row, values, strict=False):
                if normalize(label) and normalize(value):
                    yield number, [label, value]
        elif len(cells) > 1:
            yield number, cells
        elif match := _LABEL_AND_VALUE.fullmatch(str(cells[0])):
            yield number, list(match.groups())


def _looks_like_value(cells: list[Any]) -> bool:
    """Return whether the cells after a label above the table suggest a setting and not a title."""
    return len(cells) == 1 and bool(_TYPICAL_VALUE.fullmatch(normalize(cells[0])[:MAX_LENGTH]))


def _report_unknown_label(label: str, location: str, notes: list[str]) -> None:
    """Refuse a misspelt label, and warn of any other that is not a mere caption."""
    if _CAPTION.fullmatch(label):
        return
    similar = difflib.get_close_matches(
        label[:MAX_LENGTH], _FIELD_BY_LABEL, n=1, cutoff=_SIMILARITY
    )
    if similar:
        raise ModelError(f"{location} is not a setting. Did you mean {similar[0]!r}?")
    notes.append(
        f"{location} is not a setting, and is not read. The settings are: {', '.join(_SYNONYMS)}."
    )
