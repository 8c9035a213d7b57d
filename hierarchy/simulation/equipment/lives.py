"""Lives: times to failure that run down with wear.

Under perfect repair a life is a time that is drawn from its distribution. Under minimal repair the
failures are a non-homogeneous Poisson process in the age, which is simulated by inversion: a life
is an exponential amount of the cumulative hazard H, and it ends at the age H⁻¹(H(age) + amount).
A life wears at the rate 1, or more slowly in a spare. `HazardForm.NONE` marks perfect repair.

A life's random numbers are hashes of the counter `stream`, which `STREAM_STEP` advances. Its age is
`age_offset` plus the operating time.
"""

import math

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, draw_time, mix, quantile, uniform
from hierarchy.base.records import Table, Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment.records import (
    Equipment,
    HazardForm,
    HazardKnot,
    Life,
    SamplingArrays,
)
from hierarchy.simulation.events.queue import (
    cancel,
    schedule_after,
    scheduled_time,
    time_left,
)

_BELOW_ONE = 1 - 2.0**-53  # the largest probability at which a table may be read


@subroutine
def reset_lives(equipment: Equipment, run_key: Word) -> None:
    """Seed every life's stream, and give it its age at time 0."""
    clear(equipment.life_states)
    for number in range(len(equipment.lives)):
        life, state = equipment.lives[number], equipment.life_states[number]
        state.stream, state.distribution = mix(life.key ^ run_key), life.first_distribution
        state.scale, state.age_offset = life.scale, life.initial_age


@inlined
def begin_life(equipment: Equipment, number: int, wear_rate: float) -> None:
    """Draw a life anew, and schedule its end."""
    life, state = equipment.lives[number], equipment.life_states[number]
    state.stream += STREAM_STEP
    state.remaining = draw_time(equipment.sampling, state.distribution, state.stream)
    state.distribution = life.distribution  # Only the first life may have another distribution.
    if life.hazard == HazardForm.NONE:
        state.remaining *= state.scale
    if life.hazard == HazardForm.NONE and wear_rate == 1:
        schedule_after(equipment.queue, life.timer, state.remaining)
    else:
        _schedule_end(equipment, number, wear_rate)


@subroutine
def set_starting_age(equipment: Equipment, number: int, age: float, wear_rate: float) -> None:
    """Make a life that has begun at time 0 conditional on having lasted until `age`.

    Under perfect repair, the life has worn at `wear_rate` in the past too. Its rest is drawn by
    inverting the conditional distribution function, so the distribution must be tabulated.
    """
    life, state = equipment.lives[number], equipment.life_states[number]
    sampling = equipment.sampling
    if life.hazard == HazardForm.NONE:
        worn = wear_rate * age / state.past_scale
        ended = _cdf(sampling, life.distribution, worn)
        probability = ended + uniform(state.stream) * (1 - ended)
        total = _inverse_cdf(sampling, life.distribution, probability)
        state.remaining = state.scale * max(total - worn, 0.0)
    else:
        state.age_offset = age
    _schedule_end(equipment, number, wear_rate)


@subroutine
def stationary_age(equipment: Equipment, number: int, limit: float, probability: float) -> float:
    """Return a quantile of a fitted life's equilibrium distribution, truncated at `limit`."""
    equilibrium = equipment.lives[number].first_distribution
    sampling, scale = equipment.sampling, equipment.life_states[number].past_scale
    below_limit = _cdf(sampling, equilibrium, limit / scale)
    return scale * _inverse_cdf(sampling, equilibrium, probability * below_limit)


@subroutine
def draw_past_life(equipment: Equipment, number: int, age: float, stream: Word) -> float:
    """Draw a time to failure before time 0. Only under minimal repair can `age` be above 0."""
    life, scale = equipment.lives[number], equipment.life_states[number].past_scale
    drawn = draw_time(equipment.sampling, life.distribution, stream)
    if life.hazard == HazardForm.NONE:
        return scale * drawn
    knots = equipment.sampling.hazard_knots
    hazard = _cumulative_hazard(life, knots, age / scale) + drawn
    return max(scale * _age_at_hazard(life, knots, hazard) - age, 0.0)


@subroutine
def _cdf(sampling: SamplingArrays, distribution: int, time: float) -> float:
    """Return the distribution function from a table of quantiles, whose first time is 0."""
    table, numbers = sampling.distributions[distribution], sampling.numbers
    # The knots' times lie `count` entries after their probabilities.
    low, high = table.first + table.count, table.first + 2 * table.count - 1
    if time >= numbers[high]:
        return 1.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if numbers[middle] <= time else (low, middle)
    share = (time - numbers[low]) / (numbers[high] - numbers[low])
    return (1 - share) * numbers[low - table.count] + share * numbers[high - table.count]


@subroutine
def _inverse_cdf(sampling: SamplingArrays, distribution: int, probability: float) -> float:
    table = sampling.distributions[distribution]
    return quantile(table, sampling.numbers, sampling.indices, min(probability, _BELOW_ONE))


@subroutine
def change_wear_rate(equipment: Equipment, number: int, before: float, after: float) -> None:
    """Let what is left of a life wear at another rate from now on."""
    equipment.life_states[number].remaining = _remaining(equipment, number, before)
    _schedule_end(equipment, number, after)


@subroutine
def stretch_life(equipment: Equipment, number: int, wear_rate: float, ratio: float) -> None:
    """Multiply the scale of a life that is under way by `ratio`."""
    state = equipment.life_states[number]
    state.remaining = _remaining(equipment, number, wear_rate)
    if equipment.lives[number].hazard == HazardForm.NONE:
        state.remaining *= ratio
    state.scale *= ratio
    _schedule_end(equipment, number, wear_rate)


@subroutine
def _schedule_end(equipment: Equipment, number: int, wear_rate: float) -> None:
    """Set a life's timer for when its `remaining` time or cumulative hazard will be used up."""
    life, state = equipment.lives[number], equipment.life_states[number]
    if not wear_rate:
        cancel(equipment.queue, life.timer)
        return
    delay = state.remaining / wear_rate
    if life.hazard != HazardForm.NONE:
        knots, age = equipment.sampling.hazard_knots, state.age_offset + equipment.queue.state.now
        hazard = _cumulative_hazard(life, knots, age / state.scale) + delay
        delay = max(state.scale * _age_at_hazard(life, knots, hazard) - age, 0.0)
    schedule_after(equipment.queue, life.timer, delay)


@subroutine
def _remaining(equipment: Equipment, number: int, wear_rate: float) -> float:
    """Return the time or the cumulative hazard that is left of a life that wears at this rate."""
    life, state, queue = equipment.lives[number], equipment.life_states[number], equipment.queue
    if not wear_rate:
        return state.remaining
    if life.hazard == HazardForm.NONE:
        return wear_rate * time_left(queue, life.timer)
    knots, end = equipment.sampling.hazard_knots, scheduled_time(queue, life.timer)
    if end == math.inf:
        return math.inf
    at_end = _cumulative_hazard(life, knots, (state.age_offset + end) / state.scale)
    so_far = _cumulative_hazard(life, knots, (state.age_offset + queue.state.now) / state.scale)
    return wear_rate * max(at_end - so_far, 0.0)


@inlined
def _cumulative_hazard(life: Life, knots: Table[HazardKnot], age: float) -> float:
    """Return H at an age in units of the life's scale. A table is interpolated linearly."""
    if life.hazard == HazardForm.WEIBULL:
        return age**life.shape
    low, high = life.first_knot, life.end_knot - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle].age <= age else (low, middle)
    left, right = knots[low], knots[high]
    return left.hazard + (age - left.age) * (right.hazard - left.hazard) / (right.age - left.age)


@inlined
def _age_at_hazard(life: Life, knots: Table[HazardKnot], hazard: float) -> float:
    """Invert the cumulative hazard. Beyond its last knot, a table goes on in a straight line."""
    if life.hazard == HazardForm.WEIBULL:
        return hazard ** (1 / life.shape)
    low, high = life.first_knot, life.end_knot - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle].hazard < hazard else (low, middle)
    left, right = knots[low], knots[high]
    return left.age + (hazard - left.hazard) * (right.age - left.age) / (right.hazard - left.hazard)
