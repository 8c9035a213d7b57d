"""An implicit method for stiff chains that are too large to square.

The resolvent W = (I - gA)^-1 maps A's spectrum, however wide, into the unit interval or near it.
There exp(tA) = exp((I - 1/W) t / g) is smooth, and some sixty Chebyshev terms give it for all t
from 12 g to 24 g. The last terms show the error. If oscillating modes make that large, g is halved
and the solution marched on in shorter stretches.
"""

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array, Sparse
from hierarchy.markov.errors import ConvergenceError
from hierarchy.markov.evolution.equations import Equations, Path, Resolvent

TERMS = 60
_ODD = 2 * np.arange(2 * TERMS) + 1
_FIT = np.cos(np.pi * (np.outer(_ODD, np.arange(TERMS)) % (8 * TERMS)) / (4 * TERMS)) / TERMS
_FIT[:, 0] /= 2
_RATES = -(np.tan(np.pi * _ODD / (8 * TERMS)) ** 2)  # g times A's eigenvalue, at each node


def octaves(times: Array) -> list[Array]:
    """The indices of the positive times, in groups within a factor of 2 of their latest."""
    waiting, groups = np.flatnonzero(times > 0), []
    while len(waiting):
        inside = times[waiting] > times[waiting].max() / 2
        groups.append(waiting[inside])
        waiting = waiting[~inside]
    return groups


def _stretch(
    resolve: Resolvent, start: Array, observers: Sparse, spans: Array
) -> tuple[Array, Array, Array, Array, float]:
    """Go on for each of `spans` times g.

    Gives the observed values and integrals over g, the whole of both for the last, and the error.
    """
    exponents = np.outer(spans, _RATES)
    weights, integrating = np.exp(exponents) @ _FIT, np.expm1(exponents) / _RATES @ _FIT
    seen, sizes = (
        np.empty((TERMS, observers.shape[0], start.shape[1])),
        np.empty((TERMS, start.shape[1])),
    )
    end, total = np.zeros_like(start), np.zeros(len(start))
    before = x = start
    for k in range(TERMS):
        if k:
            mapped = 2 * resolve(x) - x
            before, x = x, mapped if k == 1 else 2 * mapped - before
        seen[k], sizes[k] = observers @ x, np.abs(x).max(axis=0)
        end += weights[-1, k] * x
        total += integrating[-1, k] * x[:, 0]
    scale = np.maximum(np.abs(end).max(axis=0), np.maximum(sizes[0], 1e-300))
    doubt = (np.abs(weights[:, -6:]).max(axis=0) @ sizes[-6:] + 1e-17 * sizes.max(axis=0)) / scale
    return (
        np.tensordot(weights, seen, 1),
        integrating @ seen[:, :, 0],
        end,
        total,
        float(doubt.max()),
    )


def by_resolvent(
    system: Equations, start: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """Solve the system, with one factorisation for each octave of time that is asked about."""
    values = np.tile(observers @ start, (len(times), 1, 1))
    integrals, worst, work = np.zeros(values.shape[:2]), 0.0, 0.0
    for group in octaves(times):
        for stretches in (2**k for k in range(9)):
            work += system.resolvent_cost(2 * stretches * TERMS)
            limits.check("work", work, "The implicit method", "Ask for a shorter horizon.")
            length = times[group].max() / 2 / stretches
            resolve, g = system.resolvent(length / 12), length / 12
            # A stretch reaches the times from one to two lengths ahead, and hands on after one.
            index = np.clip(np.ceil(times[group] / length) - 2, 0, 2 * stretches - 2)
            x, elapsed, error = start, np.zeros(len(start)), 0.0
            for k in range(int(index.max()) + 1):
                own = group[index == k]
                spans = np.append(times[own] - k * length, length) / g
                seen, summed, x, total, doubt = _stretch(resolve, x, observers, spans)
                values[own], integrals[own] = seen[:-1], g * summed[:-1] + observers @ elapsed
                elapsed, error = elapsed + g * total, error + doubt
                if not error <= max(tolerance, 1e-13):
                    break
            else:
                break
        else:
            raise ConvergenceError(
                f"The implicit method reached an error of {error:.1e} only. "
                "Pass a larger tolerance, or ask for fewer moments."
            )
        worst = max(worst, error)
    return Path(values, integrals, Accuracy("implicit Chebyshev series", worst))
