"""What every analysis is given: a process, one of its rewards, and a tolerance."""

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
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.rewards import results
from hierarchy.rewards.process import Process
from hierarchy.rewards.timing import Planned


def checked_tolerance(tolerance: float | None) -> float:
    """The user's tolerance, or the default."""
    if tolerance is None:
        return DEFAULT_TOLERANCE
    if not (checks.is_number(tolerance) and 1e-14 <= tolerance < 1):
        raise ModelError(
            f"tolerance must be between 1e-14 and 1, got {tolerance!r}. "
            f"Leave it out for {DEFAULT_TOLERANCE:g}."
        )
    return float(tolerance)


def checked_order(order: Any) -> int:
    """The user's order of moments."""
    order = checks.whole("The analysis", "order", order, 1)
    limits.check("order", order, "The analysis", "Ask for the distribution instead.")
    return order


@attrs.frozen(eq=False, slots=False)
class Question:
    """A process, the name of the reward asked about, and the tolerance if one was stated."""

    process: Process
    name: str
    stated_tolerance: float | None = None
    processing_noise: bool = False

    @cached_property
    def reward(self) -> Reward:
        """The reward itself."""
        return (self.process.noisy if self.processing_noise else self.process.reward)(self.name)

    @property
    def tolerance(self) -> float:
        """The tolerance to work to."""
        return checked_tolerance(self.stated_tolerance)

    @property
    def tolerance_if_stated(self) -> float | None:
        """For the methods that choose their own otherwise."""
        return None if self.stated_tolerance is None else self.tolerance

    def times(self, time: Any) -> Array:
        """The user's time axis."""
        times = results.times_on(self.process.timing.calendar, time)
        if isinstance(self.process.chain, SlotChain) and (partial := times % 1 != 0).any():
            raise ModelError(f"time counts whole slots here, got {times[partial][0]:g}. Round it.")
        return times

    def clock(self, times: Array) -> Array:
        """Those times on the chain's own clock."""
        return self.process.timing.clock(times)

    @property
    def planned(self) -> Sequence[Planned]:
        """What the reward earns for sure, beside what the chain decides."""
        return self.process.planned.get(self.name, ())

    def answer(
        self, variables: Mapping[str, results.Entry], axes: Mapping[str, Any], accuracy: Accuracy
    ) -> xr.Dataset:
        """The result, in this reward's units."""
        return results.dataset(
            variables,
            axes,
            accuracy | Accuracy("with processing noise" * bool(self.processing_noise)),
            time_unit=self.process.time_unit,
            amount_unit=amount_unit(self.name, self.process.time_unit),
            reward=self.name,
            calendar=self.process.timing.calendar,
        )
