"""The stops in a log that also records running, or that has a row for each change of state.

A state is classified as up or down by the first of these rules that applies:

1. The user has listed the states that are stops.
2. Every state raises or clears an alarm, as "fault start" and "fault end" do. Raising one is down.
3. Every state is a truth value. True means down under a heading such as "Fault", and otherwise up.
4. A state is down unless its words mean up or clear an alarm.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs.cells import BOOLEANS, as_name, normalize
from hierarchy.inputs.headings import Column
from hierarchy.inputs.logs.log_table import LogTable
from hierarchy.inputs.logs.vocabulary import split_words
from hierarchy.inputs.messages import EMPTY_CELL, list_briefly

_RUNNING = re.compile(
    r"run|running|up|producing|operating|operational|in operation|execute|lauft|betrieb|en marche"
)
# `_UP` adds words that do not prove that a log records running. In a log of stops alone, a word
# such as "active" could be the status of a repair ticket.
_UP = re.compile(
    rf"{_RUNNING.pattern}|on|ok|normal|active|online|available|ready|working|production|productive"
    r"|produktion|auto|automatic|start(ed)?|restart(ed)?|resumed?|repaired|restored|marche|green"
    r"|idle|idling|starved|blocked|standby"
)
_DOWN = re.compile(
    r".*(down|stop|fault|fail|error|alarm|repair|jam|broken|maint|trip|outage|storung|stillstand"
    r"|panne|arret).*|off|offline|unavailable|red"
)
_RAISES_ALARM = re.compile(r".*\b(start(ed)?|begin|raised?|set|on|open(ed)?)")
_CLEARS_ALARM = re.compile(r".*\b(end(ed)?|clear(ed)?|reset|off|closed?|resolved)")
_MAX_STATES = 1000  # A column with so many distinct cells is free text.


class LoggedStates(NamedTuple):
    """The state in each row of a log."""

    names: Array
    is_down: Array
    are_alarms: bool  # whether each row raises or clears one alarm, while others may stay open


def _phrase(name: str) -> str:
    return " ".join(split_words(name))


def records_running(table: LogTable, column: Column) -> bool:
    """Return whether `column` shows that some rows are times of running and not stops."""
    cells = table.distinct(column)
    return len(cells) < _MAX_STATES and any(_RUNNING.fullmatch(_phrase(str(x))) for x in cells)


def classify(
    table: LogTable, column: Column, down: Collection[str] | None, notes: list[str]
) -> LoggedStates:
    """Return the states in `column`. `down` is the user's list of the states that are stops."""
    codes, names = table.parse(column, as_name)  # Row k has the state names[codes[k]].
    if "" in names and down is None:
        raise table.error(np.array([not name for name in names])[codes], column, EMPTY_CELL)
    phrases = [_phrase(name) for name in names]
    raises = [bool(_DOWN.fullmatch(x) and _RAISES_ALARM.fullmatch(x)) for x in phrases]
    # "Alarm off" clears an alarm, but a bare "off" is a machine that is down.
    clears = [bool(_CLEARS_ALARM.fullmatch(x)) and x != "off" for x in phrases]
    are_alarms = any(raises) and all(np.logical_or(raises, clears))
    if down is not None:
        is_down = _classify_by_list(names, down, column)
    elif are_alarms:
        is_down = raises
    elif set(phrases) <= set(BOOLEANS):
        true_means_down = bool(_DOWN.fullmatch(_phrase(column.heading)))
        is_down = [BOOLEANS[phrase] == true_means_down for phrase in phrases]
    else:
        is_down = _classify_by_words(names, phrases, clears, column, notes)
    return LoggedStates(np.array(names, object)[codes], np.array(is_down, bool)[codes], are_alarms)


def _classify_by_list(names: list[str], down: Collection[str], column: Column) -> list[bool]:
    listed = {normalize(as_name(state)) for state in down}
    is_down = [normalize(name) in listed for name in names]
    if names and not any(is_down):
        raise ModelError(
            f"none of down={list(down)!r} is in the column {column.heading!r}, which has "
            f"{list_briefly(sorted(set(names)))}."
        )
    return is_down


def _classify_by_words(
    names: list[str], phrases: list[str], clears: list[bool], column: Column, notes: list[str]
) -> list[bool]:
    """Return whether each state is a stop, as it is unless its words mean up or clear an alarm."""
    is_down = [
        not (_UP.fullmatch(phrase) or is_cleared)
        for phrase, is_cleared in zip(phrases, clears, strict=True)
    ]
    if names and all(is_down):
        raise ModelError(
            f"in the column {column.heading!r}, it is unclear which of "
            f"{list_briefly(sorted(set(names)))} are stops. List those as down=[...]."
        )
    unknown = {
        name
        for name, phrase, is_stop in zip(names, phrases, is_down, strict=True)
        if is_stop and not _DOWN.fullmatch(phrase)
    }
    if unknown and column.field == "state":
        notes.append(
            f"the states {list_briefly(sorted(unknown))} are taken for stops. To choose, list the "
            "stops' states as down=[...]."
        )
    return is_down


def find_stops(
    machines: Array, times: Array, states: LoggedStates, causes: Array
) -> tuple[Array, Array]:
    """Return the row at which each stop begins, and the time at which it ends or else NaN.

    Consecutive down states of a machine are one stop, but in a log of alarms each alarm is its own.
    Rows with the same time keep the log's order, which is reversed if its newest row is first.
    """
    rows = np.arange(len(times))
    is_newest_first = len(times) > 1 and times[0] > times[-1] and (np.diff(times) <= 0).all()
    machine_codes = pd.factorize(machines)[0]
    order = np.lexsort((-rows if is_newest_first else rows, times, machine_codes))
    if states.are_alarms:
        return _pair_alarms(order, machine_codes, times, states.is_down, causes)
    times, is_down = times[order], states.is_down[order]
    is_first_of_machine = np.diff(machine_codes[order], prepend=-1) != 0
    changes = np.flatnonzero(is_first_of_machine | (is_down != np.roll(is_down, 1)))
    # The last change wraps around to a machine's first row, and so gets no end.
    following = np.roll(changes, -1)
    ends = np.where(is_first_of_machine[following], np.nan, times[following])
    begins_stop = is_down[changes]
    return order[changes[begins_stop]], ends[begins_stop]


def _pair_alarms(
    order: Array, machines: Array, times: Array, raises: Array, causes: Array
) -> tuple[Array, Array]:
    """Return the row that raises each alarm, and the time at which it is cleared or else NaN.

    A row clears the oldest open alarm with its cause. If there is none, it clears the oldest alarm
    of the cause that has been open longest.
    """
    ends: dict[int, float] = {}
    open_by_machine: dict[int, dict[str, list[int]]] = {}
    for row in order.tolist():
        open_by_cause = open_by_machine.setdefault(machines[row], {})
        if raises[row]:
            alarms = open_by_cause.setdefault(causes[row], [])
            is_duplicate = alarms and times[alarms[-1]] == times[row]
            if not is_duplicate:
                alarms.append(row)
                ends[row] = np.nan
        elif open_by_cause:
            cause = causes[row] if causes[row] in open_by_cause else next(iter(open_by_cause))
            ends[open_by_cause[cause].pop(0)] = times[row]
            if not open_by_cause[cause]:
                del open_by_cause[cause]
    return np.array(list(ends), int), np.array(list(ends.values()), float)
