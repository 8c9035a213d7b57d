"""Arrays of records, in which a kernel finds each thing's fields by name and side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array


def record(**groups: str) -> np.dtype[np.void]:
    """From the names of the fields of each type."""
    fields = [(name, kind) for kind, names in groups.items() for name in names.split()]
    return np.dtype(sorted(fields, key=lambda field: -np.dtype(field[1]).itemsize), align=True)


def records(rows: Sequence[Mapping[str, Any]], kind: np.dtype[np.void]) -> Array:
    """An array of them, with 0 in the fields that the rows leave out."""
    table = np.zeros(len(rows), kind)
    for field in rows[0] if rows else ():
        table[field] = np.array([row[field] for row in rows], kind[field])
    return table
