"""Translation of names and expressions into GreatSPN's grammar, without a change of meaning.

That grammar has separate types for conditions, integers and reals, gives `Min` and `If` a fixed
number of arguments, and gives unary minus a low precedence. The translation therefore tracks the
type of each subexpression, converts between types explicitly, and brackets every inner operation.
"""

import re
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple
from unicodedata import normalize

from submodels.petri.expressions import fold
from submodels.petri.parser import COMPARISONS, PRECEDENCE, Code, Op

# These are GreatSPN's types. Arithmetic on two of them gives the later one in this order.
CONDITION, INTEGER, REAL = range(3)
MAX_INTEGER = 2**31 - 1
_KEYWORDS = """True False Infinite clock Act PROB_TA in CN Card Subclass All Min Max Mod Pow Fract
Factorial Abs Sin Cos Tan Asin Acos Atan Exp Log Sqrt Ceil Floor Round Binomial If when ever is
ordered unordered circular enum agent FromList FromTable FromTimeTable Call FBA"""


def unique_identifiers(names: Iterable[str]) -> list[str]:
    """Return a distinct identifier for each name, which is the name itself if it is valid."""
    names, taken = list(names), set(_KEYWORDS.split())
    reserved, identifiers = set(names), []
    for name in names:
        ascii_name = normalize("NFKD", name).encode("ascii", "ignore").decode()
        # An underscore replaces each invalid character, precedes a leading digit, and fills an
        # empty name.
        stem = candidate = re.sub(r"\W|^(?=\d)|^$", "_", ascii_name)
        suffix = 1
        # A name that was altered must not take the place of another that is valid as it stands.
        while candidate in taken or (candidate != name and candidate in reserved):
            suffix += 1
            candidate = f"{stem}_{suffix}"
        taken.add(candidate)
        identifiers.append(candidate)
    return identifiers


class _TypedText(NamedTuple):
    """A subexpression in GreatSPN's grammar."""

    text: str
    type: int  # CONDITION, INTEGER or REAL
    needs_brackets: bool = False  # whether it must be bracketed when it is an operand

    def as_operand(self) -> str:
        return f"({self.text})" if self.needs_brackets else self.text

    def as_number(self) -> "_TypedText":
        return _TypedText(f"If[{self.text}, 1, 0]", INTEGER) if self.type == CONDITION else self

    def as_condition(self) -> "_TypedText":
        if self.type == CONDITION:
            return self
        if self.text in ("0", "1"):
            return _TypedText(str(self.text == "1"), CONDITION)
        return _TypedText(f"{self.as_operand()} != 0", CONDITION, needs_brackets=True)

    def as_real(self) -> "_TypedText":
        """Return a subexpression that GreatSPN takes for a real even where an integer may stand."""
        if self.type == REAL:
            return self
        if self.text.isdigit():
            return _TypedText(f"{self.text}.0", REAL)
        return _TypedText(f"1.0 * {self.as_number().as_operand()}", REAL, needs_brackets=True)


def format_expression(code: Code, wanted_type: int, places: Mapping[str, str]) -> str:
    """Return GreatSPN's text for `code`, in a field of the type CONDITION, INTEGER or REAL.

    `places` maps the names of places to their identifiers.
    """
    result = _translate(code, places)
    if wanted_type == CONDITION:
        return result.as_condition().text
    if wanted_type == INTEGER and result.type == REAL:
        return f"Round[{result.text}]"
    return result.as_number().text


def _translate(code: Code, places: Mapping[str, str]) -> _TypedText:
    return fold(code, partial(_translate_operand, places), _translate_operation)


def _format_real(value: float) -> str:
    """Format a real with a decimal point, which GreatSPN requires even before an exponent."""
    mantissa, separator, exponent = repr(float(value)).partition("e")
    return (mantissa if "." in mantissa else f"{mantissa}.0") + separator + exponent


def _translate_operand(places: Mapping[str, str], op: Op) -> _TypedText:
    if op.kind != "number":  # It is the number of tokens in a place.
        return _TypedText(f"#{places[op.value]}", INTEGER)
    if float(op.value).is_integer() and abs(op.value) <= MAX_INTEGER:
        return _TypedText(str(int(op.value)), INTEGER, needs_brackets=op.value < 0)
    return _TypedText(_format_real(op.value), REAL, needs_brackets=op.value < 0)


def _call(function: str, *arguments: _TypedText) -> _TypedText:
    text = f"{function}[{', '.join(argument.text for argument in arguments)}]"
    return _TypedText(text, max(argument.type for argument in arguments))


def _translate_operation(kind: str, operands: list[_TypedText]) -> _TypedText:
    if kind in ("&&", "||"):
        text = f" {kind} ".join(operand.as_condition().as_operand() for operand in operands)
        return _TypedText(text, CONDITION, needs_brackets=True)
    if kind == "not":
        text = f"!{operands[0].as_condition().as_operand()}"
        return _TypedText(text, CONDITION, needs_brackets=True)
    if kind == "If":  # Several cases become nested calls, built from the default outwards.
        result = operands[-1].as_number()
        for case, value in reversed(list(zip(operands[:-1:2], operands[1::2], strict=True))):
            result = _call("If", case.as_condition(), value.as_number(), result)
        return result
    first, *others = (operand.as_number() for operand in operands)
    if kind in ("/", "Pow"):  # GreatSPN would truncate the result if both operands were integers.
        first = first.as_real()
    if kind == "neg":
        return _TypedText(f"-{first.as_operand()}", first.type, needs_brackets=True)
    if kind in PRECEDENCE:  # It is an infix operator.
        result_type = CONDITION if kind in COMPARISONS else max(first.type, others[0].type)
        text = f"{first.as_operand()} {kind} {others[0].as_operand()}"
        return _TypedText(text, result_type, needs_brackets=True)
    return _translate_function(kind, first, others)


def _translate_function(name: str, first: _TypedText, others: list[_TypedText]) -> _TypedText:
    if name in ("Min", "Max"):
        return reduce(partial(_call, name), others, first)
    if name == "Mod":  # GreatSPN's Mod has the sign of the dividend, and ours that of the divisor.
        shifted = _translate_operation("+", [_call("Mod", first, *others), *others])
        return _call("Mod", shifted, *others)
    if name == "Trunc":
        text = f"If[{first.as_operand()} < 0, Ceil[{first.text}], Floor[{first.text}]]"
        return _TypedText(text, INTEGER)
    # Our Rem is the remainder with the sign of the dividend, as GreatSPN's Mod is.
    call = _call("Mod" if name == "Rem" else name, first, *others)
    if name in ("Floor", "Ceil", "Round"):
        return call._replace(type=INTEGER)
    return call._replace(type=REAL) if name in ("Sqrt", "Exp", "Log") else call


# A linear form maps the text of each throughput X{}, mean E{} and probability P{} to its
# coefficient, and _CONSTANT to the constant term.
LinearForm = dict[str, float]
_CONSTANT = ""


def format_measure(
    code: Code, places: Mapping[str, str], transitions: Mapping[str, str]
) -> str | None:
    """Return GreatSPN's text for a measure, or None if its grammar cannot express the measure.

    The grammar has only weighted sums of throughputs, probabilities and means of integers. `places`
    and `transitions` map names to identifiers.
    """

    def operand_form(op: Op) -> LinearForm | None:
        if op.kind == "number":
            return {_CONSTANT: op.value}
        if op.kind == "X":
            return {f"X{{{transitions[op.value]}}}": 1.0}
        argument = _translate(op.value, places)
        if op.kind == "P":
            return {f"P{{{argument.as_condition().text}}}": 1.0}
        return None if argument.type == REAL else {f"E{{{argument.as_number().text}}}": 1.0}

    if (form := fold(code, operand_form, _combine_forms)) is None:
        return None
    # A sum cannot begin with a minus sign, so positive terms come first, or else a term that is 0.
    terms = sorted(form.items(), key=lambda term: term[1] < 0)
    if terms[0][1] < 0:
        terms.insert(0, ("P{False}", 1.0))
    text = ""
    for term, coefficient in terms:
        factor = "" if abs(coefficient) == 1 else f"{_format_real(abs(coefficient))} "
        quantity = "P{True}" if term == _CONSTANT else term
        text += f" {'-' if coefficient < 0 else '+'} {factor}{quantity}"
    return text.removeprefix(" + ")


def _combine_forms(kind: str, operands: list[LinearForm | None]) -> LinearForm | None:
    """Apply an operation to linear forms. None stands for an expression that is not one."""
    forms = [form for form in operands if form is not None]
    if len(forms) < len(operands):
        return None
    left, right = ({}, forms[0]) if kind == "neg" else (forms[0], forms[-1])
    if kind in ("+", "-", "neg"):
        sign = 1 if kind == "+" else -1
        return {term: left.get(term, 0) + sign * right.get(term, 0) for term in left | right}
    if kind == "*" and list(left) == [_CONSTANT]:
        left, right = right, left
    if kind in ("*", "/") and list(right) == [_CONSTANT] and right[_CONSTANT]:
        factor = right[_CONSTANT] if kind == "*" else 1 / right[_CONSTANT]
        return {term: factor * coefficient for term, coefficient in left.items()}
    return None
