"""Run independent tasks through joblib, without making a small job slow."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import attrs
import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hierarchy.base import checks
from hierarchy.markov import limits
from hierarchy.markov.errors import ModelError

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = 0.4  # seconds of working alone before workers are considered
_START_UP = 1.5  # seconds of remaining work that repay starting them
# Inside a task: whether it runs beside others. Outside any: None.
_BESIDE_OTHERS: ContextVar[bool | None] = ContextVar("beside_others", default=None)


def progress_bar(total: int, description: str, progress: bool | None) -> Any:
    """A bar on standard error. By default it shows only on a terminal, after a second."""
    if progress is None:
        nested = _BESIDE_OTHERS.get() is not None
        return tqdm(total=total, desc=description, delay=1, leave=False, disable=nested or None)
    return tqdm(total=total, desc=description, disable=not progress)


def checked_jobs(n_jobs: int | None) -> int | None:
    """The user's `n_jobs`."""
    if n_jobs is not None and checks.whole("n_jobs=", "the number of jobs", n_jobs, None) == 0:
        raise ModelError("n_jobs cannot be 0. Use 1 to work serially, or -1 for every core.")
    return None if n_jobs is None else int(n_jobs)


def _run(
    function: Callable[[T], R], index: int, task: T, bounds: dict[str, float], parallel: bool = True
) -> tuple[int, R]:
    """One task, under the caller's limits. If `parallel`, what it dispatches runs serially."""
    token = _BESIDE_OTHERS.set(parallel)
    try:
        with limits.limits(**bounds):
            return index, function(task)
    finally:
        _BESIDE_OTHERS.reset(token)


class _Batch:
    """Tasks that the caller works on alone, until those left are worth starting workers for.

    A watcher thread makes that decision, so it is made even while the first task runs.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        jobs: int,
        bounds: dict[str, float],
    ) -> None:
        self._function, self._waiting = function, deque(enumerate(tasks))
        self._bounds = bounds
        self._parallel = joblib.Parallel(jobs, return_as="generator_unordered")
        self._lock, self._over = threading.Lock(), threading.Event()
        self._done = 0
        self._remote: Generator[tuple[int, Any]] | Exception | None = None

    def _hand_over(self) -> None:
        with self._lock:
            tasks, self._waiting = self._waiting, deque()
        run = joblib.delayed(_run)
        try:
            if tasks:
                calls = (run(self._function, *task, self._bounds) for task in tasks)
                self._remote = self._parallel(calls)
        except Exception as error:
            self._remote = error

    def _watch(self) -> None:
        began = time.perf_counter()
        while not self._over.wait(_PATIENCE):
            elapsed = time.perf_counter() - began
            if not self._done or elapsed / self._done * len(self._waiting) > _START_UP:
                self._hand_over()
                return

    def _alone(self) -> Generator[tuple[int, Any]]:
        # BLAS threads spin while they wait, and would starve the workers that start meanwhile.
        with threadpool_limits(1, "blas"):
            while True:
                with self._lock:
                    if not self._waiting:
                        return
                    task = self._waiting.popleft()
                yield _run(self._function, *task, self._bounds)
                self._done += 1

    def results(self, *, at_once: bool) -> Generator[tuple[int, Any]]:
        watcher = threading.Thread(target=self._watch, daemon=True)
        if at_once:
            self._hand_over()
        watcher.start()
        try:
            try:
                if not at_once:
                    yield from self._alone()
            finally:
                self._over.set()
                watcher.join()
            if isinstance(self._remote, Exception):
                raise self._remote
            for result in self._remote or ():  # noqa: UP028 - closing must go through `finally`
                yield result
        finally:
            if isinstance(self._remote, Generator):
                with contextlib.suppress(_Abandoned):
                    self._remote.throw(_Abandoned())  # joblib then stops its workers


class _Abandoned(Exception):
    """The results of a batch are no longer wanted."""


def dispatch(
    function: Callable[[T], R],
    tasks: Sequence[T],
    receive: Callable[[int, R], None],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
    eager: bool = False,
) -> None:
    """Call `receive(index, function(task))` for each task, in the order in which they finish.

    If `eager`, workers start at once and the caller takes no task itself.
    """
    if not tasks:
        return
    backend, configured = joblib.parallel.get_active_backend()
    # Only local processes are slow to start; threads and clusters are there already.
    ready = not isinstance(backend, joblib.parallel.LokyBackend)
    jobs = n_jobs or configured or backend.default_n_jobs
    bounds, crowded = attrs.asdict(limits.current()), bool(_BESIDE_OTHERS.get())
    results: Generator[tuple[int, R]]
    if (
        jobs == 1
        or crowded
        or (len(tasks) == 1 and not ready)
        or joblib.effective_n_jobs(jobs) == 1
    ):
        results = (_run(function, k, task, bounds, crowded) for k, task in enumerate(tasks))
    else:
        if ready:  # joblib shares the cores out only among its own processes
            bounds["threads"] = 1
        results = _Batch(function, tasks, jobs, bounds).results(at_once=ready or eager)
    with progress_bar(len(tasks), description, progress) as bar, contextlib.closing(results):
        for index, result in results:
            receive(index, result)
            bar.update()
