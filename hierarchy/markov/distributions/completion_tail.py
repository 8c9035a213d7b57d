"""The tail of a completion time: whether it is finite with probability 1, and how fast it decays.

Neither can be read off the computed distribution function. It may be flat only because the plant
stops for a weekend, and its tail may be smaller than its error. So finiteness comes from shortest
paths in the chain's transition graph, and the decay from Chernoff's bound.

The lot is the amount that the accumulated reward Y(t) must reach. A state is productive if some
reward can still be earned from it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import as_graph
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.transforms.characteristic import laplace_transform
from hierarchy.markov.distributions.transforms.problem import TransformProblem

_MAX_DOUBLINGS = 40
_TIMES_PER_DOUBLING = np.array([1.25, 1.5, 1.75, 2])  # as multiples of the doubling's first time
# No bound is required to fall below these. Below the first, the rounding error of a transform by
# dense matrices would hide it.
_MIN_BOUND, _MIN_BOUND_WITH_VARYING_RATES = 1e-13, 1e-30
_ROUNDING = 1e-12  # the relative difference within which two sums count as equal
_NO_REWARD = 1e-300  # the length of an edge that earns nothing, since a sparse 0 would be no edge


class TailBound(NamedTuple):
    """Bounds on the probability that the lot is unfinished and the state is still productive."""

    times: Array
    bounds: Array  # one for each time; the last is negligible
    productive: Array  # the mask of the states that count as productive at the last time


class CompletionTail:
    """The tail of the completion times of a reward that is never negative."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._productive: dict[float, Array] = {}  # by time

    def productive_states(self, time: float) -> Array:
        """Return the mask of the states from which something can be earned at `time` or later."""
        chain = self._chain
        if not chain.has_varying_rates:
            time = 0.0  # The transition graph is the same at all times.
        if time not in self._productive:
            graph, earns = chain.transition_graph(time), self._reward.rate > 0
            impulses = self._reward.impulses
            # The events are read at time 1, because an ageing rate may be 0 at time 0.
            if impulses is not None and len((events := impulses(1.0)).rate):
                # A self-loop can earn an impulse, but is not an edge of the graph.
                is_loop = (events.source == events.target) & (events.rate > 0)
                can_occur = is_loop | (graph.rates[events.source, events.target] > 0)
                earns[events.source[can_occur & (events.amount > 0)]] = True
            # The graph of a DTMC has extra states within a slot, which `padded` adds as zeros.
            self._productive[time] = graph.reachable(chain.padded(earns), backward=True)[
                : len(chain)
            ]
        return self._productive[time]

    def is_certain(self, lot: float, horizon: float, productive: Array) -> bool:
        """Return whether every path out of the mask `productive` earns the lot first."""
        if productive.all():
            return True
        starts = np.flatnonzero(self._chain.padded(self._initial > 0))
        graph = as_graph(self._guaranteed_rewards(horizon))
        least = csgraph.dijkstra(graph, indices=starts, min_only=True)
        return bool(least[self._chain.padded(~productive)].min() >= lot * (1 - _ROUNDING))

    def _guaranteed_rewards(self, horizon: float) -> Sparse:
        """Return the least reward that each edge of the transition graph earns.

        In continuous time only impulses count, since a sojourn can be arbitrarily short.
        """
        chain = self._chain
        if chain.is_discrete:
            # `staged` is the graph's matrix. Each edge earns the reward of the state it leaves.
            rewards = chain.staged.copy()
            rewards.data = _NO_REWARD + np.repeat(
                chain.padded(self._reward.rate), np.diff(rewards.indptr)
            )
            return rewards
        graph = chain.transition_graph(horizon)
        edges, rates = graph.rates, graph.rates
        if chain.has_varying_rates:  # The impulses below are taken at time 1, and so are the rates.
            edges, rates = chain.average(horizon).rates + edges, chain.at(1.0).rates
        rewards = _NO_REWARD * sparse.csr_array(edges > 0, dtype=float)
        events = self._reward.impulses and self._reward.impulses(1.0)  # None without impulses
        if events is None or not len(events.rate):
            return rewards
        # An edge is certain to earn only if events make up its whole rate.
        pairs = events.source, events.target
        event_rates = events.matrix(weight=np.ones(1), size=len(chain))[pairs]
        always_earns = (event_rates >= (1 - _ROUNDING) * rates[pairs]) & (rewards[pairs] > 0)
        # Of the events that share an edge, the one with the least amount is kept.
        by_amount = np.flatnonzero(always_earns)[np.argsort(events.amount[always_earns])]
        keys = events.source[by_amount].astype(int) * len(chain) + events.target[by_amount]
        least = by_amount[np.unique(keys, return_index=True)[1]]
        ends = events.source[least], events.target[least]
        return rewards + sparse.csr_array((events.amount[least], ends), rewards.shape)

    def chernoff_bound(
        self, lot: float, guess: float, damping: float, negligible: float, order: int
    ) -> TailBound:
        """Return Chernoff's bound at times from `guess` on, until it no longer matters to a moment.

            P(Y(t) < lot, productive) <= exp(damping * lot) E[exp(-damping * Y(t)); productive]

        This holds for any positive `damping`. The last time t is the first at which the bound
        multiplied by (t / guess)^order is `negligible`, or the bound reaches the floor that
        rounding sets. The transform's own error is held to a tenth of the least target.
        """
        times, bounds, factor = np.empty(0), np.empty(0), np.exp(damping * lot)
        least = _MIN_BOUND_WITH_VARYING_RATES if self._chain.has_varying_rates else _MIN_BOUND
        for doubling in range(_MAX_DOUBLINGS):
            productive = self.productive_states(guess * 2**doubling)
            new_times = self._chain.round_up(guess * 2**doubling * _TIMES_PER_DOUBLING)
            targets = np.maximum(negligible * (guess / new_times) ** order, least)
            problem = TransformProblem(
                self._chain, self._initial, self._reward, productive.astype(float)
            )
            new_bounds = factor * np.abs(
                laplace_transform(problem, damping, new_times, targets[-1] / factor / 10)
            )
            # Count the times up to the first that meets its target. If none does, count one more.
            count = 1 + np.append(new_bounds <= targets, True).argmax()
            times, bounds = (
                np.append(times, new_times[:count]),
                np.append(bounds, new_bounds[:count]),
            )
            if count <= len(new_times):
                return TailBound(times, bounds, productive)
        raise ConvergenceError(
            f"A lot of {lot:g} may still be unfinished at time {times[-1]:g}, so its completion "
            "time's moments are out of reach. Ask for distribution() at the times that matter."
        )
