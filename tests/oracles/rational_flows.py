"""Flows in rational arithmetic, which has no rounding at any mix of magnitudes."""

import math
from collections import Counter
from fractions import Fraction


def _exact(number):
    return math.inf if number in (None, math.inf) else Fraction(repr(float(number)))


def _members(stage, up):
    """Return the capacity of each member of a stage."""
    if isinstance(stage, tuple):
        return [output(branch, up) for branch in stage]
    return [_exact(rate) * up[name] for name, rate in stage.items()]


def _unmet(flow, up):
    return [name for name, units in (flow.needs or {}).items() if up[name] < units]


def output(flow, up):
    """Return the output rate of a flow without buffers."""
    capacities = [sum(_members(stage, up)) for stage in flow.stages.values()]
    return Fraction(0) if _unmet(flow, up) else min(*capacities, _exact(flow.demand))


def losses(flow, up, best, loss=None):
    """Return each component's part of the lost output, by the rule that the manual states."""
    rate, unmet = output(flow, up), _unmet(flow, up)
    loss = output(flow, best) - rate if loss is None else loss
    if not loss:
        return Counter()
    bottlenecks = [stage for stage in flow.stages.values() if sum(_members(stage, up)) == rate]
    share = loss / (len(bottlenecks) + len(unmet))
    parts = Counter(dict.fromkeys(unmet, share))
    for stage in bottlenecks:
        missing = [a - b for a, b in zip(_members(stage, best), _members(stage, up), strict=True)]
        for member, lost in zip(stage, missing, strict=True):
            part = share * lost / sum(missing)
            parts.update(
                {member: part} if isinstance(member, str) else losses(member, up, best, part)
            )
    return parts


def loads(flow, up, rate):
    """Return the load of each working component, when a flow runs at this rate."""
    found = {}
    for stage in flow.stages.values():
        capacities = _members(stage, up)
        load = rate and rate / sum(capacities)
        for member, capacity in zip(stage, capacities, strict=True):
            found |= (
                {member: load} if isinstance(member, str) else loads(member, up, load * capacity)
            )
    return found


def _rates(capacities, levels, rooms, demand):
    """Return the greatest rates that the empty and the full buffers allow, by iteration."""
    rates, before = [*capacities[:-1], min(capacities[-1], demand)], None
    while rates != before:
        before = list(rates)
        for k, (level, room) in enumerate(zip(levels, rooms, strict=True)):
            rates[k + 1] = min(rates[k + 1], rates[k]) if level == 0 else rates[k + 1]
            rates[k] = min(rates[k], rates[k + 1]) if level == room else rates[k]
    return rates


def run(flow, times, by_operation, horizon, initial_levels=None):
    """Follow a flow without needs from event to event. `times` has each unit's life and repair.

    The result has the output, each unit's down time, and each stage's mean buffer level and shares
    of its full capacity that are down and idle.
    """
    stages, names = list(flow.stages.values()), list(flow.stages)[:-1]
    rooms = [_exact((flow.buffers or {}).get(name, 0)) for name in names]
    levels = [_exact((initial_levels or {}).get(name, 0)) for name in names]
    up, left = dict.fromkeys(times, 1), {name: _exact(life) for name, (life, _) in times.items()}
    full = [sum(_members(stage, up)) for stage in stages]
    remaining, totals = _exact(horizon), Counter()
    while remaining:
        capacities = [sum(_members(stage, up)) for stage in stages]
        rates = _rates(capacities, levels, rooms, _exact(flow.demand))
        speeds = dict.fromkeys(times, 1)
        for name, rate in zip(flow.stages, rates, strict=True) if by_operation else ():
            alone = type(flow)({name: flow.stages[name]})
            speeds |= {unit: load for unit, load in loads(alone, up, rate).items() if up[unit]}
        inflows = [rates[k] - rates[k + 1] for k in range(len(names))]
        step = min(
            remaining,
            *(left[name] / speed for name, speed in speeds.items() if speed),
            *(
                ((room if inflow > 0 else 0) - level) / inflow
                for level, room, inflow in zip(levels, rooms, inflows, strict=True)
                if inflow < 0 or (inflow > 0 and room < math.inf)
            ),
        )
        remaining -= step
        totals["output"] += rates[-1] * step
        for k, inflow in enumerate(inflows):
            totals["buffer_level", k] += (levels[k] + inflow * step / 2) * step
            levels[k] += inflow * step
        for k, (capacity, rate) in enumerate(zip(capacities, rates, strict=True)):
            totals["down", k] += (1 - capacity / full[k]) * step
            totals["idle", k] += (capacity - rate) / full[k] * step
        for name, (life, repair) in times.items():
            totals["downtime", name] += step * (1 - up[name])
            left[name] -= step * speeds[name]
            if not left[name]:
                up[name], left[name] = 1 - up[name], _exact(repair if up[name] else life)
    averages = {
        key: [float(totals[key, k] / _exact(horizon)) for k in range(len(stages))]
        for key in ("buffer_level", "down", "idle")
    }
    downtimes = [float(totals["downtime", name]) for name in times]
    return averages | {"output": float(totals["output"]), "downtime": downtimes}
