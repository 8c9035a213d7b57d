"""The canonical form of a shop, in which colour refinement has numbered the machines and types.

It leaves out the machines that are down or unused, and the part types that are not made. Shops that
differ only in those, or in names and order, are therefore solved once.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hierarchy.model.time_distribution import TimeDistribution
from submodels.colour_refinement import canonical_colours

Route = Sequence[Mapping[str, TimeDistribution]]
# An operation lists its alternatives as (machine, time), with the quickest first.
Operation = tuple[tuple[int, TimeDistribution], ...]
# A mix gives the types' shares of the output. They are rounded to integers with about this sum.
# Every number up to 16 divides 720,720, so the usual shares are exact, and the types are then
# released in a periodic sequence.
_TOTAL_SHARES = 720_720 * 10**6
_MACHINE, _PART_TYPE = "machine", "type"
_Node = tuple[str, str]  # _MACHINE or _PART_TYPE, and a name


class ShopPartType(NamedTuple):
    """A part type, which has either pallets of its own or a share of the mix. The other is 0."""

    pallets: int
    share: int
    route: tuple[Operation, ...]


class ShopLayout(NamedTuple):
    """A shop whose machines and part types are known by their indices."""

    servers: tuple[float, ...]  # for each machine
    part_types: tuple[ShopPartType, ...]
    pallets: int  # the total in use

    @property
    def operations(self) -> list[Operation]:
        """The operations of all routes, concatenated."""
        return [operation for part_type in self.part_types for operation in part_type.route]


class NamedShopLayout(NamedTuple):
    """A layout, with the names of its machines and part types in the order of their indices."""

    layout: ShopLayout
    machines: list[str]
    part_types: list[str]


def canonical_layout(
    servers: Mapping[str, float],
    routes: Mapping[str, Route],
    pallets: int | Mapping[str, int],
    mix: Mapping[str, float] | None,
) -> NamedShopLayout:
    """Return a shop's canonical form. `pallets` is a number if and only if there is a `mix`."""
    amounts = mix if mix is not None else pallets
    assert isinstance(amounts, Mapping)
    feasible: dict[str, Route] = {}
    for name, route in sorted(routes.items()):
        working = [{m: time for m, time in step.items() if servers[m]} for step in route]
        if amounts[name] and all(working):
            feasible[name] = working
    machines, type_names = _canonical_order(servers, feasible, amounts)
    machine_index = {name: k for k, name in enumerate(machines)}
    total = sum(amounts[name] for name in type_names)

    def operation(step: Mapping[str, TimeDistribution]) -> Operation:
        alternatives = [(machine_index[machine], time) for machine, time in step.items()]
        return tuple(sorted(alternatives, key=lambda each: (each[1].mean, each[0])))

    def part_type(name: str) -> ShopPartType:
        route = tuple(map(operation, feasible[name]))
        if mix is None:
            return ShopPartType(pallets=int(amounts[name]), share=0, route=route)
        share = max(round(amounts[name] / total * _TOTAL_SHARES), 1)
        return ShopPartType(pallets=0, share=share, route=route)

    layout = ShopLayout(
        servers=tuple(servers[name] for name in machines),
        part_types=tuple(map(part_type, type_names)),
        pallets=int(total) if isinstance(pallets, Mapping) else pallets,
    )
    return NamedShopLayout(layout, machines, type_names)


def _canonical_order(
    servers: Mapping[str, float], routes: Mapping[str, Route], amounts: Mapping[str, float]
) -> tuple[list[str], list[str]]:
    """Return the names of the machines that the routes use, and of the part types, in order.

    The graph that is refined joins a type to each machine that can do one of its operations.
    """
    edges: dict[_Node, list[tuple[int, str, _Node]]] = defaultdict(list)
    for part_type, route in routes.items():
        for position, step in enumerate(route):
            for machine, time in step.items():
                edges[_PART_TYPE, part_type].append((position, time.sort_key, (_MACHINE, machine)))
                edges[_MACHINE, machine].append((position, time.sort_key, (_PART_TYPE, part_type)))

    def signature(node: _Node, colours: Mapping[_Node, int]) -> Any:
        kind, name = node
        neighbours = sorted(
            (position, time, colours[other]) for position, time, other in edges[node]
        )
        return kind, (servers if kind == _MACHINE else amounts)[name], tuple(neighbours)

    colours = canonical_colours(sorted(edges), signature)
    nodes = sorted(edges, key=colours.__getitem__)
    machines = [name for kind, name in nodes if kind == _MACHINE]
    return machines, [name for kind, name in nodes if kind == _PART_TYPE]
