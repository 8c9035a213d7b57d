"""Which column of an equipment table is which."""

import difflib
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hierarchy.base.errors import ModelError
from hierarchy.inputs.layout import CHOSEN, LONGEST_HEADING, Column, Mapped, check_mapped
from hierarchy.inputs.quantities import UNITS, plain_unit, tidy

# Each field's headings. For `name`, an earlier one is preferred where a table has several.
HEADINGS = {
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
    "mttf unit": "mttf unit, mttf units, mtbf unit, mtbf units, mttf uom, mtbf uom",
    "mttr unit": "mttr unit, mttr units, mttr uom",
    "failure rate": "failure rate, rate of failure, fail rate, lambda, λ, failure rate λ",
    "repair rate": "repair rate, rate of repair, mu, μ, repair rate μ",
}
TIMES = ("mttf", "mttr")
RATES = {"failure rate": "mttf", "repair rate": "mttr"}  # each stands in where its time is missing

_BRACKETED = re.compile(r"(.*?)[(\[](?:in )?([^()\[\]]*)[)\]]\W*")  # "mttr (in min)"
_SUFFIXED = re.compile(r"(.*?)(?:[ _]in)?[\W_]+([a-z]+)\W*")  # "mttr_min"
_PER = re.compile(
    r"(.*?)[ _,]*((?:(?<![a-z0-9])1? ?/|(?<=[a-z])/|(?<![a-z])per[ _]).+)"
)  # "failure rate per year"
_LAST_RANK = 99  # behind every heading that is listed for a field
_LIKENESS = 0.75  # three letters of four, so that one slip in "mttr" is noticed
_FURTHER_LIKENESS = 0.85  # among the many headings of a plant, less would be chance
_OUTPUT = ("parts", "pieces", "pcs", "units", "items", "jobs")
_HOURLY = ("pph", "uph", "jph")
_COUNT_WORDS = {"count", "qty", "quantity"}
_OTHER_COUNTS = re.compile("fail|fault|breakdown|stop|repair|cycle|part|piece|order|produc|scrap")


def _squashed(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def _ranked(headings: Mapping[str, str]) -> dict[str, tuple[str, int]]:
    return {
        _squashed(heading): (field, rank)
        for field, listed in headings.items()
        for rank, heading in enumerate(listed.split(","))
    }


_KNOWN = _ranked(HEADINGS)


class Vocabulary(NamedTuple):
    """The headings that a reader knows beyond those of equipment, and which are of times."""

    further: Mapping[str, tuple[str, int]]
    times: Sequence[str]

    @classmethod
    def of(cls, headings: Mapping[str, str], times: Sequence[str]) -> "Vocabulary":
        """From each field's headings, the best first."""
        return cls(_ranked(headings), times)

    def meaning(self, words: str, unit: str) -> tuple[str, int] | None:
        """A heading's field and rank. "Units per hour" is no count, but it is a rate."""
        known = _KNOWN.get(words) or self.further.get(words)
        if "/" not in unit and not unit.startswith("per"):
            return known
        if self.further and words in _OUTPUT:
            return "rate", 1
        return known if known and known[0] in (*RATES, *TIMES, "rate", "cycle time") else None


EQUIPMENT = Vocabulary({}, ())


def _readings(text: str) -> list[tuple[str, str]]:
    """The ways to split a heading into its words and a unit, the most literal first."""
    percentage = re.fullmatch(r"(.*?)\W*(?:\bin )?(?:%|percent|pct)\W*", text)
    readings = [(percentage[1], "%") if percentage else (text, "")]
    if bracketed := _BRACKETED.fullmatch(text):
        words, inside = bracketed.groups()
        is_gloss = _squashed(inside) in _KNOWN  # as in "Mean time to repair (MTTR)"
        readings.append((words, "" if is_gloss else inside.strip()))
    if suffixed := _SUFFIXED.fullmatch(text):
        words, suffix = suffixed.groups()
        if suffix in UNITS:
            readings.append((words, suffix))
    if not bracketed and (per := _PER.fullmatch(text)):
        readings.insert(1, (per[1], per[2].replace("_", " ")))
    return readings


def _column(position: int, cell: Any, vocabulary: Vocabulary) -> Column:
    heading, text = str(cell).strip(), tidy(cell)[:LONGEST_HEADING]
    for words, unit in _readings("parts/h" if text in _HOURLY else text):
        if known := vocabulary.meaning(_squashed(words), unit):
            field, rank = known
            return Column(position, heading, RATES.get(field, field), rank, unit, field in RATES)
    return Column(position, heading)


def columns(row: Sequence[Any], mapped: Mapped, vocabulary: Vocabulary = EQUIPMENT) -> list[Column]:
    """What each cell of a row would mean, as a heading."""
    fields = {tidy(heading): field for field, heading in mapped.items() if heading is not None}
    taken, found = {RATES.get(field, field) for field in mapped}, []
    for position, cell in enumerate(row):
        column = _column(position, cell, vocabulary)
        if field := fields.get(tidy(cell)):
            own = RATES.get(field, field)
            units = (unit for _, unit in _readings(tidy(cell)[:LONGEST_HEADING]) if unit)
            is_rate = field in RATES or (column.is_rate and column.field == own)
            column = Column(
                position, column.heading, own, CHOSEN, column.unit or next(units, ""), is_rate
            )
        elif column.field in taken:
            column = Column(position, column.heading)
        found.append(column)
    return found


def likeness(row: Sequence[Any], mapped: Mapped) -> int:
    """2 if a row names a time and the components; 1 if it has other cells and names either."""
    fields = {column.field for column in columns(row, mapped)}
    found = bool(fields & set(TIMES)) + bool(fields & {"name", "unit"})
    return found if sum(bool(tidy(cell)) for cell in row) > 1 else 0


def resolve(
    header: Sequence[Column], body: Sequence[Sequence[Any]], mapped: Mapped, vocabulary: Vocabulary
) -> dict[str, Column]:
    """The column of each field. The cells decide what a heading such as "unit" means."""
    headings = [column.heading for column in header if column.heading]
    check_mapped(mapped, headings)
    cells = [_filled_cells(column, body) for column in header]
    candidates: dict[str, list[Column]] = {}
    for column in _reread(header, cells, vocabulary):
        candidates.setdefault(column.field, []).append(column)
    unread = candidates.pop("", [])
    if vocabulary.further and "stage" not in {*candidates, *mapped}:
        _take_stations_for_stages(candidates)
    chosen = {field: _preferred(field, rivals, cells) for field, rivals in candidates.items()}

    settled = {*chosen, *(RATES.get(field, field) for field in mapped)}
    unread_numbers = [column for column in unread if _holds_numbers(cells[column.position])]
    for column in unread_numbers:
        _refuse_a_near_miss(column, settled, vocabulary)
    for field in ("name", "mttf"):
        if field not in chosen:
            raise _missing(field, headings, chosen)
    if unread_numbers and "mttr" not in settled:  # they may be repair times
        raise _missing("mttr", headings, chosen)
    return chosen


def _take_stations_for_stages(candidates: dict[str, list[Column]]) -> None:
    """Beside a column of machines, one of stations says where they work."""
    names = sorted(candidates.get("name", []), key=lambda column: column.rank)
    if stations := [column for column in names[1:] if tidy(column.heading) == "station"]:
        candidates["stage"] = stations


def _filled_cells(column: Column, body: Sequence[Sequence[Any]]) -> list[str]:
    texts = (tidy(row[column.position]) for row in body if column.position < len(row))
    return [text for text in texts if text]


def _holds_units(texts: Sequence[str]) -> bool:
    return bool(texts) and all(plain_unit(text) in UNITS for text in texts)


def _holds_rates(texts: Sequence[str]) -> bool:
    return bool(texts) and all(re.fullmatch(r"\w* ?(/|per ) ?[a-z]+", text) for text in texts)


def _holds_numbers(texts: Sequence[str]) -> bool:
    return any(text[0].isdigit() for text in texts)


def _reread(
    header: Sequence[Column], cells: Sequence[list[str]], vocabulary: Vocabulary
) -> Iterator[Column]:
    """The columns in the light of their cells: "unit" may head units of time, or machines."""
    has_several_units = sum(map(_holds_units, cells)) > 1
    previous = ""
    for column, texts in zip(header, cells, strict=True):
        if column.rank == CHOSEN:
            yield column
        elif previous == "rate" and column.field in ("count", "unit", "") and _holds_rates(texts):
            yield column._replace(field="rate unit")
        elif column.field in ("count", "unit", "") and _holds_units(texts):
            is_for_one_time = (
                has_several_units and previous in TIMES
            ) or previous in vocabulary.times
            yield column._replace(field=f"{previous} unit" if is_for_one_time else "unit")
        elif column.field == "unit" and not any(text in UNITS for text in texts):
            yield column._replace(field="name", rank=_LAST_RANK)
        else:
            yield column
        previous = column.field


def _preferred(field: str, rivals: Sequence[Column], cells: Sequence[list[str]]) -> Column:
    """The column with the best heading. Unless they hold names, its rivals must agree with it."""
    rivals = [column for column in rivals if not column.is_rate] or rivals
    best, *others = sorted(rivals, key=lambda column: column.rank)
    others = [other for other in others if best.rank != CHOSEN or other.rank == CHOSEN]
    for other in others:
        disagrees = field not in ("name", "stage") and cells[other.position] != cells[best.position]
        if other.rank == best.rank or disagrees:
            raise ModelError(
                f"the columns {best.heading!r} and {other.heading!r} could both be the "
                f"{field}. Rename or remove one, or choose with columns=."
            )
    return best


def _resembled_fields(heading: str, vocabulary: Vocabulary) -> list[str]:
    """The fields that an unknown heading may have been meant for, the likeliest first."""
    before_brackets = re.split(r"[(\[]", tidy(heading))[0]
    close = difflib.get_close_matches(_squashed(before_brackets), _KNOWN, cutoff=_LIKENESS)
    fields = [RATES.get(_KNOWN[known][0], _KNOWN[known][0]) for known in close]
    if len(squashed := _squashed(before_brackets)) > len("date"):  # which is no rate
        close = difflib.get_close_matches(squashed, vocabulary.further, cutoff=_FURTHER_LIKENESS)
        fields += [vocabulary.further[known][0] for known in close]
    words = re.split(r"[\W_]", before_brackets)
    if _COUNT_WORDS.intersection(words) and not _OTHER_COUNTS.search(before_brackets):
        fields.append("count")
    return fields


def _refuse_a_near_miss(column: Column, chosen: Container[str], vocabulary: Vocabulary) -> None:
    """Numbers under a misspelt heading would be left out without a word."""
    for field in _resembled_fields(column.heading, vocabulary):
        is_name_or_unit = field == "name" or "unit" in field
        if field not in chosen and not is_name_or_unit:
            raise ModelError(
                f"the column {column.heading!r} looks like {field!r}. If it is, pass "
                f"columns={{{field!r}: {column.heading!r}}}; if not, columns={{{field!r}: None}}."
            )


def _missing(field: str, headings: list[str], chosen: Mapping[str, Column]) -> ModelError:
    found = ", ".join(f"the {own} ({column.heading!r})" for own, column in chosen.items())
    hint = ", with None if nothing is repaired" if field == "mttr" else ""
    return ModelError(
        f"no column is the {field}, though it has {found}. The headings are {headings}. Call one "
        f"{field!r}, or pass columns={{{field!r}: ...}}{hint}."
    )
