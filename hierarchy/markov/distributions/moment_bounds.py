"""Bounds on a distribution from its moments.

Among all distributions with the given moments, one puts the most mass at a point x. It is the
Gauss-Radau rule with a node at x. Its mass below x is a lower bound on the CDF at x of all these
distributions, and adding its mass at x gives an upper bound. These are the
Chebyshev-Markov-Stieltjes inequalities. They are used as in section 3.4.2 of Angius, Horváth and
Colledani, "Moments of accumulated reward and completion time in Markovian models with application
to unreliable manufacturing systems", who follow Tari and Telek.
"""

import numpy as np

from hierarchy.base.arrays import Array

# The largest relative error that the moments may cause in an orthogonal polynomial's squared norm.
_MAX_NORM_ERROR = 1e-5


def _jacobi_matrix(moments: Array, errors: Array) -> tuple[Array, Array, float]:
    """Return the Jacobi matrix of the orthonormal polynomials, as far as the moments determine it.

    The polynomials come from Gram-Schmidt orthogonalisation, with the Hankel matrix of the moments
    as the inner product. The result is the diagonal, the off-diagonal, and their relative error.
    """
    size = (len(moments) + 1) // 2
    index = np.add.outer(np.arange(size), np.arange(size))
    hankel, hankel_errors = moments[index], errors[index]
    basis, diagonal, off_diagonal, uncertainty = [np.eye(size)[0]], [], [], 0.0
    while len(basis) < size:
        polynomial = np.roll(basis[-1], 1)  # the last polynomial times x
        centre = polynomial @ hankel @ basis[-1]
        for earlier in basis * 2:  # The second pass restores the orthogonality that rounding loses.
            polynomial = polynomial - (polynomial @ hankel @ earlier) * earlier
        squared_norm = polynomial @ hankel @ polynomial
        error = np.abs(polynomial) @ hankel_errors @ np.abs(polynomial)
        if not error < _MAX_NORM_ERROR * squared_norm:
            break
        basis.append(polynomial / np.sqrt(squared_norm))
        diagonal.append(centre)
        off_diagonal.append(np.sqrt(squared_norm))
        uncertainty = max(uncertainty, error / squared_norm)
    return np.array(diagonal), np.array(off_diagonal), uncertainty


def _gauss_radau(diagonal: Array, off_diagonal: Array, x: float) -> tuple[Array, Array]:
    """Return the nodes and the weights of the Gauss-Radau rule that has a node at `x`.

    The last pivot of the factorisation of x I - J gives the further diagonal entry that makes `x`
    an eigenvalue of the Jacobi matrix J.
    """
    pivot = np.inf
    for j, centre in enumerate(diagonal):
        pivot = x - centre - (off_diagonal[j - 1] ** 2 / pivot if j else 0)
        # A pivot is kept away from 0, since the next step divides by it.
        pivot = pivot if abs(pivot) > 1e-9 else 1e-9
    jacobi = np.diag([*diagonal, x - off_diagonal[-1] ** 2 / pivot]) + np.diag(off_diagonal, -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[0] ** 2


def moment_bounds(central: Array, errors: Array, points: Array) -> tuple[Array, Array, int]:
    """Return lower and upper bounds on P(Y - mean <= point), and the highest order used.

    `central` has the central moments from order 0 on, and `errors` their absolute errors. Moments
    that are too inaccurate are not used.
    """
    scale = np.sqrt(central[2]) ** np.arange(len(central))
    diagonal, off_diagonal, uncertainty = _jacobi_matrix(central / scale, errors / scale)
    if not len(off_diagonal):
        return np.zeros(len(points)), np.ones(len(points)), 0
    lower, upper = np.empty((2, len(points)))
    # The points are standardised, and clipped to keep the Jacobi matrix finite.
    for k, x in enumerate(np.clip(points / scale[1], -1e8, 1e8)):
        nodes, weights = _gauss_radau(diagonal, off_diagonal, x)
        at_x = np.abs(nodes - x).argmin()
        # The bounds are widened by the error of the Jacobi matrix, and by a margin for rounding.
        slack = uncertainty + 1e-15 * np.abs(nodes).max()
        lower[k], upper[k] = weights[:at_x].sum() - slack, weights[: at_x + 1].sum() + slack
    return lower.clip(0, 1), upper.clip(0, 1), 2 * len(off_diagonal)
