"""From the reachability graph to a chain on the tangible markings."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy import ModelError, TooLargeError
from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Impulses
from hierarchy.markov.linear.elimination import Elimination
from submodels.petri.description import Description
from submodels.petri.errors import timeless
from submodels.petri.firing_rule import show
from submodels.petri.parser import Code
from submodels.petri.reachability import reachability
from submodels.petri.stack_machine import evaluate
from submodels.petri.transitions import Immediate

_MOST_ROUNDS = 5000


class _Passage:
    """Multiplies sparse flows by (I - P)^-1, for the jump probabilities P of vanishing markings.

    Loops are inverted block by block. What remains is acyclic, so its series ends.
    """

    def __init__(self, jumps: Sparse, leaving: Array) -> None:
        size, edges = len(leaving), jumps.tocoo()
        _, block = csgraph.connected_components(jumps, connection="strong")
        inner = block[edges.row] == block[edges.col]
        onward, inside = (
            sparse.csr_array((edges.data[part], (edges.row[part], edges.col[part])), (size, size))
            for part in (~inner, inner)
        )
        sizes = np.bincount(block)
        remedy = "Make one transition of the loop of immediate transitions timed."
        limits.check("transitions", (sizes**2.0).sum(), "Eliminating vanishing markings", remedy)
        loops = Elimination(Chain(Chain.of(inside).rates, leaving + onward.sum(axis=1)))
        members, first = np.argsort(block, kind="stable"), np.cumsum(sizes) - sizes
        parts = []
        for k in range(sizes.max()):  # column k of every block's inverse, in one solve
            rows = np.flatnonzero(sizes[block] > k)
            columns = members[first[block[rows]] + k]
            unit = np.zeros(size)
            unit[columns] = 1
            parts.append((loops.solve(unit)[rows], rows, columns))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self._within = sparse.csr_array((values, (rows, columns)), (size, size))
        self._onward = onward @ self._within

    def __call__(self, flow: Sparse) -> Sparse:
        """The expected visits to each vanishing marking, for each row of flows into them."""
        flow = flow @ self._within
        parts = [flow.tocoo()]
        while (flow := flow @ self._onward).nnz:
            parts.append(flow.tocoo())
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("data", "row", "col")
        )
        return sparse.csr_array((data, (rows, columns)), flow.shape)


class Tangible:
    """The `chain` of a net's tangible markings, and its `initial` distribution."""

    def __init__(self, net: Description) -> None:
        if delays := net.delays:
            raise ModelError(
                f"Transition {next(iter(delays))!r} has a delay, so the net has no Markov chain. "
                "solve() and variance_rate() simulate it, and so it can be a submodel. For "
                "anything else, give it exponential stages."
            )
        self._net = net
        self._graph = graph = reachability(net)
        is_immediate = np.array([isinstance(each, Immediate) for each in net.transitions])
        self.live = np.diff(graph.indptr) > 0
        self._vanishing = np.zeros(len(graph), bool)
        self._vanishing[self.live] = is_immediate[graph.labels[graph.indptr[:-1][self.live]]]
        self._tangible = ~self._vanishing
        self.live = self.live[self._tangible]
        start = np.zeros(len(graph))
        start[0] = 1
        if not self._vanishing.any():
            self.chain, self.initial = graph.chain(), start
            return
        self._check_exits()
        direct, self._entering = self._split(slice(None), self._tangible)
        leaving, jumps = self._split(slice(None), self._vanishing)
        self._passage = _Passage(jumps, leaving.sum(axis=1))
        self.chain = Chain.of(direct + self._passage(self._entering) @ leaving)
        first = self._passage(sparse.csr_array(start[self._vanishing][None])) @ leaving
        self.initial = start[self._tangible] + first.toarray()[0]

    @cached_property
    def _scale(self) -> Array:
        """What turns a vanishing marking's weights into probabilities; 1 for a tangible one."""
        graph = self._graph
        totals = np.bincount(graph.sources, graph.rates, len(graph))
        return 1 / np.where(self._vanishing, totals, 1.0)

    def _split(self, edges: Array | slice, sources: Array) -> tuple[Sparse, Sparse]:
        """Some edges out of some markings: those into tangible markings, and the others."""
        graph = self._graph
        rows, columns = graph.sources[edges], graph.targets[edges]
        entries = graph.rates[edges] * self._scale[rows], (rows, columns)
        matrix = sparse.csr_array(entries, (len(graph),) * 2)[sources]
        return matrix[:, self._tangible], matrix[:, self._vanishing]

    def _check_exits(self) -> None:
        graph, whole = self._graph, self._graph.chain()
        trapped = ~whole.reachable(self._tangible, backward=True)
        if trapped.any():
            classes, is_open = whole.classes()
            trapped &= ~is_open[classes]
            labels = np.unique(graph.labels[trapped[graph.sources]])
            state = int(trapped.argmax())
            raise timeless(
                [self._net.transitions[label].name for label in labels],
                show(self._net, graph.states.rows(state, state + 1)[0]),
            )

    def markings(self) -> Array:
        """Every tangible marking, as a row."""
        return self._graph.states.rows()[self._tangible]

    def marking(self, state: int) -> dict[str, int]:
        """The places that hold tokens in one tangible marking."""
        number = int(np.flatnonzero(self._tangible)[state])
        return show(self._net, self._graph.states.rows(number, number + 1)[0])

    def values(self, code: Code) -> Array:
        """An expression's value in each tangible marking."""
        places = {name: k for k, name in enumerate(self._net.places)}
        chunks = [evaluate(code, places, rows) for rows in self._graph.states.chunks()]
        return np.concatenate(chunks)[self._tangible]

    def means(self, probability: Array) -> tuple[Array, Array]:
        """Under a distribution: each transition's rate of firing, and each place's mean tokens."""
        weights = np.zeros(len(self._graph))
        weights[self._tangible] = probability
        tokens, done = np.zeros(len(self._net.places)), 0
        for rows in self._graph.states.chunks():
            tokens += weights[done : done + len(rows)] @ rows.astype(float)
            done += len(rows)
        if self._vanishing.any():
            visits = self._passage(sparse.csr_array((probability @ self._entering)[None]))
            weights[self._vanishing] = visits.toarray()[0] * self._scale[self._vanishing]
        return self._graph.flows(weights, len(self._net.transitions)), tokens

    def impulses(self, worth: Array) -> Impulses:
        """What is earned on each way from one tangible marking to the next.

        Each firing of a transition earns its `worth`. Ways that earn different totals are kept
        apart, so that the higher moments are right too.
        """
        graph = self._graph
        if not self._vanishing.any():
            edges = np.flatnonzero((worth != 0)[graph.labels])
            sources = np.searchsorted(graph.indptr, edges, side="right") - 1
            amounts = worth[graph.labels[edges]]
            return Impulses(sources, graph.targets[edges], graph.rates[edges], amounts)
        amounts, totals = worth[graph.labels], np.unique([0.0, *worth]).tolist()
        moves = {total: self._split(amounts == total, self._vanishing) for total in totals}
        ways = [out.sum(axis=1) + bool(a) * on.sum(axis=1) for a, (out, on) in moves.items()]
        unpaid = _Passage(moves[0.0][1], np.sum(ways, axis=0))
        starts = {total: self._split(amounts == total, self._tangible) for total in totals}
        arrivals = [(total, direct.tocoo()) for total, (direct, _) in starts.items()]
        pending = {total: entering for total, (_, entering) in starts.items()}
        floor = 1e-18 * self._entering.sum(axis=1)
        for _ in range(_MOST_ROUNDS):
            flows, pending = pending, defaultdict(lambda: 0)
            for total, flow in flows.items():
                if (flow.sum(axis=1) > floor).any():
                    visits = unpaid(flow)
                    for amount, (out, on) in moves.items():
                        arrivals.append((total + amount, (visits @ out).tocoo()))
                        if amount:
                            pending[total + amount] = visits @ on + pending[total + amount]
            if not pending:
                parts = [(m.row, m.col, m.data, np.full(m.nnz, a)) for a, m in arrivals if a]
                return Impulses(*map(np.concatenate, zip(*parts, strict=True)))
        raise TooLargeError(
            f"Counted immediate transitions can fire over {_MOST_ROUNDS} times in a row. "
            "Count a transition outside their loop; solve() gives their mean rates."
        )
