"""A net's description, checked, apart from how it is solved."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks, units
from hierarchy.base.frozen import FrozenMap
from submodels.petri import expressions
from submodels.petri.expressions import Expression
from submodels.petri.transitions import ARCS, Immediate, Timed
from submodels.simulated.delays import Delay

_OWNER = "PetriNet"


@attrs.frozen
class Description:
    """The fields of a `PetriNet`."""

    places: Mapping[str, int]
    transitions: Sequence[Timed | Immediate]
    measures: Mapping[str, Expression] = attrs.field(default=FrozenMap(), kw_only=True)
    capacities: Mapping[str, int] = attrs.field(default=FrozenMap(), kw_only=True)
    time_unit: str = attrs.field(default="h", kw_only=True)

    def __attrs_post_init__(self) -> None:
        places = FrozenMap(
            (checks.name("place", name), checks.whole(_OWNER, f"the tokens of {name!r}", tokens))
            for name, tokens in checks.mapping(
                _OWNER, "places", self.places, "name to tokens"
            ).items()
        )
        if not places:
            raise ModelError(f"{_OWNER}: there are no places. Give at least one.")
        kinds: tuple[type[Any], ...] = Timed, Immediate
        transitions = checks.sequence(_OWNER, "transitions", self.transitions, *kinds)
        if len(transitions) >= 2**16:
            raise ModelError(f"{_OWNER}: a net has at most 65,535 transitions. Fold some together.")
        checks.distinct(_OWNER, "transition", (each.name for each in transitions))
        unit = units.time_unit(_OWNER, self.time_unit)
        checks.settle(self, places=places, transitions=transitions, time_unit=unit)
        for each in transitions:
            owner = f"Transition {each.name!r}"
            for place in (place for side in ARCS for place in getattr(each, side)):
                if place not in places:
                    raise checks.unknown(owner, "place", place, places)
            for expression in each.expressions():
                self._check_names(owner, expression)
        checks.settle(
            self, capacities=self._checked_capacities(), measures=self._checked_measures()
        )

    def _check_names(self, owner: str, expression: Expression) -> None:
        for kind, name in expressions.leaves(expressions.code_of(expression)):
            known = self.transition_names if kind == "X" else self.places
            if name not in known:
                raise checks.unknown(owner, "transition" if kind == "X" else "place", name, known)

    @property
    def transition_names(self) -> list[str]:
        """The transitions' names, in order."""
        return [each.name for each in self.transitions]

    @property
    def delays(self) -> dict[str, Delay]:
        """Those that are not exponential, by the transition's name."""
        return {
            each.name: Delay.of(each.delay, f"Transition {each.name!r}: its delay")
            for each in self.transitions
            if isinstance(each, Timed) and each.delay is not None
        }

    def _expression(self, field: str, value: Any, *, measures: bool) -> Expression:
        expression = expressions.checked(_OWNER, field, value, measures=measures)
        self._check_names(f"{_OWNER}, {field}", expression)
        return expression

    def _checked_capacities(self) -> FrozenMap[str, int]:
        capacities = {}
        for place, size in checks.mapping(
            _OWNER, "capacities", self.capacities, "place to size"
        ).items():
            if place not in self.places:
                raise checks.unknown(f"{_OWNER}, capacities", "place", place, self.places)
            field, least = f"the capacity of {place!r}", max(1, self.places[place])
            capacities[place] = checks.whole(_OWNER, field, size, least, "It must hold its tokens.")
        return FrozenMap(capacities)

    def _checked_measures(self) -> FrozenMap[str, Expression]:
        taken = {f"tokens.{name}" for name in self.places}
        taken |= {f"throughput.{name}" for name in self.transition_names}
        measures = {}
        for name, value in checks.mapping(
            _OWNER, "measures", self.measures, "name to text"
        ).items():
            field = f"measure {checks.name('measure', name)!r}"
            if name in taken:
                raise ModelError(f"{_OWNER}: every net has the {field} already. Use another name.")
            measures[name] = self._expression(field, value, measures=True)
            for kind, place in expressions.code_of(measures[name]):
                if kind == "tokens":
                    raise ModelError(
                        f"{_OWNER}, {field}: {place!r} is a place, which has no one value in the "
                        f"long run. Put it in E() or P(), as in E(#{expressions.quoted(place)})."
                    )
        return FrozenMap(measures)
