"""Kolmogorov's equations with rates that vary, by SciPy's adaptive solvers.

The solvers run in a warped time s, with t = c log(1 + e^s): logarithmic near 0 and linear later.
A hazard like t^(shape - 1), infinite or not at 0, is smooth in s.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array, Sparse
from hierarchy.markov.errors import ConvergenceError, ModelError
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.slot_recursion import add_amounts

_SMALL = 500  # unknowns up to which a dense Jacobian is cheap
_STIFF = 20_000  # rate times horizon beyond which an implicit method repays its factorisations


class Run:
    """One integration over the `times` of a chain, forward or, from the last of them, backward."""

    def __init__(self, chain: VaryingChain, times: Array, tolerance: float) -> None:
        self.horizon = float(times.max()) or 1e-200
        self._chain, self.tolerance, self._unit = chain, tolerance, self.horizon / 50
        self.first = 1e-15 * float(times[times > 0].min(initial=self.horizon))
        while self.first * chain.at(self.first).exit.max() > 1e-15:
            self.first *= 1e-10
            if self.first < 1e-280:
                raise ModelError(
                    "A rate grows so fast towards time 0 that its integral is out of reach. "
                    "Use a Weibull shape of at least 0.06, or give it an initial age."
                )
        self.average = chain.average(self.horizon)
        self.accuracy = Accuracy()

    def warped(self, times: Array) -> Array:
        """The solvers' time."""
        scaled = np.maximum(times, self.first) / self._unit
        return scaled + np.log(-np.expm1(-scaled))

    def unwarped(self, s: float) -> tuple[float, float]:
        """The time, and its derivative."""
        grown = math.exp(s)
        return min(self._unit * math.log1p(grown), self.horizon), self._unit * grown / (1 + grown)

    def steps(
        self,
        derivative: Callable[[float, Array], Array],
        start: Array,
        scale: Array | float,
        jacobian: Callable[[float], Sparse] | None = None,
        *,
        backward: bool = False,
    ) -> Iterator[Any]:
        """The solver after each step. Entries much smaller than `scale` need less accuracy."""
        from scipy import integrate  # slow to import, and only ageing needs it

        def slope(s: float, y: Array) -> Array:
            time, stretch = self.unwarped(s)
            return stretch * derivative(time, y)

        def matrix(s: float, y: Array) -> Any:
            assert jacobian is not None
            time, stretch = self.unwarped(s)
            return stretch * (jacobian(time).toarray() if len(y) <= _SMALL else jacobian(time))

        stiffness = float(self.average.exit.max()) * self.horizon
        method, options = "DOP853", {}
        if jacobian is not None and (
            len(start) <= _SMALL or stiffness > _STIFF * (1 + len(start) / 5000)
        ):
            method, options = "LSODA" if len(start) <= _SMALL else "Radau", {"jac": matrix}
        each = 12 * (self.average.rates.nnz * len(start) / len(self._chain) + 10 * len(start) + 1e5)
        subject, remedy = (
            "Integrating the ageing chain",
            "Ask for a shorter horizon, or use simulate.",
        )
        limits.check("work", each * stiffness / 3 if method == "DOP853" else 0, subject, remedy)
        limits.check("memory", 20 * start.nbytes, subject, remedy)
        ends = self.warped(np.array([self.horizon, 0] if backward else [0, self.horizon]))
        relative = max(self.tolerance / 100, 3e-14)
        solver = getattr(integrate, method)(
            slope,
            ends[0],
            start,
            ends[1],
            rtol=relative,
            atol=relative * scale,
            first_step=1e-6,
            max_step=np.inf if self._chain.smooth else 0.25,
            **options,
        )
        self.accuracy = Accuracy(f"adaptive {method}", 100 * relative)
        work = 0.0
        while solver.status == "running":
            message = solver.step()
            if solver.status == "failed":
                raise ConvergenceError(
                    f"The integration stopped at time {self.unwarped(solver.t)[0]:g}: {message} "
                    "Pass a larger tolerance, or smooth the rates there."
                )
            limits.check("work", work := work + each, subject, remedy)
            yield solver

    def sample(self, steps: Iterator[Any], times: Array) -> Iterator[tuple[int, Array]]:
        """The index of each time with the solution there, in the order of reaching them."""
        targets = self.warped(times)
        waiting: list[int] | None = None
        for solver in steps:
            if waiting is None:
                waiting = np.argsort(-solver.direction * targets).tolist()
            within = None
            while waiting and (
                solver.status == "finished"
                or solver.direction * (solver.t - targets[waiting[-1]]) >= 0
            ):
                within = within or solver.dense_output()
                yield (index := waiting.pop()), within(targets[index])


def _earning(reward: Reward, time: float, x: Array, *, forward: bool) -> Array:
    """What the reward adds to the derivative of the moments over their factorials."""
    gain = np.zeros_like(x)
    gain[:, 1:] = reward.rate[:, None] * x[:, :-1]
    if reward.noise is not None:
        gain[:, 2:] += reward.noise[:, None] / 2 * x[:, :-2]
    if reward.impulses is not None and len((events := reward.impulses(time)).rate):
        read, write = (events.source, events.target) if forward else (events.target, events.source)
        before, count = x[read], len(read)
        after = np.empty_like(before)
        add_amounts(before, events.amount, np.arange(count), after)
        scatter = sparse.csc_array((events.rate, write, np.arange(count + 1)), (len(x), count))
        gain += scatter @ (after - before)
    return gain


def solve(
    chain: VaryingChain,
    start: Array,
    observe: Callable[[float, Array], Array],
    times: Array,
    tolerance: float,
    reward: Reward | None = None,
    *,
    forward: bool = True,
) -> Path:
    """The moment equations from `start`. Backward, `start` holds at the last of the times."""
    run, flow, order = Run(chain, times, tolerance), chain.flow(forward=forward), start.shape[1] - 1
    seen = observe(run.horizon, start)
    extra, sign = len(seen) if reward is None else 0, 1 if forward else -1

    def derivative(time: float, y: Array) -> Array:
        x = y[: start.size].reshape(start.shape)
        if reward is not None:
            return sign * (flow(time, x) + _earning(reward, time, x, forward=forward)).ravel()
        return sign * np.concatenate([flow(time, x)[:, 0], observe(time, x)[:, 0]])

    def jacobian(time: float) -> Sparse:
        matrix = System(chain.at(time), forward, reward, order, time).assembled()
        return sign * sparse.block_diag([matrix, sparse.csr_array((extra, extra))], "csc")

    # A modest guess at the deviation of Y sets the size of each order.
    brief = min(run.horizon, 1 / max(run.average.exit.max(), 1e-300))
    spread = 0.1 * (brief * np.abs(reward.mean_rate(run.horizon)).max() if reward else 0) or 1e-3
    sizes = 1e-2 * spread ** np.arange(order + 1) / special.factorial(np.arange(order + 1))
    scale = np.append(np.tile(np.maximum(sizes, 1e-280), len(start)), np.full(extra, 1e-4))
    steps = run.steps(
        derivative, np.append(start, np.zeros(extra)), scale, jacobian, backward=not forward
    )
    values, integrals = np.empty((len(times), *seen.shape)), np.zeros((len(times), len(seen)))
    for k, y in run.sample(steps, times):
        at_start = times[k] == (0 if forward else run.horizon)
        x = start if at_start else y[: start.size].reshape(start.shape)
        values[k] = observe(max(times[k], run.first), x)
        integrals[k, :extra] = 0 if at_start else y[start.size :]
    return Path(values, integrals, run.accuracy)


def trajectory(
    chain: VaryingChain, initial: Array, times: Array, tolerance: float
) -> tuple[Callable[[Array], Array], Accuracy]:
    """The probabilities, of shape (states, times), as a function of any times up to the last."""
    from scipy.integrate import OdeSolution

    run, flow = Run(chain, times, tolerance), chain.flow(forward=True)
    steps = run.steps(
        lambda time, y: flow(time, y[:, None])[:, 0],
        initial,
        1e-2,
        lambda time: System(chain.at(time), True).assembled().tocsc(),
    )
    pieces = [solver.dense_output() for solver in steps]
    whole = OdeSolution([pieces[0].t_old, *(piece.t for piece in pieces)], pieces)
    return lambda at: np.where(at > 0, whole(run.warped(at)), initial[:, None]), run.accuracy
