"""The vocabulary of equipment tables, which `plants.vocabulary` extends to plant tables.

A heading is split into a phrase and a unit, as "MTTR (min)" is. The phrase must be one of a field's
synonyms, apart from case, spaces and punctuation. If a column holds numbers and its heading is
unknown, fuzzy matching compares that heading with the synonyms, so that a misspelt column is
refused and not dropped.
"""

import difflib
import re
from collections.abc import Collection, Container, Mapping, Sequence
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.base.units import SECONDS
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import MAX_LENGTH, normalize
from hierarchy.inputs.headings import (
    USER_CHOICE,
    Candidates,
    Column,
    ColumnTexts,
    HeadingVocabulary,
    Overrides,
    headings_of,
)

# The headings of each field. Where a table has several of them, an earlier one is preferred.
EQUIPMENT_SYNONYMS = {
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
MEAN_TIMES = ("mttf", "mttr")
_TIME_OF_RATE = {"failure rate": "mttf", "repair rate": "mttr"}  # A rate stands in for its time.
_MAY_HAVE_RATE_UNIT = (*_TIME_OF_RATE, *MEAN_TIMES, "rate", "cycle time")

_PERCENT_UNIT = re.compile(r"(.*?)\W*(?:\bin )?(?:%|percent|pct)\W*")  # "standby in %"
_BRACKETED_UNIT = re.compile(r"(.*?)[(\[](?:in )?([^()\[\]]*)[)\]]\W*")  # "mttr (in min)"
_SUFFIX_UNIT = re.compile(r"(.*?)(?:[ _]in)?[\W_]+([a-z]+)\W*")  # "mttr_min"
_PER_UNIT = re.compile(  # "failure rate per year"
    r"(.*?)[ _,]*((?:(?<![a-z0-9])1? ?/|(?<=[a-z])/|(?<![a-z])per[ _]).+)"
)
_OUTPUT_WORDS = ("parts", "pieces", "pcs", "units", "items", "jobs")
_PARTS_PER_HOUR = ("pph", "uph", "jph")
_COUNT_WORDS = {"count", "qty", "quantity"}
# A heading with one of these counts something other than machines.
_OTHER_COUNTS = re.compile("fail|fault|breakdown|stop|repair|cycle|part|piece|order|produc|scrap")
_LAST_RANK = 99  # behind every synonym of a field
# These are the least `difflib` similarities of a misspelling. The first notices one wrong letter in
# "mttr". The second is stricter, since a plant's many headings give more chance matches.
_SIMILARITY = 0.75
_PLANT_SIMILARITY = 0.85


def _squash(text: str) -> str:
    """Return `text` with only its letters and digits."""
    return re.sub(r"[\W_]", "", text)


def _index_synonyms(synonyms: Mapping[str, str]) -> dict[str, tuple[str, int]]:
    """Return the field and the rank of each squashed heading."""
    return {
        _squash(heading): (field, rank)
        for field, listed in synonyms.items()
        for rank, heading in enumerate(listed.split(","))
    }


_EQUIPMENT_INDEX = _index_synonyms(EQUIPMENT_SYNONYMS)


class TableVocabulary(HeadingVocabulary):
    """The headings of equipment, and the further ones that a plant table adds to them.

    `plant_synonyms` has the form of `EQUIPMENT_SYNONYMS`. `plant_durations` are those of its fields
    that hold durations, and so may be followed by a column of units.
    """

    content = "equipment"
    required_headings = "name and mttf, or the like, such as 'Machine' and 'MTBF (h)'"

    def __init__(self, plant_synonyms: Mapping[str, str], plant_durations: Collection[str]) -> None:
        self.fields = [*EQUIPMENT_SYNONYMS, *plant_synonyms]
        self.is_for_plants = bool(plant_synonyms)
        self.plant_durations = plant_durations
        self._plant_index = _index_synonyms(plant_synonyms)

    def interpret(self, position: int, cell: Any) -> Column:
        heading, text = str(cell).strip(), normalize(cell)[:MAX_LENGTH]
        for phrase, unit in _split_unit("parts/h" if text in _PARTS_PER_HOUR else text):
            if meaning := self._look_up(_squash(phrase), unit):
                field, rank = meaning
                is_rate = field in _TIME_OF_RATE
                return Column(position, heading, self.target_field(field), rank, unit, is_rate)
        return Column(position, heading)

    def _look_up(self, phrase: str, unit: str) -> tuple[str, int] | None:
        """Return the field and the rank of a phrase. "Units per hour" is a rate and not a count."""
        meaning = _EQUIPMENT_INDEX.get(phrase) or self._plant_index.get(phrase)
        if "/" not in unit and not unit.startswith("per"):
            return meaning
        if self.is_for_plants and phrase in _OUTPUT_WORDS:
            return "rate", 1  # It ranks just behind the heading "Rate" itself.
        return meaning if meaning and meaning[0] in _MAY_HAVE_RATE_UNIT else None

    def assign(self, column: Column, field: str) -> Column:
        """Return `column` with the user's field, and with any unit that its heading shows."""
        target = self.target_field(field)
        units = (unit for _, unit in _split_unit(normalize(column.heading)[:MAX_LENGTH]) if unit)
        is_rate = field in _TIME_OF_RATE or (column.is_rate and column.field == target)
        return column._replace(field=target, unit=column.unit or next(units, ""), is_rate=is_rate)

    def target_field(self, field: str) -> str:
        return _TIME_OF_RATE.get(field, field)

    def refine_by_cells(self, header: Sequence[Column], texts: ColumnTexts) -> list[Column]:
        """Find the columns of measurement units by their cells, since "Unit" may mean a machine.

        Such a column applies either to the column just before it, or to the whole row.
        """
        has_several_unit_columns = sum(map(_holds_time_units, texts)) > 1
        refined, previous = [], ""
        for column, cells in zip(header, texts, strict=True):
            may_hold_units = column.rank != USER_CHOICE and column.field in ("count", "unit", "")
            if may_hold_units and previous == "rate" and _holds_rate_units(cells):
                refined.append(column._replace(field="rate unit"))
            elif may_hold_units and _holds_time_units(cells):
                is_for_previous = previous in self.plant_durations or (
                    has_several_unit_columns and previous in MEAN_TIMES
                )
                field = f"{previous} unit" if is_for_previous else "unit"
                refined.append(column._replace(field=field))
            elif may_hold_units and column.field == "unit" and SECONDS.keys().isdisjoint(cells):
                refined.append(column._replace(field="name", rank=_LAST_RANK))
            else:
                refined.append(column)
            previous = column.field
        return refined

    def add_substitutes(self, candidates: Candidates, overrides: Overrides) -> None:
        """Take a column of stations for the stages, if another column names the machines."""
        if self.is_for_plants and "stage" not in candidates and "stage" not in overrides:
            unused = candidates.get("name", [])[1:]
            if stations := [column for column in unused if normalize(column.heading) == "station"]:
                candidates["stage"] = stations

    def score(self, candidates: Candidates) -> float:
        """Give one point for a column of mean times, and one for a column of names."""
        has_time = any(field in candidates for field in MEAN_TIMES)
        has_name = "name" in candidates or "unit" in candidates
        return has_time + has_name

    def check_complete(
        self,
        candidates: Candidates,
        header: Sequence[Column],
        texts: ColumnTexts,
        overrides: Overrides,
    ) -> None:
        """Require a name and an MTTF, and refuse unread numbers that may belong to a field."""
        settled = {*candidates, *map(self.target_field, overrides)}
        unread_numbers = [
            column
            for column in header
            if not column.field and any(text[0].isdigit() for text in texts[column.position])
        ]
        for column in unread_numbers:
            self._refuse_misspelling(column.heading, settled)
        for field in ("name", "mttf"):
            if field not in candidates:
                raise _missing_column_error(field, header, candidates)
        if unread_numbers and "mttr" not in settled:  # The numbers may be repair times.
            raise _missing_column_error("mttr", header, candidates)

    def _refuse_misspelling(self, heading: str, settled: Container[str]) -> None:
        for field in self._similar_fields(heading):
            holds_text = field == "name" or "unit" in field
            if field not in settled and not holds_text:
                raise ModelError(
                    f"the column {heading!r} looks like {field!r}. If it is, pass "
                    f"columns={{{field!r}: {heading!r}}}; if not, columns={{{field!r}: None}}."
                )

    def _similar_fields(self, heading: str) -> list[str]:
        """Return the fields that an unknown heading may be meant for, the likeliest first."""
        phrase = re.split(r"[(\[]", normalize(heading))[0]
        squashed = _squash(phrase)
        similar = difflib.get_close_matches(squashed, _EQUIPMENT_INDEX, cutoff=_SIMILARITY)
        fields = [self.target_field(_EQUIPMENT_INDEX[synonym][0]) for synonym in similar]
        if len(squashed) > len("date"):  # Short words resemble each other, as "date" and "rate" do.
            similar = difflib.get_close_matches(
                squashed, self._plant_index, cutoff=_PLANT_SIMILARITY
            )
            fields += [self._plant_index[synonym][0] for synonym in similar]
        has_count_word = not _COUNT_WORDS.isdisjoint(re.split(r"[\W_]", phrase))
        if has_count_word and not _OTHER_COUNTS.search(phrase):
            fields.append("count")
        return fields

    def conflicts(self, field: str, best: Column, other: Column, texts: ColumnTexts) -> bool:
        """Report an equal rank, or cells that disagree. Columns of names or stages may disagree."""
        is_overruled = best.rank == USER_CHOICE and other.rank != USER_CHOICE
        if is_overruled or other.is_rate != best.is_rate:
            return False
        disagrees = field not in ("name", "stage") and texts[other.position] != texts[best.position]
        return other.rank == best.rank or disagrees


EQUIPMENT_VOCABULARY = TableVocabulary(plant_synonyms={}, plant_durations=())


def _split_unit(text: str) -> list[tuple[str, str]]:
    """Return the ways to split a heading into a phrase and a unit, the most literal first."""
    percent = _PERCENT_UNIT.fullmatch(text)
    splits = [(percent[1], "%") if percent else (text, "")]
    if bracketed := _BRACKETED_UNIT.fullmatch(text):
        phrase, inside = bracketed.groups()
        is_synonym = _squash(inside) in _EQUIPMENT_INDEX  # as in "Mean time to repair (MTTR)"
        splits.append((phrase, "" if is_synonym else inside.strip()))
    elif per := _PER_UNIT.fullmatch(text):
        splits.append((per[1], per[2].replace("_", " ")))
    if (suffixed := _SUFFIX_UNIT.fullmatch(text)) and suffixed[2] in SECONDS:
        splits.append((suffixed[1], suffixed[2]))
    return splits


def _holds_time_units(texts: Sequence[str]) -> bool:
    return bool(texts) and all(map(quantities.is_time_unit, texts))


def _holds_rate_units(texts: Sequence[str]) -> bool:
    return bool(texts) and all(re.fullmatch(rf"{quantities.PER}[a-z]+", text) for text in texts)


def _missing_column_error(
    field: str, header: Sequence[Column], candidates: Candidates
) -> ModelError:
    found = ", ".join(f"the {name} ({best.heading!r})" for name, (best, *_) in candidates.items())
    hint = ", with None if nothing is repaired" if field == "mttr" else ""
    return ModelError(
        f"no column is the {field}, though the table has {found}. The headings are "
        f"{headings_of(header)}. Call one {field!r}, or pass columns={{{field!r}: ...}}{hint}."
    )
