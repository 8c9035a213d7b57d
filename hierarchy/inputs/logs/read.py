"""`read_log`."""

import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hierarchy.base import checks, dates, files
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout, sheets
from hierarchy.inputs.layout import CHOSEN, Column, Mapped, Source
from hierarchy.inputs.logs import states, vocabulary
from hierarchy.inputs.logs.intervals import Spans
from hierarchy.inputs.logs.log_table import Body
from hierarchy.inputs.logs.timestamps import Reader
from hierarchy.inputs.quantities import UNITS, plain_unit, tidy

_OWNER = "read_log"
_ONLY_MACHINE = "machine"
_NEEDS = "start, and end or duration, or the like, such as 'From' and 'To'"


def read_log(
    source: Source,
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
    """The stops in a CSV, TSV or xlsx log or a DataFrame.

    A row has a start with an end or a duration; or a time and the state that the machine then
    entered. The date may have a column of its own, and an end with no date that is before its
    start is on the next day. Usual headings are recognised, and unrelated columns ignored. The
    delimiter, the header's row, the encoding and the sheet are found as by `read_equipment`.

    Parameters
    ----------
    source : str, path-like or pandas.DataFrame
        The file, or the table itself. An xlsx workbook needs the `io` extra.
    columns : mapping of str to str, optional
        The heading of each field that is not recognised: `machine`, `start`, `end`, `duration`,
        `cause`, `date`, `end_date`, `time` or `state`. None says that no column holds the field.
    sheet : str, optional
        The name of a workbook's sheet. By default, the visible one that is most plainly a log.
    dayfirst : bool, optional
        Whether 01/03/2027 is in March. By default the other dates decide, and if none does the log
        is refused.
    time_unit : str, optional
        The unit of durations that state none, in the cell or in the heading, such as "min".
    down : collection of str, optional
        The states that are stops. By default, all but those such as running, idle or starved.
    origin : date or str, optional
        The moment from which times count, if they are numbers in `time_unit`.
    decimal : {".", ","}, optional
        The decimal mark of durations that can be read both ways, such as "1,200".
    encoding : str, optional
        The encoding of a text file, such as "cp1251".

    Returns
    -------
    pandas.DataFrame
        A row for each stop, by start: `machine`, `start`, `end` and `cause`. A stop that is still
        open has no end. Times are the plant's wall clock, and an end is its start plus the true
        duration. A log without a machine column is one machine, called "machine".

    Raises
    ------
    ModelError
        If the log is faulty or ambiguous. The message names the file, the row and the column.
    TooLargeError
        Past the limits `log_rows` and `log_bytes`.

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
    mapped = layout.checked_mapping(_OWNER, columns, vocabulary.FIELDS)
    if dayfirst not in (True, False, None):
        raise ModelError(f"{_OWNER}: dayfirst must be True or False, got {dayfirst!r}.")
    checks.choice(_OWNER, "decimal", decimal or ".", ".,")
    if (unit := plain_unit(str(time_unit or ""))) not in ("", *UNITS):
        raise checks.unknown(_OWNER, "time_unit", time_unit, ["s", "min", "h", "d"])
    if down is not None and (isinstance(down, str) or not isinstance(down, Collection)):
        down = [down]
    reader = Reader(
        dayfirst, None if origin is None else dates.moment(_OWNER, "origin", origin), unit
    )
    content = source if isinstance(source, pd.DataFrame) else files.read_bytes(source, "log_bytes")
    with layout.about(source) as notes:
        body, own = _table(content, encoding, sheet, mapped, notes)
        if "end" in own or "duration" in own:
            body = _without_running(body, own, down, notes)
            machines, spans = _machines(body, own), Spans(body, own, reader, notes)
            starts, lengths = spans.starts(), spans.lengths(unit, decimal)
            spans.refuse_days_alone(machines, lengths)
            log = _frame(machines, starts, starts + lengths, _causes(body, own))
        else:
            log = _of_changes(body, own, Spans(body, own, reader, notes), down, notes)
        notes += _spelt_twice(log["machine"].unique().tolist())
    return log


def _table(
    content: bytes | pd.DataFrame,
    encoding: str | None,
    sheet: str | None,
    mapped: Mapped,
    notes: list[str],
) -> tuple[Body, dict[str, Column]]:
    """The cells, and the column of each field."""
    likeness = partial(vocabulary.likeness, mapped=mapped)
    if isinstance(content, pd.DataFrame):
        frame = sheets.with_its_index(content, sheets.LOG)
        if likeness(list(frame.columns)) > 1:  # so its columns can keep their types
            header = vocabulary.columns(list(frame.columns), mapped)
            body = Body(frame, np.arange(len(frame)) + 2).where(
                frame.notna().any(axis=1).to_numpy()
            )
            return body, _chosen(body, header, vocabulary.resolve(header, mapped), mapped, notes)
        readings = [sheets.of_frame(content, sheets.LOG)]
    else:
        readings = list(sheets.sheets(content, encoding, sheet, sheets.LOG))
    found, top = layout.find_header(readings, likeness, "stops", _NEEDS)
    number, row = found.rows[top]
    header = vocabulary.columns(row, mapped)
    rows = found.rows[top + 1 :]
    if rows and (united := layout.with_units(header, rows[0][1])):
        header, rows = united, rows[1:]
    try:
        roles = vocabulary.resolve(header, mapped)
    except ModelError as error:
        raise ModelError(f"row {number}: {error}") from None
    body = Body.of(found, row, rows, [each[0] for each in roles.values()], roles["start"][0])
    return body, _chosen(body, header, roles, mapped, notes)


def _chosen(
    body: Body,
    header: list[Column],
    roles: dict[str, list[Column]],
    mapped: Mapped,
    notes: list[str],
) -> dict[str, Column]:
    """The cells decide what "Unit" means, and whether names or numbers tell machines apart."""
    own = {field: rivals[0] for field, rivals in roles.items() if field != "machine"}
    rivals = []
    for column in roles.get("machine", []):
        cells = {plain_unit(tidy(cell)) for cell in body.distinct(column)[1]}
        if column.rank == CHOSEN or not cells or not cells <= {"", *UNITS}:
            rivals.append(column)
        elif "duration" in own and cells != {""}:
            own["unit"] = column
    if rivals:
        alike = [column for column in rivals if column.rank // 2 == rivals[0].rank // 2]
        own["machine"] = max(alike, key=lambda column: len(body.distinct(column)[1]))
    elif "machine" not in mapped:
        for column in filter(vocabulary.could_name_machines, header):
            if 1 < len(body.distinct(column)[1]) <= len(body.numbers) / 2:
                notes.append(
                    f"no column names the machine, so all stops are one machine's. If "
                    f"{column.heading!r} does, pass columns={{'machine': {column.heading!r}}}; "
                    "if none does, columns={'machine': None}."
                )
                break
    return own


def _without_running(
    body: Body, own: dict[str, Column], down: Collection[str] | None, notes: list[str]
) -> Body:
    """A column of states, or of causes, may show that some rows are no stops."""
    for column in filter(None, (own.get("state"), own.get("cause"))):
        is_named = column.field == "state" and column.rank == CHOSEN
        if down is not None or is_named or states.records_running(body, column):
            own.setdefault("cause", column)
            return body.where(states.read(body, column, down, notes).is_down)
    if down is not None:
        raise ModelError("down= needs a column of states. Name it: columns={'state': ...}.")
    return body


def _machines(body: Body, own: Mapping[str, Column]) -> Array:
    if "machine" not in own:
        return np.full(len(body.numbers), _ONLY_MACHINE, object)
    if ((names := body.texts(own["machine"])) == "").any():
        raise body.fault(names == "", own["machine"], "it is empty. Fill it in, or remove the row.")
    return names


def _spelt_twice(names: list[str]) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(re.sub(r"[ _]|\.$", "", tidy(name)), []).append(name)
    return [
        f"{layout.some(own)} are taken for different machines. If they are one, spell them alike."
        for own in spellings.values()
        if len(own) > 1
    ][:1]


def _causes(body: Body, own: Mapping[str, Column]) -> Array:
    return body.texts(own["cause"]) if "cause" in own else np.full(len(body.numbers), "", object)


def _of_changes(
    body: Body,
    own: Mapping[str, Column],
    spans: Spans,
    down: Collection[str] | None,
    notes: list[str],
) -> pd.DataFrame:
    machines, times, causes = _machines(body, own), spans.starts(), _causes(body, own)
    found = states.read(body, own["state"], down, notes)
    rows, ends = states.stops(machines, times, found, causes)
    if never := sorted(set(machines) - set(machines[rows])):
        notes.append(
            f"{layout.some(never)} never stopped, and so have no row. To fit them too, name them "
            "in fit(same=)."
        )
    causes = causes if "cause" in own or found.are_paired else found.names
    return _frame(machines[rows], times[rows], ends, causes[rows])


def _frame(machines: Array, starts: Array, ends: Array, causes: Array) -> pd.DataFrame:
    def as_dates(moments: Array) -> Array:
        found = np.nan_to_num(moments).astype(np.int64).astype("datetime64[us]")
        return np.where(np.isnan(moments), np.datetime64("NaT", "us"), found)

    frame = pd.DataFrame(
        {"machine": machines, "start": as_dates(starts), "end": as_dates(ends), "cause": causes}
    ).astype({"machine": str, "cause": str})
    return frame.sort_values(["start", "machine", "end", "cause"], ignore_index=True)
