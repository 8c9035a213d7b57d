"""Random numbers for the compiled simulation, drawn ahead from any distribution."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.lifetimes import Fixed, PhaseType, phases
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError

UNIFORM, EXPONENTIAL = 0, 1  # the first two sources


class Source(NamedTuple):
    """A distribution, who uses it, and the most draws that one event can take from it."""

    law: Any
    subject: str
    reserve: int


class Draws(NamedTuple):
    """Each source's stock of numbers, end to end."""

    values: Array
    next: Array
    low: Array  # a source whose next draw is past this must be refilled


class Stock:
    """The draws of one block of runs. Each source has a random stream of its own."""

    def __init__(self, sources: Sequence[Source], seed: int, block: int) -> None:
        self._sources = sources
        self._streams = [np.random.default_rng([seed, block, k]) for k in range(len(sources))]
        reserves = np.array([source.reserve for source in sources])
        self._sizes = 4 * reserves + np.where(np.arange(len(sources)) <= EXPONENTIAL, 16_384, 2048)
        self._ends = np.cumsum(self._sizes)
        self.draws = Draws(np.empty(self._ends[-1]), self._ends.copy(), self._ends - reserves)

    def refill(self) -> None:
        """Replace the stocks that have run low."""
        for k in np.flatnonzero(self.draws.next > self.draws.low).tolist():
            self.draws.next[k] = first = self._ends[k] - self._sizes[k]
            self.draws.values[first : self._ends[k]] = self._sample(k, int(self._sizes[k]))

    def _sample(self, k: int, size: int) -> Array:
        (law, subject, _), rng = self._sources[k], self._streams[k]
        if k in (UNIFORM, EXPONENTIAL):
            return rng.random(size) if k == UNIFORM else rng.standard_exponential(size)
        if isinstance(law, Fixed):
            return np.full(size, law.duration)
        if isinstance(law, PhaseType):
            return _phase_type(law, rng, size)
        try:
            times = (
                law.rvs(size=size, random_state=rng)
                if hasattr(law, "rvs")
                else law.sample(size, rng=rng)
            )
            times = np.asarray(times, float).reshape(size)
        except Exception as error:
            raise ModelError(
                f"{subject} cannot be sampled: {error!r}. Give it its parameters."
            ) from error
        if not (times >= 0).all() or not times.any():
            raise ModelError(
                f"{subject} drew the time {times[~(times > 0)][0]:g}. Use a distribution of "
                "positive times, such as a truncated one."
            )
        return times


def _phase_type(law: PhaseType, rng: np.random.Generator, size: int) -> Array:
    start, between, ending = phases(law)
    ladder = np.cumsum(np.column_stack([between, ending]), axis=1)
    times, running = np.zeros(size), np.arange(size)
    phase = rng.choice(len(start), size, p=start)
    while len(running):
        rates = ladder[phase, -1]
        times[running] += rng.standard_exponential(len(running)) / rates
        phase = (ladder[phase] <= (rng.random(len(running)) * rates)[:, None]).sum(axis=1)
        running, phase = running[phase < len(start)], phase[phase < len(start)]
    return times
