"""Moments of the time that a lot takes, with sparse solves for the states that produce nothing."""

import heapq
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.compute.sparse_product import Product, Step
from hierarchy.markov.evolution.equations import Resolvent
from hierarchy.markov.evolution.evolve import evolve
from hierarchy.markov.evolution.slot_recursion import add_amounts
from hierarchy.markov.linear.shifted_systems import Shifted
from hierarchy.markov.linear.solver import Solver
from hierarchy.markov.measures.moments import Moments, centred, moment_accuracy, shifted, unscaled


class Completion(NamedTuple):
    """For each lot: the chance of finishing, whether that is certain, and the moments if it is."""

    probability: Array
    certain: Array
    moments: Moments
    excess: tuple[Array, Array] | None = None  # amounts, and E[C^k; excess] by (lot, excess, k)


@attrs.frozen(eq=False, slots=False)
class OutputClock:
    """The backward equations for C(x) - centre * x, with the output x as their clock.

    With m[k] the moments over their factorials, rate * m[k]' = Q m[k] + (1 - centre * rate) m[k-1].
    Where the rate is 0 that is a linear system, and `idle` solves it.
    """

    chain: Chain
    rate: Array
    idle: Solver | None
    centre: float
    order: int

    @property
    def pace(self) -> float:
        """The fastest rate of change, per unit of output."""
        return float((self.chain.exit * self._slowness).max())

    @cached_property
    def _slowness(self) -> Array:
        return np.divide(1, self.rate, out=np.zeros(len(self.rate)), where=self.rate > 0)

    @cached_property
    def _resuming(self) -> Product:
        return Product(self.chain.rates[self.rate == 0])

    def resolve(self, x: Array) -> None:
        """Fill in the idle states' rows from the others."""
        if self.idle is not None:
            rows = np.flatnonzero(self.rate == 0)
            x[rows] = 0
            inflow = self._resuming(x)
            for k in range(self.order + 1):
                x[rows, k] = self.idle.solve(inflow[:, k] + (x[rows, k - 1] if k else 0))

    @property
    def step_cost(self) -> float:
        """The multiplications in one step, with its fixed cost."""
        return (self.order + 1) * (5 * self.chain.rates.nnz + 3e4)

    @cached_property
    def step_error(self) -> float:
        """The relative error that one step adds, as shown by idle chances that sum to 1."""
        if self.idle is None:
            return EPSILON
        return 2 * EPSILON + float(np.abs(self.idle.solve(self.idle.chain.leak) - 1).max())

    @cached_property
    def _plan(self) -> Shifted:
        return Shifted(self.chain, self.rate, forward=False)

    def resolvent_cost(self, uses: int) -> float:
        """The multiplications to make a resolvent and apply it so often."""
        return self._plan.cost(uses * (self.order + 1))

    def resolvent(self, length: float) -> Resolvent:
        """An implicit step of that much output. It solves for the idle states with the rest."""
        solve, earning = self._plan.solver(length), 1 - self.centre * self.rate

        def resolve(x: Array) -> Array:
            y = np.empty_like(x)
            for k in range(self.order + 1):
                y[:, k] = solve(self.rate * x[:, k] / length + (earning * y[:, k - 1] if k else 0))
            return y

        return resolve

    def stepper(self, scale: float, keep: float) -> Step:
        """The map x -> keep * x + scale * x'."""
        weights = scale * self._slowness
        rates = sparse.diags_array(weights) @ self.chain.rates
        main = Product(rates.tocsr(), keep - weights * self.chain.exit)
        earning = (weights - scale * self.centre)[:, None]

        def step(x: Array, out: Array) -> None:
            main(x, out)
            out[:, 1:] += earning * x[:, :-1]
            self.resolve(out)

        return step


def in_continuous_time(
    chain: Chain, initial: Array, rate: Array, lots: Array, order: int, tolerance: float
) -> Completion:
    """The completion time of each lot. A chain that can die at all can die before any lot."""
    reached = chain.reachable(initial > 0)
    alive = reached & chain.reachable(rate > 0, backward=True)
    certain = (lots == 0) | (alive == reached).all()
    blank = Moments(np.zeros(len(lots)), np.eye(order + 1)[[0] * len(lots)], Accuracy())
    if not alive.any():
        return Completion(certain * 1.0, certain, blank)
    chain, rate, observer = chain.within(alive), rate[alive], sparse.csr_array(initial[alive][None])
    idle = None if rate.all() else Solver(chain.within(rate == 0), tolerance, uses=1000)

    def about(centre: float, lots: Array, order: int = order) -> tuple[Array, Accuracy]:
        clock, start = (
            OutputClock(chain, rate, idle, centre, order),
            np.zeros((len(rate), order + 1)),
        )
        start[:, 0] = 1
        clock.resolve(start)
        path = evolve(clock, start, observer, lots, tolerance)
        accuracy = moment_accuracy(path, min(order, 2)) if order else path.accuracy
        if idle:  # its error is in every step alike, and so adds to that of the steps
            accuracy |= attrs.evolve(idle.accuracy, error=accuracy.error + idle.accuracy.error)
        return unscaled(path.values[:, 0]), accuracy

    if not certain.all():
        chances, accuracy = about(0.0, lots, 0)
        probability = np.where(certain, 1.0, chances[:, 0].clip(0, 1))
        return Completion(probability, certain, blank._replace(accuracy=accuracy))
    first, accuracy = about(0.0, lots, 1)
    moments = centred(lots, np.where(lots > 0, first[:, 1] / first[:, 0], 0.0), order, about)
    accuracy |= moments.accuracy
    return Completion(np.ones(len(lots)), certain, moments._replace(accuracy=accuracy))


class _Ladder:
    """Climbs through the totals that a chain in discrete time can reach, in order.

    This is theorem 5 of Angius, Horváth and Colledani on vectors. At each total, linear solves
    account for the idle slots; a producing slot then carries the moments to a higher total.
    """

    def __init__(self, chain: SlotChain, initial: Array, rate: Array, tolerance: float) -> None:
        self._initial, rates = chain.padded(initial), chain.padded(rate)
        self._producing = np.flatnonzero(rates > 0)
        self._dead = ~chain.embedded.reachable(rates > 0, backward=True)
        idle = (rates == 0) & ~self._dead
        self._idle = np.flatnonzero(idle)
        self.solver = Solver(chain.embedded.within(idle), tolerance, uses=1000)
        self._ticks = self._idle < len(chain)  # idle states that start a slot
        self._onward = Product(chain.staged[self._idle].T.tocsr())
        self._levels, self._level = merged_levels(rates[self._producing])
        self._leaving = [
            (rows, Product(chain.staged[self._producing[rows]].T.tocsr()))
            for rows in (np.flatnonzero(self._level == k) for k in range(len(self._levels)))
        ]

    def _settle(self, arrived: Array) -> None:
        """Add the arrivals through idle states, so that only producing and dead ones count."""
        if not len(self._idle):
            return
        visits, inverse = (
            np.zeros((len(self._idle), arrived.shape[1])),
            1 / special.factorial(np.arange(arrived.shape[1])),
        )
        for k in range(arrived.shape[1]):
            if k:
                delayed = self._ticks * (visits[:, :k] @ inverse[k:0:-1])
                arrived[:, k] += self._onward(delayed[:, None])[:, 0]
            visits[:, k] = self.solver.visits(arrived[self._idle, k])
        arrived += self._onward(visits)

    def climb(self, centre: float, lots: Array, order: int) -> tuple[dict[float, Array], Array]:
        """By excess, E[(C - centre * lot)^k; excess] of shape (lot, k); and the chance of dying."""
        unit = float(self._levels[0])
        excess: dict[float, Array] = defaultdict(lambda: np.zeros((len(lots), order + 1)))
        dying, slack = np.zeros(len(lots)), 1e-9 * unit
        pending, totals, climbed = {0.0: np.zeros((len(self._initial), order + 1))}, [(0.0, 0.0)], 0
        pending[0.0][:, 0] = self._initial
        while totals:
            key, total = heapq.heappop(totals)
            arrived, unfinished = pending.pop(key), lots > total + slack
            self._settle(arrived)
            dying[unfinished] += arrived[self._dead, 0].sum()
            earned = np.empty((len(self._producing), order + 1))
            add_amounts(arrived[self._producing], 1 - centre * self._levels, self._level, earned)
            for amount, (rows, leave) in zip(self._levels.tolist(), self._leaving, strict=True):
                if not earned[rows, 0].any():
                    continue
                reached = total + amount
                for lot in np.flatnonzero(unfinished & (lots <= reached + slack)):
                    over = max(round((reached - lots[lot]) / unit, 8) * unit, 0.0)
                    excess[over][lot] += shifted(unscaled(earned[rows].sum(axis=0)), centre * over)
                if reached + slack < lots.max():
                    if (key := round(reached / unit, 8)) not in pending:
                        pending[key] = np.zeros_like(arrived)
                        heapq.heappush(totals, (key, reached))
                    pending[key] += leave(earned[rows])
            climbed += 1
            remedy = "Use method='inversion', or round the rewards to a common step."
            limits.check("reward_levels", climbed, "The exact completion time", remedy)
            limits.check("memory", len(pending) * arrived.nbytes, "The completion time", remedy)
        excess[0.0][lots <= slack, 0] = 1
        return excess, dying


def in_slots(
    chain: SlotChain, initial: Array, rate: Array, lots: Array, order: int, tolerance: float
) -> Completion:
    """The number of slots until each lot is complete, and the excess made in the last of them."""
    ladder = _Ladder(chain, initial, rate, tolerance)
    excess, dying = ladder.climb(0.0, lots, order)
    amounts = np.array(sorted(excess))
    joint = np.stack([excess[amount] for amount in amounts], axis=1)
    raw = joint.sum(axis=1)
    # The chances sum to 1, so what they miss shows how far the solves for idle slots have drifted.
    drift = float(np.abs(raw[:, 0] + dying - 1).max())
    climbing = Accuracy("recursion over totals", ROUNDING + EPSILON * raw[:, 1].max() + 2 * drift)

    def about(centre: float, lots: Array) -> tuple[Array, Accuracy]:
        return np.sum([*ladder.climb(centre, lots, order)[0].values()], axis=0), climbing

    moments = centred(np.where(dying == 0, lots, 0), raw[:, 1], order, about)
    accuracy = climbing | moments.accuracy | ladder.solver.accuracy
    probability = np.where(dying == 0, 1.0, raw[:, 0].clip(0, 1))
    return Completion(
        probability, dying == 0, moments._replace(accuracy=accuracy), (amounts, joint)
    )
