"""An exact reference for closed loops of exponential stations that fail.

Failures and parts share one Markov chain, with no decomposition. Parts keep moving wherever a
server is up, so the queues let the other stations work through a stop.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hierarchy as hy
import submodels as sm


class Loop(NamedTuple):
    """A loop of stations, each (servers, service rate, mttf, mttr). No repair waits for a crew."""

    stations: list
    pallets: int

    def composed(self):
        """Return the library's hierarchical model of the loop."""
        parts = [
            hy.Component(f"s{k}", mttf=mttf, mttr=mttr, count=servers)
            for k, (servers, _, mttf, mttr) in enumerate(self.stations)
        ]
        return hy.compose(hy.Plant(parts), self.network)

    def network(self, up):
        """Return the submodel of one configuration, or None if a station has no server up."""
        if not all(up.values()):
            return None
        stations = [
            sm.Station(name, service_time=1 / rate, servers=up[name])
            for name, (_, rate, _, _) in zip(up, self.stations, strict=True)
        ]
        return sm.ClosedNetwork(stations, population=self.pallets)

    def throughput(self):
        """Return the exact throughput, from the stationary distribution of the joint chain."""
        count = len(self.stations)
        heads = product(range(self.pallets + 1), repeat=count - 1)
        queues = [(*x, self.pallets - sum(x)) for x in heads if sum(x) <= self.pallets]
        ups = product(*(range(servers + 1) for servers, *_ in self.stations))
        index = {state: k for k, state in enumerate(product(ups, queues))}
        edges, output = [], np.zeros(len(index))

        def changed(values, k, by):
            return tuple(x + by * (j == k % count) for j, x in enumerate(values))

        for (up, queue), source in index.items():
            output[source] = self.stations[0][1] * min(up[0], queue[0])
            for k, (servers, rate, mttf, mttr) in enumerate(self.stations):
                moves = (
                    ((changed(up, k, -1), queue), up[k] / mttf),
                    ((changed(up, k, 1), queue), (servers - up[k]) / mttr),
                    ((up, changed(changed(queue, k, -1), k + 1, 1)), rate * min(up[k], queue[k])),
                )
                edges += [(source, index[target], x) for target, x in moves if x]
        sources, targets, rates = zip(*edges, strict=True)
        flows = sparse.csc_array((rates, (targets, sources)), (len(index),) * 2)
        flows = (flows - sparse.diags_array(flows.sum(axis=0))).tolil()
        flows[0] = 1
        return spsolve(flows.tocsc(), np.eye(1, len(index))[0]) @ output


def random_loop(rng):
    """Return a loop with 2 to 400 pallets, and stops of about 0.3 to 300 service times."""
    count, stop_length = rng.choice([2, 2, 3]), np.exp(rng.uniform(np.log(0.3), np.log(300)))
    stations = []
    for _ in range(count):
        servers, mttr = int(rng.choice([1, 1, 2])), stop_length * rng.uniform(0.5, 2)
        stations.append((servers, rng.uniform(1, 1.6) / servers, mttr * rng.uniform(6, 60), mttr))
    return Loop(stations, int(np.exp(rng.uniform(np.log(2), np.log(400 if count == 2 else 16)))))
