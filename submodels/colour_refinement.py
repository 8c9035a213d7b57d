"""Canonical ordering of a model's nodes by colour refinement (1-dimensional Weisfeiler-Leman).

The order follows the model's structure and not its names, so that isomorphic submodels get equal
keys and are solved once. Ties are broken by individualisation, without backtracking. Two isomorphic
models may therefore be ordered differently, which only means that both are solved.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

Node = TypeVar("Node", bound=Hashable)
# A larger model keeps its given order, since refinement would cost more than it is likely to save.
_MAX_NODES = 400


def canonical_colours(
    nodes: Sequence[Node], signature: Callable[[Node, Mapping[Node, int]], Any]
) -> dict[Node, int]:
    """Return a distinct integer, or colour, for each node. Sorting by colour gives the order.

    `signature(node, colours)` describes a node and the colours of its neighbours, as a value that
    can be hashed and sorted. Each round splits the nodes of one colour by their signatures.
    """
    colours = {node: 0 if len(nodes) <= _MAX_NODES else k for k, node in enumerate(nodes)}
    while (n_colours := len(set(colours.values()))) < len(nodes):
        keys = {node: (colours[node], signature(node, colours)) for node in nodes}
        # Refined colours are even, which leaves the odd ones free for individualisation.
        refined = {key: 2 * k for k, key in enumerate(sorted(set(keys.values())))}
        colours = {node: refined[keys[node]] for node in nodes}
        if len(refined) == n_colours:  # The colouring is stable, so one tied node is singled out.
            tied = min(colour for colour, size in Counter(colours.values()).items() if size > 1)
            colours[next(node for node in nodes if colours[node] == tied)] += 1
    return colours
