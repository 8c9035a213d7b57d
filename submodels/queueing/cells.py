"""`CellNetwork`: cells of finite capacity around a transport, with rejection blocking.

The product form is that of section IV of Viswanadham and Ram, "Composite performance-dependability
analysis of cellular manufacturing systems", who credit it to Dallery and Yao. Each cell's
generating function is truncated at its capacity, and the convolution algorithm multiplies them.
As in `convolution`, a series holds the logarithms of such a function's coefficients, and a cell's
complement is the series of the rest of the network.
"""

import math
from collections.abc import Hashable, Sequence
from functools import reduce

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from submodels.queueing.convolution import (
    POPULATION_REMEDY,
    PopulationLattice,
    StationDemand,
    convolve,
    leave_one_out_products,
)
from submodels.queueing.measures import network_measures, rename_station_measures
from submodels.queueing.net_builder import QueueingNetBuilder, assumed_routing
from submodels.queueing.station import Station

_OWNER = "CellNetwork"


def _demand(station: Station) -> float:
    """Return a station's service demand: its visits times its mean service time."""
    if not (isinstance(station.service_time, float) and isinstance(station.visits, float)):
        raise ModelError(
            f"Station {station.name!r} has values by part type, but a CellNetwork has one type. "
            "Give plain numbers, or use a ClosedNetwork."
        )
    return station.service_time * station.visits


@attrs.frozen
class Cell:
    """A group of stations in a `CellNetwork` that together hold a limited number of parts.

    Parameters
    ----------
    name : str
        The cell's name in the measure `blocking.<name>`.
    stations : sequence of Station
        The cell's stations. Their `visits` are per admitted part, and cannot vary by part type.
    capacity : int
        The largest number of parts that the cell holds, at least 1.
    share : float, default 1
        The cell's routing weight. Cells are offered parts in proportion to their shares.

    Examples
    --------
    >>> import submodels as sm
    >>> cell = sm.Cell("milling", [sm.Station("mill", service_time=1)], capacity=1)
    >>> network = sm.CellNetwork(sm.Station("agv", service_time=1), [cell], population=2)
    >>> round(network.solve()["blocking.milling"], 3)
    0.5
    """

    name: str
    stations: Sequence[Station]
    capacity: int = attrs.field(kw_only=True)
    share: float = attrs.field(default=1.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        owner = f"Cell {checks.name('cell', self.name)!r}"
        checks.set_fields(
            self,
            stations=checks.sequence(owner, "stations", self.stations, Station),
            capacity=checks.whole(owner, "capacity", self.capacity, least=1),
            share=checks.non_negative(owner, "share", self.share),
        )
        if not sum(map(_demand, self.stations)):
            raise ModelError(f"{owner}: no station is visited. Give one of them visits above 0.")


@attrs.frozen
class CellNetwork:
    """A closed queueing network of cells around a transport, with rejection blocking.

    The transport offers each pallet to a cell. If the cell is full, the pallet goes round again.
    There is one part type, and all the stations have distinct names.

    Parameters
    ----------
    transport : Station
        The station that carries the pallets. Its `visits` are per offer.
    cells : sequence of Cell
        The cells. Each offer goes to one of them, drawn in proportion to their shares.
    population : int
        The number of pallets, at least 1.

    Examples
    --------
    >>> import submodels as sm
    >>> left = sm.Cell("left", [sm.Station("mill", service_time=2)], capacity=1)
    >>> right = sm.Cell("right", [sm.Station("lathe", service_time=2)], capacity=1)
    >>> network = sm.CellNetwork(sm.Station("agv", service_time=1), [left, right], population=3)
    >>> round(network.solve()["throughput"], 3)
    0.5
    """

    transport: Station
    cells: Sequence[Cell]
    population: int = attrs.field(kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.transport, Station) or not _demand(self.transport):
            raise ModelError(
                f"{_OWNER}: transport must be a Station that is visited, got {self.transport!r}."
            )
        checks.set_fields(
            self,
            cells=checks.sequence(_OWNER, "cells", self.cells, Cell),
            population=checks.whole(_OWNER, "population", self.population, least=1),
        )
        checks.distinct(_OWNER, "cell", (cell.name for cell in self.cells))
        checks.distinct(_OWNER, "station", (station.name for station in self._stations))
        if not any(cell.share for cell in self.cells):
            raise ModelError(f"{_OWNER}: every share is 0. Give some cell a share above 0.")

    @property
    def _stations(self) -> list[Station]:
        """All the stations, starting with the transport."""
        return [self.transport, *(station for cell in self.cells for station in cell.stations)]

    @property
    def _shares(self) -> list[float]:
        """The probability that an offer goes to each cell."""
        total = math.fsum(cell.share for cell in self.cells)
        return [cell.share / total for cell in self.cells]

    def solve(self) -> dict[str, float]:
        """Return the network's throughput, lead time, queue lengths and blocking in steady state.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time.
            - `lead_time`: the number of pallets divided by the throughput.
            - `utilization.<station>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<station>`: the mean number of pallets there, waiting or in service.
            - `blocking.<cell>`: the probability that the cell refuses a part that is offered to it.

        Examples
        --------
        >>> import submodels as sm
        >>> cell = sm.Cell("milling", [sm.Station("mill", service_time=1)], capacity=2)
        >>> network = sm.CellNetwork(sm.Station("agv", service_time=1), [cell], population=3)
        >>> measures = network.solve()
        >>> round(measures["throughput"], 3), round(measures["blocking.milling"], 3)
        (0.667, 0.333)
        """
        pallets = self.population
        limits.check("population_vectors", pallets + 1, _OWNER, POPULATION_REMEDY)
        subnetworks = self._subnetworks()
        identity = np.where(np.arange(pallets + 1) == 0, 0.0, -np.inf)  # the series of no station
        complements = leave_one_out_products(
            identity, [each.series for each in subnetworks], convolve
        )
        throughputs, blocking, busy, queue = [], [], [], []
        for subnetwork, complement in zip(subnetworks, complements, strict=True):
            series = subnetwork.series
            log_constant = _last_coefficient(series, complement)
            # An arriving pallet finds the other N - 1 pallets in their stationary distribution (the
            # arrival theorem). It is refused if they fill the subnetwork, and admitted otherwise.
            admitted = _last_coefficient(series[:-1], complement[:-1])
            can_fill = subnetwork.capacity < pallets
            refused = series[-1] + complement[-1 - len(series)] if can_fill else -np.inf
            throughputs.append(subnetwork.scale * math.exp(admitted - log_constant))
            blocking.append(math.exp(refused - np.logaddexp(refused, admitted)))
            for station, waiting in zip(subnetwork.stations, subnetwork.waiting, strict=True):
                busy.append(throughputs[-1] * _demand(station))
                queue.append(
                    busy[-1] + math.exp(_last_coefficient(waiting, complement) - log_constant)
                )
        # Subnetwork 0 is the transport, and the others are the cells.
        throughput = math.fsum(throughputs[1:])
        measures = network_measures(
            self._stations, throughput, pallets, np.array(busy), np.array(queue)
        )
        for cell, probability in zip(self.cells, blocking[1:], strict=True):
            measures[f"blocking.{cell.name}"] = probability
        return measures

    def _subnetworks(self) -> list["_TruncatedSubnetwork"]:
        """Return a subnetwork for the transport, followed by one for each cell."""
        # Each group has its stations, its capacity, and its share of the offers.
        groups: list[tuple[Sequence[Station], int, float]] = [
            ((self.transport,), self.population, 1.0)
        ]
        for cell, share in zip(self.cells, self._shares, strict=True):
            groups.append((cell.stations, min(cell.capacity, self.population), share))
        # Demands are scaled by that of the bottleneck, which keeps the logarithms small.
        bottleneck_demand = max(
            share * _demand(station) / min(station.servers, capacity)
            for stations, capacity, share in groups
            for station in stations
        )
        return [
            _TruncatedSubnetwork(stations, capacity, share / bottleneck_demand)
            for stations, capacity, share in groups
        ]

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, which gives the processing noise.

        It comes from the network's Markov chain, so the limit on states applies. Inside a cell, a
        first station with one more visit than all the others together is taken as a central server;
        otherwise parts take the stations in order.

        Returns
        -------
        float
            The limit of Var(parts finished by t) / t.

        Examples
        --------
        >>> import submodels as sm
        >>> cell = sm.Cell("milling", [sm.Station("mill", service_time=1)], capacity=1)
        >>> network = sm.CellNetwork(sm.Station("agv", service_time=1), [cell], population=1)
        >>> round(network.variance_rate(), 3)
        0.25
        """
        # The network is written as a stochastic Petri net. Each immediate transition is given by
        # its input places, its output places and perhaps a weight.
        net = QueueingNetBuilder()
        net.add_service("transport", "offered", _demand(self.transport), self.transport.servers)
        net.places["transport"] = self.population
        for c, cell in enumerate(self.cells):
            gate, free, source, sink = f"gate{c}", f"free{c}", f"in{c}", f"out{c}"
            net.add_immediate(["offered"], [gate], cell.share)
            net.add_immediate([gate, free], [source])  # The pallet is admitted.
            net.add_immediate([gate], ["transport"], inhibitors={free: 1})  # It is refused.
            net.add_immediate([sink], ["transport", free], parts_finished=1)
            net.places[free] = cell.capacity
            places = [f"s{c}_{k}" for k in range(len(cell.stations))]
            visits, times = np.array([(each.visits, each.service_time) for each in cell.stations]).T
            for place, time, station in zip(places, times, cell.stations, strict=True):
                net.add_service(place, f"{place}_done", time, station.servers)
            net.add_routing(assumed_routing(visits), places, source, sink)
        return net.variance_rate()

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """Return a canonical form that ignores the names and order of cells and stations.

        Returns
        -------
        key : hashable
            A value that is equal for equivalent networks, so that `compose` solves only one.
        names : dict of str to str
            The canonical name of each measure, by its name in this network.

        Examples
        --------
        >>> import submodels as sm
        >>> agv = sm.Station("agv", service_time=1)
        >>> left = sm.Cell("left", [sm.Station("mill", service_time=2)], capacity=1)
        >>> right = sm.Cell("right", [sm.Station("lathe", service_time=2)], capacity=1)
        >>> one, other = (sm.CellNetwork(agv, [cell], population=2) for cell in (left, right))
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """

        def station_key(station: Station) -> tuple[float, float]:
            return station.servers, _demand(station)

        cell_keys = [
            (cell.capacity, share, tuple(sorted(map(station_key, cell.stations))))
            for cell, share in zip(self.cells, self._shares, strict=True)
        ]
        names = rename_station_measures({self.transport.name: "transport"})
        for rank, k in enumerate(sorted(range(len(cell_keys)), key=cell_keys.__getitem__)):
            ranked = enumerate(sorted(self.cells[k].stations, key=station_key))
            names |= rename_station_measures({station.name: f"{rank}.{n}" for n, station in ranked})
            names[f"blocking.{self.cells[k].name}"] = f"blocking.{rank}"
        return (self.population, station_key(self.transport), tuple(sorted(cell_keys))), names


class _TruncatedSubnetwork:
    """The series of a group of stations that together hold at most `capacity` parts.

    The stations' demands are multiplied by `scale`. `series` holds the group's log normalising
    constants for 0 to `capacity` parts. `waiting[k]` holds the same, weighted by the number of
    parts that wait at station k.
    """

    def __init__(self, stations: Sequence[Station], capacity: int, scale: float) -> None:
        self.stations, self.capacity, self.scale = stations, capacity, scale
        lattice = PopulationLattice([capacity])
        demand = scale * np.array([[_demand(station)] for station in stations])
        # The stations with a server for every part have no queue, and merge into one delay.
        can_queue = [k for k, station in enumerate(stations) if station.servers < capacity]
        with np.errstate(divide="ignore"):
            queues = [StationDemand(np.log(demand[k]), stations[k].servers) for k in can_queue]
            delays = lattice.delay_series(np.log(np.delete(demand, can_queue, axis=0).sum(axis=0)))
        self.series = reduce(lattice.add_station, queues, delays)
        self.waiting = [np.full(1, -np.inf)] * len(stations)
        complements = leave_one_out_products(delays, queues, lattice.add_station)
        for k, queue, complement in zip(can_queue, queues, complements, strict=True):
            self.waiting[k] = lattice.waiting_series(complement, queue)


def _last_coefficient(short: Array, long: Array) -> float:
    """Return the log coefficient of the product of two series, at the last index of `long`."""
    return float(np.logaddexp.reduce(short + long[::-1][: len(short)]))
