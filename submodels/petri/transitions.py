"""The timed and immediate transitions of a Petri net."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks
from hierarchy.base.frozen import FrozenMap
from submodels.petri.expressions import Expression, check_expression
from submodels.simulated import delays

ARC_KINDS = ("inputs", "outputs", "inhibitors")
Arcs = Mapping[str, Expression]


def _checked_speed(owner: str, field: str, value: Any) -> Expression:
    """Return a rate or a weight in standard form. A constant must not be negative."""
    speed = check_expression(owner, field, value)
    return speed if isinstance(speed, str) else checks.non_negative(owner, field, speed)


@attrs.frozen
class NetTransition:
    """The base of `Timed` and `Immediate`. Each kind of arc maps places to multiplicities."""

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
        for arc_kind in ARC_KINDS:
            arcs: dict[str, Expression] = {}
            given = checks.mapping(
                self._owner, arc_kind, getattr(self, arc_kind), "place to tokens"
            )
            for place, value in given.items():
                field = f"{arc_kind}[{checks.name('place', place)!r}]"
                multiplicity = check_expression(self._owner, field, value)
                if not isinstance(multiplicity, str):
                    multiplicity = checks.whole(self._owner, field, multiplicity)
                arcs[place] = multiplicity
            checks.set_fields(self, **{arc_kind: FrozenMap(arcs)})
        if self.guard is not None:
            guard: Expression | None = check_expression(self._owner, "guard", self.guard)
            if not isinstance(guard, str):  # A guard that is always true is dropped.
                guard = None if guard else 0.0
            checks.set_fields(self, guard=guard)

    @property
    def speed(self) -> Expression:
        """The rate of a timed transition, or the weight of an immediate one."""
        raise NotImplementedError

    def expressions(self) -> Iterator[Expression]:
        """Yield each of the transition's values that may depend on the marking.

        Yields
        ------
        float or str
            The rate or weight, the guard (1 if there is none), and then the multiplicities of the
            inputs, outputs and inhibitors.

        Examples
        --------
        >>> import submodels as sm
        >>> list(sm.Timed("pack", rate=3, guard="#box > 0", inputs={"made": 6}).expressions())
        [3.0, '#box > 0', 6]
        """
        yield self.speed
        yield 1.0 if self.guard is None else self.guard
        for arc_kind in ARC_KINDS:
            yield from getattr(self, arc_kind).values()


@attrs.frozen
class Timed(NetTransition):
    """A transition of a `PetriNet` that fires after an exponential time, or after any `delay`.

    The number of firings in progress is the lesser of `servers` and the enabling degree. That
    degree is how many times the marking could supply the inputs, or 1 if there are no inputs.

    Parameters
    ----------
    name : str
        The transition's name in ``X(name)`` and in the measure `throughput.<name>`.
    inputs, outputs : mapping, optional
        The tokens that a firing takes from and gives to each place, as whole numbers or
        expressions. An arc of multiplicity 0 is absent.
    inhibitors : mapping, optional
        The transition is enabled only while each of these places has fewer tokens than its arc's
        multiplicity. An inhibitor arc of multiplicity 0 is absent too.
    guard : str, optional
        A condition on the marking that must hold too, such as ``"#queue < 5"``.
    rate : float or str, optional
        The rate of one server, as a number or an expression in the marking. A rate of 0 disables
        the transition.
    servers : int or math.inf, default 1
        The most firings that can be in progress at once.
    delay : distribution, optional
        The firing time, in place of `rate`: `hy.Fixed`, a `hy.PhaseType`, a `hy.Weibull` or any
        `scipy.stats` distribution. The times in the first three may be timedeltas or text, as in
        ``hy.Fixed("90 min")``, which are converted to the plant's unit of time, or without a plant
        to hours. A firing that is disabled loses its progress (enabling memory). If the enabling
        degree falls, the firings that started last are cancelled. A net with a delay is simulated.

    Examples
    --------
    >>> import submodels as sm
    >>> make = sm.Timed("make", rate=2, servers=3, inputs={"pallets": 1}, outputs={"pallets": 1})
    >>> round(sm.PetriNet({"pallets": 5}, [make]).solve()["throughput.make"], 3)
    6.0
    """

    rate: Expression | None = attrs.field(default=None, kw_only=True)
    servers: float = attrs.field(default=1, kw_only=True)
    delay: Any = attrs.field(default=None, kw_only=True, eq=delays.comparison_key)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if (self.rate is None) == (self.delay is None):
            raise ModelError(f"{self._owner} takes either rate= or delay=, and not both.")
        if self.delay is None:
            checks.set_fields(self, rate=_checked_speed(self._owner, "rate", self.rate))
        elif not delays.is_distribution(self._owner, "delay", self.delay):
            raise ModelError(
                f"{self._owner}: delay must be a distribution, got {self.delay!r}. Use "
                "hy.Fixed(...) for a time that never varies, or rate= for an exponential one."
            )
        if self.servers != math.inf:
            remedy = "Use math.inf for an infinite server."
            checks.set_fields(
                self,
                servers=checks.whole(self._owner, "servers", self.servers, least=1, remedy=remedy),
            )

    @property
    def speed(self) -> Expression:
        """The transition's `rate`, or 1 if it has a `delay`."""
        return 1.0 if self.rate is None else self.rate


@attrs.frozen
class Immediate(NetTransition):
    """A transition of a `PetriNet` that fires at once, before any timed one.

    Parameters
    ----------
    name : str
        The transition's name in ``X(name)`` and in the measure `throughput.<name>`.
    inputs, outputs : mapping, optional
        The tokens that a firing takes from and gives to each place, as whole numbers or
        expressions. An arc of multiplicity 0 is absent.
    inhibitors : mapping, optional
        The transition is enabled only while each of these places has fewer tokens than its arc's
        multiplicity. An inhibitor arc of multiplicity 0 is absent too.
    guard : str, optional
        A condition on the marking that must hold too, such as ``"#queue < 5"``.
    weight : float or str, default 1
        A number, or an expression in the marking. Competing transitions fire with probabilities
        in proportion to their weights, and a weight of 0 disables the transition.
    priority : int, default 1
        Of the enabled immediate transitions, only those of the highest priority compete.

    Examples
    --------
    >>> import submodels as sm
    >>> make = sm.Timed("make", rate=10, outputs={"made": 1})
    >>> ship = sm.Immediate("ship", weight=9, inputs={"made": 1})
    >>> scrap = sm.Immediate("scrap", weight=1, inputs={"made": 1})
    >>> round(sm.PetriNet({"made": 0}, [make, ship, scrap]).solve()["throughput.ship"], 3)
    9.0
    """

    weight: Expression = attrs.field(default=1, kw_only=True)
    priority: int = attrs.field(default=1, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        checks.set_fields(
            self,
            weight=_checked_speed(self._owner, "weight", self.weight),
            priority=checks.whole(self._owner, "priority", self.priority),
        )

    @property
    def speed(self) -> Expression:
        """The transition's `weight`."""
        return self.weight
