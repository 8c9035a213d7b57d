"""Long-run measures of a shop by discrete-event simulation.

This module builds the arrays for `event_loop`, runs it under the stopping rule in
`submodels.simulated.run_length`, and turns the batch means into measures. The sampled processing
times are used as control variates, which reduces the variance.

`submodels.simulated` defines epochs, batches, columns and weights, and `ShopArrays` the sentinels.
An alternative is a machine that can do an operation, with its time. A machine's capabilities are
the alternatives that name it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from hierarchy import TooLargeError
from hierarchy.base.arrays import Array
from hierarchy.base.records import Record, Table
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.model.sampling_tables import InverseCdfTables
from hierarchy.model.time_distribution import TimeDistribution
from submodels.shop import event_loop
from submodels.shop.event_loop import (
    MixShare,
    SampleBlock,
    ShopAlternative,
    ShopArrays,
    ShopCapability,
    ShopMachine,
    ShopOperation,
    ShopPallet,
    ShopState,
)
from submodels.shop.layout import ShopLayout
from submodels.shop.rare_operations import rare_operations
from submodels.simulated.batch_means import BatchMeans
from submodels.simulated.rare_events import RareEvent
from submodels.simulated.run_length import (
    HASH_RESOLUTION,
    PROMINENT_SHARE,
    SIMULTANEITY_TOLERANCE,
    LongRunMeans,
    SampledTime,
    initial_stream,
    simulate_long_run,
    with_standard_errors,
)

_MAX_PALLETS = 10**6
_GUIDE_TABLE_SIZE = 2**13  # A larger guide table makes each sample from an inverse CDF quicker.
# Short lists are padded to the length of the longest, or to this if it is less, so that the
# processor can predict where a loop over one ends.
_MAX_PADDED_LENGTH = 6


class ShopSimulator:
    """A simulation of a shop in progress, which implements `run_length.SubmodelSimulator`.

    Column 0 of a batch is the elapsed time, and four ranges of columns follow. `output_columns`
    count the finished parts of each type. `busy_columns` integrate each machine's busy servers, and
    `queue_columns` each operation's waiting parts. Last come the control variates, which add up by
    how much each machine's sampled times exceeded their means.
    """

    owner, random_choices = "Shop", 0

    def __init__(self, layout: ShopLayout, seed: int) -> None:
        n_machines = len(layout.servers)
        self.output_columns = output = range(1, 1 + len(layout.part_types))
        self.busy_columns = busy = range(output.stop, output.stop + n_machines)
        self.queue_columns = queues = range(busy.stop, busy.stop + len(layout.operations))
        self._control_columns = range(queues.stop, queues.stop + n_machines)
        self.columns, self.n_controls = self._control_columns.stop, n_machines
        self.counts = slice(output.start, output.stop)
        # Parts diffuse very slowly between the queues of machines that are equally busy.
        self.slow_columns = slice(queues.start, queues.stop)
        self.state_size = layout.pallets + queues.stop
        self._layout, self._time = layout, 0.0

        times = dict.fromkeys(time for operation in layout.operations for _, time in operation)
        self.may_be_periodic = all(time.is_fixed for time in times)
        sampling_tables = InverseCdfTables(_GUIDE_TABLE_SIZE)
        tabulated = {time: sampling_tables.add(time, "Shop: a time") for time in times}
        shapes = {
            table: sampling_tables.skewness_and_kurtosis(table)
            for table in {table for table, _ in tabulated.values()}
        }
        self._tail_shapes = {time: shapes[table] for time, (table, _) in tabulated.items()}
        self._arrays = self._build_arrays(tabulated, sampling_tables, seed)

    def _build_arrays(
        self,
        tabulated: Mapping[TimeDistribution, tuple[int, float]],
        sampling_tables: InverseCdfTables,
        seed: int,
    ) -> ShopArrays:
        """Return the initial arrays. `tabulated` gives each time's sampling table and scale."""
        layout, shortest = self._layout, min(time.mean for time in tabulated)
        # The tournament tree of completions has a leaf for each pallet, padded to a power of 2.
        n_leaves = max(1 << (layout.pallets - 1).bit_length(), 2)
        state = {
            "n_pallets": layout.pallets,
            "n_leaves": n_leaves,
            "total_shares": sum(part_type.share for part_type in layout.part_types),
            "simultaneity": SIMULTANEITY_TOLERANCE * shortest,
            "hash_resolution": HASH_RESOLUTION * shortest,
            "stream": initial_stream(seed),
        }
        mix, operations = self._build_routes()
        alternatives, blocks = _build_alternatives(layout, operations, tabulated)
        machines, capabilities = self._build_machines(alternatives)
        distributions, numbers, indices = sampling_tables.arrays()
        return ShopArrays(
            state=ShopState.from_rows([state]),
            pallets=_build_pallets(layout, operations),
            operations=operations,
            alternatives=alternatives,
            machines=machines,
            capabilities=capabilities,
            mix=mix,
            tree=np.full(2 * n_leaves, EMPTY),
            completed=cast(Table[int], np.arange(layout.pallets, dtype=np.uint32)),
            blocks=blocks,
            samples=np.empty((len(blocks), event_loop.BLOCK_SIZE)),
            distributions=distributions,
            numbers=numbers,
            indices=indices,
        )

    def _build_routes(self) -> tuple[Table[MixShare], Table[ShopOperation]]:
        """Return the mix, and the operations with their sentinel. Every queue is empty."""
        part_types = self._layout.part_types
        lengths = np.array([len(part_type.route) for part_type in part_types])
        firsts, lasts = np.cumsum(lengths) - lengths, np.cumsum(lengths) - 1
        mix = MixShare.zeros(len(part_types))
        mix["first_operation"] = firsts
        mix["share"] = [part_type.share for part_type in part_types]
        operations = ShopOperation.zeros(len(self.queue_columns) + 1)
        operations["successor"] = 1 + np.arange(len(operations))
        operations["successor"][lasts] = firsts
        operations["output_column"][lasts] = self.output_columns
        operations["queue_column"][:-1] = self.queue_columns
        # A queue is a linked list of pallets. Its head is a dummy pallet, after the sentinel.
        heads = self._layout.pallets + 1 + np.arange(len(operations))
        operations["queue_head"] = operations["queue_tail"] = heads
        operations["oldest_key"] = EMPTY
        return mix, operations

    def _build_machines(
        self, alternatives: Table[ShopAlternative]
    ) -> tuple[Table[ShopMachine], Table[ShopCapability]]:
        """Return the machines with their sentinel, and their concatenated lists of capabilities."""
        servers = self._layout.servers
        machines = ShopMachine.zeros(len(servers) + 1)
        machines["busy_column"][:-1] = self.busy_columns
        machines["control_column"][:-1] = self._control_columns
        machines["free_servers"][:-1] = np.minimum(servers, self._layout.pallets)
        lists = [np.flatnonzero(alternatives["machine"] == k).tolist() for k in range(len(servers))]
        entries = _concatenate_padded(lists, len(alternatives) - 1, machines)
        rows = [{"operation": alternatives["operation"][k], "alternative": k} for k in entries]
        return machines, ShopCapability.from_rows(rows)

    def advance(self, epochs: int, batches: Array, trace: Array) -> None:
        """Simulate `epochs` epochs for each row of `batches`, and add the observations to it."""
        event_loop.advance(self._arrays, epochs, batches, trace)
        self._time += batches[:, 0].sum()

    def alternatives(self) -> Iterator[tuple[int, int, TimeDistribution, SampledTime]]:
        """Yield each alternative's operation, machine and time, and how that has been sampled."""
        starts, firsts = self._arrays.alternatives["starts"], self._arrays.operations["first"]
        for index, operation in enumerate(self._layout.operations):
            for row, (machine, time) in enumerate(operation, start=int(firsts[index])):
                subject = f"a time with the mean {time.mean:g}"
                sampled = SampledTime(subject, float(starts[row]), *self._tail_shapes[time])
                yield index, machine, time, sampled

    def is_prominent(self, time: TimeDistribution, draws: float) -> bool:
        """Return whether so many draws of a time take a notable share of the run, on average."""
        return draws * time.mean > PROMINENT_SHARE * self._time

    def sampled_times(self) -> Iterator[SampledTime]:
        """Yield each processing time that takes a notable share of the run."""
        for _, _, time, sampled in self.alternatives():
            if self.is_prominent(time, sampled.draws):
                yield sampled

    def weights(self, columns: Sequence[int], values: Sequence[float] | float = 1) -> Array:
        """Return a weight for each column, which is `values` in `columns` and 0 elsewhere."""
        weights = np.zeros(self.columns)
        weights[list(columns)] = values
        return weights

    def precision_targets(self, means: LongRunMeans) -> list[Array]:
        """Return the weights of the throughput, which alone must reach the precision."""
        return [self.weights(self.output_columns)]

    def growths_for_seldom_events(self) -> list[float]:
        """Return none, since a rare operation prolongs the run only through its error."""
        return []

    def has_unseen_choices(self) -> bool:
        """Return False, since a shop makes no random choices."""
        return False

    def rare_events(self, batches: Array, batch_epochs: int, means: BatchMeans) -> list[RareEvent]:
        """Return the operations that have seldom started, and the less prominent heavy tails."""
        return list(rare_operations(self, self._layout, means))

    def check_bounded(self, batches: Array) -> None:
        """Do nothing, since the number of pallets is constant."""


def _concatenate_padded(lists: list[list[Any]], padding: Any, owners: Table[Record]) -> list[Any]:
    """Pad and concatenate the lists, and store their bounds `first` and `end` in `owners`."""
    length = min(max(map(len, lists)), _MAX_PADDED_LENGTH)
    padded = [items + [padding] * (length - len(items)) for items in lists]
    bounds = np.cumsum([0, *map(len, padded)])
    owners["first"][: len(lists)], owners["end"][: len(lists)] = bounds[:-1], bounds[1:]
    return [item for items in padded for item in items]


def _build_alternatives(
    layout: ShopLayout,
    operations: Table[ShopOperation],
    tabulated: Mapping[TimeDistribution, tuple[int, float]],
) -> tuple[Table[ShopAlternative], Table[SampleBlock]]:
    """Return the alternatives with their sentinel, and a block for each sampling table in use.

    Each row of `operations` receives the range of its alternatives.
    """
    block_of_table: dict[int, int] = {}
    lists: list[list[dict[str, float]]] = []
    for index, operation in enumerate(layout.operations):
        means, rows = [time.mean for _, time in operation], []
        for machine, time in operation:
            table, scale = tabulated[time]
            rows.append(
                {
                    "operation": index,
                    "machine": machine,
                    "rank": means.index(time.mean),  # The alternatives are sorted by mean time.
                    "block": block_of_table.setdefault(table, len(block_of_table)),
                    "scale": scale,
                    "mean": time.mean,
                }
            )
        lists.append(rows)
    sentinel = lists[0][0] | {"operation": len(operations) - 1, "machine": len(layout.servers)}
    rows = [*_concatenate_padded(lists, sentinel, operations), sentinel]
    blocks = SampleBlock.from_rows([{"distribution": table} for table in block_of_table])
    return ShopAlternative.from_rows(rows), blocks


def _build_pallets(layout: ShopLayout, operations: Table[ShopOperation]) -> Table[ShopPallet]:
    """Return the pallets and their sentinels. Each pallet is at the end of its type's route.

    The types are evenly interleaved. With a mix, the event loop chooses each pallet's first type.
    """
    pallets = ShopPallet.zeros(layout.pallets + 1 + len(operations))
    last_operations = np.flatnonzero(operations["output_column"]).tolist()
    interleaved = sorted(
        ((k + 0.5) / part_type.pallets, last)
        for part_type, last in zip(layout.part_types, last_operations, strict=True)
        for k in range(part_type.pallets)
    )
    pallets["operation"][: layout.pallets] = [last for _, last in interleaved] or last_operations[0]
    pallets["key"] = EMPTY
    return pallets


def simulate_layout(layout: ShopLayout, precision: float, seed: int) -> dict[str, float]:
    """Return the measures of `Shop.solve`, named by the indices of the machines and part types.

    The result is empty if the layout makes nothing.
    """
    if not layout.part_types:
        return {}
    if layout.pallets > _MAX_PALLETS:
        raise TooLargeError(f"A Shop has at most {_MAX_PALLETS:,} pallets, got {layout.pallets:,}.")
    simulator = ShopSimulator(layout, seed)
    means = simulate_long_run(simulator, precision)

    def linear_measure(weights: Array, upper_bound: float = math.inf) -> tuple[float, Array]:
        """Return a measure's value, and its gradient with respect to the columns' rates."""
        return np.minimum(weights @ means.rates, upper_bound), weights

    throughput, output = linear_measure(simulator.weights(simulator.output_columns))
    measures = {"throughput": (throughput, output)}
    for k, column in enumerate(simulator.output_columns):
        measures[f"throughput.{k}"] = linear_measure(simulator.weights([column]))
    for k, (servers, column) in enumerate(zip(layout.servers, simulator.busy_columns, strict=True)):
        busy = simulator.weights([column])
        capacity = layout.pallets if servers == math.inf else servers
        measures[f"utilization.{k}"] = linear_measure(busy / capacity, upper_bound=1)
        # A part that waits for an operation counts equally for each machine that can do it.
        shares = [(k in dict(operation)) / len(operation) for operation in layout.operations]
        waiting = simulator.weights(simulator.queue_columns, shares)
        measures[f"queue.{k}"] = linear_measure(busy + waiting)
    lead_time = layout.pallets / throughput  # by Little's law
    # These weights are minus the gradient, which gives the same standard error.
    measures["lead_time"] = lead_time, output * lead_time / throughput
    variance, error = means.variance_rate(output)
    return with_standard_errors(means, measures) | {
        "variance_rate": variance,
        "stderr.variance_rate": error,
    }
