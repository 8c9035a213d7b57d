"""Expressions as GreatSPN's grammar wants them, with the meaning that they have here.

That grammar keeps conditions, whole numbers and reals apart, gives `Min` and `If` a fixed number of
arguments, and binds a minus sign loosely. So every operation is written in brackets of its own.
"""

import re
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple
from unicodedata import normalize

from submodels.petri.expressions import fold
from submodels.petri.parser import COMPARISONS, PRECEDENCE, Code, Op

CONDITION, WHOLE, REAL = range(3)
_KEYWORDS = """True False Infinite clock Act PROB_TA in CN Card Subclass All Min Max Mod Pow Fract
Factorial Abs Sin Cos Tan Asin Acos Atan Exp Log Sqrt Ceil Floor Round Binomial If when ever is
ordered unordered circular enum agent FromList FromTable FromTimeTable Call FBA"""
_LARGEST = 2**31 - 1


def identifiers(names: Iterable[str]) -> list[str]:
    """A distinct identifier for each name; the name itself where GreatSPN accepts it."""
    names, taken = list(names), set(_KEYWORDS.split())
    reserved, found = set(names), []
    for name in names:
        letters = normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = candidate = re.sub(r"\W|^(?=\d)|^$", "_", letters)
        number = 1
        while candidate in taken or (candidate != name and candidate in reserved):
            candidate = f"{stem}_{(number := number + 1)}"
        taken.add(candidate)
        found.append(candidate)
    return found


class _Text(NamedTuple):
    """A subexpression. It `is_open` if it needs brackets as an operand."""

    text: str
    kind: int
    is_open: bool = False

    @property
    def closed(self) -> str:
        return f"({self.text})" if self.is_open else self.text

    @property
    def number(self) -> "_Text":
        return _Text(f"If[{self.text}, 1, 0]", WHOLE) if self.kind == CONDITION else self

    @property
    def condition(self) -> "_Text":
        if self.kind == CONDITION:
            return self
        if self.text in ("0", "1"):
            return _Text(str(self.text == "1"), CONDITION)
        return _Text(f"{self.closed} != 0", CONDITION, is_open=True)

    @property
    def real(self) -> "_Text":
        """Real even where a whole number could stand."""
        if self.kind == REAL:
            return self
        if self.text.isdigit():
            return _Text(f"{self.text}.0", REAL)
        return _Text(f"1.0 * {self.number.closed}", REAL, is_open=True)


def written(code: Code, wanted: int, places: Mapping[str, str]) -> str:
    """The text of a condition, a whole number or a real. `places` gives their identifiers."""
    text = fold(code, partial(_leaf, places), _apply)
    if wanted == CONDITION:
        return text.condition.text
    return f"Round[{text.text}]" if (wanted, text.kind) == (WHOLE, REAL) else text.number.text


def _real(value: float) -> str:
    """GreatSPN wants a point in every real, also before an exponent."""
    digits, mark, exponent = repr(float(value)).partition("e")
    return digits + ".0" * ("." not in digits) + mark + exponent


def _leaf(places: Mapping[str, str], op: Op) -> _Text:
    if op.kind != "number":
        return _Text(f"#{places[op.value]}", WHOLE)
    if float(op.value).is_integer() and abs(op.value) <= _LARGEST:
        return _Text(str(int(op.value)), WHOLE, is_open=op.value < 0)
    return _Text(_real(op.value), REAL, is_open=op.value < 0)


def _call(function: str, *parts: _Text) -> _Text:
    return _Text(f"{function}[{', '.join(p.text for p in parts)}]", max(p.kind for p in parts))


def _apply(kind: str, parts: list[_Text]) -> _Text:
    if kind in ("&&", "||"):
        return _Text(f" {kind} ".join(p.condition.closed for p in parts), CONDITION, is_open=True)
    if kind == "not":
        return _Text(f"!{parts[0].condition.closed}", CONDITION, is_open=True)
    if kind == "If":
        chosen = parts[-1].number
        for case, value in reversed(list(zip(parts[:-1:2], parts[1::2], strict=True))):
            chosen = _call("If", case.condition, value.number, chosen)
        return chosen
    first, *others = (part.number for part in parts)
    first = first.real if kind in ("/", "Pow") else first
    if kind == "neg":
        return _Text(f"-{first.closed}", first.kind, is_open=True)
    if kind in PRECEDENCE:
        result = CONDITION if kind in COMPARISONS else max(first.kind, others[0].kind)
        return _Text(f"{first.closed} {kind} {others[0].closed}", result, is_open=True)
    return _function(kind, first, others)


def _function(name: str, first: _Text, others: list[_Text]) -> _Text:
    if name in ("Min", "Max"):
        return reduce(partial(_call, name), others, first)
    if name == "Mod":  # GreatSPN's has the sign of its first argument
        raised = _apply("+", [_call("Mod", first, *others), *others])
        return _call("Mod", raised, *others)
    if name == "Trunc":
        return _Text(f"If[{first.closed} < 0, Ceil[{first.text}], Floor[{first.text}]]", WHOLE)
    called = _call("Mod" if name == "Rem" else name, first, *others)
    if name in ("Floor", "Ceil", "Round"):
        return called._replace(kind=WHOLE)
    return called._replace(kind=REAL) if name in ("Sqrt", "Exp", "Log") else called


Terms = dict[str, float]  # the coefficient of each X{}, E{} and P{}; under "", a constant


def measure(code: Code, places: Mapping[str, str], transitions: Mapping[str, str]) -> str | None:
    """None unless it is what the grammar has: a weighted sum of X, P, and E of a whole number."""

    def leaf(op: Op) -> Terms | None:
        if op.kind == "number":
            return {"": op.value}
        if op.kind == "X":
            return {f"X{{{transitions[op.value]}}}": 1.0}
        inner = fold(op.value, partial(_leaf, places), _apply)
        if op.kind == "P":
            return {f"P{{{inner.condition.text}}}": 1.0}
        return None if inner.kind == REAL else {f"E{{{inner.number.text}}}": 1.0}

    if (terms := fold(code, leaf, _combined)) is None:
        return None
    ordered = sorted(terms.items(), key=lambda term: term[1] < 0)
    if ordered[0][1] < 0:  # a sum cannot begin with a minus
        ordered.insert(0, ("P{False}", 1.0))
    pieces = (
        f" {'-' if weight < 0 else '+'} "
        + f"{_real(abs(weight))} " * (abs(weight) != 1)
        + (term or "P{True}")
        for term, weight in ordered
    )
    return "".join(pieces).removeprefix(" + ")


def _combined(kind: str, operands: list[Terms | None]) -> Terms | None:
    parts = [part for part in operands if part is not None]
    if len(parts) < len(operands):
        return None
    left, right = ({}, parts[0]) if kind == "neg" else (parts[0], parts[-1])
    if kind in ("+", "-", "neg"):
        sign = 1 if kind == "+" else -1
        return {term: left.get(term, 0) + sign * right.get(term, 0) for term in left | right}
    if kind == "*" and list(left) == [""]:
        left, right = right, left
    if kind in ("*", "/") and list(right) == [""] and right[""]:
        factor = right[""] if kind == "*" else 1 / right[""]
        return {term: factor * weight for term, weight in left.items()}
    return None
