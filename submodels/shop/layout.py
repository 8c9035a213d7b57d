"""A shop without its names and order, and without what can make nothing."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from submodels.colour_refinement import ranked
from submodels.simulated.delays import Delay

Route = Sequence[Mapping[str, Delay]]
Operation = tuple[tuple[int, Delay], ...]  # the machines that can do it, the quickest first
# The whole that a mix is rounded to. It has many divisors, so usual shares repeat exactly.
_SHARES = 720_720 * 10**6
_MACHINE, _KIND = "machine", "type"


class Kind(NamedTuple):
    """A part type. It has either pallets of its own or a share of them all."""

    pallets: int
    share: int
    route: tuple[Operation, ...]


class Layout(NamedTuple):
    """Machines and types are numbers here."""

    servers: tuple[float, ...]
    kinds: tuple[Kind, ...]
    pallets: int

    @property
    def operations(self) -> list[Operation]:
        """Of all routes, end to end."""
        return [operation for kind in self.kinds for operation in kind.route]


class Named(NamedTuple):
    """A layout, and the names of its machines and types."""

    layout: Layout
    machines: list[str]
    kinds: list[str]


def laid_out(
    servers: Mapping[str, float],
    routes: Mapping[str, Route],
    pallets: int | Mapping[str, int],
    mix: Mapping[str, float] | None,
) -> Named:
    """`pallets` is a number if and only if there is a `mix`."""
    amounts = mix if mix is not None else pallets
    assert isinstance(amounts, Mapping)
    open_routes = {
        kind: [{name: delay for name, delay in step.items() if servers[name]} for step in route]
        for kind, route in sorted(routes.items())
    }
    open_routes = {
        kind: route for kind, route in open_routes.items() if amounts[kind] and all(route)
    }
    machines, kinds = _in_order(servers, open_routes, amounts)
    number, total = {name: k for k, name in enumerate(machines)}, sum(amounts[k] for k in kinds)

    def operation(step: Mapping[str, Delay]) -> Operation:
        ways = [(number[name], delay) for name, delay in step.items()]
        return tuple(sorted(ways, key=lambda way: (way[1].mean, way[0])))

    def kind(name: str) -> Kind:
        route = tuple(map(operation, open_routes[name]))
        if mix is None:
            return Kind(int(amounts[name]), 0, route)
        return Kind(0, max(round(amounts[name] / total * _SHARES), 1), route)

    in_use = int(total) if isinstance(pallets, Mapping) else pallets
    layout = Layout(tuple(servers[name] for name in machines), tuple(map(kind, kinds)), in_use)
    return Named(layout, machines, kinds)


def _in_order(
    servers: Mapping[str, float], routes: Mapping[str, Route], amounts: Mapping[str, float]
) -> tuple[list[str], list[str]]:
    """The machines that the routes use, and the types."""
    links: dict[tuple[str, str], list[tuple[int, str, tuple[str, str]]]] = defaultdict(list)
    for kind, route in routes.items():
        for place, step in enumerate(route):
            for name, delay in step.items():
                links[_KIND, kind].append((place, delay.rank, (_MACHINE, name)))
                links[_MACHINE, name].append((place, delay.rank, (_KIND, kind)))

    def view(node: tuple[str, str], colours: Mapping[tuple[str, str], int]) -> Any:
        sort, name = node
        seen = sorted((place, rank, colours[other]) for place, rank, other in links[node])
        return sort, (servers if sort == _MACHINE else amounts)[name], tuple(seen)

    colours = ranked(sorted(links), view)
    nodes = sorted(links, key=colours.__getitem__)
    machines, kinds = ([name for own, name in nodes if own == sort] for sort in (_MACHINE, _KIND))
    return machines, kinds
