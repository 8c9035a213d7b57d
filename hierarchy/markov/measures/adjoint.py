"""The derivatives of an expected reward with respect to transition rates, by the adjoint method.

Each edge of the chain has an integer label, which the caller gives to the edges that share a
parameter. A derivative is with respect to the logarithm of a factor on the rates of all the edges
with one label. An edge from i to j at rate q contributes

    q * (time spent in i) * (value of j - value of i),

where a state's value is the reward still expected from it. So one forward and one backward solution
give the derivatives for all the labels at once. Over a finite horizon the values depend on time,
and the contributions are integrated by Gauss-Legendre quadrature.
"""

from collections.abc import Callable
from math import ceil, log

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import ode
from hierarchy.markov.evolution.equations import MomentEquations
from hierarchy.markov.evolution.solver_selection import solve_transient
from hierarchy.markov.linear.method import pairwise_dot
from hierarchy.markov.measures.estimates import ValueWithError
from hierarchy.markov.measures.long_run import LongRun
from hierarchy.markov.measures.transient import expected_rewards, transient_expectations

# It maps (time, weights, values) to the sum of the edges' contributions for each label. The weights
# are the states' probabilities or the times spent in them.
EdgeSums = Callable[[float, Array, Array], Array]

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(32)
_GRADING = 8.0  # the ratio of the lengths of neighbouring panels, towards either end
_JUMPS_PER_END_PANEL = 64  # the most jumps that the fastest state may make in an end panel
_BATCH_ENTRIES = 2**25  # the number of state probabilities that are held at a time


@kernel
def add_edge_contributions(
    indptr: Array,
    targets: Array,
    rates: Array,
    labels: Array,
    weights: Array,
    values: Array,
    out: Array,
) -> None:
    """Add weights[i] * rate * (values[j] - values[i]) to out[label], for each edge from i to j.

    The edges are given in CSR form.
    """
    for state in range(len(weights)):
        for edge in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            change = values[np.uint64(targets[edge])] - values[state]
            out[labels[edge]] += weights[state] * rates[edge] * change


def long_run_derivatives(
    long_run: LongRun, rate: Array, edge_sums: EdgeSums
) -> tuple[float, Array]:
    """Return the long-run reward rate, and its derivative for each label.

    `rate` is the reward rate of each state. In a closed class a state's value is its bias, the
    solution of Poisson's equation. An edge out of a transient state acts instead on which class the
    chain ends in, so there the value is the gain, the long-run reward rate from that state. The
    error, relative to the larger of the result and its largest derivative, is added to the accuracy
    of `long_run`.
    """
    mean = long_run.mean(rate)
    bias, gain = long_run.bias(long_run.centre(rate)), long_run.gain_by_state(rate)
    derivatives = edge_sums(0, long_run.probability, bias)
    terms = _size_of_terms(long_run.chain, long_run.probability, bias)
    if np.ptp(gain):  # The closed classes differ in their gains.
        derivatives = derivatives + edge_sums(0, long_run.occupancy, gain)
        terms += _size_of_terms(long_run.chain, long_run.occupancy, gain)
    scale = max(abs(mean), float(np.abs(derivatives).max(initial=0)))
    long_run.record_error(
        ValueWithError(value=scale, absolute_error=long_run.solver_error * terms, scale=scale)
    )
    return mean, derivatives


def _size_of_terms(chain: Chain, weights: Array, values: Array) -> float:
    """Return the sum of the absolute terms that cancel in the edges' contributions."""
    return pairwise_dot(weights, chain.exit_rates * np.abs(values) + chain.rates @ np.abs(values))


def _quadrature(chain: Chain | VaryingChain, horizon: float, splits: int) -> tuple[Array, Array]:
    """Return the times and the weights of a composite Gauss-Legendre rule on [0, horizon].

    The panels shrink towards both ends, where the forward and the backward solution start. None
    straddles a discontinuity of the rates, and each is divided into `splits` equal parts.
    """
    jumps = chain.average(horizon).exit_rates.max() * horizon
    # These are the numbers of ever shorter panels towards each end.
    at_start = at_end = ceil(log(max(jumps / _JUMPS_PER_END_PANEL, 1), _GRADING))
    if chain.has_varying_rates:
        # A hazard may be singular at time 0, with an integral that grows like t^p. These further
        # panels shrink that integral over the first panel by _GRADING^11, which is about 1e10.
        at_start += ceil(11 / chain.onset_exponent())
    early, late = (_GRADING ** -np.arange(1, count + 1) for count in (at_start, at_end))
    edges = np.union1d([0, 1, *early, *(1 - late)], chain.panels(horizon) / horizon)
    edges = horizon * np.append(np.linspace(edges[:-1], edges[1:], splits + 1)[:-1].T, 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS_NODES)).ravel(), (half * _GAUSS_WEIGHTS).ravel()


def _reward_to_go(
    chain: Chain | VaryingChain, rate: Array, times: Array, horizon: float, tolerance: float
) -> Array:
    """Return the expected reward from each time until the horizon, with shape (times, states)."""
    if chain.has_constant_rates:
        identity = sparse.eye_array(len(chain), format="csr")
        backward = MomentEquations(chain, forward=False)
        return solve_transient(
            backward, rate[:, None], identity, horizon - times, tolerance
        ).integrals
    # The expected reward is column 1 of the backward moment equations, which start at the horizon.
    start, times = np.tile([1.0, 0.0], (len(chain), 1)), np.append(times, horizon)
    solution = ode.solve(
        chain, start, lambda _, x: x, times, tolerance, Reward(rate), forward=False
    )
    return np.ascontiguousarray(solution.values[:-1, :, 1])


def finite_horizon_derivatives(
    chain: Chain | VaryingChain,
    initial: Array,
    rate: Array,
    horizon: float,
    edge_sums: EdgeSums,
    tolerance: float,
) -> tuple[float, Array, Accuracy]:
    """Return the expected reward until `horizon`, its derivatives by label, and the accuracy."""
    if horizon == 0:
        # `edge_sums` gives only the shape. It is called at time 1, as a rate may be infinite at 0.
        return 0.0, 0 * edge_sums(1.0, initial, rate), Accuracy()
    solution = expected_rewards(chain, initial, [Reward(rate)], np.array([horizon]), tolerance)
    total, identity = float(solution.integrals[0, 0]), sparse.eye_array(len(chain), format="csr")
    # Subtracting the mean rate leaves the differences between values as they are, and avoids
    # cancellation in them.
    centred = rate - total / horizon
    for splits in (1, 4, 16, 64):  # The quadrature is refined until it is accurate enough.
        times, weights = _quadrature(chain, horizon, splits)
        parts, residual = [], 0.0
        n_batches = len(times) * len(chain) // _BATCH_ENTRIES + 1
        for batch in np.array_split(np.arange(len(times)), n_batches):
            probabilities = transient_expectations(
                chain, initial, identity, times[batch], tolerance
            ).values[:, :, 0]
            values = _reward_to_go(chain, centred, times[batch], horizon, tolerance)
            integrands = np.array([*map(edge_sums, times[batch], probabilities, values)])
            parts.append(weights[batch] @ integrands)
            residual += float(weights[batch] @ probabilities @ centred)
        # The same rule should integrate the centred reward to 0, which measures its error.
        if (error := abs(residual) / (horizon * np.abs(rate).max() or 1)) <= 10 * tolerance:
            return total, np.sum(parts, axis=0), solution.accuracy | Accuracy("", error)
    raise ConvergenceError(
        f"The sensitivities reached an error of {error:.1e} only. Pass a larger tolerance."
    )
