"""Solutions by iteration, with an estimate of their error that no slow mode escapes.

The defect of x is the change that one more cycle would make, relative to each entry. It is not the
error: that is larger by up to the number of cycles which the slowest mode needs. A probe measures
this amplification. It runs the same iteration from a random start on equations whose solution is
known to be 0, so it sees error and defect side by side. A mode that the iteration cannot reduce
stays in plain view there, and the method is then given up.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import EPSILON
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.aggregation import Aggregation, Smaller
from hierarchy.markov.linear.fixed_point import Cycle
from hierarchy.markov.linear.gauss_seidel import Sweeps
from hierarchy.markov.linear.krylov import Operator, bicgstab, greatest
from hierarchy.markov.linear.method import Method, inner
from hierarchy.markov.linear.ncd_blocks import wells

_FLOOR = 1e-280  # entries below it are found to this absolute scale only
_SAFETY = 30  # the probe sees the amplification from below: by up to 6 times, in trials
_PROBED = 1e-6  # of the probe's start; a mode holds about 1 / sqrt(states) of it, or more
_HOPELESS = 1e8  # an amplification at which rounding alone is an error of 1e-7
_SHAPED = 1e-3  # a defect at which the entries are good enough to measure errors against
_ROUNDED = 4 * EPSILON  # a defect that is rounding alone
_STALLED = 1e-12  # below this, a defect that no longer halves is put down to rounding
_GAIN = 1e-9  # the most that one round asks for, since its recurrence drifts from the truth
_ROUGH_GAIN = 1e-4  # the same while the weights are still far out
_ROUND = 250  # Krylov steps
_SMOOTHING = 4  # sweeps between rounds, which mend the tiny entries
_SHAPING = 40  # sweeps that show the wells


class _Trial(NamedTuple):
    """An approximate solution, with its defect in units of `weights`."""

    x: Array
    cycle: Cycle
    weights: Array
    defect: Array


class Iteration(Method):
    """Gauss-Seidel with BiCGSTAB, for at most `patience` steps in a solve, to an error of `aim`.

    Given a solver for `smaller` chains, it also aggregates the wells.
    """

    def __init__(
        self, chain: Chain, aim: float, patience: int, smaller: Smaller | None = None
    ) -> None:
        super().__init__(chain)
        self._aim, self._patience, self._smaller = aim, patience, smaller
        self.name = "aggregation of wells; " * bool(smaller) + "Gauss-Seidel with BiCGSTAB"
        self._steps_left = patience
        self._well: Array | None = None
        self._amplification: dict[bool, float] = {}  # forward and backward

    @cached_property
    def _forward(self) -> Sweeps:
        return Sweeps(self.chain, forward=True)

    @cached_property
    def _backward(self) -> Sweeps:
        return Sweeps(self.chain, forward=False)

    def stationary(self) -> Array:
        cycle, self.error = self._equilibrium
        assert cycle.probability is not None
        return cycle.probability

    def occupancy(self, start: Array) -> Array:
        # Restart whenever the chain leaks. Unlike the system itself, the restarted chain stays
        # well conditioned when leaks are rare.
        chain = self.chain
        blocks = [
            [chain.rates, sparse.csr_array(chain.leak[:, None])],
            [sparse.csr_array(chain.exit.max() * start[None, :]), None],
        ]
        closed = Chain.of(sparse.block_array(blocks, format="csr"))
        restarted = Iteration(closed, self._aim / 2, self._patience, self._smaller)
        share = restarted.stationary()[:-1]
        if not (outflow := inner(share, chain.leak)) > _FLOOR * chain.leak.sum():
            raise self._failure("cannot resolve so rare an exit")
        self.error = 2 * restarted.error
        return share * (start.sum() / outflow)

    def visits(self, start: Array) -> Array:
        return self._solved(self._forward, start)

    def solve(self, right: Array) -> Array:
        return self._solved(self._backward, right)

    @cached_property
    def _equilibrium(self) -> tuple[Cycle, float]:
        """The cycle about the stationary distribution, and the error of that."""
        self._steps_left = self._patience
        with np.errstate(all="ignore"):
            x = self._converged(1 / self.chain.exit, self._reshaped, _SHAPED).x
            trial, error = self._finished(self._balanced(x), self._balanced)
        return trial.cycle, error

    def _solved(self, sweeps: Sweeps, right: Array) -> Array:
        cycle, inherited = Cycle(sweeps), 0.0
        if self.is_closed:
            about, inherited = self._equilibrium
            cycle = Cycle(sweeps, about.probability, about.aggregation)
        self._steps_left = self._patience
        assess = partial(_assessed, cycle, right)
        with np.errstate(all="ignore"):
            rough = self._converged(cycle(np.zeros(len(right)), right), assess, _SHAPED)
            trial, error = self._finished(rough, assess)
        self.error = max(error, inherited)
        return trial.x

    def _reshaped(self, x: Array) -> _Trial:
        """Assess a distribution that is still far out, and look for its wells anew."""
        x = self._smoothed(x, _SHAPING if self._smaller else _SMOOTHING)
        if self._smaller:
            self._steps_left -= _SHAPING
            self._well = wells(self.chain, x + _FLOOR)
        return self._balanced(x)

    def _smoothed(self, x: Array, sweeps: int) -> Array:
        x = np.abs(x)
        for _ in range(sweeps):
            self._forward.sweep(x, out=x)
        x /= x.sum()
        return x

    def _aggregation(self, x: Array) -> Aggregation | None:
        if self._smaller is None or self._well is None or not self._well.any():
            return None
        return Aggregation(self.chain, self._well, x + _FLOOR, self._smaller)

    def _balanced(self, x: Array) -> _Trial:
        """Assess a distribution. The wells' shares come without subtraction, however deep."""
        x = self._smoothed(x, 0)
        if aggregation := self._aggregation(x):
            x = aggregation.stationary()
        stepped = self._forward.sweep(x)
        if following := self._aggregation(stepped):
            stepped = following.stationary()
        weights = x + _FLOOR
        stepped -= x * stepped.sum()
        stepped /= weights
        return _Trial(x, Cycle(self._forward, x, aggregation), weights, stepped)

    def _finished(self, trial: _Trial, assess: Callable[[Array], _Trial]) -> tuple[_Trial, float]:
        """Take a rough solution on to the aim, or as near as rounding allows; and its error."""
        forward = trial.cycle.sweeps.forward
        if forward not in self._amplification:
            self._amplification[forward] = self._probe(trial)
        factor = _SAFETY * self._amplification[forward]
        trial = self._converged(trial.x, assess, max(self._aim / factor - EPSILON, _ROUNDED))
        return trial, factor * (greatest(trial.defect) + EPSILON)

    def _converged(self, x: Array, assess: Callable[[Array], _Trial], goal: float) -> _Trial:
        """Rounds of Krylov steps until the defect is at most `goal`, or is rounding."""
        before = np.inf
        while True:
            trial = assess(x)
            size = greatest(trial.defect)
            if size <= goal or before / 2 < size < _STALLED:
                return trial
            if not np.isfinite(size):
                raise self._failure("broke down")
            wanted = max(goal / 3, size * _GAIN) if size < _SHAPED else size * _ROUGH_GAIN
            step = np.zeros(len(x))
            for left in self._steps(trial.cycle.operator(trial.weights), step, trial.defect):
                if left <= wanted:
                    break
            step *= trial.weights
            x, before = np.add(step, trial.x, out=step), size
            del trial  # its arrays are as large as the chain

    def _probe(self, trial: _Trial) -> float:
        """The greatest ratio of error to defect on the way from a random start to 0."""
        size = len(trial.x)
        # The slope gives weight to wells that lie apart in the numbering, however large they are.
        error = np.random.default_rng(0).uniform(-1, 1, size) + np.linspace(-1, 1, size)
        operator, defect = trial.cycle.operator(trial.weights), np.empty(size)
        amplification = 1.0
        while not greatest(error) <= _PROBED:
            operator(error, defect)
            defect *= -1
            for left in self._steps(operator, error, defect):
                remaining = greatest(error)
                if remaining <= _PROBED and left < remaining / _HOPELESS:
                    break  # solved outright, and what is left is rounding
                amplification = max(amplification, remaining / max(left, EPSILON))
                if not amplification < _HOPELESS:
                    raise self._failure("has a mode that it cannot reduce")
                if remaining <= _PROBED:
                    break
        return amplification

    def _steps(self, operator: Operator, x: Array, residual: Array) -> Iterator[float]:
        """One round of Krylov steps, each counted against the patience."""
        self._spend()
        for left in islice(bicgstab(operator, x, residual), _ROUND):
            self._spend()
            yield left

    def _spend(self) -> None:
        self._steps_left -= 1
        if self._steps_left < 0:
            raise self._failure(f"did not settle in {self._patience:,} steps")

    def _failure(self, finding: str) -> ConvergenceError:
        return ConvergenceError(
            f"The iteration on {len(self.chain):,} states {finding}. Raise the limits `work` and "
            "`memory` so that the chain can be solved by elimination."
        )


def _assessed(cycle: Cycle, right: Array, x: Array) -> _Trial:
    stepped = cycle(x, right)
    weights = cycle.weights(stepped) + _FLOOR
    stepped -= x
    stepped /= weights
    return _Trial(x, cycle, weights, stepped)
