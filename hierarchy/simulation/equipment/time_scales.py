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
    """Return the number of scheduled events within `horizon`, which is a calendar time.

    Each draw of a random factor also counts once for every unit or order whose time it rescales.
    """
    schedules, factors = equipment.schedules, equipment.factors
    entry_rates = (schedules["end_entry"] - schedules["first_repeated"]) / schedules["period"]
    redraws = (factors["end"] - factors["first"]) * horizon / factors["every"]
    return float(horizon * entry_rates.sum() + redraws.sum())


def stops(equipment: Equipment, horizon: float) -> float:
    """Estimate the failures, transitions and maintenances by age in `horizon` of operating time."""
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
    """Return the factor, at least 1, by which ageing multiplies the failures of each life.

    It is about the mean hazard up to the final age, over the failure rate 1 / mean of a new unit.
    """
    ages = lives["initial_age"] + horizon
    factors = np.where(lives["shape"] > 1, (ages / lives["scale"]) ** (lives["shape"] - 1), 1)
    for k in np.flatnonzero(lives["hazard"] == HazardForm.TABULATED):
        knots = equipment.sampling.hazard_knots[lives["first_knot"][k] : lives["end_knot"][k]]
        factors[k] = np.interp(ages[k], knots["age"], knots["hazard"]) * lives["mean"][k] / ages[k]
    return np.fmax(factors, 1)


def crew_queue_time(equipment: Equipment) -> float:
    """Return the longest time for which the queue of a pool of crews remembers its length.

    With c crews and the utilisation r, an M/M/c queue relaxes in MTTR / (c (1 - sqrt(r))^2). The
    units are finite in number, so that time is capped at the harmonic mean of their mean lives.
    """
    units, longest = equipment.units, 0.0
    for number, pool in enumerate(equipment.pools):
        own = units[(units["pool"] == number) & (units["mean_repair"] < np.inf)]
        if len(own) > pool.size:
            rates = 1 / equipment.lives["mean"][own["life"]]
            work = rates @ own["mean_repair"]
            slack = max(1 - np.sqrt(work / pool.size), 0)
            with np.errstate(all="ignore"):
                times = work / rates.sum() / (pool.size * slack**2), 1 / rates.mean()
            longest = max(longest, np.fmin(*times) if work else 0.0)
    return float(longest)


def relaxation_time(equipment: Equipment) -> float:
    """Return the longest mean time, in operating time, for which the initial state has an effect.

    The candidates are the repair times, lead times, age limits and lives. A life that is
    exponential, or that maintenance renews, counts only if its unit is never repaired or has
    spares, or if it times an element's transition. Raises `ModelError` if the equipment ages for
    ever, and so has no long run.
    """
    lives, units = equipment.lives, equipment.units
    instances = equipment.instances[units["instance"]]
    ages_for_ever = (lives["hazard"] != HazardForm.NONE) & (lives["shape"] != 1)
    ages_for_ever[units["life"][instances["is_maintained"]]] = False
    if ages_for_ever.any():
        raise ModelError(
            "A plant that ages without maintenance has no long run. Pass a finite time=."
        )
    has_memory = (lives["distribution"] != EXPONENTIAL) | (lives["hazard"] == HazardForm.TABULATED)
    has_memory[units["life"][instances["is_maintained"]]] = False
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
