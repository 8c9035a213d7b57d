"""The moments of the completion time C(x), the time to accumulate a reward x (a lot).

On a CTMC, the moments satisfy differential equations in x, so the transient solvers apply with the
output x in the place of time. On a DTMC, whose steps are called slots, a recursion runs over the
totals of output that can be reached. In both, the idle states, which produce nothing, are
eliminated by sparse linear solves.
"""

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
from hierarchy.markov.compute.sparse_product import SparseProduct, Step
from hierarchy.markov.cost_model import SWEEP_OVERHEAD
from hierarchy.markov.evolution.equations import Resolvent
from hierarchy.markov.evolution.slot_recursion import add_amounts
from hierarchy.markov.evolution.solver_selection import solve_transient
from hierarchy.markov.linear.shifted_systems import ShiftedSystems
from hierarchy.markov.linear.solver import LinearSolver
from hierarchy.markov.measures.moments import (
    Moments,
    central_moments,
    moment_accuracy,
    moments_from_series,
    shift_moments,
)

_EXPECTED_IDLE_SOLVES = 1000  # The solver for the idle states is used at every step.
_REMEDY = "Use method='inversion', or round the rewards to a common step."


class CompletionResult(NamedTuple):
    """The completion times of some lots. The moments of a lot hold only if it is `certain`."""

    probability: Array  # the probability that each lot is ever finished
    certain: Array  # whether that probability is exactly 1
    moments: Moments
    # On a DTMC: the amounts by which the last slot can overshoot the lot, and E[C^k; overshoot]
    # with shape (lots, amounts, orders).
    excess: tuple[Array, Array] | None = None
    # The least error to state for the standard deviation, the dispersion and the skewness, each
    # relative to its own size. It leaves out the lots whose variance cannot be told from 0.
    spread_error: float = 0.0


@attrs.frozen(eq=False, slots=False)
class CompletionEquations:
    """The backward equations for the moments of C(x) - centre * x, as ODEs in the output x.

    With m[k] the moments over their factorials, rate * m[k]' = Q m[k] + (1 - centre * rate) m[k-1].
    In the states whose rate is 0 this is a linear system, which `idle_solver` solves. The class
    implements the protocol `evolution.equations.LinearEquations`, whose arrays have the shape
    (states, order + 1). `centre` is a time per unit of output, which keeps the moments small.
    """

    chain: Chain
    rate: Array
    idle_solver: LinearSolver | None
    centre: float
    order: int

    @property
    def max_rate(self) -> float:
        """The uniformisation rate, per unit of output."""
        return float((self.chain.exit_rates * self._time_per_unit).max())

    @cached_property
    def _time_per_unit(self) -> Array:
        """The reciprocal of each state's reward rate, and 0 in the idle states."""
        return np.divide(1, self.rate, out=np.zeros(len(self.rate)), where=self.rate > 0)

    @cached_property
    def _idle_rows(self) -> SparseProduct:
        """The product with the transition rates out of the idle states."""
        return SparseProduct(self.chain.rates[self.rate == 0])

    def solve_idle_states(self, x: Array) -> None:
        """Overwrite the idle states' rows of `x` with the values that the other rows imply."""
        if self.idle_solver is not None:
            rows = np.flatnonzero(self.rate == 0)
            x[rows] = 0
            source = self._idle_rows(x)
            for k in range(self.order + 1):
                x[rows, k] = self.idle_solver.solve(source[:, k] + (x[rows, k - 1] if k else 0))

    @property
    def step_cost(self) -> float:
        """The multiplications in one step, roughly, including its solves and their overhead."""
        # The factor 5 is a rough allowance for the product and the solve together.
        return (self.order + 1) * (5 * self.chain.rates.nnz + SWEEP_OVERHEAD)

    @cached_property
    def step_error(self) -> float:
        """The relative error that one step adds.

        It is measured on the probabilities of leaving the idle states, which should all be 1.
        """
        if (solver := self.idle_solver) is None:
            return EPSILON
        return 2 * EPSILON + float(np.abs(solver.solve(solver.chain.leak) - 1).max())

    @cached_property
    def _shifted_systems(self) -> ShiftedSystems:
        return ShiftedSystems(self.chain, self.rate, forward=False)

    def resolvent_cost(self, uses: int) -> float:
        """Return the multiplications to make a resolvent and apply it `uses` times."""
        return self._shifted_systems.cost(uses * (self.order + 1))

    def resolvent(self, length: float) -> Resolvent:
        """Return an implicit Euler step over `length` of output, which includes the idle states."""
        solve, coupling = self._shifted_systems.solver(length), 1 - self.centre * self.rate

        def apply(x: Array) -> Array:
            y = np.empty_like(x)
            for k in range(self.order + 1):
                y[:, k] = solve(self.rate * x[:, k] / length + (coupling * y[:, k - 1] if k else 0))
            return y

        return apply

    def stepper(self, scale: float, keep: float) -> Step:
        """Return the map x -> keep * x + scale * x'."""
        weights = scale * self._time_per_unit
        rates = sparse.diags_array(weights) @ self.chain.rates
        within_orders = SparseProduct(rates.tocsr(), keep - weights * self.chain.exit_rates)
        coupling = (weights - scale * self.centre)[:, None]

        def step(x: Array, out: Array) -> None:
            within_orders(x, out)
            out[:, 1:] += coupling * x[:, :-1]
            self.solve_idle_states(out)

        return step


def ctmc_completion(
    chain: Chain, initial: Array, rate: Array, lots: Array, order: int, tolerance: float
) -> CompletionResult:
    """Return the completion time of each lot, for reward rates on a CTMC.

    A sojourn can be arbitrarily short, so if production can stop for good at all, it can do so
    before any positive lot is finished. Only the probabilities of finishing are computed then.
    """
    reachable = chain.reachable(initial > 0)
    productive = reachable & chain.reachable(rate > 0, backward=True)
    certain = (lots == 0) | (productive == reachable).all()
    no_moments = Moments.zeros(len(lots), order)
    if not productive.any():
        return CompletionResult(certain * 1.0, certain, no_moments)
    chain, rate = chain.restricted_to(productive), rate[productive]
    observer = sparse.csr_array(initial[productive][None])
    idle = None
    if not rate.all():
        idle = LinearSolver(chain.restricted_to(rate == 0), tolerance, uses=_EXPECTED_IDLE_SOLVES)

    def moments_about(centre: float, lots: Array, order: int = order) -> tuple[Array, Accuracy]:
        equations = CompletionEquations(chain, rate, idle, centre, order)
        start = np.zeros((len(rate), order + 1))
        start[:, 0] = 1
        equations.solve_idle_states(start)
        solution = solve_transient(equations, start, observer, lots, tolerance)
        # The error is relative to the second moment, or to the mean if that is the highest.
        accuracy = moment_accuracy(solution, min(order, 2)) if order else solution.accuracy
        if idle:  # The solver's error is the same in every step, so it is added once.
            accuracy |= attrs.evolve(idle.accuracy, error=accuracy.error + idle.accuracy.error)
        return moments_from_series(solution.values[:, 0]), accuracy

    if not certain.all():
        finished, accuracy = moments_about(centre=0.0, lots=lots, order=0)
        probability = np.where(certain, 1.0, finished[:, 0].clip(0, 1))
        return CompletionResult(probability, certain, no_moments._replace(accuracy=accuracy))
    raw, accuracy = moments_about(centre=0.0, lots=lots, order=1)
    # Moment 0 is 1 but for the error of the solution, and the mean is normalised by it.
    mean = np.where(lots > 0, raw[:, 1] / raw[:, 0], 0.0)
    moments = central_moments(lots, mean, accuracy.error * mean, order, moments_about)
    accuracy |= moments.accuracy
    return CompletionResult(np.ones(len(lots)), certain, moments._replace(accuracy=accuracy))


class _RecursionOverTotals:
    """The recursion for the completion time on a DTMC, over the reachable totals in order.

    This is theorem 5 of Angius, Horváth and Colledani, applied to vectors. For each total it holds
    the arrivals: the moments of the elapsed time over their factorials, jointly with the state in
    which the total is reached. Linear solves account for the idle slots at that total. A producing
    slot then carries the moments to a higher total.

    A slot may consist of several stages. The states here are those of `chain.staged`: the chain's
    own, and then the intermediate ones within a slot, which earn nothing and take no time.
    `chain.padded` extends a vector to them, and `chain.embedded` takes their steps as a CTMC.
    """

    def __init__(self, chain: SlotChain, initial: Array, rate: Array, tolerance: float) -> None:
        self._initial, rates = chain.padded(initial), chain.padded(rate)
        self._producing = np.flatnonzero(rates > 0)
        self._stopped = ~chain.embedded.reachable(rates > 0, backward=True)  # stopped for good
        idle = (rates == 0) & ~self._stopped
        self._idle = np.flatnonzero(idle)
        self.solver = LinearSolver(
            chain.embedded.restricted_to(idle), tolerance, uses=_EXPECTED_IDLE_SOLVES
        )
        self._starts_slot = self._idle < len(chain)  # the idle states whose visits take time
        self._step_from_idle = SparseProduct(chain.staged[self._idle].T.tocsr())
        self._levels, self._level_of_state = merged_levels(rates[self._producing])
        # A level is a distinct reward of one slot. Each has its rows among the producing states,
        # and the step out of them.
        self._by_level = [
            (rows, SparseProduct(chain.staged[self._producing[rows]].T.tocsr()))
            for rows in (
                np.flatnonzero(self._level_of_state == k) for k in range(len(self._levels))
            )
        ]

    def _pass_through_idle_states(self, arrivals: Array) -> None:
        """Add the arrivals by way of idle states, whose own rows have no meaning afterwards.

        `arrivals` has the shape (states, order + 1). `visits` holds the same moments, summed over
        all the visits to each idle state. A visit that starts a slot adds 1 to the time, which
        multiplies the moments by the series of exp(z). So each order is a source for the higher
        ones.
        """
        if not len(self._idle):
            return
        visits = np.zeros((len(self._idle), arrivals.shape[1]))
        one_slot = 1 / special.factorial(np.arange(arrivals.shape[1]))  # the series of exp(z)
        for k in range(arrivals.shape[1]):
            if k:
                delayed = self._starts_slot * (visits[:, :k] @ one_slot[k:0:-1])
                arrivals[:, k] += self._step_from_idle(delayed[:, None])[:, 0]
            visits[:, k] = self.solver.solve_forward(arrivals[self._idle, k])
        arrivals += self._step_from_idle(visits)

    def run(self, centre: float, lots: Array, order: int) -> tuple[dict[float, Array], Array]:
        """Return the moments for each overshoot, and the probability of never finishing each lot.

        The moments are E[(C - centre * lot)^k; overshoot], with shape (lots, orders).
        """
        unit = float(self._levels[0])  # the least positive reward of a slot
        slack = 1e-9 * unit  # A total this near a lot has finished it.
        by_overshoot: dict[float, Array] = defaultdict(lambda: np.zeros((len(lots), order + 1)))
        never_finished = np.zeros(len(lots))
        # A total's key is its number of units to 8 decimals, so that equal totals merge.
        pending = {0.0: np.zeros((len(self._initial), order + 1))}
        pending[0.0][:, 0] = self._initial
        heap, n_totals = [(0.0, 0.0)], 0
        while heap:
            key, total = heapq.heappop(heap)
            arrivals, unfinished = pending.pop(key), lots > total + slack
            self._pass_through_idle_states(arrivals)
            never_finished[unfinished] += arrivals[self._stopped, 0].sum()
            after_slot = np.empty((len(self._producing), order + 1))
            shifts = 1 - centre * self._levels  # what a slot adds to the time less centre * output
            add_amounts(arrivals[self._producing], shifts, self._level_of_state, after_slot)
            for amount, (rows, step) in zip(self._levels.tolist(), self._by_level, strict=True):
                if not after_slot[rows, 0].any():
                    continue
                new_total = total + amount
                for lot in np.flatnonzero(unfinished & (lots <= new_total + slack)):
                    overshoot = max(round((new_total - lots[lot]) / unit, 8) * unit, 0.0)
                    moments = moments_from_series(after_slot[rows].sum(axis=0))
                    by_overshoot[overshoot][lot] += shift_moments(moments, centre * overshoot)
                if new_total + slack < lots.max():
                    if (key := round(new_total / unit, 8)) not in pending:
                        pending[key] = np.zeros_like(arrivals)
                        heapq.heappush(heap, (key, new_total))
                    pending[key] += step(after_slot[rows])
            n_totals += 1
            limits.check("reward_levels", n_totals, "The exact completion time", _REMEDY)
            limits.check("memory", len(pending) * arrivals.nbytes, "The completion time", _REMEDY)
        by_overshoot[0.0][lots <= slack, 0] = 1
        return by_overshoot, never_finished


def dtmc_completion(
    chain: SlotChain, initial: Array, rate: Array, lots: Array, order: int, tolerance: float
) -> CompletionResult:
    """Return the number of slots until each lot is finished, and the overshoot in the last one."""
    recursion = _RecursionOverTotals(chain, initial, rate, tolerance)
    by_overshoot, never_finished = recursion.run(centre=0.0, lots=lots, order=order)
    overshoots = np.array(sorted(by_overshoot))
    joint = np.stack([by_overshoot[overshoot] for overshoot in overshoots], axis=1)
    raw, certain = joint.sum(axis=1), never_finished == 0
    # The probabilities should sum to 1, so their defect measures the error of the idle solves.
    # It is doubled as a margin, and each slot of the mean time adds one rounding error.
    defect = float(np.abs(raw[:, 0] + never_finished - 1).max())
    accuracy = Accuracy("recursion over totals", ROUNDING + EPSILON * raw[:, 1].max() + 2 * defect)

    def moments_about(centre: float, lots: Array) -> tuple[Array, Accuracy]:
        return np.sum([*recursion.run(centre, lots, order)[0].values()], axis=0), accuracy

    mean, certain_lots = raw[:, 1], np.where(certain, lots, 0)
    moments = central_moments(certain_lots, mean, accuracy.error * mean, order, moments_about)
    moments = moments._replace(accuracy=accuracy | moments.accuracy | recursion.solver.accuracy)
    probability = np.where(certain, 1.0, raw[:, 0].clip(0, 1))
    return CompletionResult(probability, certain, moments, (overshoots, joint))
