"""The two kinds of transition."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks
from hierarchy.base.frozen import FrozenMap
from submodels.petri.expressions import Expression, checked
from submodels.simulated import delays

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
        """Everything about it that may depend on the marking.

        Yields
        ------
        float or str
            Its rate or weight, its guard (1 if it has none), and then the multiplicities of its
            inputs, outputs and inhibitors.

        Examples
        --------
        >>> import submodels as sm
        >>> list(sm.Timed("pack", rate=3, guard="#box > 0", inputs={"made": 6}).expressions())
        [3.0, '#box > 0', 6]
        """
        yield self.speed
        yield 1.0 if self.guard is None else self.guard
        for side in ARCS:
            yield from getattr(self, side).values()


@attrs.frozen
class Timed(Transition):
    """A transition of a `PetriNet` that fires after a time: an exponential one, or any `delay`.

    As many firings are under way as the lesser of `servers` and its degree. The degree is how many
    times over its inputs are there, and 1 if it has none.

    Parameters
    ----------
    name : str
        Its name in ``X(name)`` and in the measure `throughput.<name>`.
    inputs, outputs : mapping, optional
        The tokens that a firing takes from and gives to each place, as whole numbers or
        expressions. An arc of multiplicity 0 is absent.
    inhibitors : mapping, optional
        It is enabled only while each of these places has fewer tokens than its multiplicity.
    guard : str, optional
        A condition on the marking that must hold too, such as ``"#queue < 5"``.
    rate : float or str, optional
        The rate of one server: a number, or an expression in the marking. 0 disables it.
    servers : int or math.inf, default 1
        The most firings that are under way at once.
    delay : distribution, optional
        In place of `rate`: `hy.Fixed`, a `hy.PhaseType`, a `hy.Weibull` or any `scipy.stats`
        distribution. A firing that is disabled starts anew; of several, the latest is given up.
        Such a net is simulated.

    Examples
    --------
    >>> import submodels as sm
    >>> make = sm.Timed("make", rate=2, servers=3, inputs={"pallets": 1}, outputs={"pallets": 1})
    >>> round(sm.PetriNet({"pallets": 5}, [make]).solve()["throughput.make"], 3)
    6.0
    """

    rate: Expression | None = attrs.field(default=None, kw_only=True)
    servers: float = attrs.field(default=1, kw_only=True)
    delay: Any = attrs.field(default=None, kw_only=True, eq=delays.key_of)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if (self.rate is None) == (self.delay is None):
            raise ModelError(f"{self._owner} takes either rate= or delay=, and not both.")
        if self.delay is None:
            checks.settle(self, rate=_amount(self._owner, "rate", self.rate))
        elif not delays.is_distribution(self._owner, "delay", self.delay):
            raise ModelError(
                f"{self._owner}: delay must be a distribution, got {self.delay!r}. Use "
                "hy.Fixed(...) for a time that never varies, or rate= for an exponential one."
            )
        if self.servers != math.inf:
            remedy = "Use math.inf for as many as it needs."
            checks.settle(
                self, servers=checks.whole(self._owner, "servers", self.servers, 1, remedy)
            )

    @property
    def speed(self) -> Expression:
        """Its `rate`; 1 if it has a `delay`."""
        return 1.0 if self.rate is None else self.rate


@attrs.frozen
class Immediate(Transition):
    """A transition of a `PetriNet` that fires at once, before any timed one.

    Parameters
    ----------
    name : str
        Its name in ``X(name)`` and in the measure `throughput.<name>`.
    inputs, outputs : mapping, optional
        The tokens that a firing takes from and gives to each place, as whole numbers or
        expressions. An arc of multiplicity 0 is absent.
    inhibitors : mapping, optional
        It is enabled only while each of these places has fewer tokens than its multiplicity.
    guard : str, optional
        A condition on the marking that must hold too, such as ``"#queue < 5"``.
    weight : float or str, default 1
        Sets its chance among those that compete: a number, or an expression in the marking.
        0 disables it.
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
        checks.settle(
            self,
            weight=_amount(self._owner, "weight", self.weight),
            priority=checks.whole(self._owner, "priority", self.priority),
        )

    @property
    def speed(self) -> Expression:
        """Its `weight`."""
        return self.weight
