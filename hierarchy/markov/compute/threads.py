"""How kernels share the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any

import numba

from hierarchy.markov import limits

_WORTH_A_THREAD = 400_000  # multiplications that outweigh waking a thread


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
