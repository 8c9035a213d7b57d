"""The worker pool, which spreads blocks of runs over the cores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hierarchy.composition.time_scale_separation import SojournStatistics
from hierarchy.parallel import dispatch
from hierarchy.simulation.experiment.blocks import BlockResult, RunBlock, run_block
from hierarchy.simulation.experiment.configuration_cache import MeasuresSeen, forget_caches
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.structure.utilization import UtilizationReader


class WorkerPool:
    """Runs blocks of a model, and of variants of it with other mean times, buffers or measures.

    A model that runs wholly in compiled code uses threads. One whose `configure` is a Python
    function uses joblib, and the pool then merges two records from its workers: `measures_seen`
    says which measures the submodels gave, and `sojourns` how long each configuration lasted.
    """

    def __init__(self, model: SimulationModel, n_jobs: int | None, progress_bar: Any) -> None:
        self._model, self._n_jobs, self._progress_bar = model, n_jobs, progress_bar
        self.measures_seen = MeasuresSeen(UtilizationReader(model.policy.equipment))
        self.sojourns = SojournStatistics()

    def run(
        self, blocks: Sequence[RunBlock], receive: Callable[[RunBlock, BlockResult], None]
    ) -> None:
        """Run the blocks, and pass each with its result to `receive`, in the order of the list.

        Raises `ModelError` if no submodel gave the reward, or another measure that the runs need.
        """
        early_results: dict[int, BlockResult] = {}
        received = 0
        self._progress_bar.total += sum(len(block.runs) for block in blocks)

        def collect(index: int, result: BlockResult) -> None:
            nonlocal received
            early_results[index] = result
            self._progress_bar.update(len(blocks[index].runs))
            if result.measures_seen is not None:
                self.measures_seen.merge(result.measures_seen)
            while received in early_results:
                self.sojourns.add(early_results[received].sojourns or {})
                receive(blocks[received], early_results.pop(received))
                received += 1

        if not self._model.needs_python and dispatch.is_local_backend():
            dispatch.dispatch_to_threads(run_block, blocks, collect, n_jobs=self._n_jobs)
        else:
            dispatch.dispatch(
                run_block, blocks, collect, n_jobs=self._n_jobs, progress=False, description=""
            )
        self.measures_seen.check(self._model)


@contextmanager
def worker_pool(
    model: SimulationModel, n_jobs: int | None, progress: bool | None
) -> Iterator[WorkerPool]:
    """Open a pool with one progress bar for all its runs. Closing it frees the solved submodels."""
    n_jobs = dispatch.check_n_jobs(n_jobs)
    try:
        with dispatch.progress_bar(0, "runs", progress) as bar:
            yield WorkerPool(model, n_jobs, bar)
    finally:
        forget_caches(model)
