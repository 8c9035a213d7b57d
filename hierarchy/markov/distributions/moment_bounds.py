"""Bounds on a distribution from its moments.

Among all distributions with the given moments, one puts the most mass at a point x. Its mass to
the left of x, without and with that at x, bounds every such distribution's: the
Chebyshev-Markov-Stieltjes inequalities, which section 3.4.2 of Angius, Horváth and Colledani uses
after Tari and Telek. That distribution is the Gauss-Radau rule with a node at x.
"""

import numpy as np

from hierarchy.base.arrays import Array

_TRUSTED = 1e-5  # how far the moments' errors may move an orthonormal polynomial's norm


def _recurrence(moments: Array, errors: Array) -> tuple[Array, Array, float]:
    """The Jacobi coefficients, as far as the moments determine them, and their uncertainty."""
    size = (len(moments) + 1) // 2
    index = np.add.outer(np.arange(size), np.arange(size))
    hankel, doubt = moments[index], errors[index]
    basis, diagonal, off, uncertainty = [np.eye(size)[0]], [], [], 0.0
    while len(basis) < size:
        raised = np.roll(basis[-1], 1)
        centre = raised @ hankel @ basis[-1]
        for earlier in basis * 2:  # twice, to restore the orthogonality that rounding loses
            raised = raised - (raised @ hankel @ earlier) * earlier
        norm, error = raised @ hankel @ raised, np.abs(raised) @ doubt @ np.abs(raised)
        if not error < _TRUSTED * norm:
            break
        basis.append(raised / np.sqrt(norm))
        diagonal.append(centre)
        off.append(np.sqrt(norm))
        uncertainty = max(uncertainty, error / norm)
    return np.array(diagonal), np.array(off), uncertainty


def moment_bounds(central: Array, errors: Array, points: Array) -> tuple[Array, Array, int]:
    """Bounds on P(Y - mean <= point), and the highest order whose accuracy allowed its use."""
    scale = np.sqrt(central[2]) ** np.arange(len(central))
    diagonal, off, uncertainty = _recurrence(central / scale, errors / scale)
    if not len(off):
        return np.zeros(len(points)), np.ones(len(points)), 0
    lower, upper = np.empty((2, len(points)))
    for k, x in enumerate(np.clip(points / scale[1], -1e8, 1e8)):
        pivot = np.inf  # of the factorisation of x I - J, which gives the last diagonal entry
        for j, centre in enumerate(diagonal):
            pivot = x - centre - (off[j - 1] ** 2 / pivot if j else 0)
            pivot = pivot if abs(pivot) > 1e-9 else 1e-9
        jacobi = np.diag([*diagonal, x - off[-1] ** 2 / pivot]) + np.diag(off, -1)
        nodes, vectors = np.linalg.eigh(jacobi)
        own, weights = np.abs(nodes - x).argmin(), vectors[0] ** 2
        slack = uncertainty + 1e-15 * np.abs(nodes).max()
        lower[k], upper[k] = weights[:own].sum() - slack, weights[: own + 1].sum() + slack
    return lower.clip(0, 1), upper.clip(0, 1), 2 * len(off)
