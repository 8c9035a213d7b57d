"""The effect of one firing of a rare transition, measured by forcing it in short side runs.

An excursion starts in a marking that enables the transition, fires it, and lasts until the net
behaves as it usually does. Its effect is by how much each column's total exceeds what the usual
rates would give in the same time. A long wait, as for a repair, is not simulated in full: the rates
seen during its start are extrapolated. Each excursion is a side run, a separate simulation with
random numbers of its own, so the main run is left as it is.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from submodels.petri import token_game
from submodels.simulated.batch_means import BatchMeans

if TYPE_CHECKING:
    from submodels.petri.simulation import NetSimulator

# An excursion is simulated in stretches of this many batches. It has ended when no column is
# unusual in more than _UNUSUAL_BATCHES of them, which allows for chance.
_STRETCH_BATCHES, _UNUSUAL_BATCHES = 8, 2
# A column's usual range lies between these quantiles of its rates in the main run's batches, and
# extends by their distance on either side.
_USUAL_QUANTILES = 0.1, 0.9
_MAX_STRETCHES = 200  # An excursion that needs more is taken never to end.
# The budget of a transition's excursions is as many epochs as the main run has, but at least this.
_MIN_EPOCH_BUDGET = 2**22
# The number of excursions lies between these, unless one never ends or the budget is spent. The
# most give the mean of an exponential duration to about 15%. Fewer suffice if they are all short,
# or give their mean duration to the relative error _DURATION_ERROR.
_MIN_EXCURSIONS, _MAX_EXCURSIONS = 4, 48
_DURATION_ERROR = 0.05
_NEGLIGIBLE_SHARE = 1e-4  # Excursions that would take less than this share of a run count as short.
_NO_TRACE = np.empty(0, np.uint64)


class Excursions(NamedTuple):
    """The outcome of forcing one transition several times."""

    effect: Array  # the mean effect on each column, as far as the excursions were followed
    have_ended: bool  # False if the net deadlocked, or did not return to its usual behaviour
    runs: list["NetSimulator"]  # the side runs, which may have met further rare transitions


class ExcursionSampler:
    """A sampler of excursions from the usual behaviour that the `batches` of `run` show."""

    def __init__(
        self, run: "NetSimulator", batches: Array, batch_epochs: int, means: BatchMeans
    ) -> None:
        self._run, self._batch_epochs, self._rates = run, batch_epochs, means.rates
        self._budget = max(len(batches) * batch_epochs, _MIN_EPOCH_BUDGET)
        low, high = np.quantile(_batch_rates(batches), _USUAL_QUANTILES, axis=0)
        margin = high - low + 1e-9 * np.abs(high)  # The second term allows for round-off.
        self._low, self._high = low - margin, high + margin
        self._usual_duration = _STRETCH_BATCHES * float(np.median(batches[:, 0]))
        self._is_mostly_enabled = run.game.nodes["exposure"] > run.time / 2

    def sample(self, t: int, marking: Array, count: float) -> Excursions:
        """Return the mean effect of firing transition `t` in `marking`, which enables it.

        `count` is about how often that may happen in the main run.
        """
        runs: list[NetSimulator] = []
        durations: list[float] = []
        effect, epochs, has_ended = np.zeros(self._run.columns), 0, True
        while has_ended and epochs < self._budget and not self._are_enough(durations, count):
            side, totals = self._run.side_run(marking), np.zeros(self._run.columns)
            token_game.force_firing(side.tables, side.game, totals, t)
            has_ended, length = self._follow(side, totals)
            effect, epochs = effect + totals - self._rates * totals[0], epochs + length
            runs.append(side)
            durations.append(totals[0])
        return Excursions(effect / len(runs), has_ended, runs)

    def _are_enough(self, durations: list[float], count: float) -> bool:
        if not _MIN_EXCURSIONS <= len(durations) < _MAX_EXCURSIONS:
            return len(durations) >= _MAX_EXCURSIONS
        mean, error = np.mean(durations), np.std(durations, ddof=1) / np.sqrt(len(durations))
        are_short = max(durations) < 2 * self._usual_duration
        are_short |= count * max(durations) < _NEGLIGIBLE_SHARE * self._run.time
        return bool(are_short or error < _DURATION_ERROR * mean)

    def _follow(self, side: "NetSimulator", totals: Array) -> tuple[bool, int]:
        """Add one excursion to `totals`, and return whether it ended and its number of epochs."""
        epochs, batch_epochs = 0, self._batch_epochs
        for _ in range(_MAX_STRETCHES):
            stretch = np.zeros((_STRETCH_BATCHES, side.columns))
            try:
                side.advance(batch_epochs, stretch, _NO_TRACE)
            except ModelError:  # The net has deadlocked, or has met an invalid value.
                break
            totals += stretch.sum(axis=0)
            epochs += _STRETCH_BATCHES * batch_epochs
            rates = _batch_rates(stretch)
            is_unusual = (rates < self._low) | (rates > self._high)
            if is_unusual.sum(axis=0).max() <= _UNUSUAL_BATCHES:
                return True, epochs
            if epochs > self._budget:
                break
            if not self._skip_wait(side, stretch, totals):
                batch_epochs *= 2
        return False, epochs

    def _skip_wait(self, side: "NetSimulator", stretch: Array, totals: Array) -> bool:
        """Skip the wait for the next slow firing, such as a long repair, if the net is steady.

        The fast part of the net is taken to go on meanwhile at the rates of `stretch`. Return
        whether there was anything to skip.
        """
        changes = np.diff(_batch_rates(stretch)[:, -len(side.net.places) :], axis=0)
        if ((changes > 0).all(axis=0) | (changes < 0).all(axis=0)).any():
            return False  # A place is filling or draining.
        clocks, stretch_totals = side.game.clocks, stretch.sum(axis=0)
        running = np.flatnonzero(clocks["node"] != token_game.NONE)
        nodes = clocks["node"][running]
        is_slow = stretch_totals[side.counts][nodes] == 0
        # A transition that is enabled most of the time anyway does not end an excursion.
        awaited = running[is_slow & ~self._is_mostly_enabled[nodes]]
        if not len(awaited):
            return False
        now = side.game.state[0].now
        wait = clocks["due"][awaited].min() - now
        if wait <= stretch_totals[0]:
            return False
        clocks["due"][awaited] = np.maximum(clocks["due"][awaited] - wait, now)
        token_game.adopt_clock_pool(side.game, len(clocks))  # This enters the new times.
        totals += stretch_totals * wait / stretch_totals[0]
        return True


def _batch_rates(batches: Array) -> Array:
    return batches / np.maximum(batches[:, :1], np.finfo(float).eps * batches[:, 0].max())
