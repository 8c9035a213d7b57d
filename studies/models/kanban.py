"""The Kanban system of Ciardo and Tilgner, as a stochastic Petri net of four cells."""

import submodels as sm

# These are the rates at which each cell finishes a part, and at which it sends one to rework.
FINISH_RATES = {1: 0.84, 2: 0.98, 3: 0.91, 4: 0.77}
REWORK_RATES = {1: 0.36, 2: 0.42, 3: 0.39, 4: 0.33}

# Each transition has a rate, input places and output places.
TRANSITIONS = {
    "enter": (1.0, ["free1"], ["work1"]),
    "fork": (0.4, ["done1", "free2", "free3"], ["free1", "work2", "work3"]),
    "join": (0.5, ["done2", "done3", "free4"], ["free2", "free3", "work4"]),
    "leave": (0.9, ["done4"], ["free4"]),
}
for c in FINISH_RATES:
    TRANSITIONS[f"finish{c}"] = FINISH_RATES[c], [f"work{c}"], [f"done{c}"]
    TRANSITIONS[f"spoil{c}"] = REWORK_RATES[c], [f"work{c}"], [f"rework{c}"]
    TRANSITIONS[f"retry{c}"] = 0.3, [f"rework{c}"], [f"work{c}"]


def net(tokens: int) -> sm.PetriNet:
    """Return the net with `tokens` cards in each cell. Its throughput counts the parts entering."""
    kinds = "free", "work", "rework", "done"
    places = {f"{kind}{c}": tokens * (kind == "free") for c in FINISH_RATES for kind in kinds}
    transitions = [
        sm.Timed(
            name, rate=rate, inputs=dict.fromkeys(inputs, 1), outputs=dict.fromkeys(outputs, 1)
        )
        for name, (rate, inputs, outputs) in TRANSITIONS.items()
    ]
    return sm.PetriNet(places, transitions, measures={"throughput": "X(enter)"})
