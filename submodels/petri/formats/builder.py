"""The builder in which the PNML and PNPRO readers collect a net.

It substitutes the file's parameters into expressions and merges parallel arcs.

An `Expression` is a number if it is constant, and otherwise text. `Code` is its postfix form, in
which the instructions "E" and "P" (expectation and probability) hold code of their own.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri.expressions import (
    Expression,
    check_expression,
    code_of,
    format_code,
    parse_field,
)
from submodels.petri.formats.integer_arithmetic import from_greatspn
from submodels.petri.net import PetriNet
from submodels.petri.parser import Code, IntegerLiteral, Op
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed

_MAX_ADDED_INSTRUCTIONS = 100_000  # how much the substitution of parameters may lengthen code
_MAX_PARAMETER_DEPTH = 50  # the longest chain of parameters that are defined by one another


class FileParameter(NamedTuple):
    """A constant, a template or a named rate that a file defines."""

    text: str | None  # the defining expression, or None if the file leaves the value open
    is_integer: bool = False


def select_net(nets: Iterable[tuple[str, Element]], wanted: str | None) -> tuple[str, Element]:
    """Return the (name, element) of the net called `wanted`, or of the only net if it is None."""
    nets = list(nets)
    names = [name for name, _ in nets]
    if wanted is not None and wanted not in names:
        raise checks.unknown_name_error("net=", "net", wanted, names)
    if wanted is None and len(nets) != 1:
        raise ModelError(
            f"it holds {len(nets)} nets {names}. Choose one with net=, if there is one."
        )
    return nets[0 if wanted is None else names.index(wanted)]


class NetBuilder:
    """A net that is being read from a file.

    `parameters` are the file's, and `overrides` are the values that the user gives to some of them.
    With `greatspn`, the file's expressions follow GreatSPN's integer arithmetic.
    """

    def __init__(
        self,
        parameters: Mapping[str, FileParameter],
        overrides: Mapping[str, Any],
        *,
        greatspn: bool = False,
    ) -> None:
        for name in overrides:
            if name not in parameters:
                raise checks.unknown_name_error("read_net", "parameter", name, parameters)
        self._parameters, self.greatspn = parameters, greatspn
        self._values: dict[str, Expression] = {
            name: checks.finite("read_net", name, value) for name, value in overrides.items()
        }
        self._resolving: set[str] = set()  # the parameters whose evaluation is in progress
        self.place_names: dict[str, str] = {}  # each place's name, by its identifier in the file
        # A reader may set this function, which rewrites an expression in this library's syntax. The
        # default leaves the text as it is.
        self.translate_dialect: Callable[[str], str] = str
        self.places: dict[str, int] = {}
        self.capacities: dict[str, int] = {}
        # Each transition's class and keyword arguments are kept under its name.
        self._transitions: dict[str, tuple[type[Timed | Immediate], dict[str, Any]]] = {}

    def _parameter_code(self, name: str) -> Code:
        """Return the code of a parameter's value, which is evaluated on first use."""
        text, is_integer = self._parameters[name]
        if name not in self._values:
            if text is None:
                raise ModelError(
                    f"the parameter {name!r} has no value. Pass {name}=... to read_net."
                )
            if name in self._resolving or len(self._resolving) > _MAX_PARAMETER_DEPTH:
                raise ModelError(f"the parameter {name!r} is defined by itself, or too indirectly.")
            self._resolving.add(name)
            owner = f"Parameter {name!r}"
            self._values[name] = self.file_expression(owner, "value", text, integer=is_integer)
            self._resolving.remove(name)
        if isinstance(value := self._values[name], str):
            return code_of(value)
        return (Op("number", IntegerLiteral(value) if is_integer and value % 1 == 0 else value),)

    def _substitute(self, owner: str, code: Code, place_names: Mapping[str, str]) -> Code:
        """Return `code` with values for its parameters, and names for its places' identifiers."""
        result: list[Op] = []
        for op in code:
            if op.kind == "name" and op.value in self._parameters:
                result += self._parameter_code(op.value)
            elif op.kind in ("E", "P"):
                result.append(Op(op.kind, self._substitute(owner, op.value, place_names)))
            elif op.kind in ("name", "tokens"):
                result.append(Op(op.kind, place_names.get(op.value, op.value)))
            else:
                result.append(op)
            if len(result) > _MAX_ADDED_INSTRUCTIONS + len(code):
                raise ModelError(f"{owner}: its parameters nest too deeply. Flatten them.")
        return tuple(result)

    def file_expression(
        self, owner: str, field: str, text: str, *, integer: bool = False
    ) -> Expression:
        """Read an expression in the file's dialect. `integer` says if the field is an integer."""
        code = parse_field(owner, field, self.translate_dialect(text))
        code = self._substitute(owner, code, self.place_names)
        if self.greatspn:
            code, drops_remainder = from_greatspn(code, integer=integer)
            if drops_remainder:
                checks.warn(
                    f"{owner}, {field}: {text!r} divides whole numbers, so as in GreatSPN the "
                    "remainder is dropped. To keep it, write the divisor as a real, such as 2.0."
                )
        return check_expression(owner, field, format_code(code))

    def native_expression(
        self, owner: str, field: str, text: Any, *, measures: bool = False
    ) -> Expression:
        """Read an expression in this library's syntax, which calls places by their names."""
        code = self._substitute(owner, parse_field(owner, field, text, measures=measures), {})
        return check_expression(owner, field, format_code(code), measures=measures)

    def file_constant(self, owner: str, field: str, text: str) -> float:
        """Read an integer field in the file's dialect, which must not depend on the marking."""
        value = self.file_expression(owner, field, text, integer=True)
        if isinstance(value, str):
            raise ModelError(
                f"{owner}: {field} is {text!r}, which is no number or known parameter."
            )
        return value

    def add_place(self, name: str, tokens: str, capacity: str) -> None:
        """Add a place. A capacity of 0 or less means that the place has no limit."""
        owner = f"Place {name!r}"
        if name in self.places:
            checks.distinct("The net", "place", [name, name])  # raises the usual error
        marking = self.file_constant(owner, "marking", tokens)
        self.places[name] = checks.whole(owner, "the marking", marking)
        if (limit := self.file_constant(owner, "capacity", capacity)) > 0:
            self.capacities[name] = checks.whole(owner, "capacity", limit)

    def add_transition(self, kind: type[Timed | Immediate], name: str, **fields: Any) -> None:
        """Add a transition that has no arcs yet."""
        if name in self._transitions:
            checks.distinct("The net", "transition", [name, name])  # raises the usual error
        self._transitions[name] = kind, fields | {arc_kind: {} for arc_kind in ARC_KINDS}

    def add_arc(self, arc_kind: str, transition: str, place: str, multiplicity: Expression) -> None:
        """Add an arc. Parallel arcs add up, and the strictest of parallel inhibitor arcs holds."""
        owner = f"The arc between {place!r} and {transition!r}"
        if transition not in self._transitions:
            raise checks.unknown_name_error(owner, "transition", transition, self._transitions)
        _, fields = self._transitions[transition]
        arcs = fields[arc_kind]
        if place in arcs:
            template = "Min[{}, {}]" if arc_kind == "inhibitors" else "({}) + ({})"
            multiplicity = template.format(arcs[place], multiplicity)
        arcs[place] = multiplicity

    def build(self, measures: Mapping[str, Any], time_unit: str = "h") -> PetriNet:
        """Return the finished net. The `measures` may use the file's parameters."""
        return PetriNet(
            self.places,
            [kind(name, **fields) for name, (kind, fields) in self._transitions.items()],
            measures={
                name: self.native_expression("read_net", f"measure {name!r}", text, measures=True)
                for name, text in measures.items()
            },
            capacities=self.capacities,
            time_unit=time_unit,
        )
