"""The age at time 0 of a maintained unit whose life was fitted to a log, or read from a table.

Such a unit has been in service, under its present policy of maintenance, since long before time 0.
Each run therefore draws its *age*, on which its hazard depends, and its *work*, which counts
towards a maintenance by age. Under perfect repair the two are equal.

- After a recent maintenance by the calendar the unit was new. Its failures and its maintenances by
  age are simulated from then until time 0.
- Otherwise, under perfect repair, the age has the stationary distribution of age replacement. Its
  density is proportional to the survival function, up to the age limit.
- Minimal repair has no such formula, so a warm-up of the unit is simulated instead.

The unit's past is simulated apart from the plant: it has a constant load, and waits for no crew or
part. A stop that would last beyond time 0 ends at time 0. Where there are spares, a stop takes no
time, because another unit takes over the position.
"""

import math

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, draw_time, mix, uniform
from hierarchy.base.records import Word
from hierarchy.simulation.equipment import lives, units
from hierarchy.simulation.equipment.records import (
    NONE,
    Equipment,
    FactorTarget,
    HazardForm,
    UnitStatus,
)

_RECENT_CYCLES = 100  # A renewal this many lives or age limits ago counts as forgotten.
_WARM_UP_CYCLES = 16  # Under minimal repair, the warm-up lasts for this many age limits.
_MOST_STOPS = 2000  # This bounds the work for a unit that fails ever faster.


@subroutine
def draw_starting_ages(equipment: Equipment) -> None:
    """Give each intact unit that `has_past` its age. All units must have been started."""
    _set_past_scales(equipment)
    for instance_number in range(len(equipment.instances)):
        instance = equipment.instances[instance_number]
        if not (instance.positions and equipment.units[instance.first_unit].has_past):
            continue
        if instance.spares != NONE:  # A unit's age depends on whether it works or is a spare.
            units.fill_positions(equipment, instance_number)
        for number in range(instance.first_unit, instance.end_unit):
            if units.is_intact(equipment.unit_states[number]):
                _draw_starting_age(equipment, number)


@inlined
def _set_past_scales(equipment: Equipment) -> None:
    """Set the scale of each past life, in which a factor that is redrawn has its average effect."""
    for number in range(len(equipment.lives)):
        equipment.life_states[number].past_scale = equipment.life_states[number].scale
    for number in range(len(equipment.factors)):
        factor = equipment.factors[number]
        if factor.target == FactorTarget.LIFE and factor.every < math.inf:
            # A life wears in proportion to 1 / factor, whose mean is exp(sigma²).
            ratio = math.exp(-equipment.factor_states[number].logarithm - factor.sigma**2)
            for owner in range(factor.first, factor.end):
                equipment.life_states[equipment.units[owner].life].past_scale *= ratio


@inlined
def _draw_starting_age(equipment: Equipment, number: int) -> None:
    """Draw a unit's age and work, and schedule its failure and its maintenance accordingly."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    age, work = _draw_age_and_work(equipment, number)
    lives.set_starting_age(equipment, unit.life, age, units.wear_rate(equipment, number))
    # A spare has done no work since its last repair or maintenance.
    if unit.age_limit and state.status == UnitStatus.WORKING:
        state.earlier_work = work
        units.start_age_timer(equipment, number)


@inlined
def _draw_age_and_work(equipment: Equipment, number: int) -> tuple[float, float]:
    """Choose among the three methods that the module describes."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    life, scale = equipment.lives[unit.life], equipment.life_states[unit.life].past_scale
    stream = mix(state.repair_stream)  # The past has a stream of its own.
    limit, span = unit.age_limit or math.inf, unit.time_since_maintenance
    if span > _RECENT_CYCLES * min(life.mean * scale / life.scale, limit):
        if life.hazard == HazardForm.NONE:
            age = lives.stationary_age(equipment, unit.life, min(limit, span), uniform(stream))
            return age, age
        # The random part of the warm-up puts time 0 at a random point of the cycle.
        span = min(span, (_WARM_UP_CYCLES + uniform(stream)) * (limit + state.maintenance_scale))
    return _simulate_past(equipment, number, span, stream)


@subroutine
def _simulate_past(
    equipment: Equipment, number: int, span: float, stream: Word
) -> tuple[float, float]:
    """Return the age and the work at time 0 of a unit that was new a time `span` earlier.

    Under minimal repair a unit may fail too often ever to fall due. It then has no stationary age,
    and starts as it would without the maintenance by age.
    """
    unit, state = equipment.units[number], equipment.unit_states[number]
    life, limit = equipment.lives[unit.life], unit.age_limit or math.inf
    has_spares = equipment.instances[unit.instance].spares != NONE
    age, was_maintained = 0.0, span == unit.time_since_maintenance
    for _ in range(_MOST_STOPS):
        stream += STREAM_STEP
        to_failure = math.inf  # A unit that is never repaired has evidently not failed.
        if unit.mean_repair < math.inf:
            to_failure = lives.draw_past_life(equipment, unit.life, age, stream)
        work = min(to_failure, limit)
        if work > span:
            return (age + span, span) if was_maintained else (life.initial_age, 0.0)
        distribution, scale = unit.repair_distribution, state.repair_scale
        if to_failure > limit:
            distribution, scale = unit.maintenance_distribution, state.maintenance_scale
            was_maintained = True
        stream += STREAM_STEP
        stop = 0.0 if has_spares else scale * draw_time(equipment.sampling, distribution, stream)
        elapsed = min(work + stop, span)
        is_renewed = to_failure > limit or life.hazard == HazardForm.NONE
        age, span = 0.0 if is_renewed else age + elapsed, span - elapsed
    return life.initial_age, 0.0
