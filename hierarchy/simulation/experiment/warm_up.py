"""The warm-up that the model itself calls for, and a bound on the bias that it leaves.

At worst, a run starts with all units new and in phase. Three things preserve that start:

- Mean time scales: repairs, lives with memory, and the queue for a busy pool of crews. Their effect
  decays exponentially, so a fixed multiple of the longest is enough.
- Long tails. In the steady state a unit spends the share E[(X - t)+] / E[cycle] of its time in a
  repair or a life X that has already lasted longer than t. No run of age t can be in such a state.
- Units whose cycles are nearly periodic, as under maintenance by age. They stop together until
  chance, or a difference between their periods, has spread their phases.

`InitialBias` bounds the last two. Buffers are judged from the runs instead, in `window_sample`.
"""

import math
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.component import (
    Component,
    has_minimal_repair,
    life_distribution,
    maintenance_by_age,
    maintenances_by_calendar,
)
from hierarchy.model.time_distribution import ExponentialTime, PhaseTypeTime, TimeDistribution
from hierarchy.model.times import distribution_of, uncertain_factors
from hierarchy.simulation.equipment import time_scales
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.outages import DiscreteTime, Discretiser, Outages
from hierarchy.structure.operating_policy import OperatingPolicy, first_maintenance_time
from hierarchy.structure.plant_timetable import calendar_periods, least_common_period

# A run is observed at these multiples of its warm-up. The first window is only for checking, and
# the second is the one that is measured.
OBSERVATIONS = np.array([0.5, 1.0, 5.0])
# These ages of a run, in multiples of the warm-up, stand for the measured window.
_AGES = np.array([1.25, 2, 3, 4, 5])
_RELAXATION_TIMES = 20
_FEWEST_EVENTS = 2500  # A run has this many events if it can, so that starting it costs little.
_MOST_STRETCH = 200  # To get them, it is made at most this many times as long.
_MANY_PERIODS = 100  # After this many periods of a calendar, a part of one hardly counts.
_HARMONICS = (1, 2, 3)  # Two periodic cycles can stay in phase at these multiples of a frequency.
_SAME_FREQUENCY = 1e-12  # Frequencies within this share are equal, and stay in phase for ever.
_ONE_SIGMA = np.array([0.16, 0.84])  # the quantiles one standard deviation from a normal mean


def shortest_warm_up(model: SimulationModel) -> float:
    """Return the warm-up, in calendar time, that the model's mean time scales call for."""
    equipment, on_shift = model.equipment, model.policy.calendar.shift_calendar.mean
    intervals = equipment.factors["every"]
    slowest = max(
        time_scales.relaxation_time(equipment) / on_shift,
        time_scales.crew_queue_time(equipment) / on_shift,
        intervals[intervals < math.inf].max(initial=0),
    )
    time = _RELAXATION_TIMES * slowest or 1.0
    stretch = _FEWEST_EVENTS / model.expected_events(OBSERVATIONS[-1] * time)
    return 2 * _in_whole_cycles(model.policy, time * np.clip(stretch, 1, _MOST_STRETCH) / 2)


def _in_whole_cycles(policy: OperatingPolicy, time: float) -> float:
    """Round a time up to whole cycles of the calendar, and past every first maintenance.

    If the calendar's periods have no short common cycle, many of the longest period stand for one.
    """
    if not (periods := calendar_periods(policy)):
        return float(time)
    cycle = min(least_common_period(periods), _MANY_PERIODS * max(periods))
    firsts = [first_maintenance_time(plan) for _, plan in policy.calendar_maintenance]
    return cycle * math.ceil(max(time, *firsts, cycle) / cycle)


class _Cycle(NamedTuple):
    """The cycle of one unit, from one renewal to the next, in operating time."""

    period: float  # its mean length
    down: float  # the share of it in which the unit is down
    dephasing: float  # the share of the memory of its phase that is lost in each cycle, up to 1


class _Tail(NamedTuple):
    """A component's life, repair or other duration, whose long tail may outlast the warm-up."""

    component: int
    time: DiscreteTime
    frequency: float  # how often it begins, summed over the units
    down: float  # the share of it in which the unit's state differs from the usual one


class ComponentBias(NamedTuple):
    """Bounds on the bias of the measured window, for each component."""

    units_down: Array  # on the mean number of its units that are down
    relative: Array  # on the relative error of its rates of events


class InitialBias:
    """Bounds the bias that long tails and common phases leave after a warm-up."""

    def __init__(self, model: SimulationModel, outages: Outages) -> None:
        policy = model.policy
        self._on_shift, self._shares = policy.calendar.shift_calendar.mean, outages.component_shares
        self._units = np.bincount(model.equipment.units["component"], minlength=len(self._shares))
        self._tails: list[_Tail] = []
        periodic: dict[int, _Cycle] = {}
        for number, name in enumerate(policy.equipment.names):
            part = policy.components.get(name)
            if part is not None and part.mttr is not None:
                cycle = _cycle_of(part)
                self._tails += _tails_of(
                    part, number, cycle, self._units[number], outages.discretise
                )
                if cycle.dephasing < 1 and not maintenances_by_calendar(part):
                    periodic[number] = cycle
        self._periodic = np.array(list(periodic), int)
        self._cycles = np.reshape(list(periodic.values()), (-1, 3))
        # Shifts that only stop the operating clock leave no period in operating time.
        periods = calendar_periods(policy) if policy.has_timetable else []
        self._calendar_periods = self._on_shift * np.unique(periods)

    def by_component(self, warm_up: float) -> ComponentBias:
        """Return the bounds after a warm-up of this calendar time."""
        ages = _AGES * warm_up * self._on_shift
        units_down, relative = np.zeros((2, len(self._shares)))
        for component, time, frequency, down in self._tails:
            excess = time.probabilities @ np.maximum(time.times[:, None] - ages, 0).mean(axis=1)
            units_down[component] += frequency * excess * down
            relative[component] += frequency * excess / self._units[component]
        if len(self._periodic):
            in_phase = self._units[self._periodic] * self._cycles[:, 1] * self._phase_memory(ages)
            units_down[self._periodic] += in_phase
        return ComponentBias(units_down, relative)

    def of_output(self, warm_up: float) -> float:
        """Return the bound on the bias of the output, as a share of its ideal rate."""
        return min(float(self._shares @ self.by_component(warm_up).units_down), 1.0)

    def _phase_memory(self, ages: Array) -> Array:
        """Return, for each periodic component, the share of its first phase that these ages keep.

        The phase matters only relative to that of another unit or of the calendar. That difference
        decays at the sum of the two rates of dephasing. It also turns at the difference of the two
        frequencies, and then averages out over the window.
        """
        periods, _, dephasing = self._cycles.T
        other_periods = np.append(periods, self._calendar_periods)
        other_decays = np.append(dephasing / periods, 0 * self._calendar_periods)
        decays = np.exp(-np.multiply.outer(other_decays, ages))
        kept = decays[: len(periods)] @ decays.T / len(ages)
        never_decays = np.add.outer(dephasing, other_decays) == 0
        is_alone = (np.eye(len(periods), len(other_periods)) > 0) & (
            self._units[self._periodic] == 1
        )[:, None]
        memory = np.zeros(len(periods))
        for own in _HARMONICS:
            for other in _HARMONICS:
                beats = np.abs(np.subtract.outer(own / periods, other / other_periods))
                is_locked = never_decays & (beats * periods[:, None] < _SAME_FREQUENCY)
                # The mean of a sinusoid of frequency f over a length L is at most 1 / (pi f L). The
                # window has L of about 3 ages[0]. Its random shift is the sum of two uniform
                # numbers, each of which adds such a factor with L = 0.4 ages[0].
                turns = np.pi * beats * ages[0]
                averaged = 1 / np.maximum(3 * turns, 1) / np.maximum(0.4 * turns, 1) ** 2
                terms = np.where(is_locked | is_alone, 0, kept * averaged)
                memory = np.maximum(memory, terms.max(axis=1))
        return memory


def _cycle_of(part: Component) -> _Cycle:
    """Return the cycle of a unit that is repaired.

    A normal change of the period with the standard deviation s multiplies the characteristic
    function of the phase by exp(-2 (pi s / period)^2).
    """
    life, repair, plan = (
        life_distribution(part),
        distribution_of(part.mttr),
        maintenance_by_age(part),
    )
    survives = float(np.exp(life.log_survival(plan.after))) if plan else 0.0
    if plan and survives > 0.5:  # Most cycles end in a maintenance, which then sets the period.
        duration = distribution_of(plan.duration, cv=0)  # A plain duration is fixed.
        down = survives * duration.mean + (1 - survives) * repair.mean
        period, jitter = plan.after + duration.mean, _spread(duration)
        # A failure comes at a random age, and so nearly always changes the phase.
        dephasing = 2 * (math.pi * jitter / period) ** 2 + (1 - survives) / 2
        return _Cycle(period, down / (plan.after + down), min(dephasing, 1))
    period = min(life.mean, plan.after if plan else math.inf) + repair.mean
    if not period < math.inf:
        return _Cycle(period, down=1.0, dephasing=1.0)
    is_regular = not (
        isinstance(life, ExponentialTime)
        or has_minimal_repair(part)
        or uncertain_factors(part.mttf)
    )
    jitter = math.hypot(_spread(life), _spread(repair)) if is_regular else period
    return _Cycle(period, repair.mean / period, min(2 * (math.pi * jitter / period) ** 2, 1))


def _spread(time: TimeDistribution) -> float:
    """Return a standard deviation of the bulk of a distribution, which ignores its far tail."""
    if isinstance(time, PhaseTypeTime):  # Its quantiles are slow to compute.
        return min(math.sqrt(max(time.phase_type.moment(2) - time.mean**2, 0)), time.mean)
    return float(np.diff(time.quantile(_ONE_SIGMA))[0]) / 2


def _tails_of(
    part: Component, number: int, cycle: _Cycle, units: int, discretise: Discretiser
) -> list[_Tail]:
    """Return the times of a component's cycle that are neither exponential nor fixed."""
    # A long life hides only the outages that would otherwise have come.
    is_renewed = not (has_minimal_repair(part) or part.maintenance)
    times = [(part.mttf, cycle.down)] * is_renewed + [(part.mttr, 1.0)]
    times += [(part.stock.lead_time, 1.0)] if part.stock else []
    times += [(plan.duration, 1.0)] if (plan := maintenance_by_age(part)) else []
    distributions = [(distribution_of(time), down) for time, down in times]
    discrete = [
        (discretise(time), down)
        for time, down in distributions
        if not (time.is_fixed or isinstance(time, ExponentialTime))
    ]
    # If a mean is infinite, the discretised time makes up nearly all of the cycle.
    periods = [time.probabilities @ time.times for time, _ in discrete]
    period = cycle.period if cycle.period < math.inf else max(periods, default=1.0)
    return [_Tail(number, time, units / period, down) for time, down in discrete]
