"""A net without its names and order, so that equivalent nets are solved once.

The key describes the whole net, so equal keys always mean equivalent nets.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

from submodels.colour_refinement import ranked
from submodels.petri.description import Description
from submodels.petri.expressions import Expression, code_of, fold, leaves
from submodels.petri.parser import Code, Op
from submodels.petri.transitions import ARCS, Timed

Node = Op  # ("tokens", place) or ("X", transition)
Colours = Mapping[Node, Any]


def _shape(code: Code, colours: Colours) -> str:
    """The code with colours for names, and with the operands of commutative operations sorted."""

    def spelt(item: tuple[str, list[str]]) -> str:
        kind, parts = item
        return f"{kind}({','.join(sorted(parts) if kind in _COMMUTATIVE else parts)})"

    def leaf(op: Op) -> tuple[str, list[str]]:
        inner = _shape(op.value, colours) if op.kind in ("E", "P") else colours.get(op, op.value)
        return op.kind, [str(inner)]

    def apply(kind: str, operands: list[tuple[str, list[str]]]) -> tuple[str, list[str]]:
        merges = kind in _COMMUTATIVE
        return kind, [
            p for x in operands for p in (x[1] if merges and x[0] == kind else [spelt(x)])
        ]

    return spelt(fold(code, leaf, apply))


_COMMUTATIVE = ("+", "*", "&&", "||", "Min", "Max")


def _facts(net: Description) -> list[tuple[str, Code]]:
    """The net as statements, each a label and the code of a tuple."""
    facts: list[tuple[str, Code]] = []
    delays = net.delays

    def state(label: str, *parts: Node | Expression) -> None:
        codes = [(part,) if isinstance(part, Op) else code_of(part) for part in parts]
        facts.append((label, (*(op for code in codes for op in code), Op("", len(parts)))))

    for place, tokens in net.places.items():
        state("place", Op("tokens", place), tokens, net.capacities.get(place, -1))
    for each in net.transitions:
        node = Op("X", each.name)
        kind = f"timed {each.servers}" if isinstance(each, Timed) else f"at once {each.priority}"
        kind += f" after {delays[each.name].rank}" if each.name in delays else ""
        state(kind, node, each.speed, 1 if each.guard is None else each.guard)
        for side in ARCS:
            for place, size in getattr(each, side).items():
                state(side, node, Op("tokens", place), size)
    for name, measure in net.measures.items():
        state(f"measure {name!r}", measure)
    return facts


def colours_of(net: Description) -> dict[Node, int]:
    """The rank of each place and transition."""
    nodes = [Op("tokens", name) for name in net.places]
    nodes += [Op("X", name) for name in net.transition_names]
    mentions = defaultdict(list)
    for label, code in _facts(net):
        for node in set(leaves(code)):
            mentions[node].append((label, code))

    def view(node: Node, colours: Colours) -> tuple[str, ...]:
        marked = {**colours, node: -1}
        return tuple(sorted(label + _shape(code, marked) for label, code in mentions[node]))

    return ranked(nodes, view)


def canonical(net: Description) -> tuple[Hashable, dict[str, str]]:
    """The key, and the names that the measures have under it."""
    colours, facts = colours_of(net), _facts(net)
    kinds = {"tokens": "tokens", "X": "throughput"}
    names = {f"{kinds[node.kind]}.{node.value}": f"\0{colours[node]}" for node in colours}
    delays = frozenset((colours[Op("X", name)], delay) for name, delay in net.delays.items())
    names |= {f"stderr.{own}": f"{shared} error" for own, shared in names.items() if delays}
    return (delays, tuple(sorted(label + _shape(code, colours) for label, code in facts))), names
