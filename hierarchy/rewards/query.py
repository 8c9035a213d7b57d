"""The query that every analysis takes: a reward process, one of its rewards, and a tolerance."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.units import amount_unit
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.rewards import results
from hierarchy.rewards.reward_process import RewardProcess
from hierarchy.rewards.timing import ScheduledReward


def checked_tolerance(tolerance: float | None) -> float:
    """Validate and return the user's tolerance, or return the default if it is None."""
    if tolerance is None:
        return DEFAULT_TOLERANCE
    if not (checks.is_number(tolerance) and 1e-14 <= tolerance < 1):
        raise ModelError(
            f"tolerance must be between 1e-14 and 1, got {tolerance!r}. "
            f"Leave it out for {DEFAULT_TOLERANCE:g}."
        )
    return float(tolerance)


def checked_order(order: Any) -> int:
    """Validate and return the highest order of moment that the user asks for."""
    order = checks.whole("The analysis", "order", order, least=1)
    limits.check("order", order, "The analysis", "Ask for the distribution instead.")
    return order


@attrs.frozen(eq=False, slots=False)
class RewardQuery:
    """A reward process, the name of the reward to analyse, and the options of the analysis."""

    process: RewardProcess
    reward_name: str
    stated_tolerance: float | None = None  # as the user gave it, not yet validated
    processing_noise: bool = False  # whether to add the variance of the submodels' own output

    @cached_property
    def reward(self) -> Reward:
        """The reward to analyse, with processing noise if that was asked for."""
        if self.processing_noise:
            return self.process.reward_with_noise(self.reward_name)
        return self.process.reward(self.reward_name)

    @property
    def tolerance(self) -> float:
        """The user's tolerance, or the default."""
        return checked_tolerance(self.stated_tolerance)

    @property
    def tolerance_if_stated(self) -> float | None:
        """The user's tolerance, or None. It serves the methods that have their own default."""
        return None if self.stated_tolerance is None else self.tolerance

    @property
    def scheduled_rewards(self) -> Sequence[ScheduledReward]:
        """The amounts that the reward earns at fixed times, whatever the chain does."""
        return self.process.scheduled_rewards.get(self.reward_name, ())

    def times(self, time: Any) -> Array:
        """Validate the user's `time` argument, and return it as calendar times."""
        times = results.calendar_time_axis(self.process.timing.calendar, time)
        if self.process.chain.is_discrete and (is_fraction := times % 1 != 0).any():
            raise ModelError(
                f"time counts whole slots here, got {times[is_fraction][0]:g}. Round it."
            )
        return times

    def chain_times(self, times: Array) -> Array:
        """Convert calendar times to the chain's clock, which may stop off shift."""
        return self.process.timing.chain_times(times)

    def dataset(
        self,
        variables: Mapping[str, results.VariableData],
        axes: Mapping[str, Any],
        accuracy: Accuracy,
    ) -> xr.Dataset:
        """Return the Dataset of an analysis, with the units of this reward."""
        return results.dataset(
            variables,
            axes,
            accuracy | Accuracy("with processing noise" if self.processing_noise else ""),
            time_unit=self.process.time_unit,
            amount_unit=amount_unit(self.reward_name, self.process.time_unit),
            reward=self.reward_name,
            calendar=self.process.timing.calendar,
        )
