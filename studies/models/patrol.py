"""A model of one operator who walks round some machines, and clears each that has jammed.

It is the cyclic polling system of Ibe and Trivedi, "Stochastic Petri net models of polling
systems".
"""

import submodels as sm

WALK_RATE, CLEAR_RATE = 200.0, 1.0


def net(machines: int) -> sm.PetriNet:
    """Return the Petri net, whose throughput counts the jams cleared at the first machine.

    The machines' rates of jamming add up to the rate at which one jam is cleared.
    """
    places: dict[str, int] = {}
    transitions = []
    for k in range(machines):
        at, busy, jam, at_next = f"at{k}", f"busy{k}", f"jam{k}", f"at{(k + 1) % machines}"
        places |= {at: int(k == 0), busy: 0, jam: 0}
        transitions += [
            sm.Timed(f"fail{k}", rate=CLEAR_RATE / machines, outputs={jam: 1}, inhibitors={jam: 1}),
            sm.Timed(
                f"pass{k}",
                rate=WALK_RATE,
                inputs={at: 1},
                outputs={at_next: 1},
                inhibitors={jam: 1},
            ),
            sm.Timed(f"stop{k}", rate=WALK_RATE, inputs={at: 1, jam: 1}, outputs={busy: 1, jam: 1}),
            sm.Timed(f"clear{k}", rate=CLEAR_RATE, inputs={busy: 1, jam: 1}, outputs={at_next: 1}),
        ]
    return sm.PetriNet(places, transitions, measures={"throughput": "X(clear0)"})
