"""Variants of one plant on common random numbers, so that small differences between them show.

Run k of every variant uses the same random streams, and each unit has streams of its own.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Self

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.simulation.experiment.blocks import RunBlock, split_into_blocks
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.steady_state import SteadyStateExperiment
from hierarchy.simulation.experiment.warm_up import OBSERVATIONS
from hierarchy.simulation.experiment.workers import WorkerPool

_VARIANTS_AT_ONCE = 32  # The tables of no more variants than this are held in memory.


class PairedRuns:
    """Gives the output of each run of some variants of a model.

    That is the reward by each of the `times`, or for `in_the_long_run` its rate in one window.

    Attributes
    ----------
    events, work : float
        The events and the multiplications of one run.
    hours : array
        The operating time that each output covers.
    divisor : float
        What a total over those hours is divided by to give the output.
    bias : float
        A bound on the bias that the warm-up leaves in an output.
    """

    def __init__(self, model: SimulationModel, pool: WorkerPool, times: Array) -> None:
        self._pool, self._times, self._warm_up = pool, times, 0.0
        self.events = model.expected_events(float(times[-1]))
        self.work = self.events * model.event_work
        self.hours, self.divisor, self.bias = model.policy.calendar.scheduled(times), 1.0, 0.0

    @classmethod
    def in_the_long_run(cls, models: Sequence[SimulationModel], pool: WorkerPool) -> Self:
        """Return runs with a warm-up that is long enough for each of these variants."""
        pilots = [SteadyStateExperiment(model, pool) for model in models]
        for pilot in pilots:
            pilot.find_warm_up()
        warm_up = max(pilot.sample.warm_up for pilot in pilots)
        runs = cls(models[0], pool, warm_up * OBSERVATIONS[1:])
        runs._warm_up, runs.divisor = warm_up, float(np.diff(runs._times)[0])
        runs.hours = np.diff(runs.hours)
        runs.bias = max(pilot.estimates.rate_bias for pilot in pilots)
        return runs

    @property
    def is_long_run(self) -> bool:
        """Whether the outputs are long-run rates."""
        return self._warm_up > 0

    def outputs(self, variants: Iterable[SimulationModel], runs: range) -> Array:
        """Return the outputs in the shape (variants, runs, times). The long run has one time."""
        waiting, parts, times = iter(variants), [], self._times
        while some := list(islice(waiting, _VARIANTS_AT_ONCE)):
            wholes = (RunBlock(model, times, np.empty(0), runs, self._warm_up) for model in some)
            blocks = [block for whole in wholes for block in split_into_blocks(whole, self.events)]
            self._pool.run(blocks, lambda _, result: parts.append(result.rewards))
        rewards = np.concatenate(parts).reshape(-1, len(runs), len(times)) * (times > 0)
        return np.diff(rewards) / self.divisor if self.is_long_run else rewards
