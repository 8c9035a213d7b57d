"""Checks of a log against the model's assumptions, and the attribution of downtime to causes.

A trend in the failures is tested by the Lewis-Robinson form of the Laplace test. Common-cause
failures are tested by comparing the simultaneous stops with their number under independence. The
`*_warnings` functions return the warnings for the user.

A row is one line of the log, and a stop is a set of one machine's rows that overlap or touch. A run
is the time up between two stops. Observed hours count only the periods in which the log was kept.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.inputs.fitting import families
from hierarchy.inputs.fitting.estimate import (
    DEFAULT_REPAIR_HOURS,
    ComponentEstimate,
    TimeEstimate,
    estimate_component,
    estimates_on_shift,
)
from hierarchy.inputs.fitting.history import ComponentHistory, ObservedLog
from hierarchy.inputs.logs.timestamps import DAY, HOUR, to_datetimes
from hierarchy.inputs.messages import list_briefly

_SIGNIFICANCE = 0.01  # the probability of a false warning from one test, for the whole log
_MIN_TREND_FAILURES = 5
_SIMULTANEOUS_HOURS = 1 / 60  # within which two stops begin together
# In a busy log that window shrinks, as far as the log's rounding allows, until on average only this
# many other stops begin within it, before or after a given one.
_MAX_CHANCE_STARTS = 0.05
# A warning needs this many times the simultaneous stops that chance gives, since days with many
# stops cause a smaller excess even among independent machines.
_MIN_JOINT_RATIO = 1.5
# A stop is suspect if it contains this many rows that begin more than a day after its start.
_MIN_NESTED_ROWS = 5
# A gap between stops is suspect if it takes this share of the observed hours. With at least this
# many gaps, chance produces such a gap in fewer than 1 in 10,000 logs.
_MIN_GAPS, _SUSPECT_GAP_SHARE = 40, 0.3
_MAX_CAUSES = 200
_NO_CAUSE, _OTHER_CAUSES = "(not given)", "(all others)"


def trend_test(life: TimeEstimate) -> tuple[float, float]:
    """Return the Lewis-Robinson statistic for a trend in the failures, and its two-sided p-value.

    The statistic compares the mean time of the failures with the centre of the hours up. It is
    positive if failures come ever more often. Its variance allows for the dispersion of the runs,
    and for the variation between days and between weeks. With n failures, the p-value is from
    Student's t distribution with n - 1 degrees of freedom.
    """
    runs, frailty = life.spells, life.frailty
    failures = runs.is_end_observed.sum()
    if failures < _MIN_TREND_FAILURES or not runs.lengths.any():
        return 0.0, 1.0
    midpoints, weights = (runs.start + runs.end) / 2, runs.lengths / runs.lengths.sum()
    centre = weights @ midpoints
    # This is the variance of a random moment up. Within one run it is uniform, hence length² / 12.
    exposure_variance = weights @ ((midpoints - centre) ** 2 + runs.lengths**2 / 12)
    offset = runs.end[runs.is_end_observed].mean() - centre
    # This is the squared coefficient of variation of the number of failures. The frailty is a
    # random factor on the mean life, for blocks of 1, 7 and 28 days, of which the last are left
    # out. Each concentration is 1 over the effective number of such blocks.
    count_dispersion = (
        life.dispersion / failures + frailty.variances[:-1] @ frailty.concentrations[:-1]
    )
    # Even equally spaced failures have their mean up to half a run before or after the centre.
    edge_variance = weights @ runs.lengths**2 / 4
    statistic = offset / math.sqrt(exposure_variance * count_dispersion + edge_variance)
    return statistic, 2 * special.stdtr(failures - 1, -abs(statistic))


def joint_stops(log: ObservedLog) -> tuple[Array, Array]:
    """Return each component's number of stops that begin together with another machine's.

    The second array is the expected number, if the other machines stop as a Poisson process.
    """
    merged = [history.merged_stops()[0] for history in log.histories]
    observed = [stops.select(log.periods.observes_start(stops.start)) for stops in merged]
    starts = np.concatenate([stops.start for stops in observed])
    if not len(starts):
        return np.zeros(len(observed), int), np.zeros(len(observed))
    order = np.argsort(starts)
    hours = (starts[order] - starts.min()) / HOUR
    machines = np.concatenate([stops.machine for stops in observed])[order]
    components = np.repeat(range(len(observed)), [len(stops.start) for stops in observed])[order]

    window = min(_SIMULTANEOUS_HOURS, _MAX_CHANCE_STARTS / 2 * log.periods.hours / len(starts))
    # The log's times are rounded to `step`, so the window is made to end halfway between two steps.
    step = families.resolution(hours)
    window = (math.floor(window / step + 1e-6) + 0.5) * step
    is_near_next = (np.diff(hours) < window) & (np.diff(machines) != 0)
    is_joint = np.append(is_near_next, False) | np.append(False, is_near_next)
    rate_of_others = (len(starts) - np.bincount(machines)[machines]) / log.periods.hours
    return (
        np.bincount(components[is_joint], minlength=len(observed)),
        np.bincount(components, -np.expm1(-2 * window * rate_of_others), len(observed)),
    )


def downtime_by_cause(log: ObservedLog) -> tuple[list[str], Array]:
    """Return the causes, the costliest first, and the hours down by component and cause.

    Where rows overlap, an hour goes to the one that began first.
    """
    causes = [history.rows.cause for history in log.histories]
    hours = [_added_downtime(history) for history in log.histories]
    totals = np.bincount(np.concatenate(causes), np.concatenate(hours), len(log.causes))
    order = np.argsort(-totals, kind="stable")
    names = [log.causes[k] or _NO_CAUSE for k in order[:_MAX_CAUSES]]
    if len(order) > _MAX_CAUSES:
        names.append(_OTHER_CAUSES)
    column_of_cause = np.minimum(np.argsort(order), _MAX_CAUSES)
    table = [
        np.bincount(column_of_cause[row_causes], row_hours, len(names))
        for row_causes, row_hours in zip(causes, hours, strict=True)
    ]
    return names, np.array(table, float)


def _added_downtime(history: ComponentHistory) -> Array:
    """Return the observed hours down that each row adds to those of the earlier rows."""
    rows, ends = history.rows, history.latest_ends()
    starts = np.where(rows.is_first, rows.start, np.maximum(rows.start, np.roll(ends, 1)))
    return history.periods.clock(ends) - history.periods.clock(starts)


def row_warnings(log: ObservedLog) -> list[str]:
    """Return warnings about rows without an end, and about long stops that contain many others."""
    notes = []
    if names := [history.name for history in log.histories if _has_missing_ends(history)]:
        notes.append(
            f"some stops of {list_briefly(names)} have no end, though later ones follow. They "
            "count as failures of unknown length."
        )
    if names := [history.name for history in log.histories if _has_nested_stops(history)]:
        notes.append(
            f"a stop of {list_briefly(names)} lasts for days, while others begin and end inside "
            "it. If that is an alarm that was never reset, remove its row."
        )
    return notes


def _has_missing_ends(history: ComponentHistory) -> bool:
    """Return whether a row lacks an end that no duplicate with the same start supplies."""
    starts = history.rows.start
    return bool((history.is_end_missing & (starts < np.roll(starts, -1))).any())


def _has_nested_stops(history: ComponentHistory) -> bool:
    stops, stop_of_row = history.merged_stops()
    starts_late = history.rows.start > stops.start[stop_of_row] + DAY
    is_nested = starts_late & (history.rows.end < np.roll(history.latest_ends(), 1))
    return bool(np.bincount(stop_of_row[is_nested]).max(initial=0) >= _MIN_NESTED_ROWS)


def gap_warnings(log: ObservedLog) -> list[str]:
    """Return a warning if a long time has no stop at all, as when one row has the wrong year."""
    starts = np.sort(np.concatenate([history.rows.start for history in log.histories]))
    gaps = np.diff(log.periods.clock(starts))
    if len(gaps) < _MIN_GAPS or not gaps.max() > _SUSPECT_GAP_SHARE * log.periods.hours:
        return []
    k = gaps.argmax()
    before, after = np.datetime_as_string(to_datetimes(starts[k : k + 2]), "D")
    return [
        f"no stop begins between {before} and {after}, which is "
        f"{gaps[k] / log.periods.hours:.0%} of the observed hours. They count as hours without a "
        "failure. Correct any wrong date, or say with observed= when the log was kept."
    ]


def _differing_on_shift(
    estimates: list[ComponentEstimate], on_shift: Mapping[str, ComponentEstimate]
) -> list[ComponentEstimate]:
    """Return the estimates on shift with a mean outside the interval that the fit reports."""

    def is_outside(time: TimeEstimate, reported: TimeEstimate) -> bool:
        lower, upper = reported.interval
        return not lower <= time.mean <= upper

    return [
        other
        for each in estimates
        if (other := on_shift.get(each.name))
        and (is_outside(other.life, each.life) or is_outside(other.repair, each.repair))
    ]


def off_shift_warnings(
    estimates: list[ComponentEstimate], on_shift: Mapping[str, ComponentEstimate]
) -> list[str]:
    """Return a warning if counting only the hours on shift changes a component's mean times."""
    if not (differing := _differing_on_shift(estimates, on_shift)):
        return []
    first = differing[0]
    return [
        f"many stops of {list_briefly([each.name for each in differing])} begin or end off shift. "
        "To reproduce the log, the fitted components count only the hours on shift, so "
        f"{first.name!r} has an mttf of {first.life.mean:.3g} h and an mttr of "
        f"{first.repair.mean:.3g} h. Use them with the same shifts and without crews, because a "
        "crew that works at other hours would shorten the stops a second time. A forecast of only "
        "a few shifts understates the down time."
    ]


def short_forecast_warnings(log: ObservedLog) -> list[str]:
    """Return a warning if forecasts of less than a week would understate the down time."""
    fallback_repair = log.mean_stop_hours()
    on_shift = estimates_on_shift(log, fallback_repair)
    whole = [estimate_component(x, fallback_repair) for x in log.histories if x.name in on_shift]
    if not (differing := _differing_on_shift(whole, on_shift)):
        return []
    return [
        f"many stops of {list_briefly([each.name for each in differing])} begin or end off shift, "
        "so forecasts of such short periods understate the down time. Pass a horizon= of a week or "
        "more."
    ]


def fit_warnings(
    log: ObservedLog, estimates: list[ComponentEstimate], joint: Array, joint_by_chance: Array
) -> list[str]:
    """Return warnings about trends, simultaneous stops, and repairs that were never seen to end."""
    notes = []
    tests = {estimate.name: trend_test(estimate.life) for estimate in estimates}
    threshold = _SIGNIFICANCE / len(tests)  # Bonferroni's correction
    for sign, direction in ((1, "more"), (-1, "less")):
        if names := [name for name, (z, p) in tests.items() if sign * z > 0 and p < threshold]:
            notes.append(
                f"there is a trend: failures of {list_briefly(names)} come ever {direction} often. "
                "The model assumes none, so consider fitting only the later part of the log."
            )
    count, expected = joint.sum(), joint_by_chance.sum()
    # Simultaneous stops come in pairs, so the Poisson tail is that of half their number.
    is_excessive = count > max(_MIN_JOINT_RATIO * expected, 2)
    if is_excessive and special.gammainc(count / 2, expected / 2) < _SIGNIFICANCE:
        notes.append(
            f"{count} stops begin together with another machine's, where chance gives "
            f"{expected:.1f}. The model lets machines fail independently, so consider a component "
            "of its own for their common cause."
        )
    if names := [each.name for each in estimates if not each.repair.spells.is_end_observed.any()]:
        fallback = log.mean_stop_hours()
        source = "the mean of the log's other stops" if fallback else "a mere guess"
        notes.append(
            f"no repair of {list_briefly(names)} was seen to end. The mean time to repair is taken "
            f"to be at least {fallback or DEFAULT_REPAIR_HOURS:.3g} h, {source}."
        )
    return notes
