"""The measures that every queueing network reports, and their names."""

import math
from collections.abc import Mapping, Sequence

from hierarchy.base.arrays import Array
from submodels.queueing.station import Station


def network_measures(
    stations: Sequence[Station],
    throughput: float,
    pallets: int,
    busy_servers: Array,
    queue_lengths: Array,
) -> dict[str, float]:
    """Return the throughput, the lead time, and each station's utilisation and queue length.

    The pallets are the customers of the closed network, and the lead time follows from Little's
    law. The utilisation of a delay station is per pallet, as if each had a server of its own.
    """
    measures = {"throughput": throughput, "lead_time": pallets / throughput}
    for station, busy in zip(stations, busy_servers.tolist(), strict=True):
        servers = pallets if station.servers == math.inf else station.servers
        measures[f"utilization.{station.name}"] = min(busy / servers, 1.0)
    for station, length in zip(stations, queue_lengths.tolist(), strict=True):
        measures[f"queue.{station.name}"] = length
    return measures


def rename_station_measures(new_names: Mapping[str, str]) -> dict[str, str]:
    """Map the names of the stations' measures to those that they have after renaming stations."""
    return {
        f"{measure}.{old}": f"{measure}.{new}"
        for measure in ("utilization", "queue")
        for old, new in new_names.items()
    }
