"""The CTMC of a GSPN, obtained by eliminating the vanishing markings from its reachability graph.

A marking is vanishing if an immediate transition is enabled in it, and tangible otherwise. Write
R_TT and R_TV for the rates from tangible markings to tangible and vanishing ones, and P_VT and P_VV
for the jump probabilities out of vanishing markings. The chain on the tangible markings then has
the rates R_TT + R_TV (I - P_VV)^-1 P_VT.

In the reachability graph, an edge's label is the number of its transition, and the `rates` of
immediate transitions are their weights. Marking 0 is the initial one.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy import ModelError, TooLargeError
from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.identifiers import identified_as
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Impulses
from hierarchy.markov.linear.gth_elimination import GTHElimination
from submodels.petri.description import NetDescription
from submodels.petri.errors import timeless_trap_error
from submodels.petri.firing_rule import marked_places
from submodels.petri.parser import Code
from submodels.petri.reachability import reachability_graph
from submodels.petri.stack_machine import evaluate
from submodels.petri.transitions import Immediate

_MAX_REWARDED_FIRINGS = 5000  # of immediate transitions, between two tangible markings
_NEGLIGIBLE_FLOW = 1e-18  # as a share of a tangible marking's rate into vanishing ones


@identified_as("_Passage", _block_inverse="_within", _next_block="_onward")
class _VanishingVisits:
    """The fundamental matrix (I - P_VV)^-1 of the vanishing markings, as an operator.

    Each strongly connected component is inverted as one block. The graph of the components is
    acyclic, so the Neumann series over the jumps between them has finitely many terms.
    """

    def __init__(self, jumps: Sparse, exit_probabilities: Array) -> None:
        size, edges = len(exit_probabilities), jumps.tocoo()
        _, block = csgraph.connected_components(jumps, connection="strong")
        is_internal = block[edges.row] == block[edges.col]
        between, within = (
            sparse.csr_array((edges.data[mask], (edges.row[mask], edges.col[mask])), (size, size))
            for mask in (~is_internal, is_internal)
        )
        sizes = np.bincount(block)
        remedy = "Make one transition of the loop of immediate transitions timed."
        limits.check("transitions", (sizes**2.0).sum(), "Eliminating vanishing markings", remedy)
        # With the jumps inside the blocks as rates, and the probability of leaving a block as the
        # killing rate, minus the generator is I - `within`. GTH factorises it without subtraction.
        leaves_block = exit_probabilities + between.sum(axis=1)
        factors = GTHElimination(Chain(Chain.from_matrix(within).rates, leaves_block))
        members, first_member = np.argsort(block, kind="stable"), np.cumsum(sizes) - sizes
        entries = []
        for k in range(sizes.max()):  # One solve gives column k of every block's inverse.
            rows = np.flatnonzero(sizes[block] > k)
            columns = members[first_member[block[rows]] + k]
            unit_vectors = np.zeros(size)
            unit_vectors[columns] = 1
            entries.append((factors.solve(unit_vectors)[rows], rows, columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self._block_inverse = sparse.csr_array((values, (rows, columns)), (size, size))
        self._next_block = between @ self._block_inverse

    def __call__(self, inflow: Sparse) -> Sparse:
        """Return the expected visits to each vanishing marking, for each row of `inflow`."""
        term = inflow @ self._block_inverse
        terms = [term.tocoo()]
        while (term := term @ self._next_block).nnz:
            terms.append(term.tocoo())
        data, rows, columns = (
            np.concatenate([getattr(each, name) for each in terms])
            for name in ("data", "row", "col")
        )
        return sparse.csr_array((data, (rows, columns)), term.shape)


@identified_as("Tangible", _into_vanishing="_entering", _visits="_passage")
class TangibleChain:
    """The CTMC on a net's tangible markings.

    `chain` is the CTMC, `initial` is its initial distribution, and `live` says for each of its
    states whether any transition is enabled there.
    """

    def __init__(self, net: NetDescription) -> None:
        if delays := net.delays:
            raise ModelError(
                f"Transition {next(iter(delays))!r} has a delay, so the net has no Markov chain. "
                "solve() and variance_rate() simulate it, and so it can be a submodel. For "
                "anything else, give it exponential stages."
            )
        self._net = net
        self._graph = graph = reachability_graph(net)
        is_immediate = np.array([isinstance(each, Immediate) for each in net.transitions])
        self.live = np.diff(graph.indptr) > 0
        # All edges out of a marking have one priority, so the first tells whether it is vanishing.
        self._vanishing = np.zeros(len(graph), bool)
        self._vanishing[self.live] = is_immediate[graph.labels[graph.indptr[:-1][self.live]]]
        self._tangible = ~self._vanishing
        self.live = self.live[self._tangible]
        start = np.zeros(len(graph))
        start[0] = 1
        if not self._vanishing.any():
            self.chain, self.initial = graph.chain(), start
            return
        self._check_no_timeless_trap()
        all_edges = slice(None)
        direct, self._into_vanishing = self._submatrices(all_edges, self._tangible)  # R_TT, R_TV
        exits, jumps = self._submatrices(all_edges, self._vanishing)  # P_VT, P_VV
        self._visits = _VanishingVisits(jumps, exits.sum(axis=1))
        self.chain = Chain.from_matrix(direct + self._visits(self._into_vanishing) @ exits)
        first_tangible = self._visits(sparse.csr_array(start[self._vanishing][None])) @ exits
        self.initial = start[self._tangible] + first_tangible.toarray()[0]

    @cached_property
    def _scale(self) -> Array:
        """The factor that turns each marking's weights into probabilities, or 1 if tangible."""
        graph = self._graph
        totals = np.bincount(graph.sources, graph.rates, len(graph))
        return 1 / np.where(self._vanishing, totals, 1.0)

    def _submatrices(self, edges: Array | slice, sources: Array) -> tuple[Sparse, Sparse]:
        """Return the rates or probabilities into the tangible markings and into the vanishing ones.

        Only the selected `edges` count, and the matrices have a row for each marking in `sources`.
        """
        graph = self._graph
        rows, columns = graph.sources[edges], graph.targets[edges]
        entries = graph.rates[edges] * self._scale[rows], (rows, columns)
        matrix = sparse.csr_array(entries, (len(graph),) * 2)[sources]
        return matrix[:, self._tangible], matrix[:, self._vanishing]

    def _check_no_timeless_trap(self) -> None:
        """Raise a `ModelError` if some vanishing marking cannot reach a tangible one."""
        graph, full_chain = self._graph, self._graph.chain()
        trapped = ~full_chain.reachable(self._tangible, backward=True)
        if trapped.any():
            classes, is_open = full_chain.communicating_classes()
            trapped &= ~is_open[classes]  # The message names the loop, and not the way into it.
            labels = np.unique(graph.labels[trapped[graph.sources]])
            state = int(trapped.argmax())
            raise timeless_trap_error(
                [self._net.transitions[label].name for label in labels],
                marked_places(self._net, graph.states.rows(state, state + 1)[0]),
            )

    def markings(self) -> Array:
        """Return the tangible markings, as an array of shape (states, places)."""
        return self._graph.states.rows()[self._tangible]

    def marking(self, state: int) -> dict[str, int]:
        """Return the tokens in each marked place, by name, for one state of the chain."""
        index = int(np.flatnonzero(self._tangible)[state])
        return marked_places(self._net, self._graph.states.rows(index, index + 1)[0])

    def values(self, code: Code) -> Array:
        """Return an expression's value in each tangible marking."""
        place_index = {name: k for k, name in enumerate(self._net.places)}
        chunks = [evaluate(code, place_index, rows) for rows in self._graph.states.chunks()]
        return np.concatenate(chunks)[self._tangible]

    def throughputs_and_tokens(self, probability: Array) -> tuple[Array, Array]:
        """Return the transitions' firing rates and the places' mean tokens under `probability`."""
        weights = np.zeros(len(self._graph))
        weights[self._tangible] = probability
        tokens, offset = np.zeros(len(self._net.places)), 0
        for rows in self._graph.states.chunks():
            tokens += weights[offset : offset + len(rows)] @ rows.astype(float)
            offset += len(rows)
        if self._vanishing.any():
            # `flows` multiplies each edge's rate by its source's entry in `weights`. A vanishing
            # marking therefore gets its rate of visits over the total weight of its transitions.
            visits = self._visits(sparse.csr_array((probability @ self._into_vanishing)[None]))
            weights[self._vanishing] = visits.toarray()[0] * self._scale[self._vanishing]
        return self._graph.flows(weights, len(self._net.transitions)), tokens

    def impulses(self, per_firing: Array) -> Impulses:
        """Return the chain's impulse rewards, if a firing of transition k earns `per_firing[k]`.

        One jump of the chain may stand for several paths through vanishing markings. Paths that
        earn different totals give separate impulses, so that the higher moments are right too.
        """
        graph = self._graph
        if self._vanishing.any():
            return self._impulses_through_vanishing(per_firing)
        edges = np.flatnonzero((per_firing != 0)[graph.labels])
        sources = np.searchsorted(graph.indptr, edges, side="right") - 1
        amounts = per_firing[graph.labels[edges]]
        return Impulses(sources, graph.targets[edges], graph.rates[edges], amounts)

    def _impulses_through_vanishing(self, per_firing: Array) -> Impulses:
        """Follow the flow through the vanishing markings, one rewarded firing in each round."""
        edge_amounts = per_firing[self._graph.labels]
        amounts = np.unique([0.0, *per_firing]).tolist()
        # The blocks (P_VT, P_VV) and (R_TT, R_TV) are split by the amount that each edge earns.
        immediate = {a: self._submatrices(edge_amounts == a, self._vanishing) for a in amounts}
        timed = {a: self._submatrices(edge_amounts == a, self._tangible) for a in amounts}
        # A round ends when the path reaches a tangible marking or earns something, so the jumps
        # between vanishing markings end it only if their amount is not 0.
        ends_round = [
            exits.sum(axis=1) + bool(amount) * jumps.sum(axis=1)
            for amount, (exits, jumps) in immediate.items()
        ]
        _, unrewarded_jumps = immediate[0.0]
        unrewarded_visits = _VanishingVisits(unrewarded_jumps, np.sum(ends_round, axis=0))
        # The finished and the pending flows are both kept by the total that they have earned.
        finished = [(total, direct.tocoo()) for total, (direct, _) in timed.items()]
        pending = {total: into_vanishing for total, (_, into_vanishing) in timed.items()}
        negligible = _NEGLIGIBLE_FLOW * self._into_vanishing.sum(axis=1)
        for _ in range(_MAX_REWARDED_FIRINGS):
            flows, pending = pending, defaultdict(lambda: 0)
            for total, flow in flows.items():
                if (flow.sum(axis=1) > negligible).any():
                    visits = unrewarded_visits(flow)
                    for amount, (exits, jumps) in immediate.items():
                        finished.append((total + amount, (visits @ exits).tocoo()))
                        if amount:
                            pending[total + amount] = visits @ jumps + pending[total + amount]
            if not pending:
                entries = [
                    (rates.row, rates.col, rates.data, np.full(rates.nnz, total))
                    for total, rates in finished
                    if total
                ]
                return Impulses(*map(np.concatenate, zip(*entries, strict=True)))
        raise TooLargeError(
            f"Counted immediate transitions can fire over {_MAX_REWARDED_FIRINGS} times in a row. "
            "Count a transition outside their loop; solve() gives their mean rates."
        )
