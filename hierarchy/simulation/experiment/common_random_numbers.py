"""Variants of one plant on common random numbers, so that small differences between them show.

Run k of every variant uses the same random streams, and each unit has streams of its own.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.simulation.experiment.blocks import split_into_blocks
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.warm_up import long_run_times
from hierarchy.simulation.experiment.workers import WorkerPool

_VARIANTS_AT_ONCE = 32  # The tables of no more variants than this are held in memory.


class PairedRuns:
    """Gives the output of each run of some variants of a model.

    That is the reward by each of the `times`. If `times` is None it is the long-run rate, as the
    value at a single time. `events` and `work` are those of one run.
    """

    def __init__(self, model: SimulationModel, pool: WorkerPool, times: Array | None) -> None:
        self._pool, self._is_long_run = pool, times is None
        self.times = long_run_times(model, pool) if times is None else times
        self.events = model.expected_events(float(self.times[-1]))
        self.work = self.events * model.event_work

    def outputs(self, variants: Iterable[SimulationModel], runs: range) -> Array:
        """Return the outputs in the shape (variants, runs, times)."""
        waiting, parts, no_lots = iter(variants), [], np.empty(0)
        while some := list(islice(waiting, _VARIANTS_AT_ONCE)):
            blocks = [
                block
                for variant in some
                for block in split_into_blocks(variant, self.times, no_lots, runs, self.events)
            ]
            self._pool.run(blocks, lambda _, result: parts.append(result.rewards))
        rewards = np.concatenate(parts).reshape(-1, len(runs), len(self.times)) * (self.times > 0)
        return np.diff(rewards) / np.diff(self.times) if self._is_long_run else rewards
