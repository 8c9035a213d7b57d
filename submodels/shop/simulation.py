"""A layout's long run: its tables for the floor, and its measures from the run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy import TooLargeError
from hierarchy.base.arrays import Array
from hierarchy.base.records import records
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.model.sampling_tables import Laws
from submodels.shop import event_loop
from submodels.shop.layout import Layout
from submodels.simulated import run_length
from submodels.simulated.delays import Delay
from submodels.simulated.run_length import Drawn, Seen

_MOST_PALLETS = 10**6
_GUIDES = 2**13
_PADDED = 6  # lists are filled up to the longest one's length, or to this, so that loops end alike


class ShopRun:
    """A layout in mid-run. Its columns are those of `finished`, `busy` and `waiting`.

    Last come the controls: by how much each machine's times were above their means.
    """

    owner, draws = "Shop", 0

    def __init__(self, layout: Layout, seed: int) -> None:
        sizes = (
            1,
            len(layout.kinds),
            len(layout.servers),
            len(layout.operations),
            len(layout.servers),
        )
        ends = np.cumsum(sizes).tolist()
        self.finished, self.busy, self.waiting, self._luck = map(range, ends, ends[1:])
        self.columns, self.counts = ends[-1], slice(*ends[:2])
        self.may_drift = slice(*ends[2:4])  # between machines that are equally busy
        self.size, self.controls = layout.pallets + ends[3], len(self._luck)
        delays = [delay for operation in layout.operations for _, delay in operation]
        self.may_repeat = all(delay.is_fixed for delay in delays)
        at, shortest = np.zeros(1, event_loop.AT), min(delay.mean for delay in delays)
        at["together"], at["grain"] = run_length.TOGETHER * shortest, run_length.GRAIN * shortest
        leaves = max(1 << (layout.pallets - 1).bit_length(), 2)
        at["pallets"], at["leaves"], at["stream"] = layout.pallets, leaves, run_length.stream_of(seed)
        at["shares"], laws = sum(kind.share for kind in layout.kinds), Laws(_GUIDES)
        kinds, operations = self._routes(layout)
        known = {delay: laws.of(delay.source, "Shop: a time") for delay in dict.fromkeys(delays)}
        shapes = {law: laws.shape(law) for law in {law for law, _ in known.values()}}
        self._shapes = {delay: shapes[law] for delay, (law, _) in known.items()}
        self._layout, self._parts = layout, np.zeros(len(layout.kinds))
        ways, supplies = _ways(layout, operations, known)
        self._floor = event_loop.Floor(
            at,
            _pallets(layout, operations),
            operations,
            ways,
            *self._machines(layout, ways),
            kinds,
            np.full(2 * leaves, EMPTY),
            np.arange(layout.pallets, dtype=np.uint32),
            supplies,
            np.empty((len(supplies), event_loop.AHEAD)),
            *laws.arrays(),
        )

    def _routes(self, layout: Layout) -> tuple[Array, Array]:
        """After the operations comes one for which nobody waits."""
        kinds = np.zeros(len(layout.kinds), event_loop.KIND)
        operations = np.zeros(len(self.waiting) + 1, event_loop.OPERATION)
        steps = np.array([len(kind.route) for kind in layout.kinds])
        kinds["operation"], lasts = np.cumsum(steps) - steps, np.cumsum(steps) - 1
        kinds["share"] = [kind.share for kind in layout.kinds]
        operations["following"], operations["key"] = 1 + np.arange(len(operations)), EMPTY
        operations["following"][lasts] = kinds["operation"]
        operations["finished"][lasts], operations["column"][:-1] = self.finished, self.waiting
        operations["front"] = operations["tail"] = layout.pallets + 1 + np.arange(len(operations))
        return kinds, operations

    def _machines(self, layout: Layout, ways: Array) -> tuple[Array, Array]:
        """After the machines comes one that is never free."""
        machines = np.zeros(len(layout.servers) + 1, event_loop.MACHINE)
        machines["column"][:-1], machines["luck"][:-1] = self.busy, self._luck
        machines["free"][:-1] = np.minimum(layout.servers, layout.pallets)
        own = [np.flatnonzero(ways["machine"] == k).tolist() for k in range(len(layout.servers))]
        able = _end_to_end(own, len(ways) - 1, machines)
        return machines, records(
            [{"operation": ways["operation"][k], "way": k} for k in able], event_loop.ABLE
        )

    def advance(self, moments: int, rows: Array, trace: Array) -> None:
        """See `Simulator`."""
        event_loop.advance(self._floor, moments, rows, trace)
        self._parts += rows[:, self.counts].sum(axis=0)

    def drawn(self) -> Iterator[Drawn]:
        """As if the machines of an operation shared its parts equally."""
        for parts, kind in zip(self._parts.tolist(), self._layout.kinds, strict=True):
            for ways in kind.route:
                for _, delay in ways:
                    subject = f"a time with the mean {delay.mean:g}"
                    yield Drawn(subject, parts / len(ways), *self._shapes[delay])

    def weights(self, columns: Sequence[int], values: Sequence[float] | float = 1) -> Array:
        """With 0 in all other columns."""
        weights = np.zeros(self.columns)
        weights[list(columns)] = values
        return weights

    def aims(self, seen: Seen) -> list[Array]:
        """The throughput."""
        return [self.weights(self.finished)]

    def unseen(self) -> None:
        """Every part takes every operation of its route."""

    def check_growth(self, rows: Array) -> None:
        """The pallets are as many as ever."""


def _end_to_end(lists: list[list[Any]], filler: Any, owners: Array) -> list[Any]:
    """The `owners` get the `first` and the `last` place of each."""
    width = min(max(map(len, lists)), _PADDED)
    padded = [each + [filler] * (width - len(each)) for each in lists]
    ends = np.cumsum([0, *map(len, padded)])
    owners["first"][: len(lists)], owners["last"][: len(lists)] = ends[:-1], ends[1:]
    return [item for each in padded for item in each]


def _ways(
    layout: Layout, operations: Array, laws: Mapping[Delay, tuple[int, float]]
) -> tuple[Array, Array]:
    """With a supply of times for each of their laws. The last way is nobody's."""
    supply_of: dict[int, int] = {}
    lists: list[list[dict[str, float]]] = []
    for number, operation in enumerate(layout.operations):
        means = [delay.mean for _, delay in operation]
        lists.append([])
        for machine, delay in operation:
            law, scale = laws[delay]
            way = {"operation": number, "machine": machine, "rank": means.index(delay.mean)}
            lists[-1].append(
                way
                | {
                    "scale": scale,
                    "mean": delay.mean,
                    "supply": supply_of.setdefault(law, len(supply_of)),
                }
            )
    filler = lists[0][0] | {"operation": len(operations) - 1, "machine": len(layout.servers)}
    ways = records([*_end_to_end(lists, filler, operations), filler], event_loop.WAY)
    return ways, records([{"law": law} for law in supply_of], event_loop.SUPPLY)


def _pallets(layout: Layout, operations: Array) -> Array:
    """Each at the end of its route, with the types evenly mixed."""
    pallets = np.zeros(layout.pallets + 1 + len(operations), event_loop.PALLET)
    lasts = np.flatnonzero(operations["finished"]).tolist()
    places = sorted(
        ((k + 0.5) / kind.pallets, last)
        for kind, last in zip(layout.kinds, lasts, strict=True)
        for k in range(kind.pallets)
    )
    pallets["operation"][: layout.pallets] = [last for _, last in places] or lasts[0]
    pallets["key"] = EMPTY
    return pallets


def solved(layout: Layout, precision: float, seed: int) -> dict[str, float]:
    """By the numbers of the machines and types."""
    if not layout.kinds:
        return {}
    if layout.pallets > _MOST_PALLETS:
        raise TooLargeError(
            f"A Shop has at most {_MOST_PALLETS:,} pallets, got {layout.pallets:,}."
        )
    shop = ShopRun(layout, seed)
    seen, output = run_length.long_run(shop, precision), shop.weights(shop.finished)
    sums: dict[str, Array] = {"throughput": output}
    sums |= {f"throughput.{k}": shop.weights([x]) for k, x in enumerate(shop.finished)}
    for k, (servers, column) in enumerate(zip(layout.servers, shop.busy, strict=True)):
        busy = shop.weights([column])
        sums[f"utilization.{k}"] = busy / (layout.pallets if servers == math.inf else servers)
        shares = [(k in dict(ways)) / len(ways) for ways in layout.operations]
        sums[f"queue.{k}"] = busy + shop.weights(shop.waiting, shares)
    measures = {name: (weights @ seen.rates, weights) for name, weights in sums.items()}
    for name in (name for name in sums if name.startswith("utilization")):
        measures[name] = np.minimum(measures[name][0], 1), sums[name]
    lead_time = layout.pallets / (rate := measures["throughput"][0])
    measures["lead_time"] = lead_time, output * lead_time / rate
    variance, error = seen.variance_rate(output)
    return run_length.with_errors(seen, measures) | {
        "variance_rate": variance,
        "stderr.variance_rate": error,
    }
