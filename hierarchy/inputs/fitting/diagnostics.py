"""What a log shows beyond the model: a trend, stops that begin together, and their causes."""

import math

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.inputs import layout
from hierarchy.inputs.fitting import families
from hierarchy.inputs.fitting.estimate import UNKNOWN_REPAIR, Estimate, Time
from hierarchy.inputs.fitting.history import History, Log
from hierarchy.inputs.fitting.periods import as_dates
from hierarchy.inputs.logs.timestamps import DAY, HOUR

_RISK = 0.01  # of a warning that is due to chance, for the whole log
_FEWEST = 5  # failures, for a trend
_TOGETHER = 1 / 60  # hours, within which two starts are at once
_BY_CHANCE = 0.05  # the most that such a window may hold of other starts, if rounding allows
_EXCESS = 1.5  # times what chance gives; busy days alone can add less than that
_INSIDE = 5  # rows that begin a day or more into a stop, and make it doubtful
_MANY_STOPS, _SILENT = 40, 0.3  # by chance, so long a gap comes less than once in 10,000 logs
_MOST_CAUSES = 200
_NO_CAUSE, _OTHER_CAUSES = "(not given)", "(all others)"


def trend(life: Time) -> tuple[float, float]:
    """Laplace's statistic, over the spread of the runs as by Lewis and Robinson; and its p-value.

    It is positive if failures come ever more often. Good and bad days and weeks are allowed for.
    """
    runs, own = life.spells, life.variation
    if (failures := runs.is_ended.sum()) < _FEWEST or not runs.lengths.any():
        return 0.0, 1.0
    middles, weights = (runs.begin + runs.end) / 2, runs.lengths / runs.lengths.sum()
    centre = weights @ middles
    spread = weights @ ((middles - centre) ** 2 + runs.lengths**2 / 12)
    # Evenly spaced failures still fall half a run after the centre, or before it.
    shift = runs.end[runs.is_ended].mean() - centre
    noise = life.dispersion / failures + own.variances[:-1] @ own.shares[:-1]
    deviate = shift / math.sqrt(spread * noise + weights @ runs.lengths**2 / 4)
    return deviate, 2 * special.stdtr(failures - 1, -abs(deviate))


def joint_stops(log: Log) -> tuple[Array, Array]:
    """Each component's stops that begin with another machine's, and how many would by chance."""
    stops = [history.merged()[0] for history in log.histories]
    stops = [own.where(log.periods.sees_begin(own.start)) for own in stops]
    starts, machines = (
        np.concatenate(each) for each in zip(*((s.start, s.machine) for s in stops), strict=True)
    )
    owners, order = np.repeat(range(len(stops)), [len(s.start) for s in stops]), np.argsort(starts)
    if not len(starts):
        return np.zeros(len(stops), int), np.zeros(len(stops))
    hours, machines, owners = (starts[order] - starts.min()) / HOUR, machines[order], owners[order]
    step = families.resolution(hours)
    window = min(_TOGETHER, _BY_CHANCE / 2 * log.periods.hours / len(starts))
    window = (math.floor(window / step + 1e-6) + 0.5) * step
    is_near = (np.diff(hours) < window) & (np.diff(machines) != 0)
    is_joint = np.append(is_near, False) | np.append(False, is_near)
    others = (len(starts) - np.bincount(machines)[machines]) / log.periods.hours
    return (
        np.bincount(owners[is_joint], minlength=len(stops)),
        np.bincount(owners, -np.expm1(-2 * window * others), len(stops)),
    )


def by_cause(log: Log) -> tuple[list[str], Array]:
    """The causes, the costliest first, and each component's hours down for each.

    Where rows overlap, an hour goes to the one that began first.
    """
    shares = []
    for history in log.histories:
        rows, reach = history.rows, history.reach()
        since = np.where(rows.is_first, rows.start, np.maximum(rows.start, np.roll(reach, 1)))
        shares.append((rows.cause, log.periods.clock(reach) - log.periods.clock(since)))
    causes, amounts = map(np.concatenate, zip(*shares, strict=True))
    totals = np.bincount(causes, amounts, len(log.causes))
    order = np.argsort(-totals, kind="stable")
    names = [log.causes[k] or _NO_CAUSE for k in order[:_MOST_CAUSES]]
    names += [_OTHER_CAUSES] * (len(order) > _MOST_CAUSES)
    places = np.minimum(np.argsort(order), _MOST_CAUSES)
    hours = [np.bincount(places[causes], own, len(names)) for causes, own in shares]
    return names, np.array(hours, float)


def _swallows(history: History) -> bool:
    stops, owners = history.merged()
    is_late = history.rows.start > stops.start[owners] + DAY
    is_inside = is_late & (history.rows.end < np.roll(history.reach(), 1))
    return bool(np.bincount(owners[is_inside]).max(initial=0) >= _INSIDE)


def of_a_silence(log: Log) -> list[str]:
    """A wrong year in one row makes a long time without any stop, which counts as running."""
    starts = np.sort(np.concatenate([history.rows.start for history in log.histories]))
    gaps = np.diff(log.periods.clock(starts))
    if len(gaps) < _MANY_STOPS or not (longest := gaps.max()) > _SILENT * log.periods.hours:
        return []
    ends = np.datetime_as_string(as_dates(starts[gaps.argmax() :][:2]), "D")
    return [
        f"no stop begins between {ends[0]} and {ends[1]}, which is "
        f"{longest / log.periods.hours:.0%} of the observed hours. They count as hours without a "
        "failure. Correct any wrong date, or say with observed= when the log was kept."
    ]


def of_the_rows(log: Log) -> list[str]:
    """What the user is to be warned of before any fit."""
    notes = []
    if lost := [
        each.name
        for each in log.histories
        if (each.is_lost & (each.rows.start < np.roll(each.rows.start, -1))).any()
    ]:
        notes.append(
            f"some stops of {layout.some(lost)} have no end, though later ones follow. They count "
            "as failures of unknown length."
        )
    if doubtful := [each.name for each in log.histories if _swallows(each)]:
        notes.append(
            f"a stop of {layout.some(doubtful)} lasts for days, while others begin and end inside "
            "it. If that is an alarm that was never reset, remove its row."
        )
    return notes


def of_the_fit(log: Log, estimates: list[Estimate], joint: Array, by_chance: Array) -> list[str]:
    """And after it."""
    notes = []
    trends = {each.name: trend(each.life) for each in estimates}
    for sign, words in ((1, "more"), (-1, "less")):
        if names := [n for n, (z, p) in trends.items() if sign * z > 0 and p < _RISK / len(trends)]:
            notes.append(
                f"there is a trend: failures of {layout.some(names)} come ever {words} often. The "
                "model assumes none, so consider fitting only the later part of the log."
            )
    count, expected = joint.sum(), by_chance.sum()  # they come in pairs, and so count half
    if count > max(_EXCESS * expected, 2) and special.gammainc(count / 2, expected / 2) < _RISK:
        notes.append(
            f"{count} stops begin together with another machine's, where chance gives "
            f"{expected:.1f}. The model lets machines fail independently, so consider a component "
            "of its own for their common cause."
        )
    if names := [each.name for each in estimates if not each.repair.spells.is_ended.any()]:
        usual = log.usual_repair()
        source = "the mean of the log's other stops" if usual else "a mere guess"
        notes.append(
            f"no repair of {layout.some(names)} was seen to end. Its mean is taken to be at least "
            f"{usual or UNKNOWN_REPAIR:.3g} h, {source}."
        )
    return notes
