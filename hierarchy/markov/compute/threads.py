"""How kernels share the cores."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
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
def _pool(process: int) -> Executor:
    """One pool per process id, because a forked child inherits no threads."""
    from concurrent.futures import ThreadPoolExecutor  # fails too, once the main thread has ended

    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="kernel")


def in_parts(function: Callable[..., object], size: int, work: float, *arguments: Any) -> None:
    """Call `function(*arguments, first, last)` on slices of `range(size)`, one per thread."""
    parts = min(threads(), size, int(work // _WORTH_A_THREAD)) if work > _WORTH_A_THREAD else 1
    if parts <= 1:
        function(*arguments, 0, size)
        return
    own, *others = pairwise(size * part // parts for part in range(parts + 1))
    futures: list[Future[object]] = []
    with suppress(RuntimeError):  # a pool takes no work once the main thread has ended
        for span in others:
            futures.append(_pool(os.getpid()).submit(function, *arguments, *span))
    try:
        for span in (own, *others[len(futures) :]):
            function(*arguments, *span)
    finally:
        wait(futures)
    for future in futures:
        future.result()
