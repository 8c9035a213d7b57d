"""`Shop`: machines, routes by part type and pallets, with any processing times."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks, display, units
from hierarchy.base.frozen import FrozenMap
from submodels.shop.layout import Named, laid_out
from submodels.shop.simulation import solved
from submodels.simulated import delays, run_length
from submodels.simulated.delays import Delay

_OWNER = "Shop"
_UNNAMED = ""  # the type of a shop that is given one route
_WIDEST = 10  # a cv, beyond which a gamma time is nearly always next to 0

Route = Sequence[Mapping[str, Any]]


def _by_type(routes: Any) -> Mapping[str, Route]:
    return routes if isinstance(routes, Mapping) else {_UNNAMED: routes}


def _by_value(routes: Any) -> Hashable:
    return frozenset(
        (kind, place, name, delays.key_of(time))
        for kind, route in _by_type(routes).items()
        for place, step in enumerate(route)
        for name, time in step.items()
    )


@attrs.frozen(repr=False)
class Shop:
    """A flexible manufacturing system with any processing times, solved by a short simulation.

    Each pallet carries one part through the operations of its route, and then takes the next. A
    free machine takes the longest-waiting part that it can work on. A part that finds several free
    takes the quickest, and equally quick ones take turns. A type that cannot be finished, since no
    machine for one of its operations is up, is left out with its own pallets.

    Parameters
    ----------
    machines : mapping of str to int
        The servers of each machine: 0 if it is down, and `math.inf` for a delay where nobody waits.
        `configure` can pass its `up` as it is.
    routes : mapping of str to list, or one list
        For each part type, its operations in order. Each is a mapping from the machines that can
        do it to their times. A number or a timedelta is a mean; `hy.Fixed`, a `hy.PhaseType`, a
        `hy.Weibull` or any `scipy.stats` distribution may stand instead.
    pallets : mapping of str to int, or int
        Those of each type; or one number for all types, with `mix`.
    mix : mapping of str to float, optional
        The shares of the output, in any scale. A free pallet takes the type that is furthest
        behind its share.
    cv : float, default 0
        The coefficient of variation of each time that is given as a mean, which is then a gamma
        time. 0 is a fixed time, and 1 an exponential one.
    precision : float, default 0.002
        It runs until the throughput's standard error is at most this share of it.
    seed : int, default 0
        Equal shops give equal results.

    Examples
    --------
    >>> import submodels as sm
    >>> route = [{"saw": 1}, {"mill": 1}, {"drill": 1}]
    >>> machines = {"saw": 1, "mill": 1, "drill": 1}
    >>> shops = sm.Shop(machines, route, pallets=4), sm.Shop(machines, route, pallets=4, cv=1)
    >>> [round(shop.solve()["throughput"], 2) for shop in shops]
    [1.0, 0.67]
    """

    machines: Mapping[str, Any]
    routes: Mapping[str, Route] | Route = attrs.field(eq=_by_value)
    pallets: int | Mapping[str, int] = attrs.field(kw_only=True)
    mix: Mapping[str, float] | None = attrs.field(default=None, kw_only=True)
    cv: float = attrs.field(default=0, kw_only=True)
    precision: float = attrs.field(default=run_length.PRECISION, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        machines = checks.mapping(_OWNER, "machines", self.machines, "name to servers")
        if isinstance(self.routes, Mapping) and self.routes:
            routes: Any = FrozenMap(
                (checks.name("part type", kind), _route(f"{_OWNER}, type {kind!r}", x, machines))
                for kind, x in self.routes.items()
            )
        else:
            routes = _route(_OWNER, self.routes, machines)
        precision, seed = run_length.checked(_OWNER, self.precision, self.seed)
        cv = checks.non_negative(_OWNER, "cv", self.cv)
        if cv > _WIDEST:
            raise ModelError(f"{_OWNER}: cv must be at most {_WIDEST}, got {cv:g}. 25% is 0.25.")
        checks.settle(self, routes=routes, cv=cv, precision=precision, seed=seed)
        checks.settle(self, machines=self._servers(machines))
        self._settle_pallets()

    def _servers(self, machines: Mapping[str, Any]) -> FrozenMap[str, float]:
        """`up` may also hold groups and elements, which are dropped if no route names them."""
        used = {name for route in _by_type(self.routes).values() for step in route for name in step}
        remedy = "Use 0 for one that is down, and math.inf for a delay."
        return FrozenMap(
            (
                checks.name("machine", name),
                math.inf
                if checks.is_number(count) and count == math.inf
                else checks.whole(_OWNER, f"the servers of {name!r}", count, 0, remedy),
            )
            for name, count in machines.items()
            if name in used or (checks.is_number(count) and (count < 0 or count % 1 == 0))
        )

    def _settle_pallets(self) -> None:
        kinds = list(_by_type(self.routes))
        if isinstance(self.pallets, Mapping):
            if self.mix is not None:
                raise ModelError(f"{_OWNER}: with a mix, pallets is one number for all types.")
            checks.settle(self, pallets=_for_each("pallets", self.pallets, kinds, checks.whole))
            return
        checks.settle(self, pallets=checks.whole(_OWNER, "pallets", self.pallets, 1))
        if self.mix is not None:
            checks.settle(self, mix=_for_each("mix", self.mix, kinds, checks.non_negative))
        elif len(kinds) > 1:
            raise ModelError(
                f"{_OWNER}: pallets is one number for {len(kinds)} part types. Give the shares of "
                f"the output too, as in mix={dict.fromkeys(kinds, 1)}, or pallets for each type."
            )

    def _named(self) -> Named:
        routes = {
            kind: [
                {
                    name: Delay.of(time, f"{_OWNER}: the time on {name!r}", self.cv)
                    for name, time in step.items()
                }
                for step in route
            ]
            for kind, route in _by_type(self.routes).items()
        }
        pallets = self.pallets
        if self.mix is None and not isinstance(pallets, Mapping):
            pallets = dict.fromkeys(routes, pallets)
        return laid_out(self.machines, routes, pallets, self.mix)

    def _names(self, named: Named) -> dict[str, str]:
        """Of its measures in the layout, where whatever is left out comes last."""
        kinds = dict.fromkeys([*named.kinds, *_by_type(self.routes)])
        machines = dict.fromkeys([*named.machines, *self.machines])
        numbers = {kind: k for k, kind in enumerate(kinds)}
        names = {f"throughput.{x}": f"throughput.{numbers[x]}" for x in _by_type(self.routes) if x}
        numbers = {name: k for k, name in enumerate(machines)}
        for measure in ("utilization", "queue"):
            names |= {f"{measure}.{x}": f"{measure}.{numbers[x]}" for x in self.machines}
        return names

    def solve(self) -> dict[str, float]:
        """Its throughput, lead time and queues in the long run.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time; with types, `throughput.<type>` too.
              It is 0 if no type can be finished.
            - `lead_time`: the pallets in use over the throughput.
            - `utilization.<machine>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<machine>`: the mean number there, waiting or in work. A part that waits for
              several machines counts equally for each.
            - `variance_rate`: as that method gives it.
            - `stderr.<measure>`: the standard error of each. It is 0 if the times are fixed and
              the shop repeats itself.

        Raises
        ------
        ConvergenceError
            If it has not settled within the limit `work`.

        Examples
        --------
        >>> import submodels as sm
        >>> routes = {"gear": [{"mill": 3, "lathe": 6}], "shaft": [{"lathe": 2}]}
        >>> shop = sm.Shop({"mill": 1, "lathe": 0}, routes, pallets={"gear": 2, "shaft": 1})
        >>> measures = shop.solve()
        >>> round(measures["throughput.gear"], 3), measures["throughput.shaft"]
        (0.333, 0.0)
        """
        named = self._named()
        found = solved(named.layout, self.precision, self.seed)
        names = {name: name for name in ("throughput", "lead_time")} | self._names(named)
        names["variance_rate"] = "variance_rate"
        names |= {f"stderr.{own}": f"stderr.{shared}" for own, shared in names.items()}
        return {own: found.get(shared, 0.0) for own, shared in names.items()}

    def variance_rate(self) -> float:
        """How much its output varies in the long run, for processing noise.

        It comes from the same run as the other measures, to 15 to 30 times `precision`.

        Returns
        -------
        float
            The limit of Var(parts finished by t) / t.

        Examples
        --------
        >>> import submodels as sm
        >>> press = sm.Shop({"press": 1}, [{"press": 0.1}], pallets=1, cv=0.3)
        >>> round(press.variance_rate(), 1)  # the throughput times the square of the cv
        0.9
        """
        return self.solve()["variance_rate"]

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """What is left without the names and order of machines and types.

        Returns
        -------
        key : hashable
            What equivalent shops share, so that `compose` solves only one of them.
        names : dict of str to str
            From the names of its measures to names that those shops share too.

        Examples
        --------
        >>> import submodels as sm
        >>> route = [{"mill": 2, "lathe": 2}]
        >>> one = sm.Shop({"mill": 1, "lathe": 0}, route, pallets=3)
        >>> other = sm.Shop({"mill": 0, "lathe": 1}, route, pallets=3)
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        names = self._names(named := self._named())
        names |= {f"stderr.{own}": f"stderr.{shared}" for own, shared in names.items()}
        return (named.layout, frozenset(names.values()), self.precision, self.seed), names


def _route(owner: str, route: Any, machines: Mapping[str, Any]) -> tuple[FrozenMap[str, Any], ...]:
    if not isinstance(route, Sequence) or isinstance(route, str) or not route:
        raise ModelError(
            f"{owner}: a route must be a list of operations, such as [{{'load': 2}}, "
            f"{{'mill': 12, 'lathe': 15}}], got {route!r}."
        )
    steps = []
    for place, step in enumerate(route, start=1):
        if not isinstance(step, Mapping) or not step:
            raise ModelError(
                f"{owner}: operation {place} must map the machines that can do it to their times, "
                f"such as {{'mill': 12, 'lathe': 15}}, got {step!r}."
            )
        times = {}
        for name, time in step.items():
            if name not in machines:
                raise checks.unknown(f"{owner}, operation {place}", "machine", name, machines)
            field = f"the time of operation {place} on {name!r}"
            is_law = delays.is_distribution(owner, field, time)
            remedy = "Leave out an operation that takes no time."
            times[name] = time if is_law else units.duration(owner, field, time, remedy)
        steps.append(FrozenMap(times))
    return tuple(steps)


def _for_each(field: str, given: Any, kinds: list[str], check: Any) -> FrozenMap[str, Any]:
    if kinds == [_UNNAMED]:
        raise ModelError(f"{_OWNER}: {field} is by part type, so routes must be by part type too.")
    given = checks.mapping(_OWNER, field, given, "part type to a number")
    for kind in given:
        if kind not in kinds:
            raise checks.unknown(f"{_OWNER}, {field}", "part type", kind, kinds)
    if missing := [kind for kind in kinds if kind not in given]:
        raise ModelError(
            f"{_OWNER}: {field} has nothing for {missing[0]!r}. Give 0 to leave it out."
        )
    amounts = FrozenMap((kind, check(_OWNER, f"{field}[{kind!r}]", given[kind])) for kind in kinds)
    if not any(amounts.values()):
        raise ModelError(f"{_OWNER}: {field} is 0 for every part type.")
    return amounts
