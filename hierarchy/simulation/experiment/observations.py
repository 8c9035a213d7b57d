"""The observations of a run: its reward at given times, its lot completions and statistics.

Each run's reward and completion times are kept, because quantiles need them. Of every other
statistic, only the sum over the runs and the sum of squares are kept. For the long run, these are
the sums of each statistic's total in the window since the previous time.

Processing noise is a normal term whose variance accumulates along the run. Rewards and lots treat
it differently. The rewards at successive times follow one Brownian path. A lot is finished when
the mean reward, plus one standard normal number per run times the noise's standard deviation,
reaches its size. That approximates the first passage of the noisy reward, so with noise a run's
rewards and its completion times need not agree with each other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, normal
from hierarchy.base.records import Record, Table, Word
from hierarchy.base.table_type import as_floats, clear
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.equipment.statistics import observe_component, observe_pool
from hierarchy.simulation.material import interface
from hierarchy.simulation.material.interface import OutputRates

_ROUNDING = 1e-13  # A lot counts as finished when no more than this share of it is missing.
_BISECTIONS = 60  # These find the completion time of a lot under processing noise.


class PlantObservation(Record):
    """The variables of a result for the plant as a whole. Every field is a float."""

    availability: float  # 1 if the plant works, and otherwise 0
    reliability: float  # 1 if it has never stopped working on shift
    interval_availability: float  # the share of the operating time in which it has worked
    expected_rate: float  # its present rate of reward


class RunTotals(Record):
    """What a run has accumulated for the plant as a whole."""

    reward: float  # the reward so far, without processing noise
    uptime: float  # the operating time in which the plant has worked
    variance: float  # the variance of the processing noise so far
    has_failed: bool  # whether the plant has been down on shift


class ObserverState(Record):
    """How far a run has got with its observations."""

    run: int  # the number of the run within its block
    times_observed: int  # the number of times that have been observed
    lots_finished: int  # the number of lots that have been finished
    next_time: float  # the next time to observe, or infinity
    next_reward: float  # the reward at which to check next whether a lot is finished
    noise_stream: Word  # the position of the stream of the processing noise
    noise: float  # the processing noise at the last time, which is a Brownian motion in `variance`
    observed_variance: float  # the variance of the noise at that time
    lot_deviate: float  # the standard normal number that scales the noise for the run's lots
    shift: float  # the delay of all the times of this run
    has_windows: bool  # whether the tallies hold the totals between successive times
    is_noisy: bool  # whether processing noise is added


class Tally(NamedTuple):
    """The observations of one kind, with their sums over the runs of a block."""

    present: Table[Any]  # the observation of each item at the present time
    previous: Table[Any]  # with windows, the totals at the previous time
    sums: Table[Any]  # for each time and then each item, the sum of each field
    squares: Table[Any]  # the sums of their squares

    @classmethod
    def zeros(cls, observation: type[Record], items: int, times: int) -> "Tally":
        """Return an empty tally of so many items at so many times."""
        return cls(*(observation.zeros(items * rows) for rows in (1, 1, times, times)))

    def add(self, other: "Tally") -> None:
        """Add the sums of another block, which may have been observed at only the first times."""
        for total, part in ((self.sums, other.sums), (self.squares, other.squares)):
            as_floats(total[: len(part)])[:] += as_floats(part)[:]

    def sums_by_name(self, times: int) -> dict[str, Array]:
        """Return each field's sums and sums of squares, in the shape (times, items, 2)."""
        names, items = self.present[:].dtype.names or (), len(self.present)
        both = np.stack([as_floats(self.sums)[:], as_floats(self.squares)[:]], axis=-1)
        by_field = both.reshape(times, items, len(names), 2).transpose(2, 0, 1, 3)
        return dict(zip(names, by_field, strict=True))


class Tallies(NamedTuple):
    """A tally for each kind of observation. All but the first have no items unless asked for."""

    plant: Tally
    losses: Tally
    components: Tally
    pools: Tally
    stages: Tally


class Observer(NamedTuple):
    """What a block of runs is asked, and its answers."""

    state: ObserverState
    totals: RunTotals
    times: Table[float]  # the calendar times to observe, in rising order
    lots: Table[float]  # the lots, in rising order
    rewards: Array  # the reward of each run by each time
    completion_times: Array  # the calendar time at which each run finished each lot, or infinity
    tallies: Tallies


@inlined
def accumulate(observer: Observer, material: Any, equipment: Equipment, time: float) -> None:
    """Move the operating clock on to `time`, before which no event happens."""
    clock, output, totals = equipment.queue.state, material.output, observer.totals
    elapsed, clock.now = time - clock.now, time
    totals.reward += output.rate * elapsed
    totals.uptime += output.is_working * elapsed
    totals.variance += output.variance_rate * elapsed
    interface.advance_time(material, equipment, elapsed)


@inlined
def _reward_after(totals: RunTotals, output: OutputRates, deviate: float, elapsed: float) -> float:
    noise = deviate * math.sqrt(totals.variance + output.variance_rate * elapsed)
    return totals.reward + output.rate * elapsed + noise


@subroutine
def _time_to_finish(
    totals: RunTotals, output: OutputRates, deviate: float, lot: float, longest: float
) -> float:
    """Return the operating time until the reward reaches `lot`, or infinity if beyond `longest`."""
    missing, enough = lot - _reward_after(totals, output, deviate, 0.0), lot * (1 - _ROUNDING)
    if missing <= 0:
        return 0.0
    if output.rate <= 0:
        return math.inf
    if longest < math.inf and _reward_after(totals, output, deviate, longest) < enough:
        return math.inf
    low, high = 0.0, missing / output.rate
    if not output.variance_rate:
        return high
    while _reward_after(totals, output, deviate, high) < lot:
        high *= 2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_early = _reward_after(totals, output, deviate, middle) < lot
        low, high = (middle, high) if is_early else (low, middle)
    return high


@subroutine
def _add_to_sums(
    values: Table[float], sums: Table[float], squares: Table[float], first: int
) -> None:
    for k in range(len(values)):
        sums[first + k] += values[k]
        squares[first + k] += values[k] * values[k]


@subroutine
def _take_differences(values: Table[float], previous: Table[float], span: float) -> None:
    """Replace each value by the growth of value * span, and keep that product in `previous`."""
    for k in range(len(values)):
        total = values[k] * span
        values[k], previous[k] = total - previous[k], total


@inlined
def _tally(tally: Tally, state: ObserverState, span: float) -> None:
    """Add the present observations to the sums of the present time.

    `span` is the time that the observations are averaged over, or 1 if they are totals.
    """
    values, time = as_floats(tally.present), state.times_observed
    if state.has_windows:
        _take_differences(values, as_floats(tally.previous), span)
    _add_to_sums(values, as_floats(tally.sums), as_floats(tally.squares), time * len(values))


@inlined
def _observe_plant(observer: Observer, output: OutputRates, equipment: Equipment) -> None:
    state, totals, clock = observer.state, observer.totals, equipment.queue.state
    if state.is_noisy:
        state.noise_stream += STREAM_STEP
        deviation = math.sqrt(totals.variance - state.observed_variance)
        state.noise += deviation * normal(state.noise_stream)
        state.observed_variance = totals.variance
    observer.rewards[state.run, state.times_observed] = totals.reward + state.noise

    plant = observer.tallies.plant.present[0]
    plant.availability = 1.0 * output.is_working
    plant.reliability = 1.0 - totals.has_failed
    plant.interval_availability = totals.uptime / clock.now if clock.now else plant.availability
    plant.expected_rate = output.rate * clock.is_on_shift
    _tally(observer.tallies.plant, state, clock.now)


@inlined
def _observe_details(observer: Observer, material: Any, equipment: Equipment) -> None:
    tallies, state, now = observer.tallies, observer.state, equipment.queue.state.now
    clear(tallies.losses.present)  # The material layer need not fill in every field.
    interface.observe(material, equipment, tallies.losses.present, tallies.stages.present)
    for k in range(len(equipment.components)):
        statistics = equipment.component_statistics[k]
        observe_component(statistics, now, tallies.components.present[k])
    for k in range(len(equipment.pools)):
        observe_pool(equipment.pool_statistics[k], state.next_time, tallies.pools.present[k])
    _tally(tallies.losses, state, 1.0)
    _tally(tallies.components, state, 1.0)
    _tally(tallies.pools, state, state.next_time)
    _tally(tallies.stages, state, now)


@subroutine
def observe_until(
    observer: Observer, material: Any, equipment: Equipment, time: float, calendar_time: float
) -> None:
    """Record the lots and the times that come before the next event.

    That event falls at the operating time `time`, and at `calendar_time`. A time that coincides
    with the event is observed after it.
    """
    state, totals, clock = observer.state, observer.totals, equipment.queue.state
    state.next_reward = math.inf
    while state.lots_finished < len(observer.lots):
        lot = observer.lots[state.lots_finished]
        wait = _time_to_finish(totals, material.output, state.lot_deviate, lot, time - clock.now)
        if wait == math.inf:
            # With noise, the mean reward does not show a finished lot, so each event checks.
            state.next_reward = -math.inf if state.is_noisy else lot * (1 - _ROUNDING)
            break
        completion_time = clock.now + wait + clock.time_off_shift
        observer.completion_times[state.run, state.lots_finished] = completion_time
        state.lots_finished += 1

    while state.times_observed < len(observer.times):
        state.next_time = observer.times[state.times_observed] + state.shift
        # The tolerance is a ratio just above 1, so this also stops at a simultaneous time.
        if state.next_time * equipment.queue.parameters.tolerance >= calendar_time:
            return
        operating_time = min(max(state.next_time - clock.time_off_shift, clock.now), time)
        accumulate(observer, material, equipment, operating_time)
        _observe_plant(observer, material.output, equipment)
        if equipment.parameters.is_detailed:
            _observe_details(observer, material, equipment)
        state.times_observed += 1
    state.next_time = math.inf
