"""The decorators that compile kernels with Numba and keep their machine code on disk.

A kernel fills arrays that its caller allocates, and runs without the GIL. With the environment
variable `NUMBA_DISABLE_JIT=1` the decorators leave each function as plain Python.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np

from hierarchy.base.kernel_digest import kernel_digest
from hierarchy.base.numba_internals import KERNEL_OPTIONS, WITHOUT_PYTHON_ENTRY, cache_by_digest

F = TypeVar("F", bound=Callable[..., Any])

# Numba compiles a function anew for each type of argument, and each literal is a type of its own.
# A kernel therefore casts the integers that it passes on.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def compile_and_cache(function: F, *fast_math: str, stamp: str = "", **options: Any) -> F:
    """Return the function as a kernel, with these fast-math flags and further options of Numba.

    The flag "contract" allows fused multiply-adds, and "reassoc" allows reordered arithmetic. The
    kernel is recompiled when the text `stamp` changes, or the digest (hash) of the code it uses.
    """
    if numba.config.DISABLE_JIT:
        return function
    options |= KERNEL_OPTIONS | {"nogil": True, "error_model": "numpy"}
    compiled = numba.njit(fastmath=set(fast_math), **options)(function)
    settings = repr((stamp, fast_math, sorted(options.items())))
    with suppress(RuntimeError):  # No folder can be written, so each process compiles for itself.
        cache_by_digest(compiled, lambda original: kernel_digest(original) + settings)
    return compiled


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is compiled on first use."""
    return compile_and_cache(function, "contract")


def subroutine(function: F) -> F:
    """Compile a function that only other kernels call. Calling it from Python would crash."""
    return compile_and_cache(function, "contract", **WITHOUT_PYTHON_ENTRY)


def inlined(function: F) -> F:
    """Compile a subroutine into its callers, because a call copies every array's descriptor."""
    return compile_and_cache(function, "contract", forceinline=True, **WITHOUT_PYTHON_ENTRY)


def inlined_kernel(function: F) -> F:
    """Compile a function into the kernels that call it, and let Python call it too."""
    return compile_and_cache(function, "contract", forceinline=True)


def summing_kernel(function: F) -> F:
    """Compile a kernel whose sums may be reordered, so that they vectorise."""
    return compile_and_cache(function, "reassoc", "contract")
