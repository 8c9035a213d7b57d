"""The breadth-first state-space search that plants, Petri nets and lines share.

A model supplies one compiled loop, which expands states by the rules in the model's tables:

    while next_state(workspace, stop):
        # Write the successors of workspace.state[0] into workspace.successors,
        # with their workspace.weights and workspace.events.
        count = ...
        record_successors(workspace, count)

A state is a vector of whole numbers, its fields, which `state_table` packs into a key. To *number*
a state is to look up the index of its key, and to give it the next index if it is new. `explore`
runs the loop in short chunks. Between chunks it grows the arrays, checks the limits and lets a
keyboard interrupt through.

While few states wait, the loop runs serially, and numbers and stores its own edges. While many
wait, the search is a pipeline of three stages that run at once. Several threads expand the states
of the current chunk, one task numbers the targets of the previous chunk, and another stores the
edges of the chunk before that. Targets are always numbered in order, so no state's number depends
on the threads.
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
from hierarchy.base.threads import run_tasks
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.statespace.edge_buffers import (
    EDGES,
    STATES,
    EdgeBuffer,
    GraphBuilder,
    append_edges,
)
from hierarchy.markov.statespace.state_table import (
    PackedStates,
    StateTable,
    find_or_insert,
    pack,
    unpack,
)

# These index `SearchWorkspace.cursor`.
CURRENT_STATE = 0  # the number of the state that is being expanded, or is next
_OVERFLOW = 1  # the number of successors, if one of them has a value too large for its field
_IS_SERIAL = 2  # whether the loop numbers and stores its own edges

_SERIAL_CHUNK_FIELDS = 30_000_000  # the most fields of successors that a serial chunk writes
_TASKS_PER_CHUNK = 8  # A parallel chunk's states are divided among so many tasks.
_TASK_KEY_WORDS = 2**17  # the words of target keys that one such task finds
_MIN_PARALLEL_EDGES = 2**14  # The search runs serially while the waiting states have fewer edges.
_EDGE_COST = 50  # multiplications that take as long as finding one edge
_MAX_COUNT = 2**31 - 2**26  # states or edges: what 32 bits can number, less room for one chunk
_NO_GRAPH = GraphBuilder.empty()  # It fills the place of the graph in a parallel task.


class SearchWorkspace(NamedTuple):
    """The arrays on which one run of a model's loop works.

    The model uses the last four, and may read `cursor[CURRENT_STATE]`.
    """

    cursor: Array
    table: PackedStates  # the keys of the states found so far; `mask` has an entry for each field
    buffer: EdgeBuffer  # the edges that have been found but not yet stored
    graph: GraphBuilder  # the stored edges; its `counts` are those of the finished STATES and EDGES
    state: Array  # (1, fields): the state that is being expanded
    successors: Array  # (branching, fields)
    weights: Array  # the rate or probability of the edge to each successor
    events: Array  # the label of that edge


@attrs.frozen(eq=False, slots=False)
class ReachabilityGraph:
    """A reachability graph: the states, and their labelled edges in CSR form.

    An edge may be a self-loop, and edges with different labels may join the same two states.
    """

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
        """Return the sum of rate * weights[source] by label. All labels must be below `labels`."""
        totals = np.zeros(labels)
        _add_flows(self.indptr, self.rates, self.labels, weights, totals)
        return totals

    def chain(self) -> Chain:
        """Return the CTMC that has these edges as its transitions."""
        return Chain.from_matrix(
            sparse.csr_array((self.rates, self.targets, self.indptr), (len(self),) * 2)
        )


def explore(
    advance: Callable[[SearchWorkspace, int], object],
    states: StateTable,
    *,
    branching: int,
    explain: Callable[[], str],
    prepare: Callable[[int, int], None] | None = None,
) -> ReachabilityGraph:
    """Return the graph of every state that can be reached from those already in `states`.

    `advance(workspace, stop)` runs the model's loop, perhaps on several threads at once. No state
    has more than `branching` successors. `explain()` gives the remedy when a limit is passed.
    `prepare(first, last)`, if given, is called for each range of states before they are expanded.
    """
    fields, branching = len(states.packed.mask), max(1, branching)
    remedy = "Use fewer distinct parts, or fewer phases."
    # A field takes four bytes.
    limits.check("memory", 4 * branching * fields, "One state's list of successors", remedy)
    search = _BreadthFirstSearch(advance, states, branching, explain, prepare)
    graph = search.graph
    while graph.counts[STATES] < len(states):
        search.run_chunk()
    graph.trim()
    states.free_index()
    return ReachabilityGraph(states, graph.indptr, graph.targets, graph.rates, graph.labels)


@attrs.define(eq=False)
class _BreadthFirstSearch:
    """A search in progress. The states from number `_expanded` on are its queue."""

    _advance: Callable[[SearchWorkspace, int], object]
    _states: StateTable
    _branching: int
    _explain: Callable[[], str]
    _prepare: Callable[[int, int], None] | None
    graph: GraphBuilder = attrs.field(factory=GraphBuilder.empty)
    _expanded: int = 0
    _to_number: list[EdgeBuffer] = attrs.field(factory=list)  # the edges of the previous chunk
    _to_store: list[EdgeBuffer] = attrs.field(factory=list)  # the edges of the chunk before that
    _degree: int = 16  # the mean number of edges of recent states, rounded up; at first a guess

    def run_chunk(self) -> None:
        """Expand the next few states, and check the limits."""
        table, waiting = self._states.packed, len(self._states) - self._expanded
        if self._to_number or waiting * self._degree >= _MIN_PARALLEL_EDGES:
            per_task = _TASK_KEY_WORDS // (self._degree * table.keys.shape[1]) + 1
            # Taking only half of the frontier leaves states for the next chunk to expand while this
            # chunk's targets are being numbered.
            in_pipeline = sum(int(buffer.counts[STATES]) for buffer in self._to_number)
            half = (waiting + in_pipeline + 1) // 2
            self._run_pipelined(self._expanded + min(waiting, half, _TASKS_PER_CHUNK * per_task))
        else:
            edges = min(_MIN_PARALLEL_EDGES, _SERIAL_CHUNK_FIELDS // len(table.mask))
            self._run_serially(self._expanded + edges // self._degree + 1)
        sizes = {"states": len(self._states), "transitions": self.graph.counts[EDGES]}
        for name, size in sizes.items():
            if size > min(getattr(limits.current(), name), _MAX_COUNT):
                raise limits.limit_error(
                    name, f"The search has found {size:,} {name}", self._explain()
                )

    def _expand(self, first: int, stop: int, *, is_serial: bool) -> SearchWorkspace:
        """Run the model's loop on the states from `first` up to `stop`, and return its workspace.

        The loop ends early if it runs out of room, or if a value is too large for its field.
        """
        table, branching = self._states.packed, self._branching
        # A serial loop empties its buffer after each state. A parallel one gets room for twice the
        # expected edges.
        states, edges = (1, 0) if is_serial else (stop - first, 2 * self._degree * (stop - first))
        workspace = SearchWorkspace(
            cursor=np.array([first, 0, is_serial], np.int64),
            table=table,
            buffer=EdgeBuffer.empty(states, edges + branching, table.keys.shape[1]),
            graph=self.graph if is_serial else _NO_GRAPH,
            state=np.empty((1, len(table.mask)), np.int32),
            successors=np.empty((branching, len(table.mask)), np.int32),
            weights=np.empty(branching),
            events=np.empty(branching, np.uint16),
        )
        self._advance(workspace, stop)
        return workspace

    def _record_progress(self, workspace: SearchWorkspace, edges: int) -> None:
        """Count the states that a loop has expanded, and widen any field that overflowed."""
        if states := int(workspace.cursor[CURRENT_STATE]) - self._expanded:
            self._expanded, self._degree = self._expanded + states, edges // states + 1
        if workspace.cursor[_OVERFLOW]:
            self._flush_pipeline()  # Widening changes every key.
            self._states.widen(workspace.successors[: workspace.cursor[_OVERFLOW]])

    def _run_serially(self, stop: int) -> None:
        """Expand, number and store the states up to `stop` on this thread."""
        self._flush_pipeline()
        if self._prepare is not None:
            stop = min(stop, len(self._states))
            self._prepare(self._expanded, stop)
        states, edges_before = stop - self._expanded, int(self.graph.counts[EDGES])
        self._states.reserve(self._branching)
        self.graph.reserve(states, states * self._degree + self._branching)
        workspace = self._expand(self._expanded, stop, is_serial=True)
        self._record_progress(workspace, int(self.graph.counts[EDGES]) - edges_before)

    def _run_pipelined(self, stop: int) -> None:
        """Expand the states up to `stop`, while the last two chunks are numbered and stored."""
        if self._prepare is not None:  # It may add states, which can change every key.
            self._flush_pipeline()
            if stop == self._expanded:
                return
            self._prepare(self._expanded, stop)
        first, count = self._expanded, stop - self._expanded
        cuts = sorted({first + count * k // _TASKS_PER_CHUNK for k in range(_TASKS_PER_CHUNK + 1)})
        expansions = [partial(self._expand, *span, is_serial=False) for span in pairwise(cuts)]
        work = _EDGE_COST * self._degree * (stop - int(self.graph.counts[STATES]))
        tasks: list[Callable[[], SearchWorkspace | None]] = [self._number, self._store, *expansions]
        _, _, *workspaces = run_tasks(tasks, work)
        self._to_number, self._to_store = [], self._to_number
        for workspace, end in zip(workspaces, cuts[1:], strict=True):
            assert workspace is not None
            self._to_number.append(workspace.buffer)
            self._record_progress(workspace, int(workspace.buffer.counts[EDGES]))
            if self._expanded < end:  # This task ended early, so the later ones must be redone.
                return

    def _number(self) -> None:
        for buffer in self._to_number:
            count = int(buffer.counts[EDGES])
            self._states.reserve(count)
            find_or_insert(self._states.packed, buffer.target_keys, count, buffer.targets)

    def _store(self) -> None:
        for buffer in self._to_store:
            self.graph.reserve(*buffer.counts.tolist())
            append_edges(buffer, self.graph)

    def _flush_pipeline(self) -> None:
        """Number and store all the edges that are still in buffers."""
        self._number()
        self._to_store += self._to_number
        self._store()
        self._to_number, self._to_store = [], []


@inlined
def next_state(workspace: SearchWorkspace, stop: int) -> bool:
    """Unpack the next state into `workspace.state`, or return False if the chunk is over."""
    number, branching = workspace.cursor[CURRENT_STATE], len(workspace.weights)
    if number >= stop or workspace.cursor[_OVERFLOW] > 0:
        return False
    if workspace.cursor[_IS_SERIAL]:
        size = workspace.table.size[0]
        graph_has_room = workspace.graph.counts[EDGES] + branching <= len(workspace.graph.rates)
        if number >= size or size + branching > len(workspace.table.keys) or not graph_has_room:
            return False
    elif workspace.buffer.counts[EDGES] + branching > len(workspace.buffer.rates):
        return False
    unpack(workspace.table, number, workspace.state)
    return True


@inlined
def copy_row(source: Array, source_row: int, target: Array, target_row: int) -> None:
    """Copy source[source_row] to target[target_row]."""
    for field in range(np.uint64(source.shape[1])):
        target[target_row, field] = source[source_row, field]


@inlined
def record_successors(workspace: SearchWorkspace, count: int) -> None:
    """Record the edges from the current state to its first `count` successors."""
    buffer, start = workspace.buffer, workspace.buffer.counts[EDGES]
    if not pack(workspace.table, workspace.successors, count, buffer.target_keys, start):
        workspace.cursor[_OVERFLOW] = count
        return
    for k in range(np.uint64(count)):
        buffer.rates[np.uint64(start) + k] = workspace.weights[k]
        buffer.labels[np.uint64(start) + k] = workspace.events[k]
    buffer.counts[EDGES] = buffer.ends[buffer.counts[STATES]] = start + count
    buffer.counts[STATES] += 1
    workspace.cursor[CURRENT_STATE] += 1
    if workspace.cursor[_IS_SERIAL]:
        find_or_insert(workspace.table, buffer.target_keys, signed(count), buffer.targets)
        append_edges(buffer, workspace.graph)


@kernel
def _add_flows(indptr: Array, rates: Array, labels: Array, weights: Array, totals: Array) -> None:
    for state in range(len(weights)):
        for edge in range(indptr[state], indptr[state + 1]):
            totals[labels[edge]] += weights[state] * rates[edge]
