"""Errors and warnings that say where in the user's file a problem is."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.sheets import TableSource

EMPTY_CELL = "the cell is empty. Fill it in, or remove the row."
_MAX_LISTED = 10  # names in one message
_MAX_QUOTED = 60  # characters of a cell


@contextmanager
def error_location(location: str) -> Iterator[None]:
    """Put `location` before the message of any `ModelError` that the block raises."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{location}: {error}") from None


@contextmanager
def reading(source: TableSource) -> Iterator[list[str]]:
    """Name `source` in any error, and yield a list for notes.

    Each note becomes a warning once the block has ended without an error.
    """
    name = "The DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
    notes: list[str] = []
    with error_location(name):
        yield notes
    for note in notes:
        checks.warn(f"{name}: {note}")


def quote(cell: Any) -> str:
    """Return the start of a cell in quotes."""
    return repr(str(cell)[:_MAX_QUOTED])


def cell_error(row_number: int, heading: str | None, cell: Any, reason: object) -> ModelError:
    """Return an error that names a cell. A `heading` or a `cell` that is None is left out."""
    location = f"row {row_number}"
    if heading is not None:
        location += f", column {heading!r}"
    if cell is not None:
        location += f", {quote(cell)}"
    return ModelError(f"{location}: {reason}")


def list_briefly(names: Sequence[Any]) -> str:
    """Return the first few `names` in quotes, with the number of the others."""
    listed = ", ".join(map(repr, names[:_MAX_LISTED]))
    others = len(names) - _MAX_LISTED
    return f"{listed} and {others} more" if others > 0 else listed
