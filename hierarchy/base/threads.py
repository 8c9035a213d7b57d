"""A thread pool for compiled kernels, which release the global interpreter lock.

`run_in_slices` divides a loop evenly among the threads (static scheduling), and `run_tasks` lets
the threads take tasks from a queue (dynamic scheduling).
"""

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
_LEAST_WORK_PER_THREAD = 400_000  # multiplications that outweigh the cost of waking a thread
# Inside a task of `run_tasks`, this holds the event that cancels the task.
_CANCELLATION: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def threads() -> int:
    """Return how many threads a kernel may use. joblib lowers Numba's setting in its workers."""
    if _CANCELLATION.get() is not None:  # each task of `run_tasks` has just one thread
        return 1
    return int(min(numba.config.NUMBA_NUM_THREADS, limits.current().threads))


@cache
def _pool(process: int) -> Executor:
    """Return the thread pool for a process id. A forked child inherits no threads."""
    # This import raises RuntimeError once the main thread has ended, which `run_in_slices` handles.
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="kernel")


def run_in_slices(function: Callable[..., object], size: int, work: float, *arguments: Any) -> None:
    """Call `function(*arguments, first, last)` on slices of `range(size)`, one for each thread.

    `work` is the estimated number of multiplications. A small job stays on the calling thread.
    """
    if (cancellation := _CANCELLATION.get()) is not None and cancellation.is_set():
        raise CancelledError
    n_slices = 1
    if work > _LEAST_WORK_PER_THREAD:
        n_slices = min(threads(), size, int(work // _LEAST_WORK_PER_THREAD))
    if n_slices <= 1:
        function(*arguments, 0, size)
        return
    first_slice, *other_slices = pairwise(size * k // n_slices for k in range(n_slices + 1))
    futures: list[Future[object]] = []
    with suppress(RuntimeError):  # a pool takes no work once the main thread has ended
        for bounds in other_slices:
            futures.append(_pool(os.getpid()).submit(function, *arguments, *bounds))
    try:
        # This thread runs the first slice, and any that the pool refused.
        for bounds in (first_slice, *other_slices[len(futures) :]):
            function(*arguments, *bounds)
    finally:
        wait(futures)
    for future in futures:
        future.result()


def run_tasks(tasks: Sequence[Callable[[], T]], work: float) -> list[T]:
    """Run tasks of unequal length in parallel, and return their results in order.

    Each thread takes the next task when it is free. Once a task has failed no other begins, and the
    error of the failed task that is first in the list is raised. After an interrupt, each running
    task ends at its next call of `run_in_slices`. `work` is the total, as for `run_in_slices`.
    """
    if min(len(tasks), threads()) < 2:
        return [task() for task in tasks]
    queue, context, cancellation = deque(enumerate(tasks)), copy_context(), Event()
    context.run(_CANCELLATION.set, cancellation)
    results: dict[int, T] = {}
    errors: dict[int, Exception] = {}

    def run_queued_tasks() -> None:
        while not (errors or cancellation.is_set()):
            try:
                index, task = queue.popleft()
            except IndexError:
                return
            try:
                results[index] = task()
            except Exception as error:
                errors[index] = error
            except BaseException:
                cancellation.set()
                raise

    try:
        # Each thread ignores the bounds of its slice, and takes tasks from the queue instead.
        run_in_slices(lambda *_: context.copy().run(run_queued_tasks), len(tasks), work)
    finally:
        cancellation.set()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(tasks))]
