"""One operator walks round some machines, and clears each that has jammed.

It is the cyclic polling system of Ibe and Trivedi, "Stochastic Petri net models of polling
systems".
"""

import submodels as sm

WALK, CLEAR = 200.0, 1.0  # rates; all the machines together jam as fast as one is cleared


def net(machines: int) -> sm.PetriNet:
    """Its throughput counts the jams that are cleared at the first machine."""
    places: dict[str, int] = {}
    moves = []
    for k in range(machines):
        at, busy, jam, on = f"at{k}", f"busy{k}", f"jam{k}", f"at{(k + 1) % machines}"
        places |= {at: int(k == 0), busy: 0, jam: 0}
        moves += [
            sm.Timed(f"fail{k}", rate=CLEAR / machines, outputs={jam: 1}, inhibitors={jam: 1}),
            sm.Timed(f"pass{k}", rate=WALK, inputs={at: 1}, outputs={on: 1}, inhibitors={jam: 1}),
            sm.Timed(f"stop{k}", rate=WALK, inputs={at: 1, jam: 1}, outputs={busy: 1, jam: 1}),
            sm.Timed(f"clear{k}", rate=CLEAR, inputs={busy: 1, jam: 1}, outputs={on: 1}),
        ]
    return sm.PetriNet(places, moves, measures={"throughput": "X(clear0)"})
