"""A precedence-climbing parser that turns a net's expressions into postfix code.

No text is ever passed to `eval`.
"""

import math
import re
from typing import Any, NamedTuple

from hierarchy import ModelError
from hierarchy.base import limits
from hierarchy.base.identifiers import identified_as


class Op(NamedTuple):
    """One instruction: a `number`, the `tokens` of a place, a bare `name`, or an operation.

    An operation's value is its number of operands. The throughput `X` holds a transition's name.
    The expectation `E` and the probability `P` hold the code of their argument.
    """

    kind: str
    value: Any


Code = tuple[Op, ...]


@identified_as("Whole")
class IntegerLiteral(float):
    """A number that was written as an integer, which matters only in GreatSPN's arithmetic."""


COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PRECEDENCE = {"||": 1, "&&": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "neg": 7}
PRECEDENCE |= dict.fromkeys(COMPARISONS, 4)
# Each function has a minimum and a maximum number of arguments.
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
    """Return the postfix code of an expression. X(), E() and P() need `measures` to be true."""
    try:
        parser = _ExpressionParser(text, measures)
        parser.expression()
    except RecursionError:
        raise ModelError("the expression is nested too deeply. Flatten it.") from None
    parser.expect("")  # The empty token is the end of the text.
    return tuple(parser.code)


def _unquoted(text: str) -> str:
    """Return a name without the brackets or quotes in which it may be written."""
    if text.startswith("("):
        text = text[1:-1].strip()
    return text[1:-1].replace('""', '"') if text.startswith('"') else text


class _ExpressionParser:
    """A parser for one expression, whose methods consume tokens and append to `code`.

    A token is a pair (kind, text), and the last token's text is empty.
    """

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
        """Consume the next token if it is `text`, and say so. The end is never consumed."""
        found = self._peek().lower() == text
        if found and text:
            self._next += 1
        return found

    def expect(self, text: str) -> None:
        if not self._accept(text):
            wanted, found = (repr(each) if each else "the end" for each in (text, self._peek()))
            raise self._error(f"expected {wanted}, found {found}")

    def expression(self, min_precedence: int = 1) -> None:
        """Parse operands that are joined by binary operators of at least `min_precedence`."""
        self._operand()
        follows_comparison = False
        while True:
            sign = self._peek()
            # "not" and "neg" have a precedence, but they are not binary operators.
            if sign in ("not", "neg") or PRECEDENCE.get(sign, 0) < min_precedence:
                return
            if follows_comparison and sign in COMPARISONS:
                raise self._error("comparisons cannot be chained; join them with &&")
            follows_comparison = sign in COMPARISONS
            self._next += 1
            self.expression(PRECEDENCE[sign] + 1)
            self.code.append(Op(sign, 2))

    def _nested(self, min_precedence: int = 1) -> None:
        """Parse a subexpression, within the limit `nesting`."""
        self._depth += 1
        if self._depth > limits.current().nesting:
            raise limits.limit_error("nesting", "An expression is nested too deeply", "Flatten it.")
        self.expression(min_precedence)
        self._depth -= 1

    def _operand(self) -> None:
        """Parse a unary operation, a list of cases, or an atom with an optional exponent."""
        # A unary plus emits no instruction, and binds as tightly as a minus.
        for sign, kind in (("-", "neg"), ("!", "not"), ("not", "not"), ("+", "")):
            if self._accept(sign):
                self._nested(PRECEDENCE[kind or "neg"] + 1)
                if kind:
                    self.code.append(Op(kind, 1))
                return
        if self._peek().lower() == "when":
            self._cases()
            return
        self._atom()
        if self._accept("^"):
            self._nested(PRECEDENCE["neg"] + 1)
            self.code.append(Op("Pow", 2))

    def _cases(self) -> None:
        """Parse GreatSPN's `when a : x; when b : y; ever z;` as an `If` with more operands."""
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
        """Parse an expression in brackets, a number, a place, a call or a bare name."""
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
            is_integer = kind != "number" or text.isdigit()
            self.code.append(Op("number", IntegerLiteral(value) if is_integer else value))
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
        fewest, most = FUNCTIONS[name]
        if not fewest <= operands <= most:
            raise self._error(f"{name} takes {fewest} arguments, not {operands}")
        self.code.append(Op("/" if name == "Fract" else name, operands))

    def _measure(self, kind: str) -> None:
        """Parse the argument of X(), E() or P(). These cannot be nested."""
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
