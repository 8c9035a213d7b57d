"""Operations on parsed expressions: traversal, checking, and printing in a standard form.

A net stores each expression as a number if it is constant, and otherwise as text in the standard
form, which follows GreatSPN's syntax. `code_of` gives the postfix code of either.

In a measure, X(transition) is a throughput, E(expression) an expectation and P(condition) a
probability. `when a : x; when b : y; ever z;` is a list of cases, of which `ever` is the default.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

from hierarchy import ModelError
from hierarchy.base import checks, limits
from submodels.petri.parser import COMPARISONS, PRECEDENCE, Code, Op, parse
from submodels.petri.stack_machine import evaluate_constant

T = TypeVar("T")
Expression = float | str  # a number, or text in the standard form
_VARIABLE_KINDS = ("tokens", "name", "X", "E", "P")
_OPERAND_KINDS = ("number", *_VARIABLE_KINDS)
_KEYWORDS = ("and", "or", "not", "when", "ever", "true", "false")
_CASES, _ATOM = 0, 9  # the precedences of `when ... ever` and of what never needs brackets
_Printed = tuple[str, int]  # a subexpression's text, and the precedence of its outermost operation


def fold(code: Code, on_operand: Callable[[Op], T], on_operation: Callable[[str, list[T]], T]) -> T:
    """Reduce postfix code to one value, from the operands upwards and without recursion.

    `on_operand` gives the value of an operand, and `on_operation` that of an operation, from its
    kind and the values of its operands. E() and P() are operands, whose arguments are not visited.
    """
    stack: list[T] = []
    for op in code:
        if op.kind in _OPERAND_KINDS:
            stack.append(on_operand(op))
        else:
            # An operation's value is its number of operands.
            stack[-op.value :] = [on_operation(op.kind, stack[-op.value :])]
    return stack[0]


def references(code: Code) -> Iterator[Op]:
    """Yield the places, transitions and bare names that `code` mentions, also in E() and P()."""
    for op in code:
        if op.kind in ("E", "P"):
            yield from references(op.value)
        elif op.kind in ("tokens", "name", "X"):
            yield op


def quote_name(name: str) -> str:
    """Return a name as an expression must write it, in quotes unless it is a plain word."""
    is_plain = re.fullmatch(r"\w+", name) and name.lower() not in _KEYWORDS
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def format_code(code: Code) -> str:
    """Return the standard form of an expression. A bare name is written as a place."""
    text, _ = fold(code, _format_operand, _format_operation)
    return text


def _format_operand(op: Op) -> _Printed:
    if op.kind == "number":
        return repr(op.value).removesuffix(".0"), _ATOM if op.value >= 0 else PRECEDENCE["neg"]
    if op.kind in ("tokens", "name"):
        return "#" + quote_name(op.value), _ATOM
    argument = quote_name(op.value) if op.kind == "X" else format_code(op.value)
    return f"{op.kind}({argument})", _ATOM


def _bracketed(operand: _Printed, min_precedence: int) -> str:
    """Return an operand's text, in brackets if its precedence is below `min_precedence`."""
    text, precedence = operand
    return text if precedence >= min_precedence else f"({text})"


def _format_operation(kind: str, operands: list[_Printed]) -> _Printed:
    if kind not in PRECEDENCE:  # It is a function, and not an operator.
        arguments = [_bracketed(operand, _CASES + 1) for operand in operands]
        if kind == "If" and len(arguments) > 3:
            pairs = zip(arguments[:-1:2], arguments[1::2], strict=True)
            cases = "".join(f"when {condition} : {value}; " for condition, value in pairs)
            return f"{cases}ever {arguments[-1]};", _CASES
        return f"{kind}[{', '.join(arguments)}]", _ATOM
    precedence = PRECEDENCE[kind]
    if len(operands) == 1:
        sign = "-" if kind == "neg" else "!"
        return sign + _bracketed(operands[0], PRECEDENCE["neg"] + 1), precedence
    # Binary operations associate to the left, except for comparisons, which do not associate.
    left = _bracketed(operands[0], precedence + (kind in COMPARISONS))
    return f"{left} {kind} {_bracketed(operands[1], precedence + 1)}", precedence


@lru_cache(maxsize=4096)
def code_of(expression: Expression) -> Code:
    """Return the postfix code of an expression that has already been checked."""
    if not isinstance(expression, str):
        return (Op("number", float(expression)),)
    with limits.limits(nesting=math.inf):  # The standard form may have added brackets.
        return parse(expression, measures=True)


def parse_field(owner: str, field: str, value: Any, *, measures: bool = False) -> Code:
    """Return the code of the number or text in a user's field. `measures` allows X, E and P."""
    if not isinstance(value, str):
        number = float(value) if isinstance(value, bool) else value
        remedy = "Or give an expression as text, such as '2 * #queue'."
        return (Op("number", checks.finite(owner, field, number, remedy)),)
    try:
        return parse(value, measures=measures)
    except ModelError as error:
        raise type(error)(f"{owner}, {field}: {error}") from None


def check_expression(owner: str, field: str, value: Any, *, measures: bool = False) -> Expression:
    """Return a user's number or text as a number if it is constant, and else in standard form."""
    code = parse_field(owner, field, value, measures=measures)
    if any(op.kind in _VARIABLE_KINDS for op in code):
        return format_code(code)
    return checks.finite(owner, f"{field} ({value})", evaluate_constant(code))
