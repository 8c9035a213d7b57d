"""Kolmogorov's equations with rates that vary, and the choice of their solver.

Rates that are constant between jumps go to `stepwise`. Others are integrated by a `Run`: with
`collocation` on a small chain, and with SciPy's solvers on a larger one.
"""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
from scipy import sparse, special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import collocation, piecewise_constant as stepwise
from hierarchy.markov.evolution.collocation import Coefficients
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.adaptive_integration import Run
from hierarchy.markov.evolution.slot_recursion import add_amounts
from hierarchy.markov.evolution.piecewise_constant import Course, Observe

__all__ = ["Run", "solve", "trajectory"]

_PER_TRANSITION = 2e-16  # probability that a rounded diagonal can lose at each transition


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


def _couplings(reward: Reward, time: float, order: int, *, forward: bool) -> Array:
    """The same as dense matrices, one for each order."""
    size = len(reward.rate)
    terms, states = np.zeros((order + 2, size, size)), np.arange(size)
    terms[0, states, states] = reward.rate
    if reward.noise is not None:
        terms[1, states, states] = reward.noise / 2
    if reward.impulses is not None:
        events = reward.impulses(time)
        places, weights = events.source * size + events.target, events.rate
        for j in range(order):
            weights = weights * events.amount / (j + 1)
            terms[j] += np.bincount(places, weights, size * size).reshape(size, size)
    return terms[:order].transpose(0, 2, 1) if forward else terms[:order]


def _steps(
    run: Run,
    chain: VaryingChain,
    start: Array,
    integrand: Observe,
    reward: Reward | None,
    *,
    forward: bool,
) -> Iterator[Any]:
    """The steps for the moments, flattened by rows, and after them the integrand's integrals."""
    flow, order, sign = chain.derivative(forward=forward), start.shape[1] - 1, 1 if forward else -1
    extra = len(integrand(run.horizon, start))

    def derivative(time: float, y: Array) -> Array:
        x = y[: start.size].reshape(start.shape)
        if reward is not None:
            return sign * (flow(time, x) + _earning(reward, time, x, forward=forward)).ravel()
        return sign * np.concatenate([flow(time, x)[:, 0], integrand(time, x)[:, 0]])

    def jacobian(time: float) -> Sparse:
        matrix = System(chain.at(time), forward, reward, order, time).assembled()
        return sign * sparse.block_diag([matrix, sparse.csr_array((extra, extra))], "csc")

    # A modest guess at the deviation of Y sets the size of each order.
    brief = min(run.horizon, 1 / max(run.average.exit.max(), 1e-300))
    spread = 0.1 * (brief * np.abs(reward.mean_rate(run.horizon)).max() if reward else 0) or 1e-3
    sizes = 1e-2 * spread ** np.arange(order + 1) / special.factorial(np.arange(order + 1))
    scale = np.append(np.tile(np.maximum(sizes, 1e-280), len(start)), np.full(extra, 1e-4))
    first = np.append(start, np.zeros(extra))
    if len(chain) > collocation.MOST_STATES:
        steps = run.steps(derivative, first, scale, jacobian, backward=not forward)
    else:
        equations = _dense_equations(chain, integrand, reward, order, forward=forward)
        steps = run.collocate(equations, first, scale, backward=not forward)
    return _with_rounding(run, steps, start.shape, forward=forward)


def _dense_equations(
    chain: VaryingChain, integrand: Observe, reward: Reward | None, order: int, *, forward: bool
) -> Callable[[float], Coefficients]:
    """The equations of a small chain, as matrices."""
    flow, every = chain.derivative(forward=forward), np.eye(len(chain))
    rates = Reward(np.zeros(len(chain))) if reward is None else attrs.evolve(reward, impulses=None)
    steady = _couplings(rates, 0.0, order, forward=forward)

    def equations(time: float) -> Coefficients:
        couplings = steady
        if reward is not None and reward.impulses is not None:
            couplings = _couplings(reward, time, order, forward=forward)
        return Coefficients(flow(time, every), couplings, integrand(time, every))

    return equations


def _with_rounding(
    run: Run, steps: Iterator[Any], shape: tuple[int, ...], *, forward: bool
) -> Iterator[Any]:
    """The same steps. Rounding, which grows with the transitions, joins the run's error."""
    exits, transitions = run.average.exit, 0.0
    for solver in steps:
        yield solver
        chances = solver.y[: shape[0] * shape[1] : shape[1]]
        length = abs(run.unwarped(solver.t)[0] - run.unwarped(solver.t_old)[0])
        transitions += length * float(exits @ chances if forward else exits.max())
    run.accuracy |= Accuracy("", _PER_TRANSITION * transitions)


def _nothing(time: float, x: Array) -> Array:
    return x[:0]


def solve(
    chain: VaryingChain,
    start: Array,
    observe: Observe,
    times: Array,
    tolerance: float,
    reward: Reward | None = None,
    *,
    forward: bool = True,
) -> Path:
    """The moment equations from `start`. Backward, `start` holds at the last of the times."""
    if chain.is_piecewise_constant(horizon := float(times.max())):
        course = Course(chain, horizon, tolerance, reward, start.shape[1] - 1, forward=forward)
        return stepwise.solve(course, start, observe, times)
    run = Run(chain, times, tolerance, strict=True)
    steps = _steps(run, chain, start, _nothing if reward else observe, reward, forward=forward)
    seen = observe(run.horizon, start)
    values, integrals = np.empty((len(times), *seen.shape)), np.zeros((len(times), len(seen)))
    for k, y in run.sample(steps, times):
        at_start = times[k] == (0 if forward else horizon)
        x = start if at_start else y[: start.size].reshape(start.shape)
        values[k] = observe(max(times[k], run.first), x)
        if reward is None and not at_start:
            integrals[k] = y[start.size :]
    return Path(values, integrals, run.accuracy)


def trajectory(
    chain: VaryingChain, initial: Array, times: Array, tolerance: float
) -> tuple[Callable[[Array], Array], Accuracy]:
    """The probabilities, of shape (states, times), as a function of any times up to the last."""
    if chain.is_piecewise_constant(horizon := float(times.max())):
        return stepwise.trajectory(Course(chain, horizon, tolerance), initial)
    from scipy.integrate import OdeSolution

    run = Run(chain, times, tolerance, strict=True)
    steps = _steps(run, chain, initial[:, None], _nothing, None, forward=True)
    parts = [solver.dense_output() for solver in steps]
    whole = OdeSolution([parts[0].t_old, *(part.t for part in parts)], parts)
    return lambda at: np.where(at > 0, whole(run.warped(at)), initial[:, None]), run.accuracy
