"""Logs of stops from machines with known distributions, simulated event by event.

A distribution is a function from a random generator and a count to that many draws.
"""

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


def hyperexponential(mean):
    """Return a mixture of nine jams to one breakdown, which takes twenty times as long."""
    return lambda rng, n: rng.exponential(mean / 2.9, n) * np.where(rng.random(n) < 0.9, 1, 20)


def simulate_stops(rng, life, repair, hours, day=None, cvs=(0, 0)):
    """Return the starts and the ends of the stops within `hours`, long after the machine was new.

    If `day` gives a day's hours, each day draws a lognormal factor for the runs and another for the
    repairs, with the coefficients of variation `cvs`.
    """
    cycle = life(rng, 2000).mean() + repair(rng, 2000).mean()
    warm_up, count = cycle * rng.uniform(20, 40), int(4 * hours / cycle) + 300
    times = np.column_stack([life(rng, count), repair(rng, count)]).ravel()
    event_times = (
        times.cumsum() - warm_up
        if day is None
        else _event_times_with_daily_factors(rng, times, -warm_up, hours, day, cvs)
    )
    starts, ends = event_times[: len(event_times) // 2 * 2].reshape(-1, 2).T
    is_kept = (ends > 0) & (starts < hours)
    return starts[is_kept], ends[is_kept]


def _event_times_with_daily_factors(rng, times, now, hours, day, cvs):
    """Return when each of the alternating runs and repairs `times` ends, starting at `now`."""
    sigmas, event_times = np.sqrt(np.log1p(np.square(cvs))), []
    day_end, factors = np.ceil(now / day) * day, np.ones(2)
    for k, remaining in enumerate(times):
        while now + remaining * factors[k % 2] > day_end:
            remaining, now, day_end = (
                remaining - (day_end - now) / factors[k % 2],
                day_end,
                day_end + day,
            )
            factors = rng.lognormal(-(sigmas**2) / 2, sigmas)
        event_times.append(now := now + remaining * factors[k % 2])
        if now > hours and k % 2:
            break
    return np.array(event_times)


def calendar_hours(hours):
    """Return the calendar hours by which so many `hours` of `SHIFTS` have passed."""
    shift, within = np.divmod(hours, 8)
    return shift // 5 * 168 + shift % 5 * 24 + 6 + within


def shifts_until(hours):
    """Return `SHIFTS` as pairs of dates, until so many calendar `hours`."""
    starts = calendar_hours(8 * np.arange(hours / 24 + 5).round())
    return [(date(start), date(min(start + 8, hours))) for start in starts[starts < hours]]


def date(hours):
    """Return the timestamp that is `hours` after `MONDAY`, to the second."""
    return MONDAY + pd.to_timedelta(hours, unit="h").round("s")


def frame(starts, ends, until=np.inf, name="machine"):
    """Return a log as exported at the calendar hour `until`. A stop that ends later is open."""
    ends = np.where(np.asarray(ends) > until, np.nan, ends)
    return pd.DataFrame({"machine": name, "start": date(np.asarray(starts)), "end": date(ends)})


def simulate_log(rng, life, repair, hours, calendar, **days):
    """Return a log of so many observed `hours`, and the argument `observed` that goes with it.

    With the `calendar` "always", the machine runs and is observed around the clock. With "on
    shift", it runs only during `SHIFTS`. With "observed on shift", it always runs but is observed
    only then.
    """
    until = hours if calendar == "always" else calendar_hours(hours)
    starts, ends = simulate_stops(
        rng, life, repair, until if calendar == "observed on shift" else hours, **days
    )
    if calendar == "on shift":
        starts, ends = calendar_hours(starts), calendar_hours(ends)
    observed = [(date(0), date(until))] if calendar == "always" else shifts_until(until)
    return frame(starts, ends, until), observed


def weekly_shifts(weeks, days, start, hours, closed=()):
    """Return the calendar hours at which shifts start and end, as two columns.

    A shift starts at the hour `start` on each of the week's `days`, where Monday is 0. `closed`
    lists the days without one, counted from `MONDAY`.
    """
    open_days = [day for day in range(7 * weeks) if day % 7 in days and day not in closed]
    return 24.0 * np.array(open_days)[:, None] + [start, start + hours]


def hours_on_shift(shifts, times):
    """Return the hours of `shifts` that have passed by each of the calendar hours `times`."""
    return (np.asarray(times)[..., None].clip(*shifts.T) - shifts[:, 0]).sum(axis=-1)


def simulate_stops_on_calendar(rng, life, repair, shifts, *, goes_on=1.0, wears_off_shift=False):
    """Return the calendar hours at which the stops of a machine that works `shifts` start and end.

    A repair goes on outside the shifts with the probability `goes_on`, and otherwise pauses.
    """

    def after(now, hours, pauses):
        if not pauses:
            return now + hours
        for start, end in shifts[shifts[:, 1].searchsorted(now) :]:
            now = max(now, start)
            if now + hours < end:
                return now + hours
            hours -= end - now
        return np.inf

    stops, now = [], shifts[0, 0]
    while (start := after(now, life(rng, 1)[0], not wears_off_shift)) < shifts[-1, 1]:
        now = after(start, repair(rng, 1)[0], rng.random() >= goes_on)
        stops.append((start, min(now, shifts[-1, 1])))
    return np.array(stops).T
