"""A pool of joblib workers that streams results on any backend, and leaves no process behind."""

import multiprocessing
import os
import threading
import time
from collections.abc import Generator, Iterable
from functools import cache
from itertools import islice
from typing import Any

import joblib

_POLL_INTERVAL = 0.2  # seconds between a worker's checks that its parent is alive
# A backend that cannot stream its results gets the tasks in rounds, of this many for each worker.
_TASKS_PER_ROUND = 8


class JoblibPool:
    """Runs `joblib.delayed` calls on the backend that was active when the pool was created.

    `parent_pid` is the id of this process if the workers are local processes, and otherwise None.
    """

    def __init__(self, n_jobs: int) -> None:
        backend, _ = joblib.parallel.get_active_backend()
        self._n_workers = joblib.effective_n_jobs(n_jobs)
        self._can_stream = backend.supports_return_generator
        process_backends = joblib.parallel.LokyBackend, joblib.parallel.MultiprocessingBackend
        self.parent_pid = os.getpid() if isinstance(backend, process_backends) else None
        options: dict[str, Any] = {"return_as": "generator_unordered"} if self._can_stream else {}
        # An initializer that the user has given to the backend must not be replaced.
        if self.parent_pid and "initializer" not in getattr(backend, "backend_kwargs", {}):
            options |= {"initializer": exit_with_parent, "initargs": (self.parent_pid,)}
        self._parallel = joblib.Parallel(n_jobs, **options)

    def __call__(self, calls: Iterable[Any]) -> Generator[Any]:
        """Return a generator of the results of `calls`, in any order."""
        return self._parallel(calls) if self._can_stream else self._run_in_rounds(iter(calls))

    def _run_in_rounds(self, calls: Iterable[Any]) -> Generator[Any]:
        with self._parallel as parallel:
            while batch := list(islice(calls, _TASKS_PER_ROUND * self._n_workers)):
                yield from parallel(batch)


def exit_with_parent(parent_pid: int | None) -> None:
    """Make this local worker exit when its parent process ends, even if the parent is killed."""
    if parent_pid not in (None, os.getpid()) and os.name == "posix":
        _start_watchdog(parent_pid, os.getpid())


@cache
def _start_watchdog(parent_pid: int, own_pid: int) -> None:
    """Start a thread that polls the parent. `own_pid` keys the cache, so each process has one."""
    # With a fork server, the worker is a child of that server and not of the calling process.
    has_fork_server = multiprocessing.get_start_method(allow_none=True) == "forkserver"
    direct_parent_pid = os.getppid() if has_fork_server else parent_pid

    def watch() -> None:
        try:
            while os.getppid() == direct_parent_pid:
                os.kill(parent_pid, 0)  # Signal 0 only raises an error if the process is gone.
                time.sleep(_POLL_INTERVAL)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def is_killed_worker_error(error: BaseException) -> bool:
    """Return whether `error` is how loky or Dask reports that a worker was killed."""
    return type(error).__name__ in ("TerminatedWorkerError", "KilledWorker")
