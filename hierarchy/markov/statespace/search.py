"""The breadth-first state-space search that plants, nets and lines share.

A model supplies one compiled loop, which reads the model as tables:

    while take(space, stop):
        count = ...  # write the successors of space.state[0] into space.successors,
        record(space, count)  # with their space.weights and space.events

`explore` runs that loop in short spells. Between spells it grows the arrays, checks the limits
and lets an interrupt through. While many states wait, the loop runs on all threads and only notes
what it finds, and one thread numbers the finds in order. No number depends on the threads.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.base.threads import each_of
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.statespace.edge_buffers import EDGES
from hierarchy.markov.statespace.edge_buffers import STATES
from hierarchy.markov.statespace.edge_buffers import Found
from hierarchy.markov.statespace.edge_buffers import Stored
from hierarchy.markov.statespace.edge_buffers import store
from hierarchy.markov.statespace.state_table import Packed, StateTable, intern, pack, unpack

DONE, _OVERFLOW, _IS_ALONE = range(3)  # the entries of Space.cursor
_SPELL = 30_000_000  # fields written in a spell on one thread, at most
_SHARES = 8  # of a spell on all threads
_SHARE = 2**17  # words of the keys that one of them finds
_WORTH_SHARING = 2**14  # edges of the states that wait
_EDGE = 50  # multiplications that take as long as finding one
_MOST = 2**31 - 2**26  # states or edges: what 32 bits can number, less a spell


class Space(NamedTuple):
    """The search's arrays, as kernels see them. A loop that is alone stores its own finds."""

    cursor: Array
    table: Packed
    found: Found
    graph: Stored
    state: Array  # (1, fields): the state in hand
    successors: Array  # (branching, fields)
    weights: Array
    events: Array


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

    `advance(space, stop)` runs the model's loop, perhaps on several threads at once. No state has
    more than `branching` successors. `explain()` gives the remedy when a limit is passed.
    `prepare(first, last)`, if given, sees each range of states before they are expanded.
    """
    fields, branching = len(states.packed.mask), max(1, branching)
    limits.check("memory", 4 * branching * fields, "One state's list of successors", _SIMPLER)
    search = _Search(advance, states, branching, explain, prepare)
    while search.graph.counts[STATES] < len(states):
        search.spell()
    search.graph.trim()
    states.seal()
    return Graph(states, *search.graph[1:])


_NO_GRAPH = Stored.empty()
_SIMPLER = "Use fewer distinct parts, or fewer phases."


@attrs.define(eq=False)
class _Search:
    """The edges of one spell are `found`, in the next `numbered`, and then put in the `graph`."""

    _advance: Callable[[Space, int], object]
    _states: StateTable
    _branching: int
    _explain: Callable[[], str]
    _prepare: Callable[[int, int], None] | None
    graph: Stored = attrs.field(factory=Stored.empty)
    _expanded: int = 0  # states
    _found: list[Found] = attrs.field(factory=list)
    _numbered: list[Found] = attrs.field(factory=list)
    _degree: int = 16  # edges of a state, of late

    def spell(self) -> None:
        """A little more of the search."""
        table, waiting = self._states.packed, len(self._states) - self._expanded
        if self._found or waiting * self._degree >= _WORTH_SHARING:
            most = _SHARES * (_SHARE // (self._degree * table.keys.shape[1]) + 1)
            # So that this spell's finds can be numbered beside the next one's search.
            half = (waiting + sum(int(each.counts[STATES]) for each in self._found) + 1) // 2
            self._together(self._expanded + min(waiting, half, most))
        else:
            edges = min(_WORTH_SHARING, _SPELL // len(table.mask))
            self._alone(self._expanded + edges // self._degree + 1)
        sizes = {"states": len(self._states), "transitions": self.graph.counts[EDGES]}
        for name, size in sizes.items():
            if size > min(getattr(limits.current(), name), _MOST):
                raise limits.refusal(name, f"The search has found {size:,} {name}", self._explain())

    def _searched(self, first: int, stop: int, *, is_alone: bool) -> Space:
        """It ends early if it runs out of room, or if a value is too large for its field."""
        table, branching = self._states.packed, self._branching
        states, edges = (1, 0) if is_alone else (stop - first, 2 * self._degree * (stop - first))
        space = Space(
            np.array([first, 0, is_alone], np.int64),
            table,
            Found.empty(states, edges + branching, table.keys.shape[1]),
            self.graph if is_alone else _NO_GRAPH,
            np.empty((1, len(table.mask)), np.int32),
            np.empty((branching, len(table.mask)), np.int32),
            np.empty(branching),
            np.empty(branching, np.uint16),
        )
        self._advance(space, stop)
        return space

    def _went_on(self, space: Space, edges: int) -> None:
        if states := int(space.cursor[DONE]) - self._expanded:
            self._expanded, self._degree = self._expanded + states, edges // states + 1
        if space.cursor[_OVERFLOW]:
            self._catch_up()
            self._states.widen(space.successors[: space.cursor[_OVERFLOW]])

    def _alone(self, stop: int) -> None:
        self._catch_up()
        if self._prepare is not None:
            self._prepare(self._expanded, stop := min(stop, len(self._states)))
        states, before = stop - self._expanded, int(self.graph.counts[EDGES])
        self._states.reserve(self._branching)
        self.graph.reserve(states, states * self._degree + self._branching)
        space = self._searched(self._expanded, stop, is_alone=True)
        self._went_on(space, int(self.graph.counts[EDGES]) - before)

    def _together(self, stop: int) -> None:
        """Search up to `stop`, while the finds of the last two spells move on."""
        if self._prepare is not None:  # it may add states, and so change their keys
            self._catch_up()
            if stop == self._expanded:
                return
            self._prepare(self._expanded, stop)
        first, count = self._expanded, stop - self._expanded
        cuts = sorted({first + count * k // _SHARES for k in range(_SHARES + 1)})
        shares = [partial(self._searched, *span, is_alone=False) for span in pairwise(cuts)]
        work = _EDGE * self._degree * (stop - int(self.graph.counts[STATES]))
        tasks: list[Callable[[], Space | None]] = [self._number, self._store, *shares]
        spaces = each_of(tasks, work)[2:]
        self._found, self._numbered = [], self._found
        for space, end in zip(spaces, cuts[1:], strict=True):
            assert space is not None
            self._found.append(space.found)
            self._went_on(space, int(space.found.counts[EDGES]))
            if self._expanded < end:
                return

    def _number(self) -> None:
        for found in self._found:
            self._states.reserve(count := int(found.counts[EDGES]))
            intern(self._states.packed, found.keys, count, found.numbers)

    def _store(self) -> None:
        for found in self._numbered:
            self.graph.reserve(*found.counts.tolist())
            store(found, self.graph)

    def _catch_up(self) -> None:
        self._number()
        self._numbered += self._found
        self._store()
        self._found, self._numbered = [], []


@inlined
def take(space: Space, stop: int) -> bool:
    """Unpack the next state into `space.state`, unless the spell is over."""
    done, branching = space.cursor[DONE], len(space.weights)
    if done >= stop or space.cursor[_OVERFLOW] > 0:
        return False
    if space.cursor[_IS_ALONE]:
        size = space.table.size[0]
        has_room = space.graph.counts[EDGES] + branching <= len(space.graph.rates)
        if done >= size or size + branching > len(space.table.keys) or not has_room:
            return False
    elif space.found.counts[EDGES] + branching > len(space.found.rates):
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
    """Note the edges of the state in hand."""
    found, at = space.found, space.found.counts[EDGES]
    if not pack(space.table, space.successors, count, found.keys, at):
        space.cursor[_OVERFLOW] = count
        return
    for k in range(np.uint64(count)):
        found.rates[np.uint64(at) + k] = space.weights[k]
        found.labels[np.uint64(at) + k] = space.events[k]
    found.counts[EDGES] = found.ends[found.counts[STATES]] = at + count
    found.counts[STATES] += 1
    space.cursor[DONE] += 1
    if space.cursor[_IS_ALONE]:
        intern(space.table, found.keys, signed(count), found.numbers)
        store(found, space.graph)


@kernel
def _add_flows(indptr: Array, rates: Array, labels: Array, weights: Array, totals: Array) -> None:
    for state in range(len(weights)):
        for edge in range(indptr[state], indptr[state + 1]):
            totals[labels[edge]] += weights[state] * rates[edge]
