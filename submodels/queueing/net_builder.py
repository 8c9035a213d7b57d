"""The translation of a queueing network into a Petri net, for the variance of its output.

The product form gives the means from the visit ratios alone. The variance also depends on the
routing, so it is computed from the Markov chain of an equivalent generalised stochastic Petri net.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hierarchy.base.arrays import Array
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_TOLERANCE = 1e-9  # for comparisons of sums of visits


def assumed_routing(visits: Array) -> Array:
    """Return a routing matrix that gives these mean visits per part.

    The matrix has one row and one column more than there are stations. The last row holds the
    probabilities of entering at each station, and the last column those of leaving.

    If the first station has one more visit than all the others together, it is taken as a central
    server, to which parts return after every other station. Otherwise parts take the stations in
    order. Neighbours whose visits sum to at most 1 are then alternatives, and a station with more
    than 1 visit is repeated a geometric number of times.
    """
    size = len(visits)
    routing = np.zeros((size + 1, size + 1))
    if size > 1 and math.isclose(visits[0], 1 + visits[1:].sum(), rel_tol=_TOLERANCE):
        routing[1:, 0] = 1
        routing[0, 1:] = np.append(visits[1:], 1) / visits[0]
        return routing
    stages: list[list[int]] = []  # groups of alternative stations
    for k in np.flatnonzero(visits).tolist():
        if not stages or visits[[*stages[-1], k]].sum() > 1 + _TOLERANCE:
            stages.append([])
        stages[-1].append(k)
    # Going backwards from the exit, `onward` is the distribution of the station after this stage.
    onward = np.eye(size + 1)[-1]
    for stage in reversed(stages):
        # A part enters a station with this probability, and makes 1 / `leaving` visits on average.
        entering = np.minimum(visits[stage], 1)
        leaving = entering / visits[stage]
        routing[stage] = np.outer(leaving, onward)
        routing[stage, stage] = 1 - leaving
        skipping = 1 - entering.sum()
        onward = onward * (skipping if skipping > _TOLERANCE else 0)
        onward[stage] = entering
    routing[-1] = onward
    return routing


class QueueingNetBuilder:
    """A builder of the Petri net of a queueing network.

    A station is a place that a timed transition empties into the place `<station>_done`. Immediate
    transitions empty that place in turn, and their weights are the routing probabilities. `places`
    holds the initial marking, in which the caller puts a token for each circulating part.
    """

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self._transitions: list[Timed | Immediate] = []
        self._throughput_terms: list[str] = []

    def add_immediate(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        weight: float = 1,
        *,
        parts_finished: float = 0,
        inhibitors: Mapping[str, int] | None = None,
    ) -> None:
        """Add an immediate transition, each firing of which adds `parts_finished` to the output."""
        name = f"t{len(self._transitions)}"
        self._add_places([*inputs, *outputs])
        self._transitions.append(
            Immediate(
                name,
                weight=weight,
                inputs=dict.fromkeys(inputs, 1),
                outputs=dict.fromkeys(outputs, 1),
                inhibitors=inhibitors or {},
            )
        )
        if parts_finished:
            # In a net's expressions, X(name) is the throughput of a transition.
            self._throughput_terms.append(f"{float(parts_finished)!r} * X({name})")

    def add_service(
        self,
        queue: str,
        done: str,
        service_time: float,
        servers: float,
        sharing: Sequence[str] = (),
    ) -> None:
        """Add a timed transition that serves the parts in the place `queue`, and outputs to `done`.

        `sharing` lists the places of all the part types that use the same servers. Each part
        present gets an equal share of them (processor sharing), so the marking needs no order of
        arrival.
        """
        rate: float | str = 1 / service_time
        if len(sharing) > 1 and servers < math.inf:
            # `#p` counts the tokens in p. With infinitely many servers, the rate is per part.
            present = " + ".join(f"#{place}" for place in sharing)
            rate = f"{float(1 / service_time)!r} * Min[1, {servers} / ({present})]"
            servers = math.inf
        self._add_places([queue, done, *sharing])
        name = f"t{len(self._transitions)}"
        self._transitions.append(
            Timed(name, rate=rate, servers=servers, inputs={queue: 1}, outputs={done: 1})
        )

    def add_routing(self, routing: Array, stations: Sequence[str], source: str, sink: str) -> None:
        """Add an immediate transition for each non-zero entry of a routing matrix.

        The last row of the matrix leads from the place `source`, and its last column to `sink`.
        """
        origins = [*(f"{station}_done" for station in stations), source]
        targets = [*stations, sink]
        for i, j in zip(*np.nonzero(routing), strict=True):
            self.add_immediate([origins[i]], [targets[j]], routing[i, j])

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, the limit of Var(output by t) / t."""
        measures = {"throughput": " + ".join(self._throughput_terms)}
        return PetriNet(self.places, self._transitions, measures=measures).variance_rate()

    def _add_places(self, names: Sequence[str]) -> None:
        """Add empty places, and leave the marking of any that exist already."""
        self.places = dict.fromkeys(names, 0) | self.places
