"""A plant's calendar as pieces of time, in each of which the same crews and maintenances hold."""

from fractions import Fraction
from math import inf, lcm
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.timetable import NO_JUMP, Timetable
from hierarchy.model.distributions import Weibull
from hierarchy.model.maintenance import Maintenance
from hierarchy.model.shift_calendar import Rota
from hierarchy.structure.policy import Policy, first_of

_LONGEST_CYCLE = 100_000  # pieces
_REACH = 30_000  # pieces of a calendar that does not repeat: decades of shifts
_SAME = 1e-14  # relative, within which two boundaries are one


class Mode(NamedTuple):
    """What holds during a piece. `crews` is by pool, and `closed` names who is being maintained."""

    on_shift: bool
    crews: tuple[int, ...]
    closed: frozenset[str]


class Switch(NamedTuple):
    """A boundary between two modes, by their numbers, and whose maintenance begins there."""

    before: int
    after: int
    renewed: frozenset[str]


class Ageing(NamedTuple):
    """A hazard, and the component whose maintenance renews it; "" if none does."""

    hazard: Weibull
    renewed_with: str


class Schedule:
    """Mode 0 holds at time 0. `regular` is the `table` without closed days."""

    def __init__(self, policy: Policy, ageing: list[Ageing]) -> None:
        self.policy, self.ageing = policy, ageing
        self._modes: dict[Mode, int] = {}
        self._switches: dict[Switch, int] = {}
        self.table = self.regular = self._table(policy)
        if any(rota.settled for rota in _rotas(policy)):
            self.regular = self._table(policy.without_closed_days())
        self.modes, self.switches = list(self._modes), list(self._switches)

    def _table(self, policy: Policy) -> Timetable:
        """Time 0 is always in mode 0. If another holds, a piece of no length is first."""
        settled, period, why = self._cycle(policy)
        horizon = settled + period if not why else _REACH / _density(policy)
        cuts = [rota.changes(horizon) for rota in _rotas(policy)]
        for _, plan in policy.planned:
            cuts += [_beginnings(plan, horizon), _beginnings(plan, horizon) + plan.duration]
        starts = np.unique(np.concatenate([[0, horizon, horizon if why else settled], *cuts]))
        starts = starts[np.append(True, np.diff(starts) > _SAME * starts[1:])]
        starts = starts[starts <= horizon]
        modes, renewed = self._pieces(policy, starts)
        lead = len(modes) if why else int(np.abs(starts - settled).argmin())
        if modes[0] != 0:
            starts, modes = np.append(0, starts), np.append(0, modes)
            renewed, lead = [frozenset(), *renewed], lead + 1
        pairs = zip(modes[:-1].tolist(), modes[1:].tolist(), renewed[1:], strict=True)
        entries = np.array([NO_JUMP, *(self._entry(Switch(*each)) for each in pairs)])
        return Timetable(starts, modes, entries, self._ages(policy, starts[:-1]), lead, why)

    def _entry(self, switch: Switch) -> int:
        if switch.before == switch.after and not switch.renewed:
            return NO_JUMP
        return self._switches.setdefault(switch, len(self._switches))

    def _cycle(self, policy: Policy) -> tuple[float, float, str]:
        """A time from which all repeats, and its period; or else why it does not repeat."""
        if any(not each.renewed_with for each in self.ageing):
            return inf, inf, "This model ages, and no maintenance renews it"
        periods = periods_of(policy) or [policy.calendar.rota.period]
        period = common_multiple(periods)
        if period * _density(policy) > _LONGEST_CYCLE:
            listed = " and ".join(f"{each:g}" for each in dict.fromkeys(periods))
            return inf, inf, f"This calendar's periods of {listed} have no common cycle in reach"
        # After the last closed day, each maintenance comes round once more, to set every age.
        last = max(rota.settled for rota in _rotas(policy))
        rounds = [max(first_of(plan), last) + 2 * plan.every for _, plan in policy.planned]
        if not self.ageing:
            rounds = [first_of(plan) + plan.duration for _, plan in policy.planned]
        return _next_boundary(policy, max([last, *rounds]), period), period, ""

    def _pieces(self, policy: Policy, starts: Array) -> tuple[Array, list[frozenset[str]]]:
        """Each one's mode, and whose maintenance begins with it."""
        middles, names = (starts[:-1] + starts[1:]) / 2, [name for name, _ in policy.planned]
        columns = [rota.at(middles) for rota in _rotas(policy)]
        renewed: list[frozenset[str]] = [frozenset()] * len(middles)
        for name, plan in policy.planned:
            since = middles - first_of(plan)
            columns.append((since > 0) & (since % plan.every < plan.duration))
            begins = _beginnings(plan, starts[-1]) * (1 + 2 * _SAME)
            for piece in (starts.searchsorted(begins[begins < starts[-1]], "right") - 1).tolist():
                renewed[piece] |= {name}
        rows, first, kind = np.unique(np.transpose(columns), True, True, axis=0)
        numbers, pools = np.empty(len(rows), int), len(policy.crews)
        for k in np.argsort(first):
            on_shift, *others = rows[k].tolist()
            closed = frozenset(n for n, is_on in zip(names, others[pools:], strict=True) if is_on)
            mode = Mode(bool(on_shift), tuple(others[:pools]), closed)
            numbers[k] = self._modes.setdefault(mode, len(self._modes))
        return numbers[kind.ravel()], renewed

    def _ages(self, policy: Policy, starts: Array) -> Array:
        """Of each hazard at each start, in scheduled time."""
        scheduled = policy.calendar.scheduled
        ages = np.empty((len(starts), len(self.ageing)))
        for k, (hazard, owner) in enumerate(self.ageing):
            ages[:, k] = hazard.age + scheduled(starts)
            for plan in (plan for name, plan in policy.planned if name == owner):
                ends = _beginnings(plan, starts[-1] + plan.every) + plan.duration
                last = ends.searchsorted(starts * (1 + 2 * _SAME), "right") - 1
                since = scheduled(starts[last >= 0]) - scheduled(ends[last[last >= 0]])
                ages[last >= 0, k] = np.minimum(ages[last >= 0, k], since.clip(0))
        return np.where(ages > 2 * _SAME * starts[:, None], ages, 0)


def _rotas(policy: Policy) -> list[Rota]:
    return [policy.calendar.rota, *map(policy.duty, policy.crews)]


def _density(policy: Policy) -> float:
    """Boundaries per unit of time, and at least one in a rota's period if there is nothing else."""
    rotas = {r.changes(r.settled + 2 * r.period)[-50:].tobytes(): r for r in _rotas(policy)}
    weekly = [(len(r.counts) - r.lead - 1) / r.period for r in rotas.values()]
    planned = [2 / plan.every for _, plan in policy.planned]
    return sum(weekly + planned) or 1 / max(rota.period for rota in _rotas(policy))


def _beginnings(plan: Maintenance, horizon: float) -> Array:
    count = max((horizon - first_of(plan)) // plan.every + 1, 0)
    return first_of(plan) + plan.every * np.arange(count)


def _next_boundary(policy: Policy, time: float, period: float) -> float:
    """Strictly after `time`, so that a cycle which begins there cuts no piece in two."""
    horizon = time + 2 * period
    cuts = [rota.changes(horizon) for rota in _rotas(policy)]
    cuts += [_beginnings(plan, horizon) for _, plan in policy.planned]
    later = np.concatenate([[horizon], *cuts])
    return float(later[later > time * (1 + 2 * _SAME)].min())


def periods_of(policy: Policy) -> list[float]:
    """The week, if anything follows it, and those of the maintenances."""
    weeks = [rota.period for rota in _rotas(policy) if np.ptp(rota.counts[rota.lead :])]
    return weeks[:1] + [plan.every for _, plan in policy.planned]


def common_multiple(periods: list[float]) -> float:
    """Infinite if they have none."""
    multiple = 1
    for period in periods:
        ratio = Fraction(period / periods[0]).limit_denominator(_LONGEST_CYCLE)
        if abs(ratio * Fraction(periods[0] / period) - 1) > _SAME / 4:
            return inf
        multiple = lcm(multiple, ratio.numerator)
    return multiple * periods[0]
