"""`read_log`, which reads a downtime log as a DataFrame with one row for each stop."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hierarchy.base import checks, dates, files
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.units import SECONDS
from hierarchy.inputs import layout, messages
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.headings import USER_CHOICE, Candidates, Column, HeadingMatcher
from hierarchy.inputs.logs import states, vocabulary
from hierarchy.inputs.logs.intervals import IntervalReader
from hierarchy.inputs.logs.log_table import LogTable
from hierarchy.inputs.logs.timestamps import TimestampParser, to_datetimes
from hierarchy.inputs.logs.vocabulary import LOG_VOCABULARY, LogVocabulary
from hierarchy.inputs.messages import list_briefly
from hierarchy.inputs.quantities import plain_unit
from hierarchy.inputs.sheets import LOG_LIMITS, TableSource, index_as_columns, read_sheets

_OWNER = "read_log"
_DEFAULT_MACHINE = "machine"  # the name of the one machine of a log without a machine column


def read_log(
    source: TableSource,
    *,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    down: Collection[str] | None = None,
    origin: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the stops from a CSV, TSV or xlsx log or a DataFrame.

    A row has either a start with an end or a duration, or a time and the state that the machine
    then entered. The date may have a column of its own. An end that has no date and is before its
    start is on the next day. Usual headings are recognised, and unrelated columns are ignored. The
    delimiter, the header's row, the encoding and the sheet are found as by `read_equipment`.

    Parameters
    ----------
    source : str, path-like or pandas.DataFrame
        The file, or the table itself. An xlsx workbook needs the `io` extra.
    columns : mapping of str to str, optional
        The heading of each field that is not recognised: `machine`, `start`, `end`, `duration`,
        `cause`, `date`, `end_date`, `time` or `state`. None says that no column holds the field.
    sheet : str, optional
        The name of a workbook's sheet. By default the visible sheet most like a log is read.
    dayfirst : bool, optional
        Whether 01/03/2027 is in March. By default the other dates decide. If none does, dates
        written with points have the day first, and any other ambiguous date is refused.
    time_unit : str, optional
        The unit of durations that state none, in the cell or in the heading, such as "min".
    down : collection of str, optional
        The states that are stops. By default a state is a stop unless its name says that the
        machine is up, as "running", "idle" and "starved" do.
    origin : date or str, optional
        The moment from which times count, if they are numbers in `time_unit`.
    decimal : {".", ","}, optional
        The decimal mark of durations that can be read both ways, such as "1,200".
    encoding : str, optional
        The encoding of a text file, such as "cp1251".

    Returns
    -------
    pandas.DataFrame
        A row for each stop, sorted by start, with `machine`, `start`, `end` and `cause`. A stop
        that is still open has no end. Times are on the plant's wall clock, and an end is its start
        plus the time that elapsed. It thus differs from the logged end if offsets from UTC show
        that the clocks changed during the stop. A log without a machine column is one machine,
        called "machine".

    Raises
    ------
    ModelError
        If the log is faulty or ambiguous. The message names the file, the row and the column.
    TooLargeError
        If the log is past the limit `log_rows` or `log_bytes`.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> table = pd.DataFrame(
    ...     [
    ...         ["press", "13/03/2027", "23:40", "00:25", "jam"],
    ...         ["saw", "02/03/2027", "08:10", "", ""],
    ...     ],
    ...     columns=["Machine", "Date", "From", "To", "Reason"],
    ... )
    >>> print(hy.read_log(table).to_csv(index=False), end="")
    machine,start,end,cause
    saw,2027-03-02 08:10:00,,
    press,2027-03-13 23:40:00,2027-03-14 00:25:00,jam
    """
    matcher = HeadingMatcher.from_argument(_OWNER, LOG_VOCABULARY, columns)
    if dayfirst not in (True, False, None):
        raise ModelError(f"{_OWNER}: dayfirst must be True or False, got {dayfirst!r}.")
    checks.choice(_OWNER, "decimal", decimal or ".", ".,")
    if (unit := plain_unit(str(time_unit or ""))) not in ("", *SECONDS):
        raise checks.unknown_name_error(_OWNER, "time_unit", time_unit, ["s", "min", "h", "d"])
    if down is not None and (isinstance(down, str) or not isinstance(down, Collection)):
        down = [down]
    if origin is not None:
        origin = dates.parse_datetime(_OWNER, "origin", origin)
    parser = TimestampParser(dayfirst, origin, unit)
    content = source if isinstance(source, pd.DataFrame) else files.read_bytes(source, "log_bytes")
    with messages.reading(source) as notes:
        table, header, candidates = _load_table(content, encoding, sheet, matcher)
        chosen = _choose_columns(table, candidates)
        if "machine" not in chosen and "machine" not in matcher.overrides:
            _note_possible_machine_column(table, header, notes)
        if "end" in chosen or "duration" in chosen:
            table = _drop_running_rows(table, chosen, down, notes)
            machines = _machines(table, chosen)
            intervals = IntervalReader(table, chosen, parser, notes)
            starts, durations = intervals.starts(), intervals.durations(unit, decimal)
            intervals.refuse_missing_times_of_day(machines, durations)
            log = _as_frame(machines, starts, starts + durations, _causes(table, chosen))
        else:
            starts = IntervalReader(table, chosen, parser, notes).starts()
            log = _read_state_changes(table, chosen, starts, down, notes)
        _note_similar_names(log["machine"].unique().tolist(), notes)
    return log


def _load_table(
    content: bytes | pd.DataFrame,
    encoding: str | None,
    sheet_name: str | None,
    matcher: HeadingMatcher[LogVocabulary],
) -> tuple[LogTable, list[Column], Candidates]:
    """Return the rows of data, all the columns, and the candidate columns of each field."""
    if isinstance(content, pd.DataFrame):
        frame = index_as_columns(content, LOG_LIMITS)
        # If the names of its columns are a complete header, a DataFrame keeps its types. A complete
        # header scores above 1, a partial one 1, and any other row 0.
        if matcher.score(list(frame.columns)) > 1:
            header = matcher.match(list(frame.columns))
            return LogTable.from_frame(frame), header, matcher.resolve(header)
    sheet, index = matcher.find_header(read_sheets(content, encoding, sheet_name, LOG_LIMITS))
    header_number, headings = sheet.rows[index]
    header, body = matcher.match(headings), sheet.rows[index + 1 :]
    # Each row is (its number, its cells). The first one under the header may hold the units.
    if body and (with_units := layout.apply_unit_row(header, body[0][1])):
        header, body = with_units, body[1:]
    with messages.error_location(f"row {header_number}"):
        candidates = matcher.resolve(header)
    return LogTable.from_rows(sheet, headings, body, candidates), header, candidates


def _choose_columns(table: LogTable, candidates: Candidates) -> dict[str, Column]:
    """Return the column of each field.

    The cells decide whether "Unit" heads machines or units of time. Between "Machine" and "Machine
    no", the column that tells more machines apart is chosen. `candidates` lists each field's
    columns with the best first. The rank `USER_CHOICE` marks one that was named in `columns=`.
    """
    chosen = {field: best for field, (best, *_) in candidates.items() if field != "machine"}
    machine_columns = []
    for column in candidates.get("machine", []):
        texts = {plain_unit(normalize(cell)) for cell in table.distinct(column)}
        holds_only_units = bool(texts) and texts <= {"", *SECONDS}  # keyed by unit of time
        if column.rank == USER_CHOICE or not holds_only_units:
            machine_columns.append(column)
        elif "duration" in chosen and texts != {""}:
            chosen["unit"] = column
    if machine_columns:
        best = [x for x in machine_columns if vocabulary.have_same_keyword(x, machine_columns[0])]
        chosen["machine"] = max(best, key=lambda column: len(table.distinct(column)))
    return chosen


def _note_possible_machine_column(
    table: LogTable, header: Sequence[Column], notes: list[str]
) -> None:
    """Point out the first unread column whose few distinct cells could be names of machines."""
    for column in filter(vocabulary.could_name_machines, header):
        if 1 < len(table.distinct(column)) <= len(table) / 2:
            notes.append(
                f"no column names the machine, so all stops are one machine's. If "
                f"{column.heading!r} does, pass columns={{'machine': {column.heading!r}}}; "
                "if none does, columns={'machine': None}."
            )
            return


def _drop_running_rows(
    table: LogTable, columns: dict[str, Column], down: Collection[str] | None, notes: list[str]
) -> LogTable:
    """Return only the stops, if the column of states or of causes shows that some rows are not.

    That column also becomes the cause, if there is no other.
    """
    for column in filter(None, (columns.get("state"), columns.get("cause"))):
        is_named_as_state = column.field == "state" and column.rank == USER_CHOICE
        if down is not None or is_named_as_state or states.records_running(table, column):
            columns.setdefault("cause", column)
            return table.select(states.classify(table, column, down, notes).is_down)
    if down is not None:
        raise ModelError("down= needs a column of states. Name it: columns={'state': ...}.")
    return table


def _machines(table: LogTable, columns: Mapping[str, Column]) -> Array:
    if "machine" not in columns:
        return np.full(len(table), _DEFAULT_MACHINE, object)
    names = table.texts(columns["machine"])
    if (is_empty := names == "").any():
        raise table.error(is_empty, columns["machine"], messages.EMPTY_CELL)
    return names


def _causes(table: LogTable, columns: Mapping[str, Column]) -> Array:
    return table.texts(columns["cause"]) if "cause" in columns else np.full(len(table), "", object)


def _read_state_changes(
    table: LogTable,
    columns: Mapping[str, Column],
    times: Array,
    down: Collection[str] | None,
    notes: list[str],
) -> pd.DataFrame:
    """Return the stops of a log that has a row for each change of state."""
    machines, causes = _machines(table, columns), _causes(table, columns)
    logged = states.classify(table, columns["state"], down, notes)
    rows, ends = states.find_stops(machines, times, logged, causes)
    if never_stopped := sorted(set(machines) - set(machines[rows])):
        notes.append(
            f"{list_briefly(never_stopped)} never stopped, and so have no row. To fit them too, "
            "name them in fit(same=)."
        )
    # The name of a state serves as the cause, unless it only says that an alarm is on or off.
    if "cause" not in columns and not logged.are_alarms:
        causes = logged.names
    return _as_frame(machines[rows], times[rows], ends, causes[rows])


def _note_similar_names(names: list[str], notes: list[str]) -> None:
    """Point out the first machines whose names differ only in case, spacing or a final point."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(re.sub(r"[ _]|\.$", "", normalize(name)), []).append(name)
    if similar := next((group for group in spellings.values() if len(group) > 1), None):
        notes.append(
            f"{list_briefly(similar)} are taken for different machines. If they are one, spell "
            "them alike."
        )


def _as_frame(machines: Array, starts: Array, ends: Array, causes: Array) -> pd.DataFrame:
    times = {"start": to_datetimes(starts), "end": to_datetimes(ends)}
    frame = pd.DataFrame({"machine": machines, **times, "cause": causes})
    frame = frame.astype({"machine": str, "cause": str})
    return frame.sort_values(["start", "machine", "end", "cause"], ignore_index=True)
