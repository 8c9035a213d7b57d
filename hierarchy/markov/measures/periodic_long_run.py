"""The long run of a chain on a periodic timetable: its periodic steady state.

The states at the starts of the cycles form a DTMC. Power iteration repeats the cycle until two
different initial distributions agree. Where that is slow on a small chain, or where there are
several closed classes, the cycle's transition matrix is formed and solved directly.

`chains.timetable` defines the cycle, the lead-in before it, and the modes. Y(t) is the reward that
has accumulated until time t. The operator `|` on an `Accuracy` keeps the larger error.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.evolution.timetable_propagators import (
    CentredMomentPropagator,
    ProbabilityPropagator,
    reward_observers,
)
from hierarchy.markov.evolution.timetable_solver import Propagation, TimetableSolver
from hierarchy.markov.measures.long_run import LongRun

_MAX_DENSE_STATES = 3000  # With more states, a slow iteration does not give way to the matrix.
_BYTES_PER_ENTRY = 40  # The cycle's matrix exists in about four dense copies and a sparse one.
_MAX_CYCLES = 20_000
_CYCLE_TOLERANCE = 1e-13  # It is small because the long run multiplies the error of one cycle.
_DISTANCE_SHARE = 0.01  # the share of the tolerance by which the two distributions may differ
_NEGLIGIBLE_MASS = 1e-18  # Iteration ends when only this much probability has not been absorbed.
_METHOD = "cycle by cycle"


class _CycleMap:
    """The map that takes a distribution through one cycle, and accumulates some rewards.

    Its distributions are over `states`, which are those of the mode in which a cycle starts.
    `lead_in` is the solution up to the first cycle, and `start` is the distribution there.
    """

    def __init__(
        self, chain: TimetabledChain, initial: Array, rewards: Sequence[Reward], tolerance: float
    ) -> None:
        self.chain, self._tolerance = chain, tolerance
        self.states = chain.mode_states[chain.table.modes[chain.table.n_lead_in]]
        self._propagator = ProbabilityPropagator(
            chain, reward_observers(chain, rewards), _CYCLE_TOLERANCE
        )
        self._solver = TimetableSolver(chain, self._propagator, initial[chain.mode_states[0], None])
        self.lead_in = self._solver.propagate_to(chain.table.n_lead_in)
        self.start = self.lead_in.x[:, 0]
        self._cycle_error = 0.0  # the largest error of one cycle so far
        self.error_factor = 1.0  # the number of times that this error counts in a result
        self.cycles_to_converge = 0

    @property
    def accuracy(self) -> Accuracy:
        """The method, and the error of the results so far."""
        error = self.lead_in.error + self.error_factor * self._cycle_error + ROUNDING
        return Accuracy(_METHOD, error) | self._propagator.piece_solver.accuracy

    def __call__(self, x: Array) -> Propagation:
        """Return the distribution one cycle after `x`, with the expected rewards of that cycle."""
        cycle = self._solver.cycle(x[:, None].copy())
        self._cycle_error = max(self._cycle_error, cycle.error)
        return cycle._replace(x=cycle.x[:, 0])

    def iterate(self, x: Array, inside: Array) -> tuple[Array, Array] | None:
        """Repeat the cycle until the distribution, conditional on the mask `inside`, converges.

        Return the unnormalised distribution on the mask and the expected rewards up to then, or
        None if forming the cycle's matrix is likely to be quicker.
        """
        # The second start is random, and the fourth power makes it far from uniform.
        other = np.random.default_rng(0).random(len(x)) ** 4 * inside
        totals = self._propagator.zero_total
        # A round solves two cycles, and forming the matrix solves one for each state.
        max_cycles = len(x) // 2 if len(x) <= _MAX_DENSE_STATES else _MAX_CYCLES
        for cycles in range(1, max_cycles + 1):
            cycle, other = self(x), self(other / other.sum()).x * inside
            x, totals = cycle.x * inside, totals + cycle.total
            if x.sum() <= _NEGLIGIBLE_MASS:
                return 0 * x, totals
            distance = np.abs(x / x.sum() - other / other.sum()).sum()
            if distance <= max(_DISTANCE_SHARE * self._tolerance, ROUNDING):
                self.cycles_to_converge = cycles
                # Each cycle's error counts once, and the remaining distance is added to them.
                self.error_factor = cycles + distance / max(self._cycle_error, ROUNDING)
                return x, totals
        if len(x) > _MAX_DENSE_STATES:
            raise ConvergenceError(
                f"After {max_cycles:,} cycles of its calendar, the plant still depends on how it "
                "began. Ask for accumulated() at the horizon that matters."
            )
        return None

    def solve_directly(self, start: Array) -> tuple[LongRun, Array]:
        """Return the long run of the cycle's matrix, and one cycle's rewards: (states, rewards)."""
        remedy = "Ask for accumulated() at the horizon that matters."
        size = _BYTES_PER_ENTRY * len(start) ** 2
        limits.check("memory", size, "The long run of this plant's calendar", remedy)
        cycles = [self(row) for row in np.eye(len(start))]
        chain = Chain.from_matrix(sparse.csr_array(np.array([cycle.x for cycle in cycles]).clip(0)))
        # An entry's relative error counts in both terms of a ratio, and in both directions.
        self.error_factor = 4
        return LongRun(chain, start, self._tolerance), np.array([cycle.total for cycle in cycles])

    def total_until_absorbed(self, transient: Array) -> float:
        """Return the first reward's expected total over all cycles, until `transient` is left."""
        start = self.start * transient
        if not start.any():
            return 0.0
        if (converged := self.iterate(start, transient)) is not None:
            # In the quasi-stationary distribution each cycle loses the same share, so the remaining
            # rewards form a geometric series.
            x, totals = converged
            cycle = self(x)
            remaining = cycle.total[0] * x.sum() / cycle.x[~transient].sum() if x.any() else 0
            return float(totals[0] + remaining)
        long_run, rewards = self.solve_directly(start / start.sum())
        if long_run.recurrent[transient].any():
            return inf
        if self.chain.has_ageing:
            # The matrix's errors are then absolute, and count once for each expected cycle.
            self.error_factor += long_run.occupancy.sum()
        return float(start.sum() * (long_run.occupancy @ rewards[:, 0]))


def _on_periodic_timetable(chain: TimetabledChain) -> TimetabledChain:
    """Return the chain on `regular`, its timetable without closed days, which must be periodic."""
    if chain.regular.aperiodic_reason:
        raise ModelError(
            f"{chain.regular.aperiodic_reason}, so it has no steady state. Ask for transient() "
            "or accumulated() at the horizon that matters, or give forecast or sensitivity a "
            "finite time=."
        )
    return attrs.evolve(chain, table=chain.regular)


class PeriodicLongRun:
    """The periodic steady state of a timetabled chain.

    `means` has the long-run rate of each of the `rewards`. Each further result adds its error to
    `accuracy`.
    """

    def __init__(
        self, chain: TimetabledChain, initial: Array, rewards: Sequence[Reward], tolerance: float
    ) -> None:
        self._chain = _on_periodic_timetable(chain)
        self._initial, self._rewards, self._tolerance = initial, rewards, tolerance
        self._period = chain.regular.period
        self._cycle = cycle = _CycleMap(self._chain, initial, rewards, tolerance)
        self._direct: tuple[LongRun, Array] | None = None  # set if the cycle's matrix was formed
        recurrent, is_one_class = self._recurrent_states
        inside = recurrent[cycle.states]
        if is_one_class and (converged := cycle.iterate(inside / inside.sum(), inside)):
            at_cycle_start = converged[0]
        else:
            self._direct = cycle.solve_directly(cycle.start)
            at_cycle_start = self._direct[0].probability
        self._at_cycle_start = at_cycle_start / at_cycle_start.sum()
        self.means: Array = cycle(self._at_cycle_start).total / self._period
        self.accuracy = cycle.accuracy
        if self._direct is not None:
            long_run, totals = self._direct
            if chain.has_ageing:
                # The errors of the matrix's entries are then absolute. A misplaced probability
                # changes the total reward by at most that much times the range of the bias.
                bias = long_run.bias(long_run.centre(totals[:, 0]))
                amplification = np.ptp(bias) / (np.abs(totals[:, 0]).max() or 1)
                self.accuracy |= Accuracy(method="", error=cycle.accuracy.error * amplification)
            self.accuracy |= long_run.accuracy

    @cached_property
    def _recurrent_states(self) -> tuple[Array, bool]:
        """The mask of the reachable states in closed classes, and whether they form one class."""
        graph = self._chain.joined  # one CTMC with the edges of all modes and the jumps between
        classes, is_open = graph.communicating_classes()
        recurrent = graph.reachable(self._initial > 0) & ~is_open[classes]
        return recurrent, len(np.unique(classes[recurrent])) == 1

    @property
    def probability(self) -> Array:
        """The share of a cycle that is spent in each state."""
        identity = sparse.eye_array(len(self._chain), format="csr")
        propagator = ProbabilityPropagator(self._chain, [identity], _CYCLE_TOLERANCE)
        x = self._at_cycle_start
        cycle = TimetableSolver(self._chain, propagator, x).cycle(x[:, None].copy())
        return cycle.total / self._period

    def variance_rate(self, index: int) -> float:
        """Return the limit of Var Y(t) / t for the reward with this index.

        It is infinite if the closed classes earn at different rates. Otherwise it is the variance
        that one cycle adds, including twice its covariance with the other cycles, over the period.
        """
        propagator = CentredMomentPropagator(
            self._chain, self._rewards[index], order=2, tolerance=_CYCLE_TOLERANCE
        )
        solver = TimetableSolver(self._chain, propagator, self._at_cycle_start)
        # Column k of x holds E[(Y - mean)^k; state] / k!, so the variance is twice column 2's sum.
        x = solver.cycle(np.outer(self._at_cycle_start, [1, 0, 0])).x
        if self._direct is None:
            # Column 1 carries the covariance with earlier cycles. It converges as the states did.
            for _ in range(self._cycle.cycles_to_converge + 1):
                x[:, 2] = 0  # The second moment then holds only what one more cycle adds.
                x = solver.cycle(x).x
            variance = 2 * x[:, 2].sum()
        else:
            long_run, totals = self._direct
            if not long_run.classes_agree(long_run.class_means(totals[:, index])):
                return inf
            bias = long_run.bias(long_run.centre(totals[:, index]))
            # The bias is the excess reward of all later cycles, so this adds the covariance.
            variance = 2 * x[:, 2].sum() + 2 * x[:, 1] @ bias
            self.accuracy |= long_run.accuracy
        return max(float(variance), 0.0) / self._period

    def total_until_absorbed(self, index: int) -> float | None:
        """Return the expected total of a reward, or None if it still earns in a closed class."""
        reward, recurrent = self._rewards[index], self._recurrent_states[0]
        if reward.mean_rate()[recurrent].any():
            return None
        return self.total_until_exit(~recurrent, reward)

    def total_until_exit(self, inside: Array, reward: Reward) -> float:
        """Return the expected total of `reward` until the chain first leaves the mask `inside`."""
        if not self._initial[inside].any():
            return 0.0
        # Probability that leaves the mask goes to absorbing states, one for each mode, at the end.
        chain = self._chain.with_cemetery(inside)
        initial = np.pad(self._initial[inside], (0, chain.n_modes))
        transient = np.arange(len(chain)) < int(inside.sum())
        reachable = chain.joined.reachable(initial > 0)
        if not chain.joined.reachable(~transient, backward=True)[reachable].all():
            return inf
        cycle = _CycleMap(chain, initial, [self._reward_inside(reward, inside)], self._tolerance)
        in_cycles = cycle.total_until_absorbed((transient & reachable)[cycle.states])
        self.accuracy |= cycle.accuracy
        return float(cycle.lead_in.total[0] + in_cycles)

    def _reward_inside(self, reward: Reward, inside: Array) -> Reward:
        """Return the reward on the chain in which leaving `inside` is absorbing.

        Only an event's source matters to a mean, so each event becomes a self-loop. That keeps the
        events that leave the mask.
        """
        rate = np.pad(reward.rate[inside], (0, self._chain.n_modes))
        if reward.impulses is None:
            return Reward(rate)
        events = reward.impulses(0.0)
        loops = attrs.evolve(reward, impulses=lambda _: attrs.evolve(events, target=events.source))
        return Reward(rate, loops.impulses_within(inside).impulses)
