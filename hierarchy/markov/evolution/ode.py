"""Kolmogorov's equations and the moment equations of a non-homogeneous CTMC.

Rates that are constant between their jumps go to `piecewise_constant`. Any others go to
`adaptive_integration`, with collocation on a small chain and SciPy's solvers on a larger one.

The module `equations` states the equations. Their solution x holds the scaled moments
E[Y^k; state] / k! of the accumulated reward Y, with the shape (states, order + 1).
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
from hierarchy.markov.evolution import collocation
from hierarchy.markov.evolution.adaptive_integration import AdaptiveIntegration
from hierarchy.markov.evolution.collocation import DenseEquations
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.piecewise_constant import Observe, PiecewiseSolver
from hierarchy.markov.evolution.slot_recursion import add_amounts

_LOSS_PER_TRANSITION = 2e-16  # the probability that a rounded diagonal can lose at a transition


def solve(
    chain: VaryingChain,
    start: Array,
    observe: Observe,
    times: Array,
    tolerance: float,
    reward: Reward | None = None,
    *,
    forward: bool = True,
) -> TransientSolution:
    """Solve the moment equations from `start`, and apply `observe` at each time.

    For the backward equations, `start` is the value at the last of the times. The solution also has
    the integrals over time of what is observed, which are valid only without a `reward`.
    """
    horizon, order = float(times.max()), start.shape[1] - 1
    if chain.is_piecewise_constant(horizon):
        solver = PiecewiseSolver(chain, horizon, tolerance, reward, order, forward=forward)
        return solver.solve(start, observe, times)
    integration = AdaptiveIntegration(chain, times, tolerance, strict=True)
    integrand = _no_integrand if reward else observe
    steps = _steps(integration, chain, start, integrand, reward, forward=forward)
    shape = observe(integration.horizon, start).shape
    values, integrals = np.empty((len(times), *shape)), np.zeros((len(times), shape[0]))
    for k, y in integration.sample(steps, times):
        at_start = times[k] == (0 if forward else horizon)
        x = start if at_start else y[: start.size].reshape(start.shape)
        # A rate may be infinite at time 0, so the integration's tiny `first_time` stands in for 0.
        values[k] = observe(max(times[k], integration.first_time), x)
        if reward is None and not at_start:
            integrals[k] = y[start.size :]
    return TransientSolution(values, integrals, integration.accuracy)


def trajectory(
    chain: VaryingChain, initial: Array, times: Array, tolerance: float
) -> tuple[Callable[[Array], Array], Accuracy]:
    """Return the state probabilities as a function of time, and their accuracy.

    The function takes any times up to the last of `times`, and returns the shape (states, times).
    """
    if chain.is_piecewise_constant(horizon := float(times.max())):
        return PiecewiseSolver(chain, horizon, tolerance).trajectory(initial)
    from scipy.integrate import OdeSolution

    integration = AdaptiveIntegration(chain, times, tolerance, strict=True)
    steps = _steps(integration, chain, initial[:, None], _no_integrand, reward=None, forward=True)
    parts = [solver.dense_output() for solver in steps]
    interpolant = OdeSolution([parts[0].t_old, *(part.t for part in parts)], parts)

    def probabilities(times: Array) -> Array:
        # The solver runs in a warped time, which is logarithmic near 0.
        return np.where(times > 0, interpolant(integration.warp(times)), initial[:, None])

    return probabilities, integration.accuracy


def _no_integrand(time: float, x: Array) -> Array:
    return x[:0]


def _steps(
    integration: AdaptiveIntegration,
    chain: VaryingChain,
    start: Array,
    integrand: Observe,
    reward: Reward | None,
    *,
    forward: bool,
) -> Iterator[Any]:
    """Return an iterator over the solver after each step.

    The solver's vector holds the scaled moments flattened by rows, and then the integrals.
    """
    kolmogorov, sign = chain.derivative(forward=forward), 1 if forward else -1
    order, n_integrals = start.shape[1] - 1, len(integrand(integration.horizon, start))

    def derivative(time: float, y: Array) -> Array:
        x = y[: start.size].reshape(start.shape)
        if reward is not None:
            slope = kolmogorov(time, x) + _reward_terms(reward, time, x, forward=forward)
            return sign * slope.ravel()
        return sign * np.concatenate([kolmogorov(time, x)[:, 0], integrand(time, x)[:, 0]])

    def jacobian(time: float) -> Sparse:
        matrix = MomentEquations(chain.at(time), forward, reward, order, time).assembled()
        return sign * sparse.block_diag([matrix, sparse.csr_array((n_integrals,) * 2)], "csc")

    moment_scales = np.tile(_moment_scales(integration, reward, order), len(start))
    # An entry below its scale needs only absolute accuracy. The integrals' scale is heuristic.
    scale = np.append(moment_scales, np.full(n_integrals, 1e-4))
    y = np.append(start, np.zeros(n_integrals))
    if len(chain) > collocation.MOST_STATES:
        steps = integration.scipy_steps(derivative, y, scale, jacobian, backward=not forward)
    else:
        equations = _dense_equations(chain, integrand, reward, order, forward=forward)
        steps = integration.collocation_steps(equations, y, scale, backward=not forward)
    return _add_rounding_error(integration, steps, start.shape, forward=forward)


def _moment_scales(integration: AdaptiveIntegration, reward: Reward | None, order: int) -> Array:
    """Return, for each order, the size below which a scaled moment needs no relative accuracy.

    It rests on a low guess at the standard deviation: a tenth of the reward of the shortest mean
    sojourn. The other factors are heuristic.
    """
    horizon, orders = integration.horizon, np.arange(order + 1)
    sojourn = min(horizon, 1 / max(integration.average_chain.exit_rates.max(), 1e-300))
    sojourn_reward = sojourn * np.abs(reward.mean_rate(horizon)).max() if reward else 0
    std = 0.1 * sojourn_reward or 1e-3
    return np.maximum(1e-2 * std**orders / special.factorial(orders), 1e-280)


def _reward_terms(reward: Reward, time: float, x: Array, *, forward: bool) -> Array:
    """Return the reward's part of x': the sum over j of G[j] x[k - j] in `equations`."""
    terms = np.zeros_like(x)
    terms[:, 1:] = reward.rate[:, None] * x[:, :-1]
    if reward.noise is not None:
        terms[:, 2:] += reward.noise[:, None] / 2 * x[:, :-2]
    if reward.impulses is not None and len((events := reward.impulses(time)).rate):
        # Each event adds its rate times the change that its amount makes to the moments.
        read, write = (events.source, events.target) if forward else (events.target, events.source)
        before, count = x[read], len(read)
        after = np.empty_like(before)
        add_amounts(before, events.amount, np.arange(count), after)
        scatter = sparse.csc_array((events.rate, write, np.arange(count + 1)), (len(x), count))
        terms += scatter @ (after - before)
    return terms


def _dense_couplings(reward: Reward, time: float, order: int, *, forward: bool) -> Array:
    """Return the matrices G[1] to G[order] of `equations`, as one dense array."""
    size = len(reward.rate)
    # The two spare matrices let the rates and the noise be written even below order 2.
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


def _dense_equations(
    chain: VaryingChain, integrand: Observe, reward: Reward | None, order: int, *, forward: bool
) -> Callable[[float], DenseEquations]:
    """Return the function from a time to the dense equations of a small chain."""
    kolmogorov, identity = chain.derivative(forward=forward), np.eye(len(chain))
    rates = Reward(np.zeros(len(chain))) if reward is None else attrs.evolve(reward, impulses=None)
    constant_couplings = _dense_couplings(rates, time=0.0, order=order, forward=forward)

    def equations(time: float) -> DenseEquations:
        couplings = constant_couplings
        if reward is not None and reward.impulses is not None:
            couplings = _dense_couplings(reward, time, order, forward=forward)
        return DenseEquations(kolmogorov(time, identity), couplings, integrand(time, identity))

    return equations


def _add_rounding_error(
    integration: AdaptiveIntegration, steps: Iterator[Any], shape: tuple[int, ...], *, forward: bool
) -> Iterator[Any]:
    """Pass the `steps` on, and then report the rounding, which grows with the transitions made."""
    exit_rates, transitions = integration.average_chain.exit_rates, 0.0
    n_states, columns = shape
    for solver in steps:
        yield solver
        probabilities = solver.y[: n_states * columns : columns]
        length = abs(integration.unwarp(solver.t)[0] - integration.unwarp(solver.t_old)[0])
        transitions += length * float(exit_rates @ probabilities if forward else exit_rates.max())
    integration.accuracy |= Accuracy(method="", error=_LOSS_PER_TRANSITION * transitions)
