"""The breadth-first state-space search that plants, nets and lines share.

A model supplies one compiled loop, which reads the model as tables:

    while take(space, stop):
        count = ...  # write the successors of space.state[0] into space.successors,
        record(space, count)  # with their space.weights and space.events

`explore` runs that loop in short spells. Between spells it grows the arrays, checks the limits
and lets an interrupt through.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from hierarchy.markov import limits
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.compilation import Array, inlined, kernel
from hierarchy.markov.statespace.state_table import Packed, StateTable, intern, unpack

DONE, _EDGES, _OVERFLOW = range(3)  # the entries of Space.cursor
_SPELL = 30_000_000  # fields written in one spell, at most


class Space(NamedTuple):
    """The search's arrays, as kernels see them."""

    cursor: Array
    table: Packed
    indptr: Array
    targets: Array
    rates: Array
    labels: Array
    state: Array  # (1, fields): the state in hand
    successors: Array  # (branching, fields)
    weights: Array
    events: Array
    keys: Array
    numbers: Array


@attrs.frozen(eq=False, slots=False)
class Graph:
    """States and labelled edges, by rows. Edges may be loops, or parallel with other labels."""

    states: StateTable
    indptr: Array
    targets: Array
    rates: Array
    labels: Array

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def sources(self) -> Array:
        """The source of each edge."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.indptr))

    def flows(self, weights: Array, labels: int) -> Array:
        """For each label, the sum of its edges' rates times their sources' weights."""
        totals = np.zeros(labels)
        _add_flows(self.indptr, self.rates, self.labels, weights, totals)
        return totals

    def chain(self) -> Chain:
        """The Markov chain with these edges."""
        return Chain.of(sparse.csr_array((self.rates, self.targets, self.indptr), (len(self),) * 2))


def explore(
    advance: Callable[[Space, int], object],
    states: StateTable,
    *,
    branching: int,
    explain: Callable[[], str],
    prepare: Callable[[int, int], None] | None = None,
) -> Graph:
    """Find every state that can be reached from those already in `states`.

    `advance(space, stop)` runs the model's loop. No state has more than `branching` successors.
    `explain()` gives the remedy when a limit is passed. `prepare(first, last)`, if given, sees
    each range of states before they are expanded.
    """
    fields, branching = len(states.packed.mask), max(1, branching)
    limits.check("memory", 4 * branching * fields, "One state's list of successors", _SIMPLER)
    cursor = np.zeros(3, np.int64)
    indptr = np.zeros(1, np.int32)
    edges = [np.empty(0, kind) for kind in (np.int32, np.float64, np.uint16)]
    scratch = (
        np.empty((1, fields), np.int32),
        np.empty((branching, fields), np.int32),
        np.empty(branching),
        np.empty(branching, np.uint16),
    )
    spell = max(16, _SPELL // (fields * min(branching, 64)))
    while (done := int(cursor[DONE])) < len(states):
        stop = min(done + spell, int(min(limits.current().states, 2**31 - 2)) + 1)
        if prepare is not None:
            stop = min(stop, len(states))
            prepare(done, stop)
        states.reserve(branching)
        if len(indptr) <= len(states.packed.keys):
            indptr = _grown(indptr, done + 1, len(states.packed.keys) + 1)
        if (used := int(cursor[_EDGES])) + branching > len(edges[0]):
            room = int(min(2 * used + 4096, limits.current().transitions + 1)) + branching
            for k in range(len(edges)):
                edges[k] = _grown(edges[k], used, room)
        keys = np.empty((branching, states.packed.keys.shape[1]), np.uint64)
        numbers = np.empty(branching, np.int32)
        advance(Space(cursor, states.packed, indptr, *edges, *scratch, keys, numbers), stop)  # type: ignore[call-arg]
        if cursor[_OVERFLOW]:
            states.widen(scratch[1][: cursor[_OVERFLOW]])
            cursor[_OVERFLOW] = 0
        for name, found in (("states", len(states)), ("transitions", cursor[_EDGES])):
            if found > min(getattr(limits.current(), name), 2**31 - 2 - branching):
                raise limits.refusal(name, f"The search has found {found:,} {name}", explain())
    for array in edges:
        array.resize(int(cursor[_EDGES]), refcheck=False)
    states.seal()
    return Graph(states, indptr[: len(states) + 1].copy(), *edges)


_SIMPLER = "Use fewer distinct parts, or fewer phases."


def _grown(array: Array, used: int, room: int) -> Array:
    grown = np.empty(room, array.dtype)
    grown[:used] = array[:used]
    return grown


@inlined
def take(space: Space, stop: int) -> bool:
    """Unpack the next state into `space.state`, unless the spell is over."""
    done, size, branching = space.cursor[DONE], space.table.size[0], len(space.weights)
    if (
        done >= size
        or done >= stop
        or space.cursor[_OVERFLOW] > 0
        or size + branching > len(space.table.keys)
        or space.cursor[_EDGES] + branching > len(space.rates)
    ):
        return False
    unpack(space.table, done, space.state)
    return True


@inlined
def copy_row(source: Array, row: int, target: Array, into: int) -> None:
    """target[into] = source[row]"""
    for field in range(np.uint64(source.shape[1])):
        target[into, field] = source[row, field]


@inlined
def record(space: Space, count: int) -> None:
    """Store the edges of the state in hand, sorted by target, with equal ones merged."""
    if not intern(space.table, space.successors, count, space.keys, space.numbers):
        space.cursor[_OVERFLOW] = count
        return
    targets, rates, labels = space.targets, space.rates, space.labels
    first = last = space.cursor[_EDGES]
    for k in range(count):
        target, label = space.numbers[k], space.events[k]
        place = last
        while place > first and (
            targets[place - 1] > target
            or (targets[place - 1] == target and labels[place - 1] > label)
        ):
            place -= 1
        if place > first and targets[place - 1] == target and labels[place - 1] == label:
            rates[place - 1] += space.weights[k]
            continue
        for moved in range(last, place, -1):
            targets[moved] = targets[moved - 1]
            rates[moved] = rates[moved - 1]
            labels[moved] = labels[moved - 1]
        targets[place], rates[place], labels[place] = target, space.weights[k], label
        last += 1
    space.cursor[_EDGES] = last
    space.cursor[DONE] += 1
    space.indptr[space.cursor[DONE]] = last


@kernel
def _add_flows(indptr: Array, rates: Array, labels: Array, weights: Array, totals: Array) -> None:
    for state in range(len(weights)):
        for edge in range(indptr[state], indptr[state + 1]):
            totals[labels[edge]] += weights[state] * rates[edge]
