"""`ClosedNetwork`: pallets that circulate among stations, solved in product form."""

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
from submodels.queueing import routing as routes
from submodels.queueing.flow import Flow, assumed_route
from submodels.queueing.convolution import Lattice, Load, leaving_out
from submodels.queueing.station import Station, by_type

_OWNER = "ClosedNetwork"
FEWER = "Use fewer pallets, or merge part types that follow the same route."


@attrs.frozen(slots=False)
class ClosedNetwork:
    """A closed queueing network: pallets that circulate among stations, in product form.

    Parameters
    ----------
    stations : sequence of Station
        With distinct names.
    population : int or mapping of str to int
        The fixed number of pallets, or that for each part type.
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
        population = by_type(_OWNER, "population", self.population, checks.whole, "")
        checks.settle(self, stations=stations, population=population)
        if not sum(self._pallets):
            raise ModelError(f"{_OWNER}: the population must hold at least one pallet.")
        routing = self.routing
        if isinstance(routing, Mapping) and routing and set(routing) == set(self._types):
            each = (
                (kind, routes.checked(f"{_OWNER}, part type {kind!r}", table, names))
                for kind, table in routing.items()
            )
            checks.settle(self, routing=FrozenMap(each))
        elif routing is not None:
            checks.settle(self, routing=routes.checked(_OWNER, routing, names))
        self._check_product_form()

    @property
    def _types(self) -> list[str]:
        return list(self.population) if isinstance(self.population, Mapping) else [""]

    @property
    def _pallets(self) -> list[int]:
        counts = self.population
        return list(counts.values()) if isinstance(counts, Mapping) else [counts]

    def _table(self, field: str) -> Array:
        """A field of the stations, of shape (station, type); 0 for a type left out."""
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
            for kind in value:
                if kind not in types:
                    raise checks.unknown(f"Station {station.name!r}", "part type", kind, types)
            rows.append([value.get(kind, 0.0) for kind in types])
        return np.array(rows)

    def _route(self, kind: str) -> routes.Matrix:
        return self.routing[kind] if isinstance(self.routing, Mapping) else self.routing

    @cached_property
    def _times(self) -> Array:
        return self._table("service_time")

    @cached_property
    def _visits(self) -> Array:
        stated = self._table("visits")
        if self.routing is None:
            return stated
        names = [station.name for station in self.stations]
        ratios = np.array([routes.visit_ratios(_OWNER, self._route(k), names) for k in self._types])
        visits = ratios.T * stated[(ratios > 0).argmax(axis=1), np.arange(len(ratios))]
        if (clash := (stated != 1) & ~np.isclose(stated, visits)).any():
            raise ModelError(
                f"Station {names[clash.any(axis=1).argmax()]!r} states visits that differ from "
                "those of the routing. Give either visits or routing."
            )
        return visits

    def _check_product_form(self) -> None:
        for kind, column in zip(self._types, self._visits.T.tolist(), strict=True):
            if not any(column):
                who = f"part type {kind!r}" if kind else "a part"
                raise ModelError(f"{_OWNER}: {who} visits no station. Give it visits above 0.")
        if len(self._types) == 1 and self._times.all():
            return
        for station, times, visits in zip(self.stations, self._times, self._visits, strict=True):
            used = {k: t for k, t, v in zip(self._types, times.tolist(), visits, strict=True) if v}
            if untimed := [kind for kind, time in used.items() if not time]:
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
        """Its throughput, lead time and queues in the long run.

        Returns
        -------
        dict of str to float
            - `throughput`: finished parts per unit of time; with types, `throughput.<type>` too.
            - `lead_time`: the pallets over the throughput.
            - `utilization.<station>`: the busy share of one server; for a delay, of one pallet.
            - `queue.<station>`: the mean number there, waiting or in service.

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
        limits.check("population_vectors", math.prod(n + 1 for n in pallets), _OWNER, FEWER)
        lattice, demand = Lattice(pallets), self._visits * self._times
        servers = np.array([station.servers for station in self.stations], float)
        # In units of each type's bottleneck the logarithms stay small, and so does their rounding.
        unit = (demand / np.minimum(servers, lattice.total)[:, None]).max(axis=0)
        is_delay = servers >= lattice.total
        with np.errstate(divide="ignore"):
            loads = [Load(row, n) for row, n in zip(np.log(demand / unit), servers, strict=True)]
            series = lattice.delay(np.log(demand[is_delay].sum(axis=0) / unit))
        single = [k for k, load in enumerate(loads) if load.servers == 1 and not is_delay[k]]
        several = [k for k, load in enumerate(loads) if load.servers > 1 and not is_delay[k]]
        series = reduce(lattice.through, [loads[k] for k in single], series)
        whole = reduce(lattice.through, [loads[k] for k in several], series)
        rates = np.array(
            [
                math.exp(whole[-1 - stride] - whole[-1]) if count else 0.0
                for count, stride in zip(pallets, lattice.strides, strict=True)
            ]
        )
        rates /= unit
        busy = demand @ rates
        queue = busy.copy()
        for k in single:
            queue[k] = lattice.queue(whole, loads[k])
        others = leaving_out(series, [loads[k] for k in several], lattice.through)
        for k, rest in zip(several, others, strict=True):
            queue[k] += math.exp(lattice.waiting(rest, loads[k])[-1] - whole[-1])
        measures = flow_measures(self.stations, float(rates.sum()), lattice.total, busy, queue)
        by_kind = zip(self._types, rates.tolist(), strict=True)
        return measures | {f"throughput.{kind}": rate for kind, rate in by_kind if kind}

    def variance_rate(self) -> float:
        """How much its output varies in the long run, for processing noise.

        It comes from the network's Markov chain, so the limit on states applies, and it depends on
        the route. Without `routing`, a first station with one more visit than all the others
        together is taken as a hub; otherwise parts take the stations in order. Several part types
        at one queue are served in random order.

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
        flow, count = Flow(), len(self.stations)
        for r, (kind, pallets) in enumerate(zip(self._types, self._pallets, strict=True)):
            visits, names = self._visits[:, r], [f"s{k}_{r}" for k in range(count)]
            route, worth, first = assumed_route(visits), 1.0, int(np.argmax(visits > 0))
            if self.routing is not None:  # a cycle ends at each return to the first station
                route = np.zeros((count + 1, count + 1))
                route[:-1, :-1], worth = self._route(kind), 1 / visits[first]
                route[:, [first, -1]] = route[:, [-1, first]]
                route[-1, first] = 1
            for k in np.flatnonzero(visits).tolist():
                sharing = [f"s{k}_{other}" for other in np.flatnonzero(self._visits[k])]
                flow.serve(
                    names[k],
                    f"{names[k]}_done",
                    self._times[k, r],
                    self.stations[k].servers,
                    sharing,
                )
            flow.follow(route, names, f"in{r}", f"out{r}")
            flow.step([f"out{r}"], [f"in{r}"], worth=worth)
            flow.places[names[first]] = pallets
        return flow.variance_rate()

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """What is left without the names and order of stations and types.

        Returns
        -------
        key : hashable
            What equivalent networks share, so that `compose` solves only one of them.
        names : dict of str to str
            From the names of its measures to names that those networks share too.

        Examples
        --------
        >>> import submodels as sm
        >>> one = sm.ClosedNetwork([sm.Station("mill", service_time=2)], population=3)
        >>> other = sm.ClosedNetwork([sm.Station("lathe", service_time=2)], population=3)
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        rows = [
            [(station.servers, v, t if v else 0.0) for v, t in zip(visits, times, strict=True)]
            for station, visits, times in zip(
                self.stations, self._visits.tolist(), self._times.tolist(), strict=True
            )
        ]
        pallets = self._pallets
        kinds = sorted(range(len(pallets)), key=lambda r: (pallets[r], sorted(x[r] for x in rows)))
        order = sorted(range(len(rows)), key=lambda k: [rows[k][r] for r in kinds])
        key = tuple((pallets[r], *(rows[k][r] for k in order)) for r in kinds)
        names = measure_names(
            {station.name: str(order.index(k)) for k, station in enumerate(self.stations)}
        )
        for r, kind in enumerate(self._types):
            if kind:
                names[f"throughput.{kind}"] = f"throughput.{kinds.index(r)}"
        return (self._types == [""], key), names


def flow_measures(
    stations: Sequence[Station], throughput: float, pallets: int, busy: Array, queue: Array
) -> dict[str, float]:
    """The measures of any network. A delay's utilization is per pallet, as if each had a server."""
    measures = {"throughput": throughput, "lead_time": pallets / throughput}
    for station, servers in zip(stations, busy.tolist(), strict=True):
        capacity = pallets if station.servers == math.inf else station.servers
        measures[f"utilization.{station.name}"] = min(servers / capacity, 1.0)
    for station, length in zip(stations, queue.tolist(), strict=True):
        measures[f"queue.{station.name}"] = length
    return measures


def measure_names(stations: Mapping[str, str]) -> dict[str, str]:
    """How `flow_measures` are renamed when the stations are."""
    return {
        f"{kind}.{own}": f"{kind}.{other}"
        for kind in ("utilization", "queue")
        for own, other in stations.items()
    }
