"""`ClosedNetwork`: a closed multiclass queueing network in product form.

It is a Gordon-Newell network, or with several part types a BCMP network, whose stations are
multi-server first come first served queues and delays. The convolution algorithm solves it exactly.
`convolution` defines the normalising constants G(n), and the series that hold their logarithms.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.frozen import FrozenMap
from submodels.queueing.convolution import (
    POPULATION_REMEDY,
    PopulationLattice,
    StationDemand,
    leave_one_out_products,
)
from submodels.queueing.measures import network_measures, rename_station_measures
from submodels.queueing.net_builder import QueueingNetBuilder, assumed_routing
from submodels.queueing.routing import RoutingMatrix, check_routing, open_routing, visit_ratios
from submodels.queueing.station import Station, check_by_type

_OWNER = "ClosedNetwork"


@attrs.frozen(slots=False)
class ClosedNetwork:
    """A closed product-form queueing network, in which pallets circulate among stations.

    Parameters
    ----------
    stations : sequence of Station
        The stations, which must have distinct names.
    population : int or mapping of str to int
        The fixed number of pallets, or one such number for each part type.
    routing : array_like or mapping, optional
        A matrix in the order of the stations, a mapping {source: {target: probability}}, or a
        mapping from part type to either. A part is then finished each time that it leaves the
        first station of its route, or each `visits` times if that station states them. Without
        `routing`, each station's `visits` say how often a part comes there.

    Raises
    ------
    ModelError
        If service times differ by part type anywhere but at a delay, which is not product form.

    Examples
    --------
    >>> import submodels as sm
    >>> stations = [sm.Station("load", service_time=0.5), sm.Station("mill", service_time=0.4)]
    >>> rework = {"load": {"mill": 1}, "mill": {"mill": 0.2, "load": 0.8}}
    >>> round(sm.ClosedNetwork(stations, population=3, routing=rework).solve()["throughput"], 3)
    1.5
    """

    stations: Sequence[Station]
    population: int | Mapping[str, int] = attrs.field(kw_only=True)
    routing: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        stations = checks.sequence(_OWNER, "stations", self.stations, Station)
        names = [station.name for station in stations]
        checks.distinct(_OWNER, "station", names)
        population = check_by_type(_OWNER, "population", self.population, checks.whole)
        checks.set_fields(self, stations=stations, population=population)
        if not sum(self._pallets):
            raise ModelError(f"{_OWNER}: the population must hold at least one pallet.")
        routing = self.routing
        if isinstance(routing, Mapping) and routing and set(routing) == set(self._types):
            matrices = (
                (part_type, check_routing(f"{_OWNER}, part type {part_type!r}", table, names))
                for part_type, table in routing.items()
            )
            checks.set_fields(self, routing=FrozenMap(matrices))
        elif routing is not None:
            checks.set_fields(self, routing=check_routing(_OWNER, routing, names))
        self._check_product_form()

    @property
    def _types(self) -> list[str]:
        """The names of the part types. A network without types has one, whose name is empty."""
        return list(self.population) if isinstance(self.population, Mapping) else [""]

    @property
    def _pallets(self) -> list[int]:
        """The number of pallets of each part type."""
        counts = self.population
        return list(counts.values()) if isinstance(counts, Mapping) else [counts]

    def _station_values(self, field: str) -> Array:
        """Return a field of the stations with shape (station, type). A type left out gets 0."""
        types, rows = self._types, []
        for station in self.stations:
            value = getattr(station, field)
            if isinstance(value, float):
                rows.append([value] * len(types))
                continue
            if types == [""]:
                raise ModelError(
                    f"Station {station.name!r} gives {field} by part type, but the population is "
                    "one number. Make it a mapping from part type to pallets."
                )
            for part_type in value:
                if part_type not in types:
                    raise checks.unknown_name_error(
                        f"Station {station.name!r}", "part type", part_type, types
                    )
            rows.append([value.get(part_type, 0.0) for part_type in types])
        return np.array(rows)

    def _routing_of(self, part_type: str) -> RoutingMatrix:
        """Return the routing matrix that applies to a part type."""
        return self.routing[part_type] if isinstance(self.routing, Mapping) else self.routing

    @cached_property
    def _times(self) -> Array:
        """The mean service times, with shape (station, type)."""
        return self._station_values("service_time")

    @cached_property
    def _visits(self) -> Array:
        """The mean visits per finished part, with shape (station, type)."""
        stated = self._station_values("visits")
        if self.routing is None:
            return stated
        names = [station.name for station in self.stations]
        ratios = np.array(
            [visit_ratios(_OWNER, self._routing_of(each), names) for each in self._types]
        )
        # A type's reference station is the first listed one that it visits. The ratios are 1 there,
        # and are scaled to that station's own `visits`.
        references = (ratios > 0).argmax(axis=1)
        visits = ratios.T * stated[references, np.arange(len(ratios))]
        conflicts = (stated != 1) & ~np.isclose(stated, visits)  # 1 is the default, so no conflict.
        if conflicts.any():
            raise ModelError(
                f"Station {names[conflicts.any(axis=1).argmax()]!r} states visits that differ from "
                "those of the routing. Give either visits or routing."
            )
        return visits

    def _check_product_form(self) -> None:
        """Check that each type has a route with service times, and that product form holds."""
        for part_type, column in zip(self._types, self._visits.T.tolist(), strict=True):
            if not any(column):
                subject = f"part type {part_type!r}" if part_type else "a part"
                raise ModelError(f"{_OWNER}: {subject} visits no station. Give it visits above 0.")
        if len(self._types) == 1 and self._times.all():
            return
        for station, times, visits in zip(self.stations, self._times, self._visits, strict=True):
            by_type = zip(self._types, times.tolist(), visits, strict=True)
            used = {part_type: time for part_type, time, visit_count in by_type if visit_count}
            if untimed := [part_type for part_type, time in used.items() if not time]:
                raise ModelError(
                    f"Station {station.name!r} has no service_time for part type {untimed[0]!r}. "
                    "Give one, or set that type's visits to 0."
                )
            spread = max(used.values(), default=1) / min(used.values(), default=1)
            if station.servers != math.inf and spread > 1 + 1e-12:
                raise ModelError(
                    f"Station {station.name!r} serves first come first served, with service times "
                    f"that differ by part type ({used}). That network is not product form. Use "
                    "a Shop, which takes any times; or give the types one service time and let "
                    "their visits differ, or make the station a delay (servers=math.inf)."
                )

    def solve(self) -> dict[str, float]:
        """Return the network's throughput, lead time and queue lengths in steady state.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time; with types, `throughput.<type>` too.
            - `lead_time`: the number of pallets divided by the throughput; with types,
              `lead_time.<type>` too, which is 0 for a type without pallets.
            - `utilization.<station>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<station>`: the mean number of pallets there, waiting or in service.

        Raises
        ------
        TooLargeError
            If the product of (pallets + 1) over the types passes the limit `population_vectors`.

        Examples
        --------
        >>> import submodels as sm
        >>> stations = [sm.Station("load", service_time=0.5), sm.Station("mill", service_time=0.5)]
        >>> measures = sm.ClosedNetwork(stations, population=3).solve()
        >>> round(measures["lead_time"], 3), round(measures["utilization.mill"], 3)
        (2.0, 0.75)
        """
        pallets = self._pallets
        limits.check(
            "population_vectors", math.prod(n + 1 for n in pallets), _OWNER, POPULATION_REMEDY
        )
        lattice = PopulationLattice(pallets)
        total = lattice.total_population
        demand = self._visits * self._times
        servers = np.array([station.servers for station in self.stations], float)
        # Each type's demands are scaled by its bottleneck demand. The logarithms then stay small,
        # and so does their rounding error.
        scale = (demand / np.minimum(servers, total)[:, None]).max(axis=0)
        is_delay = servers >= total  # No pallet ever waits there, so these stations merge into one.
        with np.errstate(divide="ignore"):
            stations = list(map(StationDemand, np.log(demand / scale), servers))
            delays = lattice.delay_series(np.log(demand[is_delay].sum(axis=0) / scale))
        single_server = np.flatnonzero(~is_delay & (servers == 1)).tolist()
        multi_server = np.flatnonzero(~is_delay & (servers > 1)).tolist()
        multi_server_stations = [stations[k] for k in multi_server]
        without_multi_server = reduce(
            lattice.add_station, [stations[k] for k in single_server], delays
        )
        network = reduce(lattice.add_station, multi_server_stations, without_multi_server)

        # The throughput of type r is G(N - e_r) / G(N), where N is the population and e_r is one
        # pallet of that type. A series ends with N, and has N - e_r `stride` entries earlier.
        throughputs = np.array(
            [
                math.exp(network[-1 - stride] - network[-1]) if count else 0.0
                for count, stride in zip(pallets, lattice.strides, strict=True)
            ]
        )
        throughputs /= scale
        busy = demand @ throughputs
        queue = busy.copy()  # This counts the pallets in service, which is all that a delay holds.
        for k in single_server:
            queue[k] = lattice.single_server_queue_length(network, stations[k])
        complements = leave_one_out_products(
            without_multi_server, multi_server_stations, lattice.add_station
        )
        for k, complement in zip(multi_server, complements, strict=True):
            queue[k] += math.exp(lattice.waiting_series(complement, stations[k])[-1] - network[-1])
        measures = network_measures(self.stations, float(throughputs.sum()), total, busy, queue)
        for part_type, count, rate in zip(self._types, pallets, throughputs.tolist(), strict=True):
            if part_type:
                measures[f"throughput.{part_type}"] = rate
                measures[f"lead_time.{part_type}"] = count / rate if count else 0.0
        return measures

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, which gives the processing noise.

        It comes from the network's Markov chain, so the limit on states applies, and it depends on
        the routing. Without `routing`, a first station with one more visit than all the others
        together is taken as a central server; otherwise parts take the stations in order. Several
        part types at one queue share its servers equally among their parts (processor sharing).

        Returns
        -------
        float
            The limit of Var(parts finished by t) / t.

        Examples
        --------
        >>> import submodels as sm
        >>> press = sm.Station("press", service_time=0.1)  # always busy, so its output is Poisson
        >>> round(sm.ClosedNetwork([press], population=1).variance_rate(), 3)
        10.0
        """
        net = QueueingNetBuilder()  # The chain is that of a Petri net, with pallets as its tokens.
        for r, pallets in enumerate(self._pallets):
            visits = self._visits[:, r]
            places = [f"s{k}_{r}" for k in range(len(self.stations))]
            visited = np.flatnonzero(visits).tolist()
            for k in visited:
                sharing = [f"s{k}_{other}" for other in np.flatnonzero(self._visits[k])]
                time, servers = self._times[k, r], self.stations[k].servers
                net.add_service(places[k], f"{places[k]}_done", time, servers, sharing)
            reference = visited[0]
            if self.routing is None:
                routing, parts_per_cycle = assumed_routing(visits), 1.0
            else:
                routing = open_routing(self._routing_of(self._types[r]), reference)
                parts_per_cycle = 1 / visits[reference]
            net.add_routing(routing, places, f"in{r}", f"out{r}")
            net.add_immediate([f"out{r}"], [f"in{r}"], parts_finished=parts_per_cycle)
            net.places[places[reference]] = pallets
        return net.variance_rate()

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """Return a canonical form that ignores the names and order of stations and part types.

        Returns
        -------
        key : hashable
            A value that is equal for equivalent networks, so that `compose` solves only one.
        names : dict of str to str
            The canonical name of each measure, by its name in this network.

        Examples
        --------
        >>> import submodels as sm
        >>> one = sm.ClosedNetwork([sm.Station("mill", service_time=2)], population=3)
        >>> other = sm.ClosedNetwork([sm.Station("lathe", service_time=2)], population=3)
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        # `rows[k][r]` holds the servers, the visits and the service time of station k for type r.
        rows = [
            [(station.servers, v, t if v else 0.0) for v, t in zip(visits, times, strict=True)]
            for station, visits, times in zip(
                self.stations, self._visits.tolist(), self._times.tolist(), strict=True
            )
        ]
        pallets = self._pallets
        type_order = sorted(
            range(len(pallets)), key=lambda r: (pallets[r], sorted(row[r] for row in rows))
        )
        station_order = sorted(range(len(rows)), key=lambda k: [rows[k][r] for r in type_order])
        key = tuple((pallets[r], *(rows[k][r] for k in station_order)) for r in type_order)
        names = rename_station_measures(
            {station.name: str(station_order.index(k)) for k, station in enumerate(self.stations)}
        )
        for r, part_type in enumerate(self._types):
            if part_type:
                for measure in ("throughput", "lead_time"):
                    names[f"{measure}.{part_type}"] = f"{measure}.{type_order.index(r)}"
        # A network without types lacks the measures by type, so its key must differ.
        return (self._types == [""], key), names
