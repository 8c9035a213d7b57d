"""How kernels are compiled, and the types of the arrays that they take."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # a scipy.sparse.csr_array; SciPy ships no types
F = TypeVar("F", bound=Callable[..., Any])

# Casts for kernels. Numba compiles a function anew for each type of argument, literals included.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def _compile(function: F, **options: Any) -> F:
    # Kernels fill arrays that their callers allocate, so they do without Numba's reference counts.
    options = {"fastmath": {"contract"}} | options
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so compile in memory
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    return _compile(function)


def inlined(function: F) -> F:
    """A kernel that others call in a hot loop. A call would copy every array's descriptor."""
    return _compile(function, forceinline=True)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered and fused, so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})
