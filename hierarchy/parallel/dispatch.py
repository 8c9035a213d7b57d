"""Runs independent tasks through joblib or on threads, without making a small job slow.

Worker processes are slow to start. So by default the caller begins on the tasks itself, and hands
the rest to workers only if enough work remains. A task that `dispatch` runs beside others does
any tasks of its own serially, so that the cores are not oversubscribed.
"""

import contextlib
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import attrs
import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hierarchy.base import checks, limits
from hierarchy.base.errors import ModelError
from hierarchy.base.threads import run_in_slices, threads
from hierarchy.parallel import traces, workers

T = TypeVar("T")
R = TypeVar("R")

_CHECK_INTERVAL = 0.4  # seconds between decisions on whether to start workers
_WORKER_START_UP = 1.5  # seconds of remaining work that repay starting them
# If a worker is killed and no marker file shows which tasks were running, this many are retried.
_MAX_SUSPECTS = 8
_UNLIMITED_WORK = 1e300  # With this estimate of the work, every thread is worth waking.
# Inside a task of `dispatch`, this says whether others run at the same time. Outside it is None.
_IS_CONCURRENT: ContextVar[bool | None] = ContextVar("is_concurrent", default=None)
# Inside a task of `dispatch_to_threads`, this event is set when the results are no longer wanted.
_CANCELLED: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


class _DispatchCancelled(Exception):
    """The results of the remaining tasks are no longer wanted."""


def progress_bar(total: int, description: str, progress: bool | None) -> Any:
    """Return a tqdm bar. By default it shows after a second, on a terminal, outside any task."""
    if progress is None:
        is_nested = _IS_CONCURRENT.get() is not None
        # With `disable=None`, tqdm shows the bar only on a terminal.
        return tqdm(total=total, desc=description, delay=1, leave=False, disable=is_nested or None)
    return tqdm(total=total, desc=description, disable=not progress)


def check_n_jobs(n_jobs: int | None) -> int | None:
    """Return the user's `n_jobs`, which must be None or a whole number other than 0."""
    field = "the number of jobs"
    if n_jobs is not None and checks.whole("n_jobs=", field, n_jobs, least=None) == 0:
        raise ModelError("n_jobs cannot be 0. Use 1 to work serially, or -1 for every core.")
    return None if n_jobs is None else int(n_jobs)


class _TaskRunner(NamedTuple):
    """The function that is applied to every task, with the settings under which it runs."""

    function: Callable[[Any], Any]
    caller_limits: dict[str, float]
    is_concurrent: bool = True  # If so, whatever a task dispatches runs serially.
    parent_pid: int | None = None  # A local worker exits when this process ends.
    is_traced: bool = False  # If so, a worker records the files that each task reads.
    marker_folder: str | None = None  # A worker keeps a file here while it runs a task.


def _run_task(runner: _TaskRunner, index: int, task: Any) -> tuple[int, Any]:
    """Run one task under the caller's limits, and return its index and its result."""
    token = _IS_CONCURRENT.set(runner.is_concurrent)
    try:
        with limits.limits(**runner.caller_limits):
            return index, runner.function(task)
    finally:
        _IS_CONCURRENT.reset(token)


def _run_in_worker(
    runner: _TaskRunner, index: int, task: Any
) -> tuple[int, Any, traces.InputTrace | None]:
    """Run one task in a worker, and return its index, its result and any trace of its inputs."""
    workers.exit_with_parent(runner.parent_pid)
    folder = runner.marker_folder
    if folder and Path(folder).is_dir():  # On a cluster, the folder does not exist.
        Path(folder, str(index)).touch()
    with traces.tracing() if runner.is_traced else contextlib.nullcontext() as trace:
        _, result = _run_task(runner, index, task)
    if folder:
        Path(folder, str(index)).unlink(missing_ok=True)
    return index, result, trace


class _TaskBatch:
    """Tasks that the caller runs itself, until those left are worth starting workers for.

    A monitor thread makes that decision, so it can be made while the first task is still running.
    """

    def __init__(self, runner: _TaskRunner, tasks: Mapping[int, Any], n_jobs: int) -> None:
        self._pool, self._waiting = workers.JoblibPool(n_jobs), deque(tasks.items())
        self._runner = runner._replace(
            parent_pid=self._pool.parent_pid, is_traced=bool(traces.current())
        )
        self._lock, self._caller_finished = threading.Lock(), threading.Event()
        self._completed = 0  # tasks that the caller has run
        # This becomes the workers' results, or the error that submitting the tasks raised.
        self._submitted: Generator[tuple[int, Any, traces.InputTrace | None]] | Exception | None
        self._submitted = None

    def _submit_remaining(self) -> None:
        with self._lock:
            tasks, self._waiting = self._waiting, deque()
        run = joblib.delayed(_run_in_worker)
        try:
            if tasks:
                self._submitted = self._pool(run(self._runner, *task) for task in tasks)
        except Exception as error:
            self._submitted = error

    def _monitor(self) -> None:
        """Submit the remaining tasks if the first is slow, or if the rest would take long."""
        began = time.perf_counter()
        while not self._caller_finished.wait(_CHECK_INTERVAL):
            elapsed, completed = time.perf_counter() - began, self._completed
            if not completed or elapsed / completed * len(self._waiting) > _WORKER_START_UP:
                self._submit_remaining()
                return

    def _run_in_caller(self) -> Generator[tuple[int, Any]]:
        # BLAS threads spin while they wait, and would starve the workers that start meanwhile.
        with threadpool_limits(1, "blas"):
            while True:
                with self._lock:
                    if not self._waiting:
                        return
                    task = self._waiting.popleft()
                yield _run_task(self._runner, *task)
                self._completed += 1

    def results(self, *, eager: bool) -> Generator[tuple[int, Any]]:
        """Yield the index and result of each task. If `eager`, workers run all of them."""
        monitor = threading.Thread(target=self._monitor, daemon=True)
        if eager:
            self._submit_remaining()
        monitor.start()
        try:
            try:
                if not eager:
                    yield from self._run_in_caller()
            finally:
                self._caller_finished.set()
                monitor.join()
            if isinstance(self._submitted, Exception):
                raise self._submitted
            for index, result, trace in self._submitted or ():
                traces.add_to_current(trace)
                yield index, result
        finally:
            if isinstance(self._submitted, Generator):
                with contextlib.suppress(_DispatchCancelled):
                    self._submitted.throw(_DispatchCancelled())  # joblib then stops its workers.


def _results_surviving_kills(
    runner: _TaskRunner, tasks: dict[int, Any], n_jobs: int, if_killed: Any
) -> Generator[tuple[int, Any]]:
    """Yield the index and result of each task, with `if_killed` for one that kills its worker.

    A killed worker ends its whole batch. The tasks that were running then are suspects, and are
    retried one at a time to find the one at fault.
    """
    suspects: list[int] = []
    while tasks:
        if suspects:
            suspect = suspects.pop()
            batch = {suspect: tasks[suspect]}
        else:
            batch = tasks
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            marking_runner = runner._replace(marker_folder=folder)
            results = _TaskBatch(marking_runner, batch, n_jobs).results(eager=True)
            try:
                with contextlib.closing(results):
                    for index, result in results:
                        del tasks[index]
                        yield index, result
            except Exception as error:
                if not workers.is_killed_worker_error(error):
                    raise
                if batch is tasks and len(tasks) > 1:
                    marked = [int(marker.name) for marker in Path(folder).iterdir()]
                    running = [index for index in marked if index in tasks]
                    suspects = running or list(islice(tasks, _MAX_SUSPECTS))
                else:  # The task ran alone, so it is the one at fault.
                    index = next(iter(batch))
                    del tasks[index]
                    yield index, if_killed


def dispatch(
    function: Callable[[T], R],
    tasks: Sequence[T],
    receive: Callable[[int, R], None],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
    eager: bool = False,
    if_killed: R | None = None,
) -> None:
    """Call `receive(index, function(task))` for each task, in the order in which they finish.

    If `eager`, workers start at once and the caller runs no task itself. If `if_killed` is given,
    it stands for the result of a task that kills its worker. Neither applies if the tasks run
    serially in the caller, as they do with one job or inside a task that runs beside others.
    """
    if not tasks:
        return
    backend, configured_jobs = joblib.parallel.get_active_backend()
    # Only the processes of loky, joblib's default backend, are slow to start. Threads and clusters
    # are there already.
    is_started = not isinstance(backend, joblib.parallel.LokyBackend)
    jobs = n_jobs or configured_jobs or backend.default_n_jobs
    caller_limits, is_concurrent = attrs.asdict(limits.current()), bool(_IS_CONCURRENT.get())
    runner, numbered = _TaskRunner(function, caller_limits), dict(enumerate(tasks))
    is_serial = (
        jobs == 1
        or is_concurrent
        or (len(tasks) == 1 and not is_started and if_killed is None)
        or not threading.main_thread().is_alive()  # Python then starts no more workers.
        or joblib.effective_n_jobs(jobs) == 1
    )
    results: Generator[tuple[int, R]]
    if is_serial:
        runner = runner._replace(is_concurrent=is_concurrent)
        results = (_run_task(runner, *task) for task in numbered.items())
    else:
        # joblib limits the threads only of its own processes, so any other worker gets one thread.
        if is_started:
            caller_limits["threads"] = 1  # `runner` holds this same dictionary.
        if if_killed is None:
            results = _TaskBatch(runner, numbered, jobs).results(eager=is_started or eager)
        else:
            results = _results_surviving_kills(runner, numbered, jobs, if_killed)
    with progress_bar(len(tasks), description, progress) as bar, contextlib.closing(results):
        for index, result in results:
            receive(index, result)
            bar.update()


def is_local_backend() -> bool:
    """Return whether joblib's active backend stays on this machine, so threads can replace it."""
    local_backends = (
        joblib.parallel.LokyBackend,
        joblib.parallel.MultiprocessingBackend,
        joblib.parallel.ThreadingBackend,
        joblib.parallel.SequentialBackend,
    )
    backend, _ = joblib.parallel.get_active_backend()
    return isinstance(backend, local_backends)


def raise_if_cancelled() -> None:
    """End a task of `dispatch_to_threads` if another has failed or the user has interrupted."""
    if (cancelled := _CANCELLED.get()) is not None and cancelled.is_set():
        raise _DispatchCancelled


def dispatch_to_threads(
    function: Callable[[T], R],
    tasks: Sequence[T],
    receive: Callable[[int, R], None],
    *,
    n_jobs: int | None,
) -> None:
    """Do what `dispatch` does on threads, for tasks that release the GIL.

    By default each core has a thread. A negative `n_jobs` counts back from that, as in joblib.
    """
    requested = n_jobs or joblib.parallel.get_active_backend()[1] or -1  # [1] is joblib's n_jobs.
    n_threads = min(requested if requested > 0 else max(threads() + 1 + requested, 1), len(tasks))
    waiting, lock, cancelled = deque(enumerate(tasks)), threading.Lock(), threading.Event()

    def run_tasks(first: int, last: int) -> None:
        """Take tasks from the shared queue. The range that this thread is given is not used."""
        token = _CANCELLED.set(cancelled)
        try:
            while not cancelled.is_set():
                with lock:
                    if not waiting:
                        return
                    index, task = waiting.popleft()
                result = function(task)
                with lock:
                    receive(index, result)
        except BaseException as error:
            cancelled.set()
            if not isinstance(error, _DispatchCancelled):
                raise
        finally:
            _CANCELLED.reset(token)

    try:
        run_in_slices(run_tasks, 1 if _IS_CONCURRENT.get() else n_threads, _UNLIMITED_WORK)
    finally:
        cancelled.set()
