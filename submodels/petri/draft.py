"""What the readers of both file formats share: parameters, expressions, and arcs."""

from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri import expressions
from submodels.petri.expressions import Expression
from submodels.petri.net import PetriNet
from submodels.petri.parser import Op
from submodels.petri.transitions import ARCS, Immediate, Timed


def unsupported(what: str, remedy: str) -> ModelError:
    """The refusal of something that a GSPN cannot hold."""
    return ModelError(f"{what}, which is not supported. {remedy}")


def coloured(what: str) -> ModelError:
    """The refusal of a coloured net."""
    return unsupported(f"{what}, so the net uses colours", "Unfold it into an ordinary net first.")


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
    """A net as it is being read. `aliases` gives the place that a file's identifier stands for."""

    def __init__(self, defined: Mapping[str, str | None], given: Mapping[str, Any]) -> None:
        for name in given:
            if name not in defined:
                raise checks.unknown("read_net", "parameter", name, defined)
        self._defined = defined
        self._values = {name: checks.finite("read_net", name, x) for name, x in given.items()}
        self._resolving: set[str] = set()
        self.aliases: dict[str, str] = {}
        self.places: dict[str, int] = {}
        self.capacities: dict[str, int] = {}
        self._transitions: dict[str, tuple[type[Timed | Immediate], dict[str, Any]]] = {}

    def _parameter(self, name: str) -> float:
        if name not in self._values:
            if (text := self._defined[name]) is None:
                raise ModelError(
                    f"the parameter {name!r} has no value. Pass {name}=... to read_net."
                )
            if name in self._resolving or len(self._resolving) > 50:
                raise ModelError(f"the parameter {name!r} is defined by itself, or too indirectly.")
            self._resolving.add(name)
            self._values[name] = self.number(f"Parameter {name!r}", "value", text)
            self._resolving.remove(name)
        return self._values[name]

    def expression(
        self, owner: str, field: str, text: Any, *, measures: bool = False
    ) -> Expression:
        """An expression of the file's, with the parameters' values put in."""

        def change(op: Op) -> Op:
            if op.kind == "name" and op.value in self._defined:
                return Op("number", self._parameter(op.value))
            # A measure is the user's own, and calls places by their names.
            return op if measures else Op(op.kind, self.aliases.get(op.value, op.value))

        code = expressions.rewritten(
            expressions.parsed(owner, field, text, measures=measures), change
        )
        return expressions.checked(owner, field, expressions.text(code), measures=measures)

    def number(self, owner: str, field: str, text: str) -> float:
        """An expression that must not depend on the marking."""
        value = self.expression(owner, field, text)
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

    def add_arc(self, side: str, transition: str, place: str, multiplicity: str) -> None:
        """Parallel arcs add up; of parallel inhibitors the strictest holds."""
        owner = f"The arc between {place!r} and {transition!r}"
        if transition not in self._transitions:
            raise checks.unknown(owner, "transition", transition, self._transitions)
        arcs = self._transitions[transition][1][side]
        size = self.expression(owner, "multiplicity", multiplicity)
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
                name: self.expression("read_net", f"measure {name!r}", text, measures=True)
                for name, text in measures.items()
            },
            capacities=self.capacities,
            time_unit=time_unit,
        )
