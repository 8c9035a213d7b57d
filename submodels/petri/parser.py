"""Expressions, parsed into postfix code. Nothing here is ever passed to `eval`."""

import math
import re
from typing import Any, NamedTuple

from hierarchy import ModelError
from hierarchy.base import limits


class Op(NamedTuple):
    """One instruction: a `number`, the `tokens` of a place, a bare `name`, or an operation.

    An operation's value is its number of operands. `X` holds a transition's name, and `E` and `P`
    hold the code of their argument.
    """

    kind: str
    value: Any


Code = tuple[Op, ...]


class Whole(float):
    """A number that was written without a point. Only other tools' arithmetic tells it apart."""


COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PRECEDENCE = {"||": 1, "&&": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "neg": 7}
PRECEDENCE |= dict.fromkeys(COMPARISONS, 4)
# The fewest and the most arguments of each function.
FUNCTIONS = {"If": (3, 3), "Min": (1, math.inf), "Max": (1, math.inf)}
FUNCTIONS |= dict.fromkeys(("Pow", "Mod", "Rem", "Fract"), (2, 2))
FUNCTIONS |= dict.fromkeys(("Abs", "Floor", "Ceil", "Round", "Trunc", "Sqrt", "Exp", "Log"), (1, 1))

_SYNONYMS = {"or": "||", "|": "||", "and": "&&", "&": "&&", "=": "==", "<>": "!=", "**": "^"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_QUOTED = r'"(?:[^"]|"")*"'
_TOKEN = re.compile(
    rf"""\s*(?:(?P<place>\#\s*(?:\w+|{_QUOTED}|\([^()]*\)))
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!\w))
    |(?P<name>\w+|{_QUOTED})
    |(?P<symbol>\*\*|[<>=!]=|<>|&&|\|\||[-+*/^<>=!&|()\[\]{{}},:;]))""",
    re.VERBOSE,
)


def parse(text: str, *, measures: bool = False) -> Code:
    """The code of an expression. X(), E() and P() are allowed only in `measures`."""
    try:
        parser = _Parser(text, measures)
        parser.expression()
    except RecursionError:
        raise ModelError("the expression is nested too deeply. Flatten it.") from None
    parser.expect("")
    return tuple(parser.code)


def _unquoted(text: str) -> str:
    if text.startswith("("):
        text = text[1:-1].strip()
    return text[1:-1].replace('""', '"') if text.startswith('"') else text


class _Parser:
    """Precedence climbing, over a list of (kind, text) that ends in an empty token."""

    def __init__(self, text: str, measures: bool) -> None:
        self._text, self._measures = text, measures
        self._tokens: list[tuple[str, str]] = []
        self._next = self._depth = 0
        self.code: list[Op] = []
        position, end = 0, len(text.rstrip())
        while position < end:
            if (match := _TOKEN.match(text, position)) is None:
                raise self._error(f"unexpected {text[position:].strip()[0]!r}")
            kind = str(match.lastgroup)
            self._tokens.append((kind, _SYNONYMS.get(match[kind].lower(), match[kind])))
            position = match.end()
        self._tokens.append(("end", ""))

    def _error(self, problem: str) -> ModelError:
        shown = self._text if len(self._text) < 80 else self._text[:77] + "..."
        return ModelError(
            f"cannot read the expression {shown!r}: {problem}. Write it like '2 * #queue', "
            'with #"a name" for a place whose name has spaces or signs.'
        )

    def _peek(self) -> str:
        return self._tokens[self._next][1]

    def _accept(self, text: str) -> bool:
        found = self._peek().lower() == text
        self._next += found and bool(text)
        return found

    def expect(self, text: str) -> None:
        if not self._accept(text):
            wanted, found = (repr(each) if each else "the end" for each in (text, self._peek()))
            raise self._error(f"expected {wanted}, found {found}")

    def expression(self, floor: int = 1) -> None:
        self._operand()
        compared = False
        while (sign := self._peek()) not in ("not", "neg") and PRECEDENCE.get(sign, 0) >= floor:
            if compared and PRECEDENCE[sign] == 4:
                raise self._error("comparisons cannot be chained; join them with &&")
            compared = PRECEDENCE[sign] == 4
            self._next += 1
            self.expression(PRECEDENCE[sign] + 1)
            self.code.append(Op(sign, 2))

    def _nested(self, floor: int = 1) -> None:
        self._depth += 1
        if self._depth > limits.current().nesting:
            raise limits.refusal("nesting", "An expression is nested too deeply", "Flatten it.")
        self.expression(floor)
        self._depth -= 1

    def _operand(self) -> None:
        for sign, kind in (("-", "neg"), ("!", "not"), ("not", "not"), ("+", "")):
            if self._accept(sign):
                self._nested(PRECEDENCE[kind or "neg"] + 1)
                self.code += [Op(kind, 1)] * bool(kind)
                return
        if self._peek().lower() == "when":
            self._cases()
            return
        self._atom()
        if self._accept("^"):
            self._nested(PRECEDENCE["neg"] + 1)
            self.code.append(Op("Pow", 2))

    def _cases(self) -> None:
        """GreatSPN's `when a : x; when b : y; ever z;`."""
        operands = 1
        while self._accept("when"):
            for separator in ":;":
                self._nested()
                self.expect(separator)
            operands += 2
        self.expect("ever")
        self._nested()
        self._accept(";")
        self.code.append(Op("If", operands))

    def _atom(self) -> None:
        kind, text = self._tokens[self._next]
        if kind == "end" or (kind == "symbol" and text != "("):
            raise self._error(f"expected a value, found {repr(text) if text else 'the end'}")
        self._next += 1
        if kind == "symbol":
            self._nested()
            self.expect(")")
        elif kind == "number" or text.lower() in ("true", "false"):
            value = float(text) if kind == "number" else float(text.lower() == "true")
            if not math.isfinite(value):
                raise self._error(f"{text[:20]} is too large")
            is_whole = kind != "number" or text.isdigit()
            self.code.append(Op("number", Whole(value) if is_whole else value))
        elif kind == "place":
            self.code.append(Op("tokens", _unquoted(text[1:].strip())))
        elif closing := _CLOSING.get(self._peek()):
            self._next += 1
            self._call(text)
            self.expect(closing)
        else:
            self.code.append(Op("name", _unquoted(text)))

    def _call(self, function: str) -> None:
        if function in ("X", "E", "P"):
            self._measure(function)
            return
        if (name := function.capitalize()) not in FUNCTIONS:
            raise self._error(f"there is no function {function!r}, only {', '.join(FUNCTIONS)}")
        operands = 0
        while not operands or self._accept(","):
            self._nested()
            operands += 1
        if not FUNCTIONS[name][0] <= operands <= FUNCTIONS[name][1]:
            raise self._error(f"{name} takes {FUNCTIONS[name][0]} arguments, not {operands}")
        self.code.append(Op("/" if name == "Fract" else name, operands))

    def _measure(self, kind: str) -> None:
        if not self._measures:
            raise self._error(f"{kind}() belongs in a measure, outside any other E() or P()")
        if kind == "X":
            if self._tokens[self._next][0] not in ("name", "number"):
                raise self._error("X() takes the name of a transition")
            self.code.append(Op("X", _unquoted(self._peek())))
            self._next += 1
            return
        outer, self.code, self._measures = self.code, [], False
        self._nested()
        self.code, self._measures = [*outer, Op(kind, tuple(self.code))], True
