"""GreatSPN's arithmetic, in which whole numbers divide without a remainder.

Its grammar reads a marking, a multiplicity, a whole constant and a comparison of whole numbers as
whole throughout. In a rate or a weight, a constant becomes real, so `2/3` and `2/#p` are real; but
a quotient that begins with the marking, such as `#p/2`, is still whole.
"""

from typing import NamedTuple

from submodels.petri.expressions import fold
from submodels.petri.parser import COMPARISONS, Code, Op, Whole

_ROUNDING = ("Floor", "Ceil", "Round", "Trunc")
_REAL = ("Sqrt", "Exp", "Log")
_TRUNCATE = Op("Trunc", 1)


class _Part(NamedTuple):
    """A subexpression, with its code where a whole number is wanted and where a real one is."""

    as_whole: Code
    as_real: Code
    is_whole: bool
    has_marking: bool
    begins_with_marking: bool
    surprises: bool = False  # whether `as_real` drops a remainder


def translated(code: Code, *, whole: bool) -> tuple[Code, bool]:
    """Code that means here what it does in GreatSPN, and whether a real quantity is truncated."""
    part = fold(code, _leaf, _apply)
    return (part.as_whole, False) if whole and part.is_whole else (part.as_real, part.surprises)


def _leaf(op: Op) -> _Part:
    is_place = op.kind != "number"
    return _Part((op,), (op,), is_place or isinstance(op.value, Whole), is_place, is_place)


def _apply(kind: str, parts: list[_Part]) -> _Part:
    op = Op("Rem" if kind == "Mod" else kind, len(parts))
    all_whole, has_marking = all(p.is_whole for p in parts), any(p.has_marking for p in parts)
    begins = parts[0].begins_with_marking if kind in ("*", "/") else has_marking
    as_whole = (*(each for part in parts for each in part.as_whole), op)
    as_real = (*(each for part in parts for each in part.as_real), op)
    surprises = any(part.surprises for part in parts)
    if kind in COMPARISONS and all_whole:
        return _Part(as_whole, as_whole, True, has_marking, begins)
    if kind in ("/", "Pow") and all_whole:
        as_whole += (_TRUNCATE,)
        if kind == "/" and begins:
            as_real, surprises = as_whole, True
    if kind in (*_ROUNDING, *COMPARISONS):
        return _Part(as_real, as_real, True, has_marking, begins, surprises)
    return _Part(as_whole, as_real, all_whole and kind not in _REAL, has_marking, begins, surprises)
