"""Translation of GreatSPN's expressions, in which the division of integers drops the remainder.

GreatSPN evaluates an initial marking, a multiplicity, an integer constant and a comparison of
integers in integer arithmetic throughout. In a rate or a weight it promotes constants to reals, so
`2/3` and `2/#p` are real quotients. A quotient that begins with a token count, such as `#p/2`, is
an integer quotient even there. This library always divides reals, so the translation inserts
`Trunc` wherever GreatSPN would truncate. `Code` is an expression in postfix order, in which each
operation holds its number of operands.
"""

from typing import NamedTuple

from submodels.petri.expressions import fold
from submodels.petri.parser import COMPARISONS, Code, IntegerLiteral, Op

_ROUNDING_FUNCTIONS = ("Floor", "Ceil", "Round", "Trunc")
_REAL_FUNCTIONS = ("Sqrt", "Exp", "Log")
_TRUNCATE = Op("Trunc", 1)


class _TypedCode(NamedTuple):
    """A subexpression, translated for both of the contexts in which it may stand."""

    as_integer: Code  # the code where GreatSPN expects an integer
    as_real: Code  # the code where GreatSPN expects a real
    is_integer: bool
    has_marking: bool  # whether the subexpression contains a token count
    # For a product or a quotient, this says whether the first factor contains a token count.
    # For anything else it equals `has_marking`.
    begins_with_marking: bool
    drops_remainder: bool = False  # whether `as_real` contains an integer division


def from_greatspn(code: Code, *, integer: bool) -> tuple[Code, bool]:
    """Return code that has the value here which `code` has in GreatSPN, and a flag.

    `integer` says whether the expression's field holds an integer. The flag is true if a real
    quantity contains an integer division, which the file's author may not have intended.
    """
    typed = fold(code, _translate_operand, _translate_operation)
    if integer and typed.is_integer:
        return typed.as_integer, False
    return typed.as_real, typed.drops_remainder


def _translate_operand(op: Op) -> _TypedCode:
    is_place = op.kind != "number"
    is_integer = is_place or isinstance(op.value, IntegerLiteral)
    return _TypedCode((op,), (op,), is_integer, has_marking=is_place, begins_with_marking=is_place)


def _translate_operation(kind: str, operands: list[_TypedCode]) -> _TypedCode:
    op = Op("Rem" if kind == "Mod" else kind, len(operands))  # GreatSPN's Mod is our Rem
    all_integers = all(operand.is_integer for operand in operands)
    has_marking = any(operand.has_marking for operand in operands)
    marking_first = operands[0].begins_with_marking if kind in ("*", "/") else has_marking
    as_integer = (*(each for operand in operands for each in operand.as_integer), op)
    as_real = (*(each for operand in operands for each in operand.as_real), op)
    drops_remainder = any(operand.drops_remainder for operand in operands)
    if kind in COMPARISONS and all_integers:
        return _TypedCode(
            as_integer,
            as_integer,
            is_integer=True,
            has_marking=has_marking,
            begins_with_marking=marking_first,
        )
    if kind in ("/", "Pow") and all_integers:
        as_integer += (_TRUNCATE,)
        if kind == "/" and marking_first:
            as_real, drops_remainder = as_integer, True
    if kind in (*_ROUNDING_FUNCTIONS, *COMPARISONS):  # these take reals and give an integer
        return _TypedCode(
            as_real,
            as_real,
            is_integer=True,
            has_marking=has_marking,
            begins_with_marking=marking_first,
            drops_remainder=drops_remainder,
        )
    is_integer = all_integers and kind not in _REAL_FUNCTIONS
    return _TypedCode(as_integer, as_real, is_integer, has_marking, marking_first, drops_remainder)
