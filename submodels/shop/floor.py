"""The pallets on their way through a layout, as compiled code moves them.

At each moment all that is due ends first. The machines that are then free take the parts that have
waited longest, and only then do the parts just done move on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hierarchy.base.laws import Laws
from hierarchy.markov.compute.compilation import Array, inlined, kernel, signed, subroutine
from hierarchy.markov.compute.draws import STEP, duration, mixed
from hierarchy.markov.compute.records import record, records
from hierarchy.markov.compute.tournament import EMPTY, compete, time_key
from submodels.shop.layout import Layout
from submodels.simulated.run import GRAIN, TOGETHER, Seen, stream_of

NOBODY = -1
_REBASED = 1024  # moments, after which the clock is set back to 0 so that it keeps its digits

# In each record the first group of fields is fixed, and the second changes. A `ticket` is the place
# in the order of all arrivals and starts, and a `column` is where the time there is added up.
PALLET = record(f8=" due since", i8=" operation machine column ticket behind")
# Its ways run from `first` to `last`, the quickest first. Only a route's last has `finished`.
OPERATION = record(i8="first last following finished column  turn head tail")
WAY = record(f8="scale mean", i8="machine law")
MACHINE = record(i8="first last column  free")  # its operations are in `Floor.able`
KIND = record(i8="operation share  credit")
AT = record(f8="together grain  now", u8=" stream", i8="leaves shares  ticket unrebased")


class Floor(NamedTuple):
    """All that the kernels read and write."""

    at: Array  # one record
    pallets: Array
    operations: Array
    ways: Array
    machines: Array
    able: Array
    kinds: Array
    tree: Array
    done: Array  # the pallets of this moment
    laws: Array
    numbers: Array
    indices: Array


@inlined
def _move(f: Floor, row: Array, number: int, column: int) -> None:
    at, pallet = f.at[0], f.pallets[number]
    row[pallet.column] += at.now - pallet.since
    at.ticket += 1
    pallet.since, pallet.column, pallet.ticket = at.now, column, at.ticket


@inlined
def _free_way(f: Floor, number: int) -> int:
    """An operation's quickest that is free. Equally quick ones take turns."""
    operation, best = f.operations[number], NOBODY
    for way in range(operation.first, operation.last):
        if best != NOBODY and f.ways[way].mean > f.ways[best].mean:
            break
        if f.machines[f.ways[way].machine].free and (
            best == NOBODY or best <= operation.turn < way
        ):
            best = way
    return best


@inlined
def _start(f: Floor, row: Array, number: int, chosen: int) -> None:
    at, pallet, way = f.at[0], f.pallets[number], f.ways[chosen]
    f.operations[pallet.operation].turn, pallet.machine = chosen, way.machine
    f.machines[way.machine].free -= 1
    _move(f, row, number, f.machines[way.machine].column)
    at.stream += STEP
    pallet.due = at.now + way.scale * duration(f, way.law, at.stream)
    compete(f.tree, signed(0), at.leaves + number, time_key(pallet.due, number, at.leaves - 1))


@inlined
def _next_kind(f: Floor) -> int:
    """The first operation of the type that is furthest behind its share."""
    best = 0
    for k in range(len(f.kinds)):
        f.kinds[k].credit += f.kinds[k].share
        best = k if f.kinds[k].credit > f.kinds[best].credit else best
    f.kinds[best].credit -= f.at[0].shares
    return f.kinds[best].operation


@inlined
def _arrive(f: Floor, row: Array, number: int) -> None:
    """At the operation that follows its last."""
    pallet = f.pallets[number]
    last = f.operations[pallet.operation]
    pallet.operation = last.following
    if last.finished:
        row[last.finished] += 1
        if f.at[0].shares:
            pallet.operation = _next_kind(f)
    operation, way = f.operations[pallet.operation], _free_way(f, pallet.operation)
    if way != NOBODY:
        _start(f, row, number, way)
        return
    _move(f, row, number, operation.column)
    pallet.machine = pallet.behind = NOBODY
    if operation.head == NOBODY:
        operation.head = number
    else:
        f.pallets[operation.tail].behind = number
    operation.tail = number


@inlined
def _longest_waiting(f: Floor, done: int) -> int:
    """Of the pallets that the machines just freed can work on."""
    best, ticket = NOBODY, EMPTY
    for k in range(done):
        machine = f.machines[f.pallets[f.done[k]].machine]
        for place in range(machine.first, machine.last if machine.free else 0):
            head = f.operations[f.able[place]].head
            if head != NOBODY and f.pallets[head].ticket < ticket:
                best, ticket = head, f.pallets[head].ticket
    return best


@inlined
def _serve_queues(f: Floor, row: Array, done: int) -> None:
    for _ in range(done):
        waiting = _longest_waiting(f, done)
        if waiting == NOBODY:
            return
        operation = f.pallets[waiting].operation
        f.operations[operation].head = f.pallets[waiting].behind
        _start(f, row, waiting, _free_way(f, operation))


@inlined
def _finish(f: Floor) -> int:
    """End all that is due next, and list it in the order in which it began. Gives how many."""
    at, done = f.at[0], 0
    at.now = f.pallets[f.tree[1] & (at.leaves - 1)].due
    while f.tree[1] != EMPTY:
        number, place = f.tree[1] & (at.leaves - 1), done
        pallet = f.pallets[number]
        if pallet.due > at.now + at.together:
            break
        compete(f.tree, signed(0), at.leaves + number, signed(EMPTY))
        f.machines[pallet.machine].free += 1
        while place and f.pallets[f.done[place - 1]].ticket > pallet.ticket:
            f.done[place], place = f.done[place - 1], place - 1
        f.done[place], done = number, done + 1
    return done


@subroutine
def _close(f: Floor, row: Array, began: float, rebases: bool) -> None:
    """Add up the time until now."""
    at = f.at[0]
    row[0] += at.now - began
    for number in range(len(f.pallets)):
        pallet = f.pallets[number]
        row[pallet.column] += at.now - pallet.since
        pallet.since = 0.0 if rebases else at.now
        if rebases and pallet.machine != NOBODY:
            pallet.due = max(pallet.due - at.now, 0.0)
            compete(
                f.tree, signed(0), at.leaves + number, time_key(pallet.due, number, at.leaves - 1)
            )
    if rebases:
        at.now, at.unrebased = 0.0, 0


@subroutine
def _hashed(f: Floor) -> np.uint64:
    """The state, whichever pallet is where."""
    at, word = f.at[0], np.uint64(0)
    for operation in f.operations:
        word = mixed(word + np.uint64(operation.turn) + STEP)
    for kind in f.kinds:
        word = mixed(word + np.uint64(kind.credit) + STEP)
    for pallet in f.pallets:
        left = 0 if pallet.machine == NOBODY else signed((pallet.due - at.now) / at.grain + 0.5)
        own = mixed(mixed(np.uint64(left) + STEP) + np.uint64(at.ticket - pallet.ticket))
        word += mixed(mixed(own + np.uint64(pallet.operation)) + np.uint64(pallet.column))
    return word


@kernel
def _advance(f: Floor, moments: int, rows: Array, trace: Array) -> None:
    at = f.at[0]
    for number in range(len(rows)):
        row, began = rows[number], at.now
        for moment in range(moments):
            if at.ticket:
                done = _finish(f)
                _serve_queues(f, row, done)
            else:  # every pallet begins as if it had just finished a part
                done = len(f.pallets)
            for k in range(done):
                _arrive(f, row, f.done[k])
            if len(trace):
                trace[moment] = _hashed(f)
            at.unrebased += 1
            if at.unrebased > _REBASED + 4 * len(f.pallets):
                _close(f, row, began, at.unrebased > 0)
                began = 0.0
        _close(f, row, began, at.unrebased < 0)


class ShopRun:
    """A layout in mid-run. Its columns are those of `finished`, `busy` and `waiting`."""

    owner, draws = "Shop", 0

    def __init__(self, layout: Layout, seed: int) -> None:
        sizes = 1, len(layout.kinds), len(layout.servers), len(layout.operations)
        ends = np.cumsum(sizes).tolist()
        self.finished, self.busy, self.waiting = map(range, ends, ends[1:])
        self.columns, self.counts = ends[-1], slice(*ends[:2])
        self.may_drift = slice(self.waiting.start, None)  # between machines that are equally busy
        self.size = layout.pallets + self.columns
        delays = [delay for operation in layout.operations for _, delay in operation]
        self.may_repeat = all(delay.is_fixed for delay in delays)
        at, shortest = np.zeros(1, AT), min(delay.mean for delay in delays)
        at["together"], at["grain"] = TOGETHER * shortest, GRAIN * shortest
        at["leaves"] = leaves = 1 << layout.pallets.bit_length()
        at["stream"], at["shares"] = stream_of(seed), sum(kind.share for kind in layout.kinds)
        kinds, operations = self._routes(layout)
        laws = Laws()
        ways = [
            dict(zip(("law", "scale"), laws.of(delay.source, "Shop: a time"), strict=True))
            | {"machine": machine, "mean": delay.mean}
            for operation in layout.operations
            for machine, delay in operation
        ]
        self._floor = Floor(
            at,
            _pallets(layout, operations),
            operations,
            records(ways, WAY),
            *self._machines(layout),
            kinds,
            np.full(2 * leaves, EMPTY),
            np.arange(layout.pallets),
            *laws.arrays(),
        )

    def _routes(self, layout: Layout) -> tuple[Array, Array]:
        kinds, operations = (
            np.zeros(len(layout.kinds), KIND),
            np.zeros(len(self.waiting), OPERATION),
        )
        steps = np.array([len(kind.route) for kind in layout.kinds])
        kinds["operation"] = np.cumsum(steps) - steps
        kinds["share"] = [kind.share for kind in layout.kinds]
        ways = np.array([*map(len, layout.operations)])
        operations["first"], operations["last"] = np.cumsum(ways) - ways, np.cumsum(ways)
        operations["following"] = 1 + np.arange(len(operations))
        operations["column"], operations["head"] = self.waiting, NOBODY
        operations["turn"], lasts = NOBODY, np.cumsum(steps) - 1
        operations["following"][lasts] = kinds["operation"]
        operations["finished"][lasts] = self.finished
        return kinds, operations

    def _machines(self, layout: Layout) -> tuple[Array, Array]:
        able: list[list[int]] = [[] for _ in layout.servers]
        for number, operation in enumerate(layout.operations):
            for machine, _ in operation:
                able[machine].append(number)
        machines, ends = np.zeros(len(able), MACHINE), np.cumsum([0, *map(len, able)])
        machines["first"], machines["last"], machines["column"] = ends[:-1], ends[1:], self.busy
        machines["free"] = np.minimum(layout.servers, layout.pallets)
        return machines, np.concatenate(able)

    def advance(self, moments: int, rows: Array, trace: Array) -> None:
        """See `Simulator`."""
        _advance(self._floor, moments, rows, trace)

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


def _pallets(layout: Layout, operations: Array) -> Array:
    """Each at the end of its route, with the types evenly mixed."""
    pallets = np.zeros(layout.pallets, PALLET)
    lasts = np.flatnonzero(operations["finished"]).tolist()
    places = sorted(
        ((k + 0.5) / kind.pallets, last)
        for kind, last in zip(layout.kinds, lasts, strict=True)
        for k in range(kind.pallets)
    )
    pallets["operation"] = [last for _, last in places] or lasts[0]
    return pallets
