"""How kernels are compiled, and how they share the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from hierarchy.markov import limits

Array = NDArray[Any]
Sparse = Any  # a scipy.sparse.csr_array; SciPy ships no types
F = TypeVar("F", bound=Callable[..., Any])

# Casts for kernels. Numba compiles a function anew for each type of argument, literals included.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]

_WORTH_A_THREAD = 400_000  # multiplications that outweigh waking a thread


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


def threads() -> int:
    """How many threads a kernel may use. joblib lowers Numba's setting inside its workers."""
    return int(min(numba.config.NUMBA_NUM_THREADS, limits.current().threads))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, because a forked child inherits no threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="kernel")


def in_parts(function: Callable[..., object], size: int, work: float, *arguments: Any) -> None:
    """Call `function(*arguments, first, last)` on slices of `range(size)`, one per thread."""
    parts = min(threads(), size, int(work // _WORTH_A_THREAD)) if work > _WORTH_A_THREAD else 1
    if parts <= 1:
        function(*arguments, 0, size)
        return
    own, *others = pairwise(size * part // parts for part in range(parts + 1))
    futures = [_pool(os.getpid()).submit(function, *arguments, *span) for span in others]
    try:
        function(*arguments, *own)
    finally:
        wait(futures)
    for future in futures:
        future.result()
