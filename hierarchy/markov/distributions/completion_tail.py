"""Whether a lot is surely finished, and by when every run has finished it or stopped for good.

Neither is read off the distribution, whose plateau may be a weekend and whose tail may be below its
error. The first comes from the chain's edges, and the second from Chernoff's bound.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.any_chain import AnyChain, reachable
from hierarchy.markov.chains.continuous import Chain, as_graph
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.transforms.characteristic import damped
from hierarchy.markov.distributions.transforms.waves import Total

_MOST_DOUBLINGS = 40
_LOOKS = np.array([1.25, 1.5, 1.75, 2])  # in each doubling of the time
_UNSEEN = 1e-13  # where the rounding of a dense transform begins
_FREE = 1e-300  # the length of an edge that earns nothing; a sparse 0 would be no edge


class Tail(NamedTuple):
    """At each of the `times`, a bound on the chance of a run that is neither finished nor dead.

    The last is negligible. `alive` masks the states that can still earn by then.
    """

    times: Array
    bounds: Array
    alive: Array


class Fate:
    """For a reward that is never negative."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self._timed, self._initial, self._reward = chain, initial, reward
        self._chain = chain.joined if isinstance(chain, Timetabled) else chain

    def alive(self, time: float) -> Array:
        """The mask of the states from which something can be earned, at `time` or later."""
        if isinstance(self._chain, VaryingChain):
            return self._leading_to_output(self._chain.after(time))
        return self._always_alive

    @cached_property
    def _always_alive(self) -> Array:
        assert not isinstance(self._chain, VaryingChain)
        return self._leading_to_output(self._chain)

    def _leading_to_output(self, chain: Chain | SlotChain) -> Array:
        earns = self._reward.rate > 0
        if self._reward.impulses is not None and len((events := self._reward.impulses(1.0)).rate):
            assert isinstance(chain, Chain)
            is_loop = (events.source == events.target) & (events.rate > 0)
            happens = is_loop | (chain.rates[events.source, events.target] > 0)
            earns[events.source[happens & (events.amount > 0)]] = True
        return reachable(chain, earns, backward=True)

    def is_certain(self, lot: float, horizon: float, alive: Array) -> bool:
        """Whether every way out of the mask `alive` earns the lot first."""
        chain, start, dead = self._chain, self._initial > 0, ~alive
        if not dead.any():
            return True
        if isinstance(chain, SlotChain):
            start, dead = chain.padded(start), chain.padded(dead)
            lengths = chain.staged.copy()
            lengths.data = _FREE + np.repeat(
                chain.padded(self._reward.rate), np.diff(lengths.indptr)
            )
        else:
            lengths = self._least_earned(horizon)
        least = csgraph.dijkstra(as_graph(lengths), indices=np.flatnonzero(start), min_only=True)
        return bool(least[dead].min() >= lot * (1 - 1e-12))

    def _least_earned(self, horizon: float) -> Sparse:
        """On each edge. A rate earns nothing for sure, since a stay can be as short as any."""
        chain, events = self._chain, self._reward.impulses and self._reward.impulses(1.0)
        assert not isinstance(chain, SlotChain)
        if isinstance(chain, VaryingChain):
            edges, now = (chain.average(horizon).rates + chain.after(horizon).rates), chain.at(1.0)
        else:
            edges, now = chain.rates, chain
        lengths = _FREE * sparse.csr_array(edges > 0, dtype=float)
        if events is None or not len(events.rate):
            return lengths
        # An edge earns for sure only if events make up its whole rate.
        pairs = events.source, events.target
        earning = events.matrix(np.ones(1), len(now))[pairs]
        is_sure = (earning >= (1 - 1e-12) * now.rates[pairs]) & (lengths[pairs] > 0)
        by_amount = np.flatnonzero(is_sure)[np.argsort(events.amount[is_sure])]
        keys = events.source[by_amount].astype(int) * len(now) + events.target[by_amount]
        least = by_amount[np.unique(keys, return_index=True)[1]]
        ends = events.source[least], events.target[least]
        return lengths + sparse.csr_array((events.amount[least], ends), lengths.shape)

    def tail(self, lot: float, guess: float, damping: float, negligible: float, order: int) -> Tail:
        """Until the bound, times the time over `guess` to the power of `order`, is `negligible`.

        P(Y(t) < lot, alive) <= exp(damping * lot) E[exp(-damping * Y(t)); alive].
        """
        times, bounds, gain = np.empty(0), np.empty(0), np.exp(damping * lot)
        floor = 1e-30 if isinstance(self._chain, VaryingChain) else _UNSEEN
        for doubling in range(_MOST_DOUBLINGS):
            alive, looks = self.alive(guess * 2**doubling), guess * 2**doubling * _LOOKS
            looks = np.ceil(looks) if isinstance(self._chain, SlotChain) else looks
            wanted = np.maximum(negligible * (guess / looks) ** order, floor)
            total = Total(self._timed, self._initial, self._reward, alive.astype(float))
            found = gain * np.abs(damped(total, damping, looks, wanted[-1] / gain / 10))
            count = 1 + np.append(found <= wanted, True).argmax()
            times, bounds = np.append(times, looks[:count]), np.append(bounds, found[:count])
            if count <= len(looks):
                return Tail(times, bounds, alive)
        raise ConvergenceError(
            f"A lot of {lot:g} may still be unfinished at time {times[-1]:g}, so its completion "
            "time's moments are out of reach. Ask for distribution() at the times that matter."
        )
