"""What to tell the user of a net whose markings have passed a limit."""

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from submodels.petri.description import Description

_MOST_SUSPECTS = 5


def diagnosis(net: Description, reached: Array) -> str:
    """`reached` has the most tokens in each place among the latest markings."""
    return unbounded(net, reached) or (
        "No place shows growth without end: the net just has very many markings. Use fewer tokens, "
        "let parts that are alike share their places, or call solve(method='simulation')."
    )


def unbounded(net: Description, reached: Array) -> str:
    """The words for a place that has grown and that nothing holds back, if there is one."""
    names, start = list(net.places), np.array(list(net.places.values()))
    grown = [k for k in np.argsort(start - reached) if reached[k] > max(start[k], 1)]
    free = [k for k in grown if not _is_capped(net, names[k])]
    for k in free[:_MOST_SUSPECTS]:
        if not _is_conserved(net, k):
            return (
                f"The place {names[k]!r} has grown from {start[k]} to {reached[k]:,} tokens, so "
                "the net may be unbounded. Give that place a capacity, an inhibitor arc or a "
                "complementary place, or use fewer tokens."
            )
    return ""


def _is_capped(net: Description, place: str) -> bool:
    """By a capacity, or by an inhibitor arc to every transition that adds to it."""
    adding = (t for t in net.transitions if t.outputs.get(place, 0) not in (0, t.inputs.get(place)))
    limits = (each.inhibitors.get(place, 0) for each in adding)
    return place in net.capacities or all(not isinstance(x, str) and x > 0 for x in limits)


def _is_conserved(net: Description, place: int) -> bool:
    """Whether it has a weight in some sum of tokens that no firing raises."""
    from scipy.optimize import linprog  # slow to import

    number = {name: k for k, name in enumerate(net.places)}
    change = sparse.dok_array((len(net.transitions), len(number)))
    least, most = np.zeros(len(number)), np.full(len(number), np.inf)
    for row, each in enumerate(net.transitions):
        for sign, arcs in ((-1, each.inputs), (1, each.outputs)):
            for name, size in arcs.items():
                if not isinstance(size, str):
                    change[row, number[name]] += sign * size
                elif sign > 0:  # any number of tokens may arrive
                    most[number[name]] = 0
    least[place] = 1
    bounds = np.column_stack([least, most])
    return bool(
        linprog(0 * least, change.tocsr(), np.zeros(change.shape[0]), bounds=bounds).success
    )
