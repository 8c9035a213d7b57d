"""Logs of stops from known machines, written event by event."""

import math

import numpy as np
import pandas as pd

MONDAY = pd.Timestamp("2027-03-01")
SHIFTS = "Mon-Fri 06:00-14:00"


def exponential(mean):
    return lambda rng, n: rng.exponential(mean, n)


def gamma(mean, shape):
    return lambda rng, n: rng.gamma(shape, mean / shape, n)


def lognormal(mean, sigma):
    return lambda rng, n: mean * rng.lognormal(-(sigma**2) / 2, sigma, n)


def weibull(mean, shape):
    return lambda rng, n: mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, n)


def two_kinds(mean):
    """Nine jams to one breakdown, which takes twenty times as long."""
    return lambda rng, n: rng.exponential(mean / 2.9, n) * np.where(rng.random(n) < 0.9, 1, 20)


def stops(rng, life, repair, hours, day=None, cvs=(0, 0)):
    """Starts and ends within so many hours, long after the machine was new.

    With a `day`, each has a pace of its own for runs and another for repairs.
    """
    cycle = life(rng, 2000).mean() + repair(rng, 2000).mean()
    lead, count = cycle * rng.uniform(20, 40), int(4 * hours / cycle) + 300
    times = np.column_stack([life(rng, count), repair(rng, count)]).ravel()
    moments = times.cumsum() - lead if day is None else _paced(rng, times, -lead, hours, day, cvs)
    starts, ends = moments[: len(moments) // 2 * 2].reshape(-1, 2).T
    is_kept = (ends > 0) & (starts < hours)
    return starts[is_kept], ends[is_kept]


def _paced(rng, times, now, hours, day, cvs):
    sigmas, moments = np.sqrt(np.log1p(np.square(cvs))), []
    edge, factors = np.ceil(now / day) * day, np.ones(2)
    for k, left in enumerate(times):
        while now + left * factors[k % 2] > edge:
            left, now, edge = left - (edge - now) / factors[k % 2], edge, edge + day
            factors = rng.lognormal(-(sigmas**2) / 2, sigmas)
        moments.append(now := now + left * factors[k % 2])
        if now > hours and k % 2:
            break
    return np.array(moments)


def on_shift(hours):
    """The calendar hours by which so many of `SHIFTS` have passed."""
    shift, within = np.divmod(hours, 8)
    return shift // 5 * 168 + shift % 5 * 24 + 6 + within


def shifts_until(hours):
    """`SHIFTS` as pairs of dates, until so many calendar hours."""
    starts = on_shift(8 * np.arange(hours / 24 + 5).round())
    return [(date(start), date(min(start + 8, hours))) for start in starts[starts < hours]]


def date(hours):
    return MONDAY + pd.to_timedelta(hours, unit="h").round("s")


def frame(starts, ends, until=np.inf, name="machine"):
    """As exported at the calendar hour `until`, when a stop may be open."""
    ends = np.where(np.asarray(ends) > until, np.nan, ends)
    return pd.DataFrame({"machine": name, "start": date(np.asarray(starts)), "end": date(ends)})


def watched(rng, life, repair, hours, calendar, **days):
    """A log of so many observed hours, and its `observed`.

    The machine runs "always"; or its clock is "stopped" off shift; or it runs always and is
    "glimpsed" only on shift.
    """
    until = hours if calendar == "always" else on_shift(hours)
    starts, ends = stops(rng, life, repair, until if calendar == "glimpsed" else hours, **days)
    if calendar == "stopped":
        starts, ends = on_shift(starts), on_shift(ends)
    observed = [(date(0), date(until))] if calendar == "always" else shifts_until(until)
    return frame(starts, ends, until), observed
