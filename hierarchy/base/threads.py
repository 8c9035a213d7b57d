"""How kernels share the cores."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from threading import Event
from typing import Any, TypeVar

import numba

from hierarchy.base import limits

T = TypeVar("T")
_WORTH_A_THREAD = 400_000  # multiplications that outweigh waking a thread
_ABANDONED: ContextVar[Event | None] = ContextVar("abandoned", default=None)  # in `each_of`


def threads() -> int:
    """How many threads a kernel may use. joblib lowers Numba's setting inside its workers."""
    if _ABANDONED.get() is not None:  # one of several tasks, which have a thread each
        return 1
    return int(min(numba.config.NUMBA_NUM_THREADS, limits.current().threads))


@cache
def _pool(process: int) -> Executor:
    """One pool per process id, because a forked child inherits no threads."""
    from concurrent.futures import ThreadPoolExecutor  # fails too, once the main thread has ended

    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="kernel")


def in_parts(function: Callable[..., object], size: int, work: float, *arguments: Any) -> None:
    """Call `function(*arguments, first, last)` on slices of `range(size)`, one per thread."""
    if (abandoned := _ABANDONED.get()) is not None and abandoned.is_set():
        raise CancelledError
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


def each_of(tasks: Sequence[Callable[[], T]], work: float) -> list[T]:
    """The results of tasks of unequal length. Each thread takes the next when it is free.

    Once one has failed no other begins, and the error is that of the first in the list. After an
    interrupt, each ends at its next call of `in_parts`.
    """
    if min(len(tasks), threads()) < 2:
        return [task() for task in tasks]
    waiting, context, abandoned = deque(enumerate(tasks)), copy_context(), Event()
    context.run(_ABANDONED.set, abandoned)
    results: dict[int, T] = {}
    errors: dict[int, Exception] = {}

    def work_through() -> None:
        while not (errors or abandoned.is_set()) and (task := _next_of(waiting)):
            try:
                results[task[0]] = task[1]()
            except Exception as error:
                errors[task[0]] = error
            except BaseException:
                abandoned.set()
                raise

    try:
        in_parts(lambda *_: context.copy().run(work_through), len(tasks), work)
    finally:
        abandoned.set()
    if errors:
        raise errors[min(errors)]
    return [results[k] for k in range(len(tasks))]


def _next_of(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
