"""Random nets, and a reference reachability search that shares no code with the library.

A rule is a transition's keyword arguments. Every place has the capacity 2.
"""

import math

import numpy as np

import submodels as sm

PLACES = "abcd"
# Each expression is paired with a Python function of the marking that has the same value.
SPEEDS = {
    "1 + #a": lambda m: 1 + m["a"],
    "If[#b == 1, 3, 0.5]": lambda m: 3 if m["b"] == 1 else 0.5,
}
MULTIPLICITIES = {"Min[#c, 2]": lambda m: min(m["c"], 2), "#d > 0": lambda m: int(m["d"] > 0)}
GUARDS = {
    "#a < 2 || #b == 0": lambda m: m["a"] < 2 or not m["b"],
    "!(#c == 2)": lambda m: m["c"] != 2,
}
FUNCTIONS = SPEEDS | MULTIPLICITIES | GUARDS


def random_rules(rng):
    """Return a random initial marking, and rules for timed and immediate transitions."""

    def pick(options):
        return options[rng.integers(len(options))]

    def arcs(count):
        return {
            str(p): pick([1, 1, 1, 1, 2, *MULTIPLICITIES])
            for p in rng.choice(list(PLACES), count, False)
        }

    rules = [
        {"name": f"{verb}_{p}", "rate": rng.uniform(0.5, 2), side: {p: 1}}
        for p in PLACES
        for verb, side in (("fill", "outputs"), ("drain", "inputs"))
    ]
    for k in range(6):
        rule = {
            "name": f"t{k}",
            "inputs": arcs(rng.integers(1, 3)),
            "outputs": arcs(rng.integers(3)),
        }
        rule |= {"inhibitors": arcs(rng.integers(2)), "guard": pick([None, None, *GUARDS])}
        speed = pick([0.7, 2.0, *SPEEDS])
        if k % 2:
            rules.append(rule | {"weight": speed, "priority": pick([1, 2])})
        else:
            rules.append(rule | {"rate": speed, "servers": pick([1, 2, math.inf])})
    return {p: int(rng.integers(3)) for p in PLACES}, rules


def build(places, rules, **options):
    """Return the `PetriNet` with these rules."""
    transitions = [(sm.Timed if "rate" in rule else sm.Immediate)(**rule) for rule in rules]
    return sm.PetriNet(places, transitions, capacities=dict.fromkeys(PLACES, 2), **options)


def firings(rules, marking):
    """Return (priority, rule, next marking, rate or weight) for each firing from a marking."""
    m = dict(zip(PLACES, marking, strict=True))

    def value(x):
        return FUNCTIONS[x](m) if isinstance(x, str) else x

    found = []
    for k, rule in enumerate(rules):
        inputs, outputs, inhibitors = (
            {p: value(n) for p, n in rule.get(side, {}).items() if value(n)}
            for side in ("inputs", "outputs", "inhibitors")
        )
        after = tuple(m[p] - inputs.get(p, 0) + outputs.get(p, 0) for p in PLACES)
        degree = min((m[p] // n for p, n in inputs.items()), default=1)
        allowed = value(rule.get("guard") or 1) and all(m[p] < n for p, n in inhibitors.items())
        if degree and allowed and max(after) <= 2:
            speed = value(rule.get("rate", rule.get("weight"))) * min(
                degree, rule.get("servers", 1)
            )
            found.append((rule.get("priority", 0), k, after, speed))
    return [each for each in found if each[0] == max(found)[0]]


def reachability_graph(places, rules):
    """Return all markings, a mask of the vanishing ones, and the edges as a dense array.

    That array holds rates or probabilities, indexed by (transition, source, target).
    """
    markings, edges = [tuple(places.values())], []
    for source, marking in enumerate(markings):
        for priority, k, after, speed in firings(rules, marking):
            if after not in markings:
                markings.append(after)
            edges.append((priority, k, source, markings.index(after), speed))
    moves, vanishing = (
        np.zeros((len(rules), len(markings), len(markings))),
        np.zeros(len(markings), bool),
    )
    for priority, k, source, target, speed in edges:
        moves[k, source, target] += speed
        vanishing[source] = priority > 0
    moves[:, vanishing] /= moves[:, vanishing].sum(axis=(0, 2))[:, None]
    return np.array(markings), vanishing, moves
