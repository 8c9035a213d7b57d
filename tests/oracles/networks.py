"""Closed queueing networks as explicitly enumerated CTMCs, with no use of the product form."""

from tests.oracles.dense import enumerate_chain


def closed_chain(times, servers, routing, population):
    """Enumerate a multiclass network, whose state lists each queue's part types in arrival order.

    `times[k][r]` is the mean service time of type r at station k, and `routing[r][k][j]` the
    probability that it goes from k to j. Return what `enumerate_chain` does, followed by a function
    that yields a state's services in progress as (station, position, type, rate).
    """
    start = [()] * len(servers)
    start[0] = tuple(r for r, count in enumerate(population) for _ in range(count))

    def services(state):
        for k, queue in enumerate(state):
            for position, r in enumerate(queue[: int(min(servers[k], len(queue)))]):
                yield k, position, r, 1 / times[k][r]

    def transitions(state):
        for k, position, r, rate in services(state):
            for j, probability in enumerate(routing[r][k]):
                queues = [list(queue) for queue in state]
                del queues[k][position]
                queues[j].append(r)
                yield tuple(map(tuple, queues)), rate * probability

    return *enumerate_chain({tuple(start): 1.0}, transitions), services


def cells_chain(transport, cells, population):
    """Enumerate a network of cells, whose state counts the parts at each station of each cell.

    A part visits each of its cell's stations once, in order. Return what `enumerate_chain` does,
    followed by two functions of a state: the parts in a given cell, and the rate of offers.
    """
    stations = [(c, station) for c, cell in enumerate(cells) for station in cell.stations]
    total = sum(cell.share for cell in cells)

    def moved(state, *changes):
        counts = list(state)
        for k, change in changes:
            counts[k] += change
        return tuple(counts)

    def parts_in_cell(state, c):
        return sum(n for n, (owner, _) in zip(state, stations, strict=True) if owner == c)

    def offer_rate(state):
        return min(population - sum(state), transport.servers) / transport.service_time

    def transitions(state):
        for c, cell in enumerate(cells):
            if parts_in_cell(state, c) < cell.capacity:
                first = [owner for owner, _ in stations].index(c)
                yield moved(state, (first, 1)), offer_rate(state) * cell.share / total
        for k, (c, station) in enumerate(stations):
            onward = [(k + 1, 1)] if k + 1 < len(stations) and stations[k + 1][0] == c else []
            yield (
                moved(state, (k, -1), *onward),
                min(state[k], station.servers) / station.service_time,
            )

    return *enumerate_chain({(0,) * len(stations): 1.0}, transitions), parts_in_cell, offer_rate
