"""A network's Markov chain, as a Petri net, for the variance of its output.

Product form gives the means from the visits alone. The variance also depends on the route.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hierarchy.base.arrays import Array
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed


def assumed_route(visits: Array) -> Array:
    """A route with these visits. Its last row leads in, and its last column leads out.

    If the first station has one more visit than all the others together, it is a hub that they
    are all reached from. Otherwise parts take the stations in order. Neighbours whose visits sum to
    at most 1 are alternatives, and a station with more than 1 is repeated.
    """
    size = len(visits)
    route = np.zeros((size + 1, size + 1))
    if size > 1 and math.isclose(visits[0], 1 + visits[1:].sum(), rel_tol=1e-9):
        route[1:, 0], route[0, 1:] = 1, np.append(visits[1:], 1) / visits[0]
        return route
    stages: list[list[int]] = []
    for k in np.flatnonzero(visits).tolist():
        if not stages or visits[[*stages[-1], k]].sum() > 1 + 1e-9:
            stages.append([])
        stages[-1].append(k)
    onward = np.eye(size + 1)[-1]
    for stage in reversed(stages):
        entering = np.minimum(visits[stage], 1)
        route[stage] = np.outer(entering / visits[stage], onward)
        route[stage, stage] = 1 - entering / visits[stage]
        onward = onward * (skip if (skip := 1 - entering.sum()) > 1e-9 else 0)
        onward[stage] = entering
    route[-1] = onward
    return route


class Flow:
    """Builds the net. A choice of route is a place that immediate transitions empty."""

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self._transitions: list[Timed | Immediate] = []
        self._counted: list[str] = []

    def step(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        chance: float = 1,
        *,
        worth: float = 0,
        inhibitors: Mapping[str, int] | None = None,
    ) -> None:
        """A move that takes no time, and adds `worth` to the output."""
        name = f"t{len(self._transitions)}"
        taken, given = dict.fromkeys(inputs, 1), dict.fromkeys(outputs, 1)
        self.places = dict.fromkeys([*inputs, *outputs], 0) | self.places
        self._transitions.append(
            Immediate(name, weight=chance, inputs=taken, outputs=given, inhibitors=inhibitors or {})
        )
        self._counted += [f"{float(worth)!r} * X({name})"] * bool(worth)

    def serve(
        self, place: str, after: str, time: float, servers: float, sharing: Sequence[str] = ()
    ) -> None:
        """A station. Parts of the types in `sharing` are served in random order."""
        rate: float | str = 1 / time
        if len(sharing) > 1 and servers < math.inf:
            present = " + ".join(f"#{each}" for each in sharing)
            rate, servers = f"{float(1 / time)!r} * Min[1, {servers} / ({present})]", math.inf
        self.places = dict.fromkeys([place, after, *sharing], 0) | self.places
        name = f"t{len(self._transitions)}"
        self._transitions.append(
            Timed(name, rate=rate, servers=servers, inputs={place: 1}, outputs={after: 1})
        )

    def follow(self, route: Array, stations: Sequence[str], way_in: str, way_out: str) -> None:
        """The steps of a route, from each station's `<name>_done` and from `way_in`."""
        sources, targets = [*(f"{name}_done" for name in stations), way_in], [*stations, way_out]
        for source, target in zip(*np.nonzero(route), strict=True):
            self.step([sources[source]], [targets[target]], route[source, target])

    def variance_rate(self) -> float:
        """The limit of Var(output by t) / t."""
        measures = {"throughput": " + ".join(self._counted)}
        return PetriNet(self.places, self._transitions, measures=measures).variance_rate()
