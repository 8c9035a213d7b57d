"""The part of a chain that matters to a reward by a horizon, ready for complex linear systems."""

from functools import cached_property
from math import ceil, exp, log2

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Always, Impulses, Reward
from hierarchy.markov.evolution.laguerre import APEX
from hierarchy.markov.linear.complex_systems import Edges, Systems
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.markov.linear.fill_pattern import Pattern, fill_pattern

_DISCOUNT = 2.0  # per horizon; below twice APEX, so that a sector exists
_SLOPES = 0.3 * 1.2 ** np.arange(48)  # a ring of n states needs n / pi
_CHEAP_SLOPE, _ORDINARY_SLOPE = 5e6, 0.5  # the work of one factorisation; a slope
PLANNING = 10  # how much dearer than condensing another method must be, for that to be tried
_MOST_WORK = 2e10  # of finding the occupancies
_MOST_EDGES = 200_000


@attrs.frozen(eq=False, slots=False)
class Condensed:
    """A smaller chain on which the reward has the same distribution, but for a chance `dropped`."""

    chain: Chain
    initial: Array
    reward: Reward
    horizon: float
    dropped: float
    pattern: Pattern

    @cached_property
    def slope(self) -> float:
        """Of a sector with its apex at APEX that holds the numerical range of horizon * Q.

        It bounds how often anything in the chain can oscillate before it has decayed. The inner
        product is weighted by the occupancies, so the adjoint Q* is the chain in reversed time. The
        sector holds the range if slope (APEX - (Q + Q*) / 2) - (Q - Q*) / 2i is positive definite.
        """
        weights = _occupancy(self.chain, self.initial, self.horizon)
        edges = self.chain.rates.tocoo()
        reversed_rates = edges.data * weights[edges.row] / weights[edges.col]
        both = Edges(
            np.append(edges.row, edges.col),
            np.append(edges.col, edges.row),
            self.horizon * np.append(edges.data, reversed_rates),
            np.repeat([0, 1], edges.nnz),
        )
        turns = np.array([_SLOPES - 1j, _SLOPES + 1j]) / 2
        lost = np.array([self.horizon * self.chain.leak, _DISCOUNT * (self.initial / weights - 1)])
        factors = Systems(self.pattern, both).factorised(turns, APEX * _SLOPES + lost.T @ turns)
        holds = factors.is_definite()
        return float(_SLOPES[holds.argmax()]) if holds.any() else np.inf

    @property
    def slope_cost(self) -> float:
        """The multiplications that it still takes to know the slope."""
        return 0.0 if "slope" in vars(self) else self.systems.cost(len(_SLOPES), 0)

    @property
    def likely_slope(self) -> float:
        """For comparing costs. Where the slope is dear to find, an ordinary one stands in."""
        return self.slope if self.pattern.work < _CHEAP_SLOPE else _ORDINARY_SLOPE

    @cached_property
    def _events(self) -> Impulses:
        if self.reward.impulses is None:
            return Impulses(*np.empty((2, 0), int), *np.empty((2, 0)))
        return self.reward.impulses(0.0)

    @cached_property
    def event_rates(self) -> Array:
        """Of shape (states, amounts)."""
        events, amounts = self._events, self.reward.amounts()
        rates = np.zeros((len(self.chain), len(amounts)))
        np.add.at(rates, (events.source, amounts.searchsorted(events.amount)), events.rate)
        return rates

    @cached_property
    def systems(self) -> Systems:
        """On the chain's edges as kind 0, and those that earn each distinct amount as the next."""
        edges, events = self.chain.rates.tocoo(), self._events
        moves = events.source != events.target
        kinds = 1 + self.reward.amounts().searchsorted(events.amount)
        plain = edges.row, edges.col, edges.data, np.zeros(edges.nnz, int)
        earning = events.source[moves], events.target[moves], events.rate[moves], kinds[moves]
        return Systems(self.pattern, Edges(*map(np.append, plain, earning)))


class Condenser:
    """Condenses one chain for any horizon, and remembers the results."""

    def __init__(self, chain: Chain, initial: Array, reward: Reward) -> None:
        self._whole = chain, initial, reward
        self._visits: dict[float, Array] = {}
        self._made: dict[tuple[float, float], Condensed | None] = {}

    @cached_property
    def _merged(self) -> tuple[Chain, Array, Reward]:
        """With one state for all those of a kind from which the reward's rate never changes."""
        chain, _, reward = self._whole
        noise = 0 if reward.noise is None else reward.noise
        kind, edges = (
            np.unique(reward.rate + 1j * noise, return_inverse=True)[1],
            chain.rates.tocoo(),
        )
        changes = chain.leak > 0
        changes[edges.row[kind[edges.row] != kind[edges.col]]] = True
        if reward.impulses is not None:
            changes[reward.impulses(0.0).source] = True
        lively = chain.reachable(changes, backward=True)
        labels = np.where(lively, np.arange(len(chain)), len(chain) + kind)
        return _renumbered(*self._whole, np.unique(labels, return_inverse=True)[1])

    @cached_property
    def work(self) -> float:
        """Of condensing for one horizon; infinite if the chain is too large."""
        if self._whole[0].rates.nnz > _MOST_EDGES:
            return np.inf
        plan = Elimination(self._merged[0])
        return plan.work if plan.memory <= limits.current().memory else np.inf

    def __call__(self, horizon: float, negligible: float) -> Condensed | None:
        """None if what is left is too large to factorise."""
        key = 2.0 ** ceil(log2(horizon)), negligible
        if key not in self._made:
            self._made[key] = self._condensed(*key)
        return self._made[key]

    def _condensed(self, horizon: float, negligible: float) -> Condensed | None:
        if self.work > _MOST_WORK:
            return None
        chain, initial, reward = self._merged
        if horizon not in self._visits:
            # Discounted visits, with the discount undone, bound the chance of a visit by then.
            visits = _occupancy(chain, initial, horizon) * (1 + chain.exit * horizon / _DISCOUNT)
            self._visits[horizon] = visits * exp(_DISCOUNT)
        visits = self._visits[horizon]
        rarest = np.argsort(visits)
        keep = np.ones(len(chain), bool)
        keep[rarest[np.cumsum(visits[rarest]) <= negligible]] = False
        keep[keep] = chain.within(keep).reachable(initial[keep] > 0)
        number = np.where(keep, np.cumsum(keep) - 1, -1)
        chain, initial, reward = _renumbered(chain, initial, reward, number)
        if (pattern := fill_pattern(chain.rates)) is None:
            return None
        dropped = min(float(visits[~keep].sum()), negligible)
        return Condensed(chain, initial, reward, horizon, dropped, pattern)


def _occupancy(chain: Chain, initial: Array, horizon: float) -> Array:
    """The discounted share of time in each state."""
    discount = _DISCOUNT / horizon
    return discount * Elimination(Chain(chain.rates, chain.leak + discount)).occupancy(initial)


def _renumbered(
    chain: Chain, initial: Array, reward: Reward, number: Array
) -> tuple[Chain, Array, Reward]:
    """States with one number merge. Those with -1 vanish, with the edges that lead to them."""
    kept = np.flatnonzero(number >= 0)
    merge = sparse.csr_array(
        (np.ones(len(kept)), (kept, number[kept])), (len(chain), number.max() + 1)
    )
    one_of = kept[np.unique(number[kept], return_index=True)[1]]
    smaller = Chain(Chain.of(merge.T @ chain.rates @ merge).rates, chain.leak[one_of])
    noise = None if reward.noise is None else reward.noise[one_of]
    impulses = None if reward.impulses is None else Always(reward.impulses(0.0).renumbered(number))
    return smaller, initial @ merge, Reward(reward.rate[one_of], impulses, noise)
