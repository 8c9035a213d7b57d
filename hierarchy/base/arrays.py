"""The types of the arrays that the library passes around, and a quotient that tolerates zeros."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # This is a scipy.sparse.csr_array; SciPy ships no types.


def ratio(numerator: Array, denominator: Array) -> Array:
    """Return the elementwise quotient, in which 0/0 is 0 and an infinite numerator is kept."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        quotient = np.divide(numerator, denominator)
    return np.where(numerator == 0, 0.0, np.where(np.isinf(numerator), numerator, quotient))
