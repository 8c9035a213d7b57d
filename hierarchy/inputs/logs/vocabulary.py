"""Which column of a log is which, from the words of its heading."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.inputs.layout import CHOSEN, LONGEST_HEADING, Column, Mapped, check_mapped
from hierarchy.inputs.quantities import UNITS, tidy, visible

FIELDS = "machine,start,end,duration,cause,date,end date,time,state".split(",")  # noqa: SIM905


def _words(text: str) -> list[str]:
    return text.split()


# An earlier word is preferred where a log has several.
_MACHINE = _words(
    "machine maschine maquina macchina equipment equipement equipo equipamento asset anlage "
    "component device turbine node server host resource station workstation workcenter unit "
    "cell line linie ligne linea name"
)
_CAUSE = _words(
    "cause reason ursache grund storgrund motif motivo causa causale mode fault failure storung "
    "alarm error problem category cat description message type code comment remark"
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
_DURATION = _words("duration dauer duree duracion duracao durata length elapsed downtime ttr lost")
_DATE = _words("date day datum tag fecha data jour dia")
_TIME = _words("time timestamp datetime ts zeit uhrzeit zeitstempel heure hora ora when")
_STOP = _words("stop stopped stoppage down failure fault breakdown outage alarm malfunction")
_NUMBERS = _words("id no nr num number code tag")
_FILLERS = {*_STOP, *_DATE, *_TIME, *UNITS}
_FILLERS |= set(
    _words("downtime event incident storung of the at in de d du der utc local name text root")
)
_PLANNED = {"shift", "planned", "scheduled", "target", "order", "batch", "total", "cumulative"}
_HARMLESS = _PLANNED | set(
    _words("operator technician crew team product sku week month year schicht site plant area")
)
_JOINED = re.compile(
    r"\b(start|end|stop|begin|finish|event|anfangs?|storungs?|machine|work)"
    r"(datetime|timestamp|time|date|zeit|datum|beginn|ende|dauer|name|id)\b"
)
_CLOCK_FORMAT = re.compile(r"\b(h?h:mm(?::ss)?|m?m:ss)\b")
_FOREIGN = 100  # added to a rank for each word that is not expected in the heading
_WEAK = 50  # and for a word that has other meanings
_WIDEST = 1000  # columns that are looked at


def words_of(cell: Any) -> list[str]:
    """In lower case and without accents, however they are joined."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", visible(str(cell)[:LONGEST_HEADING]))
    text = "".join(c for c in unicodedata.normalize("NFKD", tidy(text)) if c.isascii())
    text = _JOINED.sub(r"\1 \2", re.sub(r"[\W_]+", " ", _CLOCK_FORMAT.sub("", text)))
    for pair in ("down time", "date time", "time stamp", "work center", "work centre"):
        text = text.replace(pair, pair.replace(" ", "").replace("centre", "center"))
    return [word for word in text.split() if not re.fullmatch("dd|mm|yy(yy)?|hh|ss", word)]


def _rank(words: Sequence[str], own: Sequence[str], others: set[str]) -> int | None:
    """By the best of its `own` words, if it has any, and by those that have no place in it."""
    if not (places := [own.index(word) for word in words if word in own]):
        return None
    foreign = sum(word not in own and word not in others for word in words)
    return min(places) + _FOREIGN * (foreign + 2 * len(_PLANNED.intersection(words)))


def _unit(cell: Any, words: Sequence[str]) -> str:
    if clock := _CLOCK_FORMAT.search(tidy(cell)[:LONGEST_HEADING]):
        return "min" if clock[1].startswith("m") else "h"
    found = [word for word in words if word in UNITS and word not in ("d", "day", "y")]
    bracketed = re.search(r"[(\[](d|m)[)\]]", tidy(cell)[:LONGEST_HEADING])
    return found[-1] if found else bracketed[1] if bracketed else ""


def _as_a_time(words: Sequence[str], unit: str) -> tuple[str, int] | None:
    """A field and a rank. The field "stop" may turn out to be the start or the end."""
    kinds = set(words)
    is_date = bool(kinds & set(_DATE)) and not kinds & set(_TIME)
    start, end = _rank(words, _START, _FILLERS), _rank(words, _END, _FILLERS)
    duration = _rank(words, _DURATION, _FILLERS | {"repair"})
    if duration is not None and (kinds & set(_DURATION[:8]) or (start is None and end is None)):
        return ("date", _WEAK) if is_date and not unit else ("duration", duration)
    if "repair" in kinds and start is None and not is_date and (unit or "time" in kinds):
        return ("duration", _WEAK) if end is None or "to" in kinds else ("end", end)
    for field, rank in (("start", start), ("end", end)):
        if rank is not None and (start is None or end is None or rank == min(start, end)):
            return f"{field} date" if is_date else field, rank
    return _as_any_time(words, unit, is_date=is_date)


def _as_any_time(words: Sequence[str], unit: str, *, is_date: bool) -> tuple[str, int] | None:
    kinds = set(words)
    foreign = _FOREIGN * len(kinds - _FILLERS)
    if unit and not foreign and (kinds & set(_STOP) or not kinds & set(_TIME[1:])):
        return "duration", _WEAK + (_WEAK // 2) * (not kinds & set(_STOP))
    if not kinds & {*_DATE, *_TIME, "at"} and words not in (["stop"], ["stopped"]):
        return None
    if kinds & set(_STOP):
        return "stop date" if is_date else "stop", _WEAK + foreign
    return "date" if is_date else "time", foreign


def _column(position: int, cell: Any) -> Column:
    words, heading = words_of(cell), str(cell).strip()
    unit, labels = _unit(cell, words), {"name", "text", *_NUMBERS}
    if not words:
        return Column(position, heading)
    if (rank := _rank(words, _MACHINE[:-1], labels)) is not None and rank < _FOREIGN:
        return Column(position, heading, "machine", 2 * rank + bool(set(words) & set(_NUMBERS)))
    if words == ["name"]:
        return Column(position, heading, "machine", 2 * _WEAK)
    is_numbering = words[-1] in _NUMBERS[:-2] and not set(words) & set(_CAUSE[:2])
    rank = _rank(words, _STATE, {*_MACHINE, "type", "new", "is", "code", "run", "change"})
    if rank is not None and rank < _FOREIGN:
        return Column(position, heading, "state", rank)
    is_cause = bool(set(words) & set(_CAUSE[:9]))
    if not is_numbering and not is_cause and (found := _as_a_time(words, unit)):
        return Column(position, heading, *found, unit)
    rank = _rank(words, _CAUSE, _FILLERS | labels)
    if rank is not None and rank < 2 * _FOREIGN and not is_numbering:
        return Column(position, heading, "cause", rank + _WEAK // 2 * ("code" in words))
    return Column(position, heading)


def columns(row: Sequence[Any], mapped: Mapped) -> list[Column]:
    """What each cell of a row would mean, as a heading."""
    fields = {tidy(heading): field for field, heading in mapped.items() if heading is not None}
    found = [_column(position, cell) for position, cell in enumerate(row[:_WIDEST])]
    found = [
        own._replace(field=fields[text], rank=CHOSEN)
        if (text := tidy(own.heading)) in fields
        else own
        for own in found
    ]
    pair = {tuple(words_of(own.heading)): own for own in found if own.rank != CHOSEN}
    if ("down",) in pair and ("up",) in pair:
        for word, field in (("down", "start"), ("up", "end")):
            found[pair[word,].position] = pair[word,]._replace(field=field)
    has_start = any(own.field.startswith("start") and own.rank < _FOREIGN for own in found)
    side = "end" if has_start else "start"
    renamed = {"stop": side, "stop date": "end date" if has_start else "date"}
    found = [own._replace(field=renamed.get(own.field, own.field)) for own in found]
    found = [
        own._replace(field="date", rank=own.rank - _WEAK) if own.field == "start date" else own
        for own in found
    ]
    return [
        own._replace(field="") if own.field in mapped and not _is_chosen(own, fields) else own
        for own in found
    ]


def _is_chosen(column: Column, fields: dict[str, str]) -> bool:
    return fields.get(tidy(column.heading)) == column.field


def _roles(header: Sequence[Column]) -> dict[str, list[Column]]:
    """Each field's columns, the best first. A date or a time stands in for a start or an end."""
    roles: dict[str, list[Column]] = {}
    for column in sorted(header, key=lambda column: column.rank):
        roles.setdefault(column.field, []).append(column)
    roles.pop("", None)
    if "end" not in roles and "end date" in roles:
        roles["end"] = roles.pop("end date")
    for other in ("time", "date"):
        is_better = other in roles and (
            "start" not in roles or roles["start"][0].rank >= _FOREIGN * 3
        )
        if is_better:
            roles["start"] = roles.pop(other)
    roles.pop("time", None)
    return roles


def likeness(row: Sequence[Any], mapped: Mapped) -> float:
    """Above 1 if a row has all that a log needs, the more the plainer; 1 if it has some."""
    if sum(bool(tidy(cell)) for cell in row[:_WIDEST]) < 2:
        return 0
    roles = _roles(columns(row, mapped))
    others = [roles[field][0].rank for field in ("end", "duration", "state") if field in roles]
    if "start" not in roles or not others:
        return float(bool(roles.keys() & {"start", "end", "duration", "machine"}))
    foreign = max(roles["start"][0].rank, 0) // _FOREIGN + max(min(others), 0) // _FOREIGN
    return 1 + 1 / (1 + foreign + bool(roles["start"][0].unit))  # "start hour" heads a summary


def resolve(header: Sequence[Column], mapped: Mapped) -> dict[str, list[Column]]:
    """Each field's columns, the best first. Only names and causes may be in doubt."""
    headings = [column.heading for column in header if column.heading]
    check_mapped(mapped, headings)
    roles = _roles(header)
    if "start" not in roles or not roles.keys() & {"end", "duration", "state"}:
        field = "end" if "start" in roles else "start"
        raise ModelError(
            f"no column is the {field}. The headings are {headings}. A log needs a start with an "
            f"end or a duration, or a time with a state. Pass columns={{{field!r}: ...}}."
        )
    for field, (best, *others) in roles.items():
        if others and others[0].rank == best.rank and field not in ("cause", "duration", "state"):
            raise ModelError(
                f"the columns {best.heading!r} and {others[0].heading!r} could both be the "
                f"{field}. Rename or remove one, or choose with columns=."
            )
    return roles


def could_name_machines(column: Column) -> bool:
    """Whether nothing is known of it."""
    return bool(column.heading) and not (column.field or _HARMLESS & set(words_of(column.heading)))
