"""The lognormal factors of `Uncertain` times.

Every factor is drawn at the start of a run, and some are drawn anew at fixed calendar times. A new
value also stretches what is left of the times that are under way. A factor applies to the units, or
the orders for spare parts, whose numbers run from its `first` up to its `end`.
"""

import math

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, mix, normal
from hierarchy.base.records import Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment import lives, units
from hierarchy.simulation.equipment.records import Equipment, FactorTarget, UnitStatus
from hierarchy.simulation.events.queue import Timer, schedule_after, time_left


@subroutine
def reset_factors(equipment: Equipment, run_key: Word) -> None:
    """Seed every factor's stream for this run, and draw its first value, before any unit starts."""
    clear(equipment.factor_states)
    for number in range(len(equipment.factors)):
        equipment.factor_states[number].stream = mix(equipment.factors[number].key ^ run_key)
        _draw_factor(equipment, number)


@subroutine
def redraw_factors(equipment: Equipment, first: int) -> None:
    """Redraw factor number `first`, and those directly after it that have the same interval."""
    factors, number = equipment.factors, first
    while number < len(factors) and factors[number].every == factors[first].every:
        _draw_factor(equipment, number)
        # Rescaling the time of each unit or order counts as the work of one event.
        equipment.queue.state.events_handled += factors[number].end - factors[number].first
        number += 1


@subroutine
def _draw_factor(equipment: Equipment, number: int) -> None:
    """Draw a factor, and scale its times by the ratio of its new value to its old one."""
    factor, state = equipment.factors[number], equipment.factor_states[number]
    # The logarithm has the mean -sigma² / 2, which gives the factor the mean 1.
    logarithm = factor.sigma * (normal(state.stream) - factor.sigma / 2)
    ratio = math.exp(logarithm - state.logarithm)
    state.logarithm = logarithm
    state.stream += STREAM_STEP
    if factor.target == FactorTarget.LEAD_TIME:
        equipment.stock_states[equipment.orders[factor.first].stock].lead_time_scale *= ratio
    for owner in range(factor.first, factor.end):
        if factor.target == FactorTarget.LEAD_TIME:
            _stretch_timer(equipment, equipment.orders[owner].timer, ratio)
        elif factor.target == FactorTarget.LIFE:
            _scale_life(equipment, owner, ratio)
        else:
            _scale_repair(equipment, owner, ratio, factor.target == FactorTarget.MAINTENANCE)


@subroutine
def _stretch_timer(equipment: Equipment, timer: Timer, ratio: float) -> None:
    schedule_after(equipment.queue, timer, ratio * time_left(equipment.queue, timer))


@inlined
def _scale_life(equipment: Equipment, number: int, ratio: float) -> None:
    """Scale a unit's future lives, and also its present one unless it is down or in maintenance."""
    unit = equipment.units[number]
    is_stopped = equipment.instance_states[unit.instance].open_maintenances > 0
    if units.is_intact(equipment.unit_states[number]) and not is_stopped:
        lives.stretch_life(equipment, unit.life, units.wear_rate(equipment, number), ratio)
    else:
        equipment.life_states[unit.life].scale *= ratio


@inlined
def _scale_repair(equipment: Equipment, number: int, ratio: float, is_maintenance: bool) -> None:
    """Scale the time of a unit's repairs, or that of its maintenances by age."""
    state = equipment.unit_states[number]
    if is_maintenance:
        state.maintenance_scale *= ratio
    else:
        state.repair_scale *= ratio
    if state.is_due_by_age != is_maintenance:  # Any job under way is of the other kind.
        return
    if state.status == UnitStatus.INTERRUPTED:
        state.repair_left *= ratio
    elif state.status == UnitStatus.IN_REPAIR:
        _stretch_timer(equipment, equipment.units[number].repair_timer, ratio)
