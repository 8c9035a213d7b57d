"""The fields of a `PetriNet` and their validation, which are independent of any solver.

In an expression, #place is a number of tokens. A measure may also use X(transition), a throughput;
E(expression), a mean; and P(condition), a probability. `code_of` gives an expression as a sequence
of instructions, each a kind and a value.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks, units
from hierarchy.base.frozen import FrozenMap
from hierarchy.model.time_distribution import TimeDistribution
from submodels.petri.expressions import (
    Expression,
    check_expression,
    code_of,
    quote_name,
    references,
)
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed
from submodels.simulated.delays import delay_distribution

_OWNER = "PetriNet"
_MAX_TRANSITIONS = 2**16 - 1  # The reachability graph labels its edges with 16 bits.


@attrs.frozen
class NetDescription:
    """The base class of `PetriNet`, and the type that solvers take. See `PetriNet` for fields."""

    places: Mapping[str, int]
    transitions: Sequence[Timed | Immediate]
    measures: Mapping[str, Expression] = attrs.field(default=FrozenMap(), kw_only=True)
    capacities: Mapping[str, int] = attrs.field(default=FrozenMap(), kw_only=True)
    time_unit: str = attrs.field(default="h", kw_only=True)

    def __attrs_post_init__(self) -> None:
        given_places = checks.mapping(_OWNER, "places", self.places, "name to tokens")
        places = FrozenMap(
            (checks.name("place", name), checks.whole(_OWNER, f"the tokens of {name!r}", tokens))
            for name, tokens in given_places.items()
        )
        if not places:
            raise ModelError(f"{_OWNER}: there are no places. Give at least one.")
        kinds: tuple[type[Any], ...] = Timed, Immediate
        transitions = checks.sequence(_OWNER, "transitions", self.transitions, *kinds)
        if len(transitions) > _MAX_TRANSITIONS:
            raise ModelError(
                f"{_OWNER}: a net has at most {_MAX_TRANSITIONS:,} transitions. Merge some of them."
            )
        checks.distinct(_OWNER, "transition", (transition.name for transition in transitions))
        unit = units.time_unit(_OWNER, self.time_unit)
        checks.set_fields(self, places=places, transitions=transitions, time_unit=unit)
        for transition in transitions:
            owner = f"Transition {transition.name!r}"
            for place in (place for kind in ARC_KINDS for place in getattr(transition, kind)):
                if place not in places:
                    raise checks.unknown_name_error(owner, "place", place, places)
            for expression in transition.expressions():
                self._check_references(owner, expression)
        checks.set_fields(
            self, capacities=self._checked_capacities(), measures=self._checked_measures()
        )

    @property
    def transition_names(self) -> list[str]:
        """The names of the transitions, in order."""
        return [transition.name for transition in self.transitions]

    @property
    def delays(self) -> dict[str, TimeDistribution]:
        """The distribution of each transition that has a `delay`, by the transition's name."""
        return {
            transition.name: delay_distribution(
                transition.delay, f"Transition {transition.name!r}: its delay"
            )
            for transition in self.transitions
            if isinstance(transition, Timed) and transition.delay is not None
        }

    def _check_references(self, owner: str, expression: Expression) -> None:
        """Raise a `ModelError` if an expression names a place or transition that does not exist."""
        for kind, name in references(code_of(expression)):
            known = self.transition_names if kind == "X" else self.places
            if name not in known:
                raise checks.unknown_name_error(
                    owner, "transition" if kind == "X" else "place", name, known
                )

    def _checked_expression(self, field: str, value: Any, *, measures: bool) -> Expression:
        """Return an expression over this net in standard form. `measures` allows X, E and P."""
        expression = check_expression(_OWNER, field, value, measures=measures)
        self._check_references(f"{_OWNER}, {field}", expression)
        return expression

    def _checked_capacities(self) -> FrozenMap[str, int]:
        given = checks.mapping(_OWNER, "capacities", self.capacities, "place to size")
        capacities = {}
        for place, capacity in given.items():
            if place not in self.places:
                raise checks.unknown_name_error(
                    f"{_OWNER}, capacities", "place", place, self.places
                )
            field, minimum = f"the capacity of {place!r}", max(1, self.places[place])
            remedy = "The place must have room for its initial tokens."
            capacities[place] = checks.whole(_OWNER, field, capacity, least=minimum, remedy=remedy)
        return FrozenMap(capacities)

    def _checked_measures(self) -> FrozenMap[str, Expression]:
        given = checks.mapping(_OWNER, "measures", self.measures, "name to text")
        built_in = {f"tokens.{name}" for name in self.places}
        built_in |= {f"throughput.{name}" for name in self.transition_names}
        measures = {}
        for name, value in given.items():
            field = f"measure {checks.name('measure', name)!r}"
            if name in built_in:
                raise ModelError(f"{_OWNER}: every net has the {field} already. Use another name.")
            measures[name] = self._checked_expression(field, value, measures=True)
            # Places inside E() or P() are nested in those instructions, so this loop skips them.
            for kind, place in code_of(measures[name]):
                if kind == "tokens":
                    raise ModelError(
                        f"{_OWNER}, {field}: {place!r} is a place, which has no single value in "
                        f"the long run. Put it in E() or P(), as in E(#{quote_name(place)})."
                    )
        return FrozenMap(measures)
