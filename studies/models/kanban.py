"""The Kanban system of Ciardo and Tilgner: four cells, each with `tokens` cards."""

import submodels as sm

FINISH = {1: 0.84, 2: 0.98, 3: 0.91, 4: 0.77}
SPOIL = {1: 0.36, 2: 0.42, 3: 0.39, 4: 0.33}

# Each transition's rate, input places and output places.
MOVES = {
    "enter": (1.0, ["free1"], ["work1"]),
    "fork": (0.4, ["done1", "free2", "free3"], ["free1", "work2", "work3"]),
    "join": (0.5, ["done2", "done3", "free4"], ["free2", "free3", "work4"]),
    "leave": (0.9, ["done4"], ["free4"]),
}
for c in FINISH:
    MOVES[f"finish{c}"] = FINISH[c], [f"work{c}"], [f"done{c}"]
    MOVES[f"spoil{c}"] = SPOIL[c], [f"work{c}"], [f"rework{c}"]
    MOVES[f"retry{c}"] = 0.3, [f"rework{c}"], [f"work{c}"]


def net(tokens: int) -> sm.PetriNet:
    """Its throughput counts the parts that enter."""
    kinds = "free", "work", "rework", "done"
    places = {f"{kind}{c}": tokens * (kind == "free") for c in FINISH for kind in kinds}
    transitions = [
        sm.Timed(name, rate=rate, inputs=dict.fromkeys(taken, 1), outputs=dict.fromkeys(given, 1))
        for name, (rate, taken, given) in MOVES.items()
    ]
    return sm.PetriNet(places, transitions, measures={"throughput": "X(enter)"})
