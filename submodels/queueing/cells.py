"""`CellNetwork`: cells of limited capacity around a transport, with rejection blocking.

The product form is that of section IV of Viswanadham and Ram, "Composite performance-dependability
analysis of cellular manufacturing systems", who credit it to Dallery and Yao: each cell's series
is cut off at its capacity.
"""

import math
from collections.abc import Hashable, Sequence
from functools import reduce

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from submodels.queueing.closed import FEWER, flow_measures, measure_names
from submodels.queueing.flow import Flow, assumed_route
from submodels.queueing.convolution import Lattice, Load, convolved, leaving_out
from submodels.queueing.station import Station

_OWNER = "CellNetwork"


def _demand(station: Station) -> float:
    if not (isinstance(station.service_time, float) and isinstance(station.visits, float)):
        raise ModelError(
            f"Station {station.name!r} has values by part type, but a CellNetwork has one type. "
            "Give plain numbers, or use a ClosedNetwork."
        )
    return station.service_time * station.visits


@attrs.frozen
class Cell:
    """Stations of a `CellNetwork` that hold a limited number of parts together.

    Parameters
    ----------
    name : str
        Its name in the measure `blocking.<name>`.
    stations : sequence of Station
        Their `visits` are per admitted part. They have no values by part type.
    capacity : int
        The most parts that it holds, at least 1.
    share : float, default 1
        The cell is offered parts in proportion to this.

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
        checks.settle(
            self,
            stations=checks.sequence(owner, "stations", self.stations, Station),
            capacity=checks.whole(owner, "capacity", self.capacity, 1),
            share=checks.non_negative(owner, "share", self.share),
        )
        if not sum(map(_demand, self.stations)):
            raise ModelError(f"{owner}: no station is visited. Give one of them visits above 0.")


@attrs.frozen
class CellNetwork:
    """A transport that offers each pallet to a cell. A full cell sends it round again.

    There is one part type, and all the stations have distinct names.

    Parameters
    ----------
    transport : Station
        What carries the pallets. Its `visits` are per offer.
    cells : sequence of Cell
        Each offer goes to one of them, drawn in proportion to their shares.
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
        checks.settle(
            self,
            cells=checks.sequence(_OWNER, "cells", self.cells, Cell),
            population=checks.whole(_OWNER, "population", self.population, 1),
        )
        checks.distinct(_OWNER, "cell", (cell.name for cell in self.cells))
        checks.distinct(_OWNER, "station", (station.name for station in self._stations))
        if not any(cell.share for cell in self.cells):
            raise ModelError(f"{_OWNER}: every share is 0. Give some cell a share above 0.")

    @property
    def _stations(self) -> list[Station]:
        return [self.transport, *(station for cell in self.cells for station in cell.stations)]

    @property
    def _shares(self) -> list[float]:
        total = math.fsum(cell.share for cell in self.cells)
        return [cell.share / total for cell in self.cells]

    def solve(self) -> dict[str, float]:
        """Its throughput, lead time, queues and blocking in the long run.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time.
            - `lead_time`: the pallets over the throughput.
            - `utilization.<station>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<station>`: the mean number there, waiting or in service.
            - `blocking.<cell>`: the share of the parts offered to it that it refuses.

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
        limits.check("population_vectors", pallets + 1, _OWNER, FEWER)
        shares = [1.0, *self._shares]
        groups: list[tuple[Sequence[Station], int]] = [((self.transport,), pallets)]
        groups += [(tuple(cell.stations), min(cell.capacity, pallets)) for cell in self.cells]
        unit = max(
            share * _demand(station) / min(station.servers, room)
            for share, (stations, room) in zip(shares, groups, strict=True)
            for station in stations
        )
        parts = [
            _Subnetwork(stations, room, share / unit)
            for share, (stations, room) in zip(shares, groups, strict=True)
        ]
        one = np.where(np.arange(pallets + 1) == 0, 0.0, -np.inf)
        rates, busy, queue, blocking = [], [], [], []
        for part, rest in zip(
            parts, leaving_out(one, [part.series for part in parts], convolved), strict=True
        ):
            # Shifted by one, the sums describe the other pallets as an arriving one finds them.
            whole, admitted = (
                _coefficient(part.series, rest),
                _coefficient(part.series[:-1], rest[:-1]),
            )
            refused = (
                part.series[-1] + rest[-1 - len(part.series)] if part.room < pallets else -np.inf
            )
            rates.append(part.scale * math.exp(admitted - whole))
            blocking.append(math.exp(refused - np.logaddexp(refused, admitted)))
            for station, waiting in zip(part.stations, part.waiting, strict=True):
                busy.append(rates[-1] * _demand(station))
                queue.append(busy[-1] + math.exp(_coefficient(waiting, rest) - whole))
        measures = flow_measures(
            self._stations, math.fsum(rates[1:]), pallets, np.array(busy), np.array(queue)
        )
        return measures | {
            f"blocking.{cell.name}": each
            for cell, each in zip(self.cells, blocking[1:], strict=True)
        }

    def variance_rate(self) -> float:
        """How much its output varies in the long run, for processing noise.

        It comes from the network's Markov chain, so the limit on states applies. Inside a cell, a
        first station with one more visit than all the others together is taken as a hub; otherwise
        parts take the stations in order.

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
        flow = Flow()
        flow.serve("transport", "offered", _demand(self.transport), self.transport.servers)
        flow.places["transport"] = self.population
        for c, cell in enumerate(self.cells):
            names = [f"s{c}_{k}" for k in range(len(cell.stations))]
            flow.step(["offered"], [f"gate{c}"], cell.share)
            flow.step([f"gate{c}", f"free{c}"], [f"in{c}"])
            flow.step([f"gate{c}"], ["transport"], inhibitors={f"free{c}": 1})
            flow.step([f"out{c}"], ["transport", f"free{c}"], worth=1)
            flow.places[f"free{c}"] = cell.capacity
            visits, times = np.array([(each.visits, each.service_time) for each in cell.stations]).T
            for name, time, station in zip(names, times, cell.stations, strict=True):
                flow.serve(name, f"{name}_done", time, station.servers)
            flow.follow(assumed_route(visits), names, f"in{c}", f"out{c}")
        return flow.variance_rate()

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """What is left without the names and order of cells and stations.

        Returns
        -------
        key : hashable
            What equivalent networks share, so that `compose` solves only one of them.
        names : dict of str to str
            From the names of its measures to names that those networks share too.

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

        def key(station: Station) -> tuple[float, float]:
            return station.servers, _demand(station)

        keys = [
            (cell.capacity, share, tuple(sorted(map(key, cell.stations))))
            for cell, share in zip(self.cells, self._shares, strict=True)
        ]
        names = measure_names({self.transport.name: "transport"})
        for place, k in enumerate(sorted(range(len(keys)), key=keys.__getitem__)):
            inside = enumerate(sorted(self.cells[k].stations, key=key))
            names |= measure_names({station.name: f"{place}.{n}" for n, station in inside})
            names[f"blocking.{self.cells[k].name}"] = f"blocking.{place}"
        return (self.population, key(self.transport), tuple(sorted(keys))), names


class _Subnetwork:
    """The series of stations that hold at most `room` parts, with demands times `scale`."""

    def __init__(self, stations: Sequence[Station], room: int, scale: float) -> None:
        self.stations, self.room, self.scale = stations, room, scale
        lattice = Lattice([room])
        demand = scale * np.array([[_demand(station)] for station in stations])
        queues = [k for k, station in enumerate(stations) if station.servers < room]
        with np.errstate(divide="ignore"):
            loads = [Load(np.log(demand[k]), stations[k].servers) for k in queues]
            delays = lattice.delay(np.log(np.delete(demand, queues, axis=0).sum(axis=0)))
        self.series = reduce(lattice.through, loads, delays)
        self.waiting = [np.full(1, -np.inf)] * len(stations)
        others = leaving_out(delays, loads, lattice.through)
        for k, load, rest in zip(queues, loads, others, strict=True):
            self.waiting[k] = lattice.waiting(rest, load)


def _coefficient(short: Array, long: Array) -> float:
    """The last coefficient of the product of two series."""
    return float(np.logaddexp.reduce(short + long[::-1][: len(short)]))
