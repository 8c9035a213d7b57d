"""The timetable of a plant: its calendar, cut into pieces in which nothing scheduled changes.

A piece ends whenever a shift, a crew's duty or a maintenance by the calendar begins or ends. After
a lead-in the pieces repeat, and their period is the least common multiple of the maintenance
intervals and, if there are shifts, the week. They do not repeat if that period is too long, or if a
unit ages and is never renewed. Only a limited number of pieces is then laid out.
"""

from fractions import Fraction
from math import inf, lcm
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.timetable import NO_JUMP, Timetable
from hierarchy.model.distributions import Weibull
from hierarchy.model.maintenance import Maintenance
from hierarchy.model.shift_calendar import ShiftCalendar
from hierarchy.structure.operating_policy import OperatingPolicy, first_maintenance_time

_MOST_CYCLE_PIECES = 100_000  # a calendar with a longer cycle is treated as not repeating
_APERIODIC_PIECES = 30_000  # laid out for a calendar that does not repeat: decades of shifts
_SAME_TIME = 1e-14  # the relative difference within which two boundaries are one
_COMPARED_CHANGES = 50  # a heuristic: calendars that agree in so many changes count as the same
_JUST_AFTER = 1 + 2 * _SAME_TIME  # the factor that moves a time past any boundary that equals it


class CalendarMode(NamedTuple):
    """The scheduled conditions that hold during a piece."""

    on_shift: bool
    crews: tuple[int, ...]  # the number on duty in each pool
    maintained: frozenset[str]  # the components that are out for maintenance


class ModeSwitch(NamedTuple):
    """A kind of boundary: the numbers of the modes on its two sides, and what it renews."""

    before: int
    after: int
    renewed: frozenset[str]  # the components whose maintenance begins here


class AgeingHazard(NamedTuple):
    """A Weibull hazard rate, and the component whose maintenance resets its age."""

    hazard: Weibull
    renewed_with: str  # empty if no maintenance resets it


class PlantTimetable:
    """The modes and switches of a plant's calendar, and two timetables that share them.

    `actual` includes the closed days, and `regular`, which serves the long run, leaves them out.
    Mode 0 holds at time 0.
    """

    def __init__(self, policy: OperatingPolicy, hazards: list[AgeingHazard]) -> None:
        self.policy, self.hazards = policy, hazards
        self._mode_numbers: dict[CalendarMode, int] = {}
        self._switch_numbers: dict[ModeSwitch, int] = {}
        self.actual = self.regular = self._timetable_of(policy)
        # A calendar with closed days becomes periodic only after them, and so later than time 0.
        if any(calendar.periodic_from for calendar in _shift_calendars(policy)):
            self.regular = self._timetable_of(policy.without_closed_days())
        self.modes, self.switches = list(self._mode_numbers), list(self._switch_numbers)

    def _timetable_of(self, policy: OperatingPolicy) -> Timetable:
        """Return the timetable of `policy`, and number any modes and switches that are new."""
        cycle_start, period, why_aperiodic = self._cycle(policy)
        if why_aperiodic:
            horizon = cycle_start = _APERIODIC_PIECES / _boundary_rate(policy)
        else:
            horizon = cycle_start + period
        # Collect the boundaries up to the horizon, and merge those that differ only by rounding.
        boundaries = [calendar.changes(horizon) for calendar in _shift_calendars(policy)]
        for _, plan in policy.calendar_maintenance:
            beginnings = _maintenance_starts(plan, horizon)
            boundaries += [beginnings, beginnings + plan.duration]
        starts = np.unique(np.concatenate([[0, horizon, cycle_start], *boundaries]))
        starts = starts[np.append(True, np.diff(starts) > _SAME_TIME * starts[1:])]
        starts = starts[starts <= horizon]
        modes, renewed = self._describe_pieces(policy, starts)
        n_lead_in = len(modes) if why_aperiodic else int(np.abs(starts - cycle_start).argmin())
        # The initial states are in mode 0, but without the closed days time 0 may be in another
        # mode. A piece of no length in mode 0 then goes first.
        if modes[0] != 0:
            starts, modes = np.append(0, starts), np.append(0, modes)
            renewed, n_lead_in = [frozenset(), *renewed], n_lead_in + 1
        switches = map(ModeSwitch, modes[:-1].tolist(), modes[1:].tolist(), renewed[1:])
        jumps = np.array([NO_JUMP, *map(self._jump_number, switches)])
        ages = self._ages(policy, starts[:-1])
        return Timetable(starts, modes, jumps, ages, n_lead_in, why_aperiodic)

    def _jump_number(self, switch: ModeSwitch) -> int:
        """Return the number of a switch, or `NO_JUMP` if it changes no state."""
        if switch.before == switch.after and not switch.renewed:
            return NO_JUMP
        return self._switch_numbers.setdefault(switch, len(self._switch_numbers))

    def _cycle(self, policy: OperatingPolicy) -> tuple[float, float, str]:
        """Return the time from which the calendar repeats, its period, and an empty text.

        If it does not repeat, both numbers are infinite, and the text is a clause that says why.
        """
        if any(not ageing.renewed_with for ageing in self.hazards):
            return inf, inf, "This model ages, and no maintenance renews it"
        periods = calendar_periods(policy) or [policy.calendar.shift_calendar.period]
        period = least_common_period(periods)
        if period * _boundary_rate(policy) > _MOST_CYCLE_PIECES:
            listed = " and ".join(f"{length:g}" for length in dict.fromkeys(periods))
            reason = f"This calendar's periods of {listed} have no common cycle of usable length"
            return inf, inf, reason
        closures_end = max(calendar.periodic_from for calendar in _shift_calendars(policy))
        plans = [plan for _, plan in policy.calendar_maintenance]
        if self.hazards:
            # The ages repeat only after a maintenance that follows the last closed day. One begins
            # within one interval, and has ended within two.
            regular_from = [
                max(first_maintenance_time(plan), closures_end) + 2 * plan.every for plan in plans
            ]
        else:
            regular_from = [first_maintenance_time(plan) + plan.duration for plan in plans]
        return _next_boundary(policy, max([closures_end, *regular_from]), period), period, ""

    def _describe_pieces(
        self, policy: OperatingPolicy, starts: Array
    ) -> tuple[Array, list[frozenset[str]]]:
        """Return each piece's mode number, and the components whose maintenance begins with it."""
        middles = (starts[:-1] + starts[1:]) / 2
        # The conditions are: on shift, each pool's crews, and each maintenance being under way.
        conditions = [calendar.at(middles) for calendar in _shift_calendars(policy)]
        renewed: list[frozenset[str]] = [frozenset()] * len(middles)
        for name, plan in policy.calendar_maintenance:
            since_first = middles - first_maintenance_time(plan)
            conditions.append((since_first > 0) & (since_first % plan.every < plan.duration))
            beginnings = _maintenance_starts(plan, starts[-1]) * _JUST_AFTER
            pieces = starts.searchsorted(beginnings[beginnings < starts[-1]], "right") - 1
            for piece in pieces.tolist():
                renewed[piece] |= {name}
        distinct, first_piece, inverse = np.unique(
            np.transpose(conditions), return_index=True, return_inverse=True, axis=0
        )
        numbers, n_pools = np.empty(len(distinct), int), len(policy.crews)
        for k in np.argsort(first_piece):  # modes are numbered in order of first appearance
            on_shift, *others = distinct[k].tolist()
            plans = zip(policy.calendar_maintenance, others[n_pools:], strict=True)
            maintained = frozenset(name for (name, _), is_under_way in plans if is_under_way)
            mode = CalendarMode(bool(on_shift), tuple(others[:n_pools]), maintained)
            numbers[k] = self._mode_numbers.setdefault(mode, len(self._mode_numbers))
        return numbers[inverse.ravel()], renewed

    def _ages(self, policy: OperatingPolicy, starts: Array) -> Array:
        """Return the ages in scheduled time at the pieces' starts, of shape (pieces, hazards).

        An age counts from the end of the latest maintenance. Until the first has ended, it counts
        on from the age at time 0.
        """
        scheduled = policy.calendar.scheduled
        ages = np.empty((len(starts), len(self.hazards)))
        for k, (hazard, renewed_with) in enumerate(self.hazards):
            ages[:, k] = hazard.age + scheduled(starts)
            for plan in (
                plan for name, plan in policy.calendar_maintenance if name == renewed_with
            ):
                ends = _maintenance_starts(plan, starts[-1] + plan.every) + plan.duration
                latest = ends.searchsorted(starts * _JUST_AFTER, "right") - 1
                is_renewed = latest >= 0
                since_renewal = scheduled(starts[is_renewed]) - scheduled(ends[latest[is_renewed]])
                ages[is_renewed, k] = np.minimum(ages[is_renewed, k], since_renewal.clip(0))
        return np.where(ages > 2 * _SAME_TIME * starts[:, None], ages, 0)  # drop rounding errors


def _shift_calendars(policy: OperatingPolicy) -> list[ShiftCalendar]:
    """Return the plant's shift calendar, followed by that of each pool of crews."""
    return [policy.calendar.shift_calendar, *map(policy.crew_calendar, policy.crews)]


def _boundary_rate(policy: OperatingPolicy) -> float:
    """Return an estimate of the boundaries per unit of time, or one per period if none recur."""
    calendars = _shift_calendars(policy)
    # Calendars that change at the same times share their boundaries, and are counted once.
    distinct = {
        c.changes(c.periodic_from + 2 * c.period)[-_COMPARED_CHANGES:].tobytes(): c
        for c in calendars
    }
    # A period has one inner boundary fewer than it has intervals, and a maintenance has two ends.
    of_shifts = [(len(c.counts) - c.n_lead_in - 1) / c.period for c in distinct.values()]
    of_maintenance = [2 / plan.every for _, plan in policy.calendar_maintenance]
    return sum(of_shifts + of_maintenance) or 1 / max(c.period for c in calendars)


def _maintenance_starts(plan: Maintenance, horizon: float) -> Array:
    """Return the times up to `horizon` at which a maintenance by the calendar begins."""
    count = max((horizon - first_maintenance_time(plan)) // plan.every + 1, 0)
    return first_maintenance_time(plan) + plan.every * np.arange(count)


def _next_boundary(policy: OperatingPolicy, time: float, period: float) -> float:
    """Return a boundary strictly after `time`, where a cycle can begin without cutting a piece."""
    horizon = time + 2 * period
    boundaries = [calendar.changes(horizon) for calendar in _shift_calendars(policy)]
    boundaries += [_maintenance_starts(plan, horizon) for _, plan in policy.calendar_maintenance]
    candidates = np.concatenate([[horizon], *boundaries])
    return float(candidates[candidates > time * _JUST_AFTER].min())


def calendar_periods(policy: OperatingPolicy) -> list[float]:
    """Return the calendar's periods: the week, if anything varies in it, and each maintenance's."""
    # `counts` has the number on duty in each interval, and repeats from the index `n_lead_in`.
    weeks = [c.period for c in _shift_calendars(policy) if np.ptp(c.counts[c.n_lead_in :])]
    return weeks[:1] + [plan.every for _, plan in policy.calendar_maintenance]


def least_common_period(periods: list[float]) -> float:
    """Return the least common multiple of the periods, or infinity if they are incommensurable.

    Each period is written as p / q times the first, in lowest terms and to within rounding. The
    result is the first period times the least common multiple of the numerators p.
    """
    multiple = 1
    for period in periods:
        ratio = Fraction(period / periods[0]).limit_denominator(_MOST_CYCLE_PIECES)
        if abs(ratio * Fraction(periods[0] / period) - 1) > _SAME_TIME / 4:
            return inf
        multiple = lcm(multiple, ratio.numerator)
    return multiple * periods[0]
