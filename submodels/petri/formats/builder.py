"""What the readers of both file formats share: parameters, expressions, and arcs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri import expressions
from submodels.petri.expressions import Expression
from submodels.petri.formats import integer_arithmetic
from submodels.petri.net import PetriNet
from submodels.petri.parser import Code, Op, Whole
from submodels.petri.transitions import ARCS, Immediate, Timed

_LONGEST = 100_000  # steps in one expression, once its parameters are put in


class Parameter(NamedTuple):
    """A file's constant, template or named rate. It has no `text` if the file leaves it open."""

    text: str | None
    is_whole: bool = False


def chosen(nets: Iterable[tuple[str, Element]], wanted: str | None) -> tuple[str, Element]:
    """The one net of a file, or the one that is `wanted`."""
    nets = list(nets)
    names = [name for name, _ in nets]
    if wanted is not None and wanted not in names:
        raise checks.unknown("net=", "net", wanted, names)
    if wanted is None and len(nets) != 1:
        raise ModelError(
            f"it holds {len(nets)} nets {names}. Choose one with net=, if there is one."
        )
    return nets[0 if wanted is None else names.index(wanted)]


class Draft:
    """A net as it is being read. `aliases` gives the place that a file's identifier stands for.

    With `greatspn`, the file's expressions have that tool's arithmetic.
    """

    def __init__(
        self, defined: Mapping[str, Parameter], given: Mapping[str, Any], *, greatspn: bool = False
    ) -> None:
        for name in given:
            if name not in defined:
                raise checks.unknown("read_net", "parameter", name, defined)
        self._defined, self.greatspn = defined, greatspn
        self._values: dict[str, Expression] = {
            name: checks.finite("read_net", name, value) for name, value in given.items()
        }
        self._resolving: set[str] = set()
        self.aliases: dict[str, str] = {}
        self.respelt: Callable[[str], str] = str  # from a dialect's text to ours
        self.places: dict[str, int] = {}
        self.capacities: dict[str, int] = {}
        self._transitions: dict[str, tuple[type[Timed | Immediate], dict[str, Any]]] = {}

    def _parameter(self, name: str) -> Code:
        text, is_whole = self._defined[name]
        if name not in self._values:
            if text is None:
                raise ModelError(
                    f"the parameter {name!r} has no value. Pass {name}=... to read_net."
                )
            if name in self._resolving or len(self._resolving) > 50:
                raise ModelError(f"the parameter {name!r} is defined by itself, or too indirectly.")
            self._resolving.add(name)
            owner = f"Parameter {name!r}"
            self._values[name] = self.expression(owner, "value", text, whole=is_whole)
            self._resolving.remove(name)
        if isinstance(value := self._values[name], str):
            return expressions.code_of(value)
        return (Op("number", Whole(value) if is_whole and value % 1 == 0 else value),)

    def _filled(self, owner: str, code: Code, aliases: Mapping[str, str]) -> Code:
        """With the parameters' values put in."""
        filled: list[Op] = []
        for op in code:
            if op.kind == "name" and op.value in self._defined:
                filled += self._parameter(op.value)
            elif op.kind in ("E", "P"):
                filled.append(Op(op.kind, self._filled(owner, op.value, aliases)))
            elif op.kind in ("name", "tokens"):
                filled.append(Op(op.kind, aliases.get(op.value, op.value)))
            else:
                filled.append(op)
            if len(filled) > _LONGEST + len(code):
                raise ModelError(f"{owner}: its parameters nest too deeply. Flatten them.")
        return tuple(filled)

    def expression(self, owner: str, field: str, text: str, *, whole: bool = False) -> Expression:
        """An expression of the file's, in a field that holds a `whole` number or a real."""
        code = expressions.parsed(owner, field, self.respelt(text))
        code = self._filled(owner, code, self.aliases)
        if self.greatspn:
            code, surprises = integer_arithmetic.translated(code, whole=whole)
            if surprises:
                checks.warn(
                    f"{owner}, {field}: {text!r} divides whole numbers, so as in GreatSPN the "
                    "remainder is dropped. To keep it, write the divisor as a real, such as 2.0."
                )
        return expressions.checked(owner, field, expressions.text(code))

    def own_expression(
        self, owner: str, field: str, text: Any, *, measures: bool = False
    ) -> Expression:
        """An expression that was written in Python, and so calls places by their names."""
        code = self._filled(owner, expressions.parsed(owner, field, text, measures=measures), {})
        return expressions.checked(owner, field, expressions.text(code), measures=measures)

    def number(self, owner: str, field: str, text: str) -> float:
        """A count, which must not depend on the marking."""
        value = self.expression(owner, field, text, whole=True)
        if isinstance(value, str):
            raise ModelError(
                f"{owner}: {field} is {text!r}, which is no number or known parameter."
            )
        return value

    def add_place(self, name: str, tokens: str, capacity: str) -> None:
        """A capacity below 1 is none."""
        owner = f"Place {name!r}"
        checks.distinct("The net", "place", [name] * (1 + (name in self.places)))
        self.places[name] = checks.whole(
            owner, "the marking", self.number(owner, "marking", tokens)
        )
        if (size := self.number(owner, "capacity", capacity)) > 0:
            self.capacities[name] = checks.whole(owner, "capacity", size)

    def add_transition(self, kind: type[Timed | Immediate], name: str, **fields: Any) -> None:
        """A transition without its arcs."""
        checks.distinct("The net", "transition", [name] * (1 + (name in self._transitions)))
        self._transitions[name] = kind, fields | {side: {} for side in ARCS}

    def add_arc(self, side: str, transition: str, place: str, size: Expression) -> None:
        """Parallel arcs add up; of parallel inhibitors the strictest holds."""
        owner = f"The arc between {place!r} and {transition!r}"
        if transition not in self._transitions:
            raise checks.unknown(owner, "transition", transition, self._transitions)
        arcs = self._transitions[transition][1][side]
        if place in arcs:
            both = "Min[{}, {}]" if side == "inhibitors" else "({}) + ({})"
            size = both.format(arcs[place], size)
        arcs[place] = size

    def net(self, measures: Mapping[str, Any], time_unit: str = "h") -> PetriNet:
        """The finished net."""
        return PetriNet(
            self.places,
            [kind(name, **fields) for name, (kind, fields) in self._transitions.items()],
            measures={
                name: self.own_expression("read_net", f"measure {name!r}", text, measures=True)
                for name, text in measures.items()
            },
            capacities=self.capacities,
            time_unit=time_unit,
        )
