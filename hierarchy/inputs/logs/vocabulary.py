"""The vocabulary of logs, which matches headings by keyword.

The headings of logs vary too much for a list of synonyms ("downtime_start_time", "Failed at",
"Störungsbeginn"), so a heading is treated as a bag of words. Its keywords decide the field. Its
rank is the position of its best keyword in that field's list, plus a penalty for each unexpected
word. The lowest rank wins, so "Start" is preferred to "Shift start".

Three fields are provisional, and are settled by the rest of the header: "stop" and "stop date" may
mean the start or the end of a stop, and "start date" becomes "date".
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.base.units import SECONDS
from hierarchy.inputs.cells import MAX_LENGTH, normalize, printable
from hierarchy.inputs.headings import (
    USER_CHOICE,
    Candidates,
    Column,
    ColumnTexts,
    HeadingVocabulary,
    Overrides,
    headings_of,
)


def _words(text: str) -> list[str]:
    return text.split()


# The keywords of each field, without accents. An earlier one gives a better rank.
_MACHINE = _words(
    "machine maschine maquina macchina equipment equipement equipo equipamento asset anlage "
    "component device turbine node server host resource station workstation workcenter unit "
    "cell line linie ligne linea"
)
_ONLY_CAUSE = _words("cause reason ursache grund storgrund motif motivo causa causale")
_CAUSE = _ONLY_CAUSE + _words(  # The further words also occur in the headings of times.
    "mode fault failure storung alarm error problem category cat description message type code "
    "comment remark"
)
_STATE = _words("state status zustand etat estado stato event running up down")
_START = _words(
    "start started begin began beginning beginn anfang debut inicio inizio from von on since "
    "occurred occurrence failed onset raised opened reported"
)
_END = _words(
    "end ended ende fin fim fine finish finished to until bis off up restored restoration cleared "
    "resolved repaired fixed restart restarted resumed recovered closed completed"
)
_ONLY_DURATION = _words("duration dauer duree duracion duracao durata length elapsed")
_DURATION = _ONLY_DURATION + _words("downtime ttr lost")  # "Downtime start" is not a duration.
_DATE = set(_words("date day datum tag fecha data jour dia"))
_TIMESTAMP = set(_words("timestamp datetime ts zeit uhrzeit zeitstempel heure hora ora when"))
_TIME = {"time", *_TIMESTAMP}  # "time" alone may also mean a duration.
_STOP = set(_words("stop stopped stoppage down failure fault breakdown outage alarm malfunction"))

# These words may accompany a keyword without a penalty.
_SERIAL_NUMBER = {"id", "no", "nr", "num", "number"}
_IDENTIFIER = _SERIAL_NUMBER | {"code", "tag"}
_LABEL = _IDENTIFIER | {"name", "text"}
_STATE_FILLERS = {*_MACHINE, "name", "type", "new", "is", "code", "run", "change"}
_FILLERS = {*_STOP, *_DATE, *_TIME, *SECONDS}
_FILLERS |= set(
    _words("downtime event incident storung of the at in de d du der utc local name text root")
)
# These words show that a column is about the schedule or about totals, and not about one stop.
_SCHEDULE = {"shift", "planned", "scheduled", "target", "order", "batch", "total", "cumulative"}
_NOT_MACHINE = _SCHEDULE | set(
    _words("operator technician crew team product sku week month year schicht site plant area")
)

_COMPOUND_WORD = re.compile(
    r"\b(start|end|stop|begin|finish|event|anfangs?|storungs?|machine|work)"
    r"(datetime|timestamp|time|date|zeit|datum|beginn|ende|dauer|name|id)\b"
)
_SPLIT_KEYWORDS = {
    "down time": "downtime",
    "date time": "datetime",
    "time stamp": "timestamp",
    "work center": "workcenter",
    "work centre": "workcenter",
}
_CLOCK_FORMAT = re.compile(r"\b(h?h:mm(?::ss)?|m?m:ss)\b")
_DATE_FORMAT_WORD = re.compile("dd|mm|yy(yy)?|hh|ss")

# This is added to a rank for each unexpected word, and twice more for a word of `_SCHEDULE`. It
# exceeds every keyword's position, so a rank below it means that no word was unexpected.
_UNEXPECTED = 100
_WEAK = 50  # added to a rank for a keyword that has other meanings


class LogVocabulary(HeadingVocabulary):
    """The headings of a log, which needs a start and an end, a duration or a state."""

    fields = ("machine", "start", "end", "duration", "cause", "date", "end date", "time", "state")
    content = "stops"
    required_headings = "start, and end or duration, or the like, such as 'From' and 'To'"
    max_columns = 1000

    def interpret(self, position: int, cell: Any) -> Column:
        words, heading = split_words(cell), str(cell).strip()
        if not words:
            return Column(position, heading)
        if (rank := _rank(words, _MACHINE, _LABEL)) is not None and rank < _UNEXPECTED:
            # Ranks are doubled so that "Machine no" fits just behind "Machine". The function
            # `have_same_keyword` relies on this.
            is_identifier = not _IDENTIFIER.isdisjoint(words)
            return Column(position, heading, "machine", 2 * rank + is_identifier)
        # A bare "Name" ranks behind every keyword for machines.
        if words == ["name"]:
            return Column(position, heading, "machine", 2 * _WEAK)
        if (rank := _rank(words, _STATE, _STATE_FILLERS)) is not None and rank < _UNEXPECTED:
            return Column(position, heading, "state", rank)
        if words[-1] in _SERIAL_NUMBER and "cause" not in words and "reason" not in words:
            return Column(position, heading)  # as "Failure no"
        unit = _duration_unit(cell, words)
        if set(words).isdisjoint(_ONLY_CAUSE) and (meaning := _interpret_time(words, unit)):
            return Column(position, heading, *meaning, unit)
        rank = _rank(words, _CAUSE, _FILLERS | _LABEL)
        if rank is not None and rank < 2 * _UNEXPECTED:  # A cause may have one unexpected word.
            penalty = _WEAK // 2 if "code" in words else 0  # Text is preferred to a code.
            return Column(position, heading, "cause", rank + penalty)
        return Column(position, heading)

    def refine_by_header(self, header: list[Column]) -> list[Column]:
        """Settle the provisional fields, and take "Down" with "Up" for the start and the end."""
        header = list(header)
        by_words = {" ".join(split_words(x.heading)): x for x in header if x.rank != USER_CHOICE}
        if (down := by_words.get("down")) and (up := by_words.get("up")):
            header[down.position] = down._replace(field="start")
            header[up.position] = up._replace(field="end")
        # Beside a clear start, "Stop" means the end. Otherwise it means when the machine stopped.
        if any(x.field in ("start", "start date") and x.rank < _UNEXPECTED for x in header):
            settled = {"stop": "end", "stop date": "end date"}
        else:
            settled = {"stop": "start", "stop date": "date"}
        return [
            # The lower rank puts "Start date" ahead of a plain "Date".
            column._replace(field="date", rank=column.rank - _WEAK)
            if column.field == "start date"
            else column._replace(field=settled.get(column.field, column.field))
            for column in header
        ]

    def add_substitutes(self, candidates: Candidates, overrides: Overrides) -> None:
        """Let an end date stand in for the end, and a time or a date for the start.

        They also replace a start that has three or more `_UNEXPECTED` penalties, as "Shift start".
        """
        if "end" not in candidates and "end date" in candidates:
            candidates["end"] = candidates.pop("end date")
        for substitute in ("time", "date"):
            has_start = "start" in candidates and candidates["start"][0].rank < 3 * _UNEXPECTED
            if substitute in candidates and not has_start:
                candidates["start"] = candidates.pop(substitute)
        candidates.pop("time", None)

    def score(self, candidates: Candidates) -> float:
        """Score a complete header above 1, and up to 2 if it has no unexpected words."""
        end_ranks = [candidates[x][0].rank for x in ("end", "duration", "state") if x in candidates]
        if "start" not in candidates or not end_ranks:
            return float(not candidates.keys().isdisjoint({"start", "end", "duration", "machine"}))
        start = candidates["start"][0]
        flaws = sum(max(rank, 0) // _UNEXPECTED for rank in (start.rank, min(end_ranks)))
        flaws += bool(start.unit)  # A heading such as "Start hour" suggests a summary.
        return 1 + 1 / (1 + flaws)

    def check_complete(
        self,
        candidates: Candidates,
        header: Sequence[Column],
        texts: ColumnTexts,
        overrides: Overrides,
    ) -> None:
        if "start" not in candidates or candidates.keys().isdisjoint({"end", "duration", "state"}):
            field = "end" if "start" in candidates else "start"
            raise ModelError(
                f"no column is the {field}. The headings are {headings_of(header)}. A log needs a "
                "start with an end or a duration, or a time with a state. "
                f"Pass columns={{{field!r}: ...}}."
            )

    def conflicts(self, field: str, best: Column, other: Column, texts: ColumnTexts) -> bool:
        """Report an equal rank, except among causes, durations or states, where the first wins."""
        return other.rank == best.rank and field not in ("cause", "duration", "state")


LOG_VOCABULARY = LogVocabulary()


def split_words(cell: Any) -> list[str]:
    """Return a cell's words in lower case and without accents, however they are joined.

    Formats such as "hh:mm" and "dd/mm/yyyy" are left out.
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", printable(str(cell)[:MAX_LENGTH]))  # "StartTime"
    text = "".join(c for c in unicodedata.normalize("NFKD", normalize(text)) if c.isascii())
    text = re.sub(r"[\W_]+", " ", _CLOCK_FORMAT.sub("", text))
    text = _COMPOUND_WORD.sub(r"\1 \2", text)
    for split, joined in _SPLIT_KEYWORDS.items():
        text = text.replace(split, joined)
    return [word for word in text.split() if not _DATE_FORMAT_WORD.fullmatch(word)]


def have_same_keyword(column: Column, other: Column) -> bool:
    """Return whether two columns of machines differ only as "Machine" and "Machine no" do."""
    return column.rank // 2 == other.rank // 2


def could_name_machines(column: Column) -> bool:
    """Return whether a column is unread, and its heading does not rule out that it has machines."""
    is_unread = bool(column.heading) and not column.field
    return is_unread and _NOT_MACHINE.isdisjoint(split_words(column.heading))


def _rank(words: Sequence[str], keywords: Sequence[str], fillers: set[str]) -> int | None:
    """Return the rank of a heading for one field, or None if it has none of the `keywords`."""
    if not (positions := [keywords.index(word) for word in words if word in keywords]):
        return None
    unexpected = sum(word not in keywords and word not in fillers for word in words)
    return min(positions) + _UNEXPECTED * (unexpected + 2 * len(_SCHEDULE.intersection(words)))


def _duration_unit(cell: Any, words: Sequence[str]) -> str:
    """Return the unit of time in a heading. The unit of "hh:mm" is that of its first part."""
    text = normalize(cell)[:MAX_LENGTH]
    if clock_format := _CLOCK_FORMAT.search(text):
        return "min" if clock_format[1].startswith("m") else "h"
    # "Day" heads dates, and "d" and "y" are words in French and Spanish.
    if units := [word for word in words if word in SECONDS and word not in ("d", "day", "y")]:
        return units[-1]
    bracketed = re.search(r"[(\[](d|m)[)\]]", text)
    return bracketed[1] if bracketed else ""


def _interpret_time(words: Sequence[str], unit: str) -> tuple[str, int] | None:
    """Return the field and the rank of a heading that names a start, an end or a duration."""
    is_date = not _DATE.isdisjoint(words) and _TIME.isdisjoint(words)
    start, end = _rank(words, _START, _FILLERS), _rank(words, _END, _FILLERS)
    duration = _rank(words, _DURATION, _FILLERS | {"repair"})
    is_plainly_duration = any(word in _ONLY_DURATION for word in words)
    if duration is not None and (is_plainly_duration or (start is None and end is None)):
        return ("date", _WEAK) if is_date and not unit else ("duration", duration)
    if "repair" in words and start is None and not is_date and (unit or "time" in words):
        # "Time to repair" is a duration, and "Repair end time" is an end.
        return ("duration", _WEAK) if end is None or "to" in words else ("end", end)
    if start is not None and (end is None or start <= end):
        return "start date" if is_date else "start", start
    if end is not None:
        return "end date" if is_date else "end", end
    return _interpret_vague_time(words, unit, is_date=is_date)


def _interpret_vague_time(
    words: Sequence[str], unit: str, *, is_date: bool
) -> tuple[str, int] | None:
    """Return the field and the rank of a heading such as "Minutes", "Date" or "Stop time"."""
    penalty = _UNEXPECTED * len(set(words) - _FILLERS)
    names_a_stop = not _STOP.isdisjoint(words)
    if unit and not penalty and (names_a_stop or _TIMESTAMP.isdisjoint(words)):
        # "Stop minutes" is preferred to a bare "Minutes".
        return "duration", _WEAK if names_a_stop else _WEAK + _WEAK // 2
    if {*_DATE, *_TIME, "at"}.isdisjoint(words) and words not in (["stop"], ["stopped"]):
        return None
    if names_a_stop:
        return "stop date" if is_date else "stop", _WEAK + penalty
    return "date" if is_date else "time", penalty
