"""Reducing a chain to the states that matter to a reward, for the methods that factorise it.

States from which the reward rate never changes again are lumped, and states that are very unlikely
to be visited before the horizon are removed.
"""

from functools import cached_property
from math import ceil, exp, log2

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses, Reward
from hierarchy.markov.distributions.transforms.problem import reward_levels
from hierarchy.markov.evolution.laguerre import APEX
from hierarchy.markov.linear.complex_systems import ComplexSystemEdges, ComplexSystems
from hierarchy.markov.linear.fill_pattern import FillPattern, fill_pattern
from hierarchy.markov.linear.gth_elimination import GTHElimination

REDUCTION_PAYOFF = 10  # A reduction is tried only if another method costs this many times as much.
# The rate at which occupancies are discounted, times the horizon. It is below 2 * APEX, so
# that some sector passes the test in `ReducedChain.slope`.
_DISCOUNT = 2.0
_SLOPES = 0.3 * 1.2 ** np.arange(48)  # the candidates; a ring of n states needs a slope of n / pi
_CHEAP_FACTORISATION = 5e6  # Below this cost, the true slope is found even for an estimate.
_TYPICAL_SLOPE = 0.5
_MOST_WORK = 2e10  # the greatest cost of finding the occupancies
_MOST_EDGES = 200_000  # A chain with more transitions is not reduced.


@attrs.frozen(eq=False, slots=False)
class ReducedChain:
    """A smaller chain with the same reward distribution, except with the probability `dropped`."""

    chain: Chain
    initial: Array
    reward: Reward
    horizon: float
    dropped: float
    pattern: FillPattern  # where the entries of the chain's LU factors lie

    @cached_property
    def slope(self) -> float:
        """The slope of a sector |Im z| <= slope (APEX - Re z) that holds the numerical range of Q.

        Q is the generator times the horizon; `evolution.laguerre` uses the sector. The slope bounds
        how often any eigenvector can oscillate before it has decayed. The inner product is weighted
        by the discounted occupancies, so the adjoint Q* is the time-reversed chain. The sector
        holds the range if slope (APEX - (Q + Q*) / 2) - (Q - Q*) / 2i is positive definite. The
        result is the least of `_SLOPES` that passes this test, or infinity.
        """
        weights = _discounted_occupancy(self.chain, self.initial, self.horizon)
        edges = self.chain.rates.tocoo()
        reversed_rates = edges.data * weights[edges.row] / weights[edges.col]
        both_directions = ComplexSystemEdges(
            source=np.append(edges.row, edges.col),
            target=np.append(edges.col, edges.row),
            rate=self.horizon * np.append(edges.data, reversed_rates),
            kind=np.repeat([0, 1], edges.nnz),
        )
        # The first row of each of these arrays belongs to Q, and the second to Q*. A leak is minus
        # a row sum, and those of Q* follow from the balance equations of the occupancies.
        coefficients = np.array([_SLOPES - 1j, _SLOPES + 1j]) / 2
        leaks = np.array([self.horizon * self.chain.leak, _DISCOUNT * (self.initial / weights - 1)])
        systems = ComplexSystems(self.pattern, both_directions)
        factors = systems.factorise(coefficients, APEX * _SLOPES + leaks.T @ coefficients)
        holds = factors.is_definite()
        return float(_SLOPES[holds.argmax()]) if holds.any() else np.inf

    @property
    def slope_cost(self) -> float:
        """The cost of finding `slope`, which is 0 once it is known."""
        return 0.0 if "slope" in vars(self) else self.systems.cost(len(_SLOPES), solves=0)

    @property
    def likely_slope(self) -> float:
        """The slope for estimating costs. A typical one stands in if the true one is expensive."""
        return self.slope if self.pattern.work < _CHEAP_FACTORISATION else _TYPICAL_SLOPE

    @cached_property
    def _events(self) -> Impulses:
        """The events that earn impulses, if any. Their rates are constant, so time 0 serves."""
        if self.reward.impulses is None:
            return Impulses(*np.empty((2, 0), int), *np.empty((2, 0)))
        return self.reward.impulses(0.0)

    @cached_property
    def event_rates(self) -> Array:
        """The rate at which each state earns each distinct impulse, as (states, amounts)."""
        events, amounts = self._events, self.reward.amounts()
        rates = np.zeros((len(self.chain), len(amounts)))
        np.add.at(rates, (events.source, amounts.searchsorted(events.amount)), events.rate)
        return rates

    @cached_property
    def systems(self) -> ComplexSystems:
        """The complex linear systems of the chain.

        Its transitions are the edges of kind 0. Those that earn entry k of `reward.amounts()` are
        also of kind k + 1. In each system, the edges of one kind share a complex multiplier.
        """
        edges, events = self.chain.rates.tocoo(), self._events
        moves = events.source != events.target
        kinds = 1 + self.reward.amounts().searchsorted(events.amount)
        plain = edges.row, edges.col, edges.data, np.zeros(edges.nnz, int)
        earning = events.source[moves], events.target[moves], events.rate[moves], kinds[moves]
        return ComplexSystems(self.pattern, ComplexSystemEdges(*map(np.append, plain, earning)))


class ChainReducer:
    """A cache of the reductions of one chain, for any horizon."""

    def __init__(self, chain: Chain, initial: Array, reward: Reward) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._visit_bounds: dict[float, Array] = {}  # by horizon
        self._reductions: dict[tuple[float, float], ReducedChain | None] = {}

    @cached_property
    def _lumped(self) -> tuple[Chain, Array, Reward]:
        """The model in which states that keep the same rate and noise for ever are lumped."""
        chain, reward = self._chain, self._reward
        level, edges = reward_levels(reward)[1], chain.rates.tocoo()
        changes = chain.leak > 0
        changes[edges.row[level[edges.row] != level[edges.col]]] = True
        if reward.impulses is not None:
            changes[reward.impulses(0.0).source] = True
        can_change = chain.reachable(changes, backward=True)
        # A state whose reward can still change is a block by itself. The others form one block for
        # each level, which is a distinct pair of a rate and a noise.
        blocks = np.where(can_change, np.arange(len(chain)), len(chain) + level)
        return _renumbered(chain, self._initial, reward, np.unique(blocks, return_inverse=True)[1])

    @cached_property
    def work(self) -> float:
        """The cost of a reduction for one horizon, or infinity if the chain is too large."""
        if self._chain.rates.nnz > _MOST_EDGES:
            return np.inf
        plan = GTHElimination(self._lumped[0])
        return plan.work if plan.memory <= limits.current().memory else np.inf

    def __call__(self, horizon: float, negligible: float) -> ReducedChain | None:
        """Return the reduced chain, or None if it is too large to factorise.

        The horizon is rounded up to a power of two, so that similar horizons share a reduction.
        """
        key = 2.0 ** ceil(log2(horizon)), negligible
        if key not in self._reductions:
            self._reductions[key] = self._reduce(*key)
        return self._reductions[key]

    def _reduce(self, horizon: float, negligible: float) -> ReducedChain | None:
        if self.work > _MOST_WORK:
            return None
        chain, initial, reward = self._lumped
        if horizon not in self._visit_bounds:
            # A visit before the horizon keeps a weight of at least exp(-_DISCOUNT). So the expected
            # discounted visits, divided by that, bound the probability of such a visit.
            occupancy = _discounted_occupancy(chain, initial, horizon)
            # The visits are the discounted time in a state, times its exit rate plus the discount.
            visits = occupancy * (1 + chain.exit_rates * horizon / _DISCOUNT)
            self._visit_bounds[horizon] = visits * exp(_DISCOUNT)
        bounds = self._visit_bounds[horizon]
        rarest_first = np.argsort(bounds)
        keep = np.ones(len(chain), bool)
        keep[rarest_first[np.cumsum(bounds[rarest_first]) <= negligible]] = False
        keep[keep] = chain.restricted_to(keep).reachable(initial[keep] > 0)
        number = np.where(keep, np.cumsum(keep) - 1, -1)
        chain, initial, reward = _renumbered(chain, initial, reward, number)
        if (pattern := fill_pattern(chain.rates)) is None:
            return None
        dropped = min(float(bounds[~keep].sum()), negligible)
        return ReducedChain(chain, initial, reward, horizon, dropped, pattern)


def _discounted_occupancy(chain: Chain, initial: Array, horizon: float) -> Array:
    """Return the exponentially discounted share of time in each state."""
    discount = _DISCOUNT / horizon
    return discount * GTHElimination(Chain(chain.rates, chain.leak + discount)).occupancy(initial)


def _renumbered(
    chain: Chain, initial: Array, reward: Reward, number: Array
) -> tuple[Chain, Array, Reward]:
    """Return the chain, the initial distribution and the reward on the states' new numbers.

    States with one number are lumped. A state numbered -1 is removed, with the edges into it.
    """
    kept = np.flatnonzero(number >= 0)
    shape = len(chain), number.max() + 1
    merge = sparse.csr_array((np.ones(len(kept)), (kept, number[kept])), shape)
    representatives = kept[np.unique(number[kept], return_index=True)[1]]
    smaller = Chain(
        Chain.from_matrix(merge.T @ chain.rates @ merge).rates, chain.leak[representatives]
    )
    noise = None if reward.noise is None else reward.noise[representatives]
    impulses = (
        None
        if reward.impulses is None
        else ConstantImpulses(reward.impulses(0.0).renumbered(number))
    )
    return smaller, initial @ merge, Reward(reward.rate[representatives], impulses, noise)
