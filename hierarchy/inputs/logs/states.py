"""The stops in a log that also records running, or that has a row for each change of state."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout
from hierarchy.inputs.layout import Column
from hierarchy.inputs.logs.log_table import Body
from hierarchy.inputs.logs.vocabulary import words_of
from hierarchy.inputs.quantities import tidy

_RUNNING = re.compile(
    r"run|running|up|producing|operating|operational|in operation|execute|lauft|betrieb|en marche"
)
_UP = re.compile(
    rf"{_RUNNING.pattern}|on|ok|normal|active|online|available|ready|working|production|productive"
    r"|produktion|auto|automatic|start(ed)?|restart(ed)?|resumed?|repaired|restored|marche|green"
    r"|idle|idling|starved|blocked|standby"
)
_DOWN = re.compile(
    r".*(down|stop|fault|fail|error|alarm|repair|jam|broken|maint|trip|outage|storung|stillstand"
    r"|panne|arret).*|off|offline|unavailable|red"
)
_OPENS = re.compile(r".*\b(start(ed)?|begin|raised?|set|on|open(ed)?)")
_CLOSES = re.compile(r".*\b(end(ed)?|clear(ed)?|reset|off|closed?|resolved)")
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


class States(NamedTuple):
    """Each row's. If `are_paired`, a row raises or clears one alarm, and others may stay open."""

    names: Array
    is_down: Array
    are_paired: bool


def _plain(name: str) -> str:
    return " ".join(words_of(name))


def records_running(body: Body, column: Column) -> bool:
    """Whether some of its rows are surely no stops."""
    _, cells = body.distinct(column)
    return len(cells) < 1000 and any(_RUNNING.fullmatch(_plain(str(cell))) for cell in cells)


def read(body: Body, column: Column, down: Collection[str] | None, notes: list[str]) -> States:
    """`down` is the user's list of the states that are stops."""
    codes, names = body.read(column, layout.as_name)
    if "" in names:
        is_empty = np.array([not name for name in names])[codes]
        if down is None:
            raise body.fault(is_empty, column, "it is empty. Fill it in, or remove the row.")
    words = [_plain(name) for name in names]
    opens = [bool(_DOWN.fullmatch(each) and _OPENS.fullmatch(each)) for each in words]
    closes = [bool(_CLOSES.fullmatch(each)) and each != "off" for each in words]
    are_paired = any(opens) and all(np.logical_or(opens, closes))
    if down is not None:
        is_down = _listed(names, down, column)
    elif are_paired:
        is_down = opens
    elif set(words) <= set(_TRUTHS):
        means_down = bool(_DOWN.fullmatch(_plain(column.heading)))
        is_down = [_TRUTHS[each] == means_down for each in words]
    else:
        is_down = _by_their_words(names, words, closes, column, notes)
    return States(np.array(names, object)[codes], np.array(is_down, bool)[codes], are_paired)


def _listed(names: list[str], down: Collection[str], column: Column) -> list[bool]:
    wanted = {tidy(layout.as_name(each)) for each in down}
    if not any(is_down := [tidy(name) in wanted for name in names]) and names:
        raise ModelError(
            f"none of down={list(down)!r} is in the column {column.heading!r}, which has "
            f"{layout.some(sorted(set(names)))}."
        )
    return is_down


def _by_their_words(
    names: list[str], words: list[str], closes: list[bool], column: Column, notes: list[str]
) -> list[bool]:
    is_down = [not (_UP.fullmatch(each) or shut) for each, shut in zip(words, closes, strict=True)]
    if all(is_down) and names:
        raise ModelError(
            f"in the column {column.heading!r}, it is unclear which of "
            f"{layout.some(sorted(set(names)))} are stops. List those as down=[...]."
        )
    unknown = {
        name
        for name, each, counted in zip(names, words, is_down, strict=True)
        if counted and not _DOWN.fullmatch(each)
    }
    if unknown and column.field == "state":
        notes.append(
            f"the states {layout.some(sorted(unknown))} are taken for stops. To choose, list the "
            "stops' states as down=[...]."
        )
    return is_down


def stops(machines: Array, times: Array, states: States, causes: Array) -> tuple[Array, Array]:
    """The rows at which stops begin, and their ends. Rows of one moment keep the log's order."""
    rows = np.arange(len(times))
    is_newest_first = len(times) > 1 and times[0] > times[-1] and (np.diff(times) <= 0).all()
    numbers = pd.factorize(machines)[0]
    order = np.lexsort((-rows if is_newest_first else rows, times, numbers))
    if states.are_paired:
        return _paired(order, numbers, times, states.is_down, causes)
    numbers, times, is_down = numbers[order], times[order], states.is_down[order]
    is_first = np.diff(numbers, prepend=-1) != 0
    is_change = is_first | (is_down != np.roll(is_down, 1))
    changes = np.flatnonzero(is_change)
    following = np.append(changes[1:], 0)
    ends = np.where(is_first[following], np.nan, times[following]) if len(changes) else times
    return order[changes[is_down[changes]]], ends[is_down[changes]]


def _paired(
    order: Array, machines: Array, times: Array, opens: Array, causes: Array
) -> tuple[Array, Array]:
    """A row clears the oldest open alarm of its cause, or else the machine's oldest."""
    ends: dict[int, float] = {}
    waiting: dict[int, dict[str, list[int]]] = {}
    for row in order.tolist():
        own = waiting.setdefault(machines[row], {})
        if opens[row]:
            alarms = own.setdefault(causes[row], [])
            if not alarms or times[alarms[-1]] != times[row]:  # else the row is a duplicate
                alarms.append(row)
                ends[row] = np.nan
        elif own:
            cause = causes[row] if causes[row] in own else next(iter(own))
            ends[own[cause].pop(0)] = times[row]
            if not own[cause]:
                del own[cause]
    return np.array(list(ends), int), np.array(list(ends.values()), float)
