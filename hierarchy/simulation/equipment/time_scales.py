"""Rough figures from the equipment's mean times: the events of a run, and its time scales."""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import EXPONENTIAL
from hierarchy.simulation.equipment.records import NONE, Equipment, HazardForm

# As a rough guess, an element's transition is enabled for this share of the time.
_TRANSITION_SHARE = 1 / 4


def event_sources(equipment: Equipment) -> int:
    """Return the number of lives, orders and age timers. Starting each costs about one event."""
    age_timers = np.count_nonzero(equipment.units["age_limit"])
    return len(equipment.lives) + len(equipment.orders) + int(age_timers)


def calendar_events(equipment: Equipment, horizon: float) -> float:
    """Return the scheduled events in that calendar time, plus one for each time rescaled."""
    schedules, factors = equipment.schedules, equipment.factors
    entries = (schedules["end_entry"] - schedules["first_repeated"]) / schedules["period"]
    redraws = (factors["end"] - factors["first"]) * horizon / factors["every"]
    return float(horizon * entries.sum() + redraws.sum())


def stops(equipment: Equipment, horizon: float) -> float:
    """Return roughly the failures, transitions and maintenances by age in that operating time."""
    units = equipment.units
    lives, repairs = equipment.lives[units["life"]], units["mean_repair"]
    cycles = horizon / (lives["mean"] + np.where(repairs < np.inf, repairs, 0))
    # However fast a unit ages, it fails at most about once more than it can be repaired.
    with np.errstate(all="ignore"):
        failures = np.fmin(_ageing(equipment, lives, horizon) * cycles, horizon / repairs + 1)
    transitions = horizon / equipment.lives["mean"][equipment.transitions["life"]]
    maintenances = horizon / units["age_limit"][units["age_limit"] > 0]
    return float(failures.sum() + _TRANSITION_SHARE * transitions.sum() + maintenances.sum())


def _ageing(equipment: Equipment, lives: Array, horizon: float) -> Array:
    """Return the factor, at least 1, by which ageing multiplies the failures of each life."""
    ages = lives["initial_age"] + horizon
    factors = np.where(lives["shape"] > 1, (ages / lives["scale"]) ** (lives["shape"] - 1), 1)
    for k in np.flatnonzero(lives["hazard"] == HazardForm.TABULATED):
        knots = equipment.sampling.hazard_knots[lives["first_knot"][k] : lives["end_knot"][k]]
        factors[k] = np.interp(ages[k], knots["age"], knots["hazard"]) * lives["mean"][k] / ages[k]
    return np.fmax(factors, 1)


def longest_mean_stop(equipment: Equipment) -> float:
    """Return the longest mean repair or lead time. It is infinite if a stop may last for ever."""
    if len(equipment.transitions):
        return np.inf
    times = np.append(equipment.units["mean_repair"], equipment.stocks["mean_lead_time"])
    return float(times.max(initial=0))


def relaxation_time(equipment: Equipment) -> float:
    """Return the longest mean time, in operating time, for which the initial state has an effect.

    An exponential life is memoryless, so it counts only if it is the unit's last, or if it uses up
    a spare. Raises `ModelError` if the equipment ages for ever, and so has no long run.
    """
    lives, units = equipment.lives, equipment.units
    instances = equipment.instances[units["instance"]]
    ages = (lives["hazard"] != HazardForm.NONE) & (lives["shape"] != 1)
    ages[units["life"][instances["is_maintained"]]] = False
    if ages.any():
        raise ModelError(
            "A plant that ages without maintenance has no long run. Pass a finite time=."
        )
    has_memory = (lives["distribution"] != EXPONENTIAL) | (lives["hazard"] == HazardForm.TABULATED)
    has_memory[equipment.transitions["life"]] = True
    has_memory[units["life"]] |= (units["mean_repair"] == np.inf) | (instances["spares"] != NONE)
    times = np.concatenate(
        [
            lives["mean"][has_memory],
            units["mean_repair"],
            units["age_limit"],
            equipment.stocks["mean_lead_time"],
        ]
    )
    return float(times[times < np.inf].max(initial=0))
