"""Ranking the nodes of a model by their place in it, whatever their names and order."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

Node = TypeVar("Node", bound=Hashable)
_LARGEST = 400  # nodes; the ranking would cost a larger model more than it is likely to save


def ranked(
    nodes: Sequence[Node], view: Callable[[Node, Mapping[Node, int]], Any]
) -> dict[Node, int]:
    """A colour of its own for each, by colour refinement. Ties are broken one at a time.

    `view` gives what a node sees of the others' colours, in a form that can be sorted.
    """
    colours = {node: 0 if len(nodes) <= _LARGEST else k for k, node in enumerate(nodes)}
    while (distinct := len(set(colours.values()))) < len(nodes):
        views = {node: (colours[node], view(node, colours)) for node in nodes}
        ranks = {seen: 2 * k for k, seen in enumerate(sorted(set(views.values())))}
        colours = {node: ranks[views[node]] for node in nodes}
        if len(ranks) == distinct:
            tied = min(colour for colour, n in Counter(colours.values()).items() if n > 1)
            colours[next(node for node in nodes if colours[node] == tied)] += 1
    return colours
