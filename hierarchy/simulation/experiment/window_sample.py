"""The runs of a steady-state simulation, and what they show of the start's remaining effect.

Each run is observed at three times, which bound two windows. The first window is the second half of
the warm-up, and serves only to check the second one, which is measured. All three times of a run
are shifted by one random amount. Otherwise a periodic plant would be at the same phase at the ends
of every run's window, which would bias the rates and leave no variance to show it.
"""

import math
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array, ratio
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.allowances import Allowances
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.warm_up import OBSERVATIONS
from hierarchy.simulation.experiment.workers import WorkerPool
from hierarchy.simulation.material.buffered_flow import BufferedFlow

CHECKED, MEASURED = 0, 1  # the numbers of the two windows
_LENGTH_RATIO = np.divide(*np.diff(OBSERVATIONS)[::-1])  # of the measured window to the first
_TREND = 3.5  # A difference of more standard errors than this between the windows is a trend.
# A settled level's mean over the measured window has `_LENGTH_RATIO` times less variance than its
# mean over the first. A ratio of variances above this shows a relaxation time near the warm-up.
_SLOW_LEVEL = 0.4
# A level that rises linearly has 2.8 times the mean in the measured window, and a random walk 1.6.
_LINEAR_RISE = 2.4
# A level that moves by more than this share of the output's standard deviation in the measured
# window has a relaxation time above roughly a sixth of the warm-up. That figure is for a Brownian
# level between two barriers. Its bias may then be too small for the pilot, and yet show in more
# runs or in a difference between paired runs.
_WIDE_SWING = 0.12
_ROUNDING = 1e-9  # A smaller relative difference between the windows is rounding.


class BufferTrends(NamedTuple):
    """What the two windows show of the buffer after each stage. Rates are per operating time."""

    is_unsettled: Array  # whether its level still moves too slowly to be averaged
    is_drifting: Array  # whether its mean level also differs between the windows
    rises: Array  # the rate at which the mean level of an unsettled buffer moves
    room_left: Array  # how far that level could still move
    time_to_fill: float  # the longest time that a steadily rising level needs to reach its limit
    output_bias: float  # a bound on the bias of the output rate
    may_hide_bias: bool  # whether a level that seems settled is slow enough to leave a small bias


class WindowSample(Sample):
    """Runs whose statistics are totals over the two windows that follow from a warm-up."""

    def __init__(
        self, model: SimulationModel, pool: WorkerPool, warm_up: float, allowances: Allowances
    ) -> None:
        super().__init__(model, pool, warm_up * OBSERVATIONS, np.empty(0), most_shift=warm_up)
        self.allowances, self.warm_up, self.lengths = allowances, warm_up, np.diff(self.times)
        self.window_hours = self.lengths * model.policy.calendar.shift_calendar.mean

    def outputs(self, window: int) -> Array:
        """Return each run's reward in a window."""
        return self.rewards(window + 1) - self.rewards(window)

    def totals(self, kind: str, window: int) -> dict[str, WithError]:
        """Return each statistic's total over a window, averaged over the runs, with its error.

        `kind` names the field of `Tallies` that holds the statistics.
        The total of a time average is its integral over time.
        """
        means = self.means(kind).items()
        return {name: (values[window + 1], errors[window + 1]) for name, (values, errors) in means}

    def reward_trend(self) -> float:
        """Return how far the rates of reward in the windows differ, or 0 if that may be chance."""
        (early, early_error), (late, error) = (
            estimators.mean(self.outputs(window) / self.lengths[window])
            for window in (CHECKED, MEASURED)
        )
        # The short window may have missed rare events, whose variance the long one shows.
        chance = math.hypot(max(early_error, error * _LENGTH_RATIO**0.5), error)
        change = float(abs(late - early))
        return change if change > _TREND * chance + _ROUNDING * abs(late) else 0.0

    def buffer_trends(self) -> BufferTrends | None:
        """Return the trends of the buffers, or None for a model that has none.

        The levels of a line that starts empty rise towards their steady state. The last stage's
        rate therefore rises towards the long-run rate. The rate that any stage would have if it
        were never starved falls towards a limit that is no lower. The two differ by that stage's
        starved capacity, plus the rise of the levels after it, and that bounds the bias.
        """
        if not isinstance(flow := self.model.material, BufferedFlow):
            return None
        scale = flow.tree.parameters.scale
        (early, early_error), (late, error) = (
            np.divide(self.totals("stages", window)["buffer_level"], self.window_hours[window])
            for window in (CHECKED, MEASURED)
        )
        change, chance = np.abs(late - early), np.hypot(np.maximum(early_error, error), error)
        # The threshold grows with the number of buffers, as the largest of so many errors does.
        threshold = math.sqrt(_TREND**2 + 2 * math.log(len(late)))
        is_slow = (error**2 > _SLOW_LEVEL * early_error**2) & (error > _ROUNDING * late)
        is_moving = change > _ROUNDING * late
        is_unsettled = is_slow | (is_moving & (change > threshold * chance))
        is_drifting = is_unsettled & is_moving & (change > 2 * chance)

        hours_between = self.window_hours.sum() / 2  # the middles of the windows
        rises = is_unsettled * change / hours_between
        room_left = np.where(late >= early, flow.stages["room"] / scale - late, late)
        is_filling = is_drifting & (late > _LINEAR_RISE * early) & (room_left < np.inf)
        time_to_fill = ratio(room_left, rises)[is_filling].max(initial=0)

        downstream = rises[::-1].cumsum()[::-1]
        starved = self.totals("stages", MEASURED)["starved"][0] / self.window_hours[MEASURED]
        bounds = downstream + starved * flow.tree.nodes["full"][flow.tree.stage_nodes[:]] / scale
        # That argument needs an empty start. Otherwise the bound is the movement of all the levels.
        bias = downstream[0] if flow.stages["initial_level"].any() else bounds.min()
        swing = early_error[~is_unsettled & (error > _ROUNDING * late)].max(initial=0)
        may_hide_bias = self.model.options.reward == "throughput" and bool(
            swing > _WIDE_SWING * estimators.mean(self.outputs(MEASURED))[1]
        )
        return BufferTrends(
            is_unsettled, is_drifting, rises, room_left, time_to_fill, bias, may_hide_bias
        )
