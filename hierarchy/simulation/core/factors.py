"""The factors of uncertain times. A new one stretches what is left of the times under way."""

import math

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.base.random_numbers import STEP, mixed, normal
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.simulation.core import units
from hierarchy.simulation.core.timers import set_time, set_wall_time
from hierarchy.simulation.core.world import (
    IN_REPAIR,
    LIFE,
    OFF_DUTY,
    ORDER,
    PAUSED,
    RENEWAL,
    REPAIR,
    SPARE,
    World,
)


@subroutine
def _draw(w: World, number: int, period: int) -> float:
    """Set a factor for that period. Gives the ratio by which that changes its units' scale."""
    factor = w.factors[number]
    stream = mixed(factor.key ^ w.at[0].run_key) + np.uint64(period) * STEP
    before = factor.logarithm if period else 0.0
    factor.logarithm = factor.sigma * (normal(stream) - factor.sigma / 2)
    ratio = math.exp(factor.power * (factor.logarithm - before))
    for k in range(factor.first, factor.last):
        w.units[k].life_scale *= ratio if factor.kind == LIFE else 1.0
        w.units[k].repair_scale *= ratio if factor.kind == REPAIR else 1.0
        w.units[k].renewal_scale *= ratio if factor.kind == RENEWAL else 1.0
    return ratio


@inlined
def _stretch_on_the_wall(w: World, k: int, ratio: float) -> None:
    at = w.at[0]
    place, now = at.wall + at.wall_size + k, at.now + at.offset
    if w.tree[place] != EMPTY:  # else its time is left over from the last run
        set_wall_time(w, k, now + ratio * max(w.due[place] - now, 0.0))


@inlined
def _stretch_a_repair(w: World, k: int, ratio: float) -> None:
    at, unit = w.at[0], w.units[k]
    if PAUSED <= unit.status <= OFF_DUTY:
        unit.left *= ratio
    elif unit.status == IN_REPAIR and unit.pool >= 0:
        _stretch_on_the_wall(w, k, ratio)
    elif unit.status == IN_REPAIR:
        set_time(w, k, at.now + ratio * max(w.due[at.size + k] - at.now, 0.0))


@subroutine
def redraw(w: World, first: int, period: int) -> None:
    """The factors from this one on that share its `every`."""
    number = first
    while number < len(w.factors) and w.factors[number].every == w.factors[first].every:
        factor, ratio = w.factors[number], _draw(w, number, period)
        for k in range(signed(factor.first), signed(factor.last)):
            unit = w.units[k]
            if factor.kind != LIFE:
                if unit.is_planned == (factor.kind == RENEWAL):
                    _stretch_a_repair(w, k, ratio)
            elif unit.status == ORDER:
                _stretch_on_the_wall(w, k, ratio)
            elif unit.status <= SPARE and not w.columns[unit.column].closed:
                units.stretch_life(w, k, ratio)
        w.at[0].events += factor.last - factor.first
        number += 1


@subroutine
def begin(w: World) -> None:
    """Undo the last run's factors, and draw this run's first."""
    for factor in w.factors:
        for k in range(factor.first, factor.last):
            unit = w.units[k]
            unit.life_scale = factor.base if factor.kind == LIFE else unit.life_scale
            unit.repair_scale = factor.base if factor.kind == REPAIR else unit.repair_scale
            unit.renewal_scale = factor.base if factor.kind == RENEWAL else unit.renewal_scale
    for number in range(len(w.factors)):
        _draw(w, number, signed(0))
