"""Diagnosis of a net that has too many markings, or whose tokens keep growing in a simulation.

A place that has grown is reported as possibly unbounded unless something is known to bound it: a
capacity, inhibitor arcs, or a sub-invariant (a weighted sum of tokens that no firing raises), which
a linear programme looks for. An arc's multiplicity is a string if it depends on the marking.
"""

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from submodels.petri.description import NetDescription

_MAX_PLACES_TESTED = 5  # Each test solves a linear programme.


def state_limit_advice(net: NetDescription, max_tokens: Array) -> str:
    """Return the cause and the remedy for a search that has passed its limit.

    `max_tokens` holds the most tokens in each place among the markings that were found last.
    """
    return unbounded_place_advice(net, max_tokens) or (
        "No place shows growth without end: the net just has very many markings. Use fewer tokens, "
        "let parts that are alike share their places, or call solve(method='simulation')."
    )


def unbounded_place_advice(net: NetDescription, tokens: Array) -> str:
    """Return advice on a place that has grown to `tokens` and may be unbounded, or else ''."""
    names, initial = list(net.places), np.array(list(net.places.values()))
    # The places that have grown most come first. A single token does not count as growth.
    grown = [k for k in np.argsort(initial - tokens) if tokens[k] > max(initial[k], 1)]
    uncapped = [k for k in grown if not _is_capped(net, names[k])]
    for k in uncapped[:_MAX_PLACES_TESTED]:
        if not _is_structurally_bounded(net, k):
            return (
                f"The place {names[k]!r} has grown from {initial[k]} to {tokens[k]:,} tokens, so "
                "the net may be unbounded. Give that place a capacity, an inhibitor arc or a "
                "complementary place, or use fewer tokens."
            )
    return ""


def _is_capped(net: NetDescription, place: str) -> bool:
    """Return whether a place has a capacity, or inhibits every transition that may add to it."""
    producers = (
        transition
        for transition in net.transitions
        if transition.outputs.get(place, 0) not in (0, transition.inputs.get(place))
    )
    thresholds = (transition.inhibitors.get(place, 0) for transition in producers)
    return place in net.capacities or all(not isinstance(n, str) and n > 0 for n in thresholds)


def _is_structurally_bounded(net: NetDescription, place: int) -> bool:
    """Return whether some weights y >= 0 have y[place] >= 1 and C y <= 0.

    C is the incidence matrix, with a row for each transition and a column for each place.
    """
    from scipy.optimize import linprog  # slow to import

    column = {name: k for k, name in enumerate(net.places)}
    incidence = sparse.dok_array((len(net.transitions), len(column)))
    lower, upper = np.zeros(len(column)), np.full(len(column), np.inf)
    for row, transition in enumerate(net.transitions):
        for sign, arcs in ((-1, transition.inputs), (1, transition.outputs)):
            for name, multiplicity in arcs.items():
                if not isinstance(multiplicity, str):
                    incidence[row, column[name]] += sign * multiplicity
                elif sign > 0:  # Any number of tokens may arrive, so the place can have no weight.
                    upper[column[name]] = 0
    lower[place] = 1
    no_objective, bounds = np.zeros(len(column)), np.column_stack([lower, upper])
    result = linprog(no_objective, incidence.tocsr(), np.zeros(len(net.transitions)), bounds=bounds)
    return bool(result.success)
