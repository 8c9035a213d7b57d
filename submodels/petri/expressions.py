"""Working with parsed expressions: checking, rewriting, and printing in GreatSPN's syntax."""

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

from hierarchy import ModelError
from hierarchy.base import checks, limits
from submodels.petri.parser import PRECEDENCE, Code, Op, parse
from submodels.petri.stack_machine import constant

T = TypeVar("T")
Expression = float | str  # a number, or text in its standard form
LEAVES = ("number", "tokens", "name", "X", "E", "P")
_KEYWORDS = ("and", "or", "not", "when", "ever", "true", "false")


def fold(code: Code, leaf: Callable[[Op], T], apply: Callable[[str, list[T]], T]) -> T:
    """Reduce postfix code to one value, without recursion."""
    stack: list[T] = []
    for op in code:
        if op.kind in LEAVES:
            stack.append(leaf(op))
        else:
            stack[-op.value :] = [apply(op.kind, stack[-op.value :])]
    return stack[0]


def leaves(code: Code) -> Iterator[Op]:
    """The places, transitions and names that the code mentions, inside E() and P() too."""
    for op in code:
        if op.kind in ("E", "P"):
            yield from leaves(op.value)
        elif op.kind in ("tokens", "name", "X"):
            yield op


def quoted(name: str) -> str:
    """A name as it is written in an expression."""
    plain = re.fullmatch(r"\w+", name) and name.lower() not in _KEYWORDS
    return name if plain else '"' + name.replace('"', '""') + '"'


def text(code: Code) -> str:
    """The standard form of an expression. A bare name is a place."""
    tight = 9

    def leaf(op: Op) -> tuple[str, int]:
        if op.kind == "number":
            return repr(op.value).removesuffix(".0"), tight if op.value >= 0 else PRECEDENCE["neg"]
        if op.kind in ("tokens", "name"):
            return "#" + quoted(op.value), tight
        return f"{op.kind}({quoted(op.value) if op.kind == 'X' else text(op.value)})", tight

    def apply(kind: str, operands: list[tuple[str, int]]) -> tuple[str, int]:
        parts = [part if level else f"({part})" for part, level in operands]
        if kind == "If" and len(parts) > 3:
            cases = (f"when {c} : {v}; " for c, v in zip(parts[:-1:2], parts[1::2], strict=True))
            return f"{''.join(cases)}ever {parts[-1]};", 0
        if kind not in PRECEDENCE:
            return f"{kind}[{', '.join(parts)}]", tight
        level = PRECEDENCE[kind]

        def side(k: int, least: int) -> str:
            return operands[k][0] if operands[k][1] >= least else f"({operands[k][0]})"

        if len(operands) == 1:
            return ("-" if kind == "neg" else "!") + side(0, PRECEDENCE["neg"] + 1), level
        return f"{side(0, level + (level == 4))} {kind} {side(1, level + 1)}", level

    return fold(code, leaf, apply)[0]


@lru_cache(maxsize=4096)
def code_of(expression: Expression) -> Code:
    """The code of an expression that has been checked."""
    if not isinstance(expression, str):
        return (Op("number", float(expression)),)
    with limits.limits(nesting=math.inf):  # the standard form may add brackets
        return parse(expression, measures=True)


def parsed(owner: str, field: str, value: Any, *, measures: bool = False) -> Code:
    """The code of a user's number or text."""
    if not isinstance(value, str):
        number = float(value) if isinstance(value, bool) else value
        remedy = "Or give an expression as text, such as '2 * #queue'."
        return (Op("number", checks.finite(owner, field, number, remedy)),)
    try:
        return parse(value, measures=measures)
    except ModelError as error:
        raise type(error)(f"{owner}, {field}: {error}") from None


def checked(owner: str, field: str, value: Any, *, measures: bool = False) -> Expression:
    """A user's number or text, as a number if it is constant and in standard form if not."""
    code = parsed(owner, field, value, measures=measures)
    if any(op.kind in LEAVES[1:] for op in code):
        return text(code)
    return checks.finite(owner, f"{field} ({value})", constant(code))
