"""Closed networks as plain Markov chains."""

from tests.oracles.dense import enumerate_chain


def closed_chain(times, servers, routing, population):
    """Queues in order of arrival. `times[k][r]` and `routing[r][k][j]` go by station and type."""
    start = [()] * len(servers)
    start[0] = tuple(r for r, count in enumerate(population) for _ in range(count))

    def services(state):
        for k, queue in enumerate(state):
            for place, r in enumerate(queue[: int(min(servers[k], len(queue)))]):
                yield k, place, r, 1 / times[k][r]

    def moves(state):
        for k, place, r, rate in services(state):
            for j, chance in enumerate(routing[r][k]):
                queues = [list(queue) for queue in state]
                del queues[k][place]
                queues[j].append(r)
                yield tuple(map(tuple, queues)), rate * chance

    return *enumerate_chain({tuple(start): 1.0}, moves), services


def cells_chain(transport, cells, population):
    """The state counts the parts at each cell station. A part visits each once, in order."""
    stations = [(c, station) for c, cell in enumerate(cells) for station in cell.stations]
    total = sum(cell.share for cell in cells)

    def moved(state, *changes):
        counts = list(state)
        for k, change in changes:
            counts[k] += change
        return tuple(counts)

    def inside(state, c):
        return sum(n for n, (owner, _) in zip(state, stations, strict=True) if owner == c)

    def offered(state):
        return min(population - sum(state), transport.servers) / transport.service_time

    def moves(state):
        for c, cell in enumerate(cells):
            if inside(state, c) < cell.capacity:
                first = [owner for owner, _ in stations].index(c)
                yield moved(state, (first, 1)), offered(state) * cell.share / total
        for k, (c, station) in enumerate(stations):
            onward = [(k + 1, 1)] if k + 1 < len(stations) and stations[k + 1][0] == c else []
            yield (
                moved(state, (k, -1), *onward),
                min(state[k], station.servers) / station.service_time,
            )

    return *enumerate_chain({(0,) * len(stations): 1.0}, moves), inside, offered
