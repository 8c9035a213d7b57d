"""The two kinds of transition."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from hierarchy.base import checks
from hierarchy.base.frozen import FrozenMap
from submodels.petri.expressions import Expression, checked

ARCS = ("inputs", "outputs", "inhibitors")
Arcs = Mapping[str, Expression]


def _amount(owner: str, field: str, value: Any) -> Expression:
    amount = checked(owner, field, value)
    return amount if isinstance(amount, str) else checks.non_negative(owner, field, amount)


@attrs.frozen
class Transition:
    """What both kinds have: arcs, as mappings from place to multiplicity, and a guard."""

    name: str
    inputs: Arcs = attrs.field(default=FrozenMap(), kw_only=True)
    outputs: Arcs = attrs.field(default=FrozenMap(), kw_only=True)
    inhibitors: Arcs = attrs.field(default=FrozenMap(), kw_only=True)
    guard: Expression | None = attrs.field(default=None, kw_only=True)

    @property
    def _owner(self) -> str:
        return f"Transition {self.name!r}"

    def __attrs_post_init__(self) -> None:
        checks.name("transition", self.name)
        for side in ARCS:
            arcs: dict[str, Expression] = {}
            given = checks.mapping(self._owner, side, getattr(self, side), "place to tokens")
            for place, value in given.items():
                field = f"{side}[{checks.name('place', place)!r}]"
                size = checked(self._owner, field, value)
                arcs[place] = (
                    size if isinstance(size, str) else checks.whole(self._owner, field, size)
                )
            checks.settle(self, **{side: FrozenMap(arcs)})
        if self.guard is not None:
            guard = checked(self._owner, "guard", self.guard)
            checks.settle(self, guard=guard if isinstance(guard, str) else None if guard else 0.0)

    @property
    def speed(self) -> Expression:
        """The rate of a timed transition, or the weight of an immediate one."""
        raise NotImplementedError

    def expressions(self) -> Iterator[Expression]:
        """Everything about it that may depend on the marking."""
        yield self.speed
        yield 1.0 if self.guard is None else self.guard
        for side in ARCS:
            yield from getattr(self, side).values()


@attrs.frozen
class Timed(Transition):
    """Fires after an exponential time, at `rate` times the lesser of `servers` and its degree.

    The degree is how many times over its inputs are there, and 1 if it has none.
    """

    rate: Expression = attrs.field(kw_only=True)
    servers: float = attrs.field(default=1, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        checks.settle(self, rate=_amount(self._owner, "rate", self.rate))
        if self.servers != math.inf:
            remedy = "Use math.inf for as many as it needs."
            checks.settle(
                self, servers=checks.whole(self._owner, "servers", self.servers, 1, remedy)
            )

    @property
    def speed(self) -> Expression:
        return self.rate


@attrs.frozen
class Immediate(Transition):
    """Fires at once. Among those enabled at the highest `priority`, `weight` sets the chances."""

    weight: Expression = attrs.field(default=1, kw_only=True)
    priority: int = attrs.field(default=1, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        checks.settle(
            self,
            weight=_amount(self._owner, "weight", self.weight),
            priority=checks.whole(self._owner, "priority", self.priority),
        )

    @property
    def speed(self) -> Expression:
        return self.weight
