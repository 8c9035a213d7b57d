"""`Shop`, a closed queueing network of machines, routes and pallets with general processing times.

It is solved by discrete-event simulation, with batch means and control variates.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs

from hierarchy import ModelError
from hierarchy.base import checks, display, units
from hierarchy.base.frozen import FrozenMap
from submodels.shop.layout import NamedShopLayout, canonical_layout
from submodels.shop.simulation import simulate_layout
from submodels.simulated.delays import comparison_key, delay_distribution, is_distribution
from submodels.simulated.run_length import DEFAULT_PRECISION, check_precision_and_seed

_OWNER = "Shop"
_UNNAMED = ""  # the part type of a shop that is given a single route
_MAX_CV = 10  # With a larger coefficient of variation, a gamma time is nearly always close to 0.

Route = Sequence[Mapping[str, Any]]


def _routes_by_type(routes: Any) -> Mapping[str, Route]:
    return routes if isinstance(routes, Mapping) else {_UNNAMED: routes}


def _routes_key(routes: Any) -> Hashable:
    """Return a key by which routes compare equal if their distributions have equal parameters."""
    return frozenset(
        (part_type, position, machine, comparison_key(time))
        for part_type, route in _routes_by_type(routes).items()
        for position, step in enumerate(route)
        for machine, time in step.items()
    )


@attrs.frozen(repr=False)
class Shop:
    """A flexible manufacturing system with any processing times, solved by a short simulation.

    Each pallet carries one part through the operations of its route, and then takes the next part.
    A free machine takes the longest-waiting part that it can work on. A part that finds several
    machines free takes the quickest, and equally quick machines take turns. If no machine is up for
    one of a type's operations, that type is left out, together with any pallets of its own.

    Parameters
    ----------
    machines : mapping of str to int
        The servers of each machine: 0 if it is down, and `math.inf` for a delay without a queue.
        `configure` can pass its `up` as it is.
    routes : mapping of str to list, or one list
        For each part type, its operations in order. Each operation maps the machines that can do
        it to their times. A number, a timedelta or text such as ``"90 min"`` is a mean. `hy.Fixed`,
        a `hy.PhaseType`, a `hy.Weibull` or any `scipy.stats` distribution may stand instead.
        Timedeltas and text are converted to the plant's unit of time, or without a plant to hours.
    pallets : mapping of str to int, or int
        The number of pallets of each type, or with `mix` one number for all types.
    mix : mapping of str to float, optional
        The types' shares of the output, in any scale. A free pallet takes the type that is furthest
        behind its share.
    cv : float, default 0
        The coefficient of variation of each time that is given as a mean, which then has a gamma
        distribution. 0 gives a fixed time, and 1 an exponential one.
    precision : float, default 0.002
        The simulation runs until the throughput's standard error is at most this share of it.
    seed : int, default 0
        The seed of the random numbers. Equal shops give equal results.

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
    routes: Mapping[str, Route] | Route = attrs.field(eq=_routes_key)
    pallets: int | Mapping[str, int] = attrs.field(kw_only=True)
    mix: Mapping[str, float] | None = attrs.field(default=None, kw_only=True)
    cv: float = attrs.field(default=0, kw_only=True)
    precision: float = attrs.field(default=DEFAULT_PRECISION, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        machines = checks.mapping(_OWNER, "machines", self.machines, "name to servers")
        if isinstance(self.routes, Mapping) and self.routes:
            routes: Any = FrozenMap(
                (
                    checks.name("part type", name),
                    _checked_route(f"{_OWNER}, type {name!r}", route, machines),
                )
                for name, route in self.routes.items()
            )
        else:
            routes = _checked_route(_OWNER, self.routes, machines)
        precision, seed = check_precision_and_seed(_OWNER, self.precision, self.seed)
        cv = checks.non_negative(_OWNER, "cv", self.cv)
        if cv > _MAX_CV:
            raise ModelError(f"{_OWNER}: cv must be at most {_MAX_CV}, got {cv:g}. 25% is 0.25.")
        checks.set_fields(self, routes=routes, cv=cv, precision=precision, seed=seed)
        checks.set_fields(self, machines=self._checked_servers(machines))
        self._check_pallets_and_mix()

    def _checked_servers(self, machines: Mapping[str, Any]) -> FrozenMap[str, float]:
        """Return each machine's number of servers.

        `machines` may be the mapping `up` that `configure` receives, whose values need not all be
        counts of units. An entry that no route names is therefore dropped, unless it is a whole
        number, or a negative one that must be reported.
        """
        routes = _routes_by_type(self.routes).values()
        used = {name for route in routes for step in route for name in step}
        remedy = "Use 0 for a machine that is down, and math.inf for a delay."
        servers: dict[str, float] = {}
        for name, count in machines.items():
            is_number = checks.is_number(count)
            if name in used or (is_number and (count < 0 or count % 1 == 0)):
                checks.name("machine", name)
                if is_number and count == math.inf:
                    servers[name] = math.inf
                else:
                    servers[name] = checks.whole(
                        _OWNER, f"the servers of {name!r}", count, least=0, remedy=remedy
                    )
        return FrozenMap(servers)

    def _check_pallets_and_mix(self) -> None:
        """Check `pallets` and `mix` against the part types, and set the two fields."""
        types = list(_routes_by_type(self.routes))
        if isinstance(self.pallets, Mapping):
            if self.mix is not None:
                raise ModelError(f"{_OWNER}: with a mix, pallets is one number for all types.")
            pallets = _checked_by_type("pallets", self.pallets, types, checks.whole)
            checks.set_fields(self, pallets=pallets)
            return
        checks.set_fields(self, pallets=checks.whole(_OWNER, "pallets", self.pallets, least=1))
        if self.mix is not None:
            checks.set_fields(
                self, mix=_checked_by_type("mix", self.mix, types, checks.non_negative)
            )
        elif len(types) > 1:
            raise ModelError(
                f"{_OWNER}: pallets is one number for {len(types)} part types. Give the shares of "
                f"the output too, as in mix={dict.fromkeys(types, 1)}, or pallets for each type."
            )

    def _named_layout(self) -> NamedShopLayout:
        """Return the shop's canonical layout, with the names of its machines and part types.

        The layout numbers the machines and the types in an order that does not depend on names.
        """
        routes = {
            part_type: [
                {
                    machine: delay_distribution(time, f"{_OWNER}: the time on {machine!r}", self.cv)
                    for machine, time in step.items()
                }
                for step in route
            ]
            for part_type, route in _routes_by_type(self.routes).items()
        }
        pallets = self.pallets
        if self.mix is None and not isinstance(pallets, Mapping):
            pallets = dict.fromkeys(routes, pallets)
        return canonical_layout(self.machines, routes, pallets, self.mix)

    def _canonical_names(self, named: NamedShopLayout) -> dict[str, str]:
        """Map each measure of a part type or a machine to its name by index in the layout.

        The types and machines that the layout leaves out get the indices after its own.
        """
        types = list(_routes_by_type(self.routes))
        type_index = {name: k for k, name in enumerate(dict.fromkeys([*named.part_types, *types]))}
        machines = dict.fromkeys([*named.machines, *self.machines])
        machine_index = {name: k for k, name in enumerate(machines)}
        names = {f"throughput.{t}": f"throughput.{type_index[t]}" for t in types if t != _UNNAMED}
        for measure in ("utilization", "queue"):
            names |= {f"{measure}.{m}": f"{measure}.{machine_index[m]}" for m in self.machines}
        return names

    def solve(self) -> dict[str, float]:
        """Return the long-run throughput, lead time, utilisations and queue lengths.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time; with types, `throughput.<type>` too.
              It is 0 if no type can be finished.
            - `lead_time`: the pallets in use over the throughput.
            - `utilization.<machine>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<machine>`: the mean number of parts that wait or are in service there. A part
              that waits for several machines counts equally for each.
            - `variance_rate`: the value that the method `variance_rate` returns.
            - `stderr.<measure>`: the standard error of each. It is 0 if the times are fixed and
              the run is periodic.

        Raises
        ------
        ConvergenceError
            If the simulation has not converged within the limit `work`.

        Examples
        --------
        >>> import submodels as sm
        >>> routes = {"gear": [{"mill": 3, "lathe": 6}], "shaft": [{"lathe": 2}]}
        >>> shop = sm.Shop({"mill": 1, "lathe": 0}, routes, pallets={"gear": 2, "shaft": 1})
        >>> measures = shop.solve()
        >>> round(measures["throughput.gear"], 3), measures["throughput.shaft"]
        (0.333, 0.0)
        """
        named = self._named_layout()
        measures = simulate_layout(named.layout, self.precision, self.seed)
        names = {name: name for name in ("throughput", "lead_time")} | self._canonical_names(named)
        names["variance_rate"] = "variance_rate"
        names |= {f"stderr.{own}": f"stderr.{shared}" for own, shared in names.items()}
        # A type or a machine that the layout leaves out has no measures, and gets 0.
        return {own: measures.get(shared, 0.0) for own, shared in names.items()}

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, which processing noise uses.

        It is estimated from the same run as the other measures. The run aims at a relative error
        of 15 to 30 times `precision`, within 2% to 30%, but a long run is not extended for that
        aim. `solve` reports the error that was reached as `stderr.variance_rate`.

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
        """Return a canonical form, which ignores the names and order of machines and part types.

        Returns
        -------
        key : hashable
            Shops with equal keys are equivalent, so `compose` solves only one of them.
        names : dict of str to str
            The name that equivalent shops share for each measure of a machine or a part type.

        Examples
        --------
        >>> import submodels as sm
        >>> route = [{"mill": 2, "lathe": 2}]
        >>> one = sm.Shop({"mill": 1, "lathe": 0}, route, pallets=3)
        >>> other = sm.Shop({"mill": 0, "lathe": 1}, route, pallets=3)
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        names = self._canonical_names(named := self._named_layout())
        names |= {f"stderr.{own}": f"stderr.{shared}" for own, shared in names.items()}
        return (named.layout, frozenset(names.values()), self.precision, self.seed), names


def _checked_route(
    owner: str, route: Any, machines: Mapping[str, Any]
) -> tuple[FrozenMap[str, Any], ...]:
    """Return a route as a tuple of operations, each of which maps known machines to valid times."""
    if not isinstance(route, Sequence) or isinstance(route, str) or not route:
        raise ModelError(
            f"{owner}: a route must be a list of operations, such as [{{'load': 2}}, "
            f"{{'mill': 12, 'lathe': 15}}], got {route!r}."
        )
    steps = []
    for number, step in enumerate(route, start=1):
        if not isinstance(step, Mapping) or not step:
            raise ModelError(
                f"{owner}: operation {number} must map the machines that can do it to their times, "
                f"such as {{'mill': 12, 'lathe': 15}}, got {step!r}."
            )
        times = {}
        for machine, time in step.items():
            if machine not in machines:
                raise checks.unknown_name_error(
                    f"{owner}, operation {number}", "machine", machine, machines
                )
            field = f"the time of operation {number} on {machine!r}"
            if is_distribution(owner, field, time):
                times[machine] = time
            else:
                remedy = "Leave out an operation that takes no time."
                times[machine] = units.duration(owner, field, time, remedy)
        steps.append(FrozenMap(times))
    return tuple(steps)


def _checked_by_type(field: str, given: Any, types: list[str], check: Any) -> FrozenMap[str, Any]:
    """Return a number for each part type. Each must pass `check`, and not all may be 0."""
    if types == [_UNNAMED]:
        raise ModelError(f"{_OWNER}: {field} is by part type, so routes must be by part type too.")
    given = checks.mapping(_OWNER, field, given, "part type to a number")
    for name in given:
        if name not in types:
            raise checks.unknown_name_error(f"{_OWNER}, {field}", "part type", name, types)
    if missing := [name for name in types if name not in given]:
        raise ModelError(
            f"{_OWNER}: {field} has nothing for {missing[0]!r}. Give 0 to leave it out."
        )
    amounts = FrozenMap((name, check(_OWNER, f"{field}[{name!r}]", given[name])) for name in types)
    if not any(amounts.values()):
        raise ModelError(f"{_OWNER}: {field} is 0 for every part type.")
    return amounts
