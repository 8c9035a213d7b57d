"""Closed forms from renewal theory and for the two-machine line, and random times for them."""

import numpy as np
from scipy import integrate, stats

import hierarchy as hy


def two_machine_rate(lives, repairs, room):
    """Return the long-run rate of two machines of speed 1 that fail by time, with a buffer.

    This is the closed form of Li and Meerkov, "Production Systems Engineering", for exponential
    machines. It also holds for equal efficiencies, as a limit.
    """
    (l1, l2), (m1, m2) = 1 / np.array(lives, float), 1 / np.array(repairs, float)
    e1, e2 = m1 / (l1 + m1), m2 / (l2 + m2)
    if room == np.inf:
        return min(e1, e2)
    if (difference := l1 * m2 - l2 * m1) == 0:
        full = (l1 + l2) * (m1 + m2)
        empty = l1 * full / ((l1 + m1) * (full + l2 * m1 * (l1 + l2 + m1 + m2) * room))
        return e2 * (1 - empty)
    phi = e1 * (1 - e2) / (e2 * (1 - e1))
    beta = (l1 + l2 + m1 + m2) * difference / ((l1 + l2) * (m1 + m2))
    return e2 * (1 - (1 - e1) * (1 - phi) / (1 - phi * np.exp(min(-beta * room, 500))))


def availability_with_age_limit(life, repair, limit, duration):
    """Return the long-run availability under age replacement, by the renewal-reward theorem."""
    fails, up = life.cdf(limit), integrate.quad(life.sf, 0, limit)[0]
    return up / (up + fails * repair + (1 - fails) * duration)


def series(parts, **options):
    """Return a plant of these components, and a flow of rate 1 that needs all of them."""
    return hy.Plant(parts, **options), hy.Flow({part.name: {part.name: 1} for part in parts})


def elasticities(function, times, step=1e-5):
    """Return the derivative of log function(times) by the logarithm of each entry of `times`."""
    factors = np.exp(step * np.eye(times.size).reshape(-1, *times.shape))
    slopes = [np.log(function(times * each) / function(times / each)) for each in factors]
    return np.reshape(slopes, times.shape) / (2 * step)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_time(rng, mean, kind):
    """Return a distribution with this mean: "exponential", "fixed" or "heavy"."""
    if kind == "fixed":
        return hy.Fixed(mean)
    if kind == "heavy" and rng.random() < 0.5:
        sigma = rng.choice([1.5, 2, 2.5])
        return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))
    return rarely_long(rng, mean) if kind == "heavy" else mean


def rarely_long(rng, mean):
    """Return a hyperexponential time, half of whose mean comes from a rare phase."""
    rare = log_uniform(rng, 1e-4, 1e-2)
    means = [mean / 2 / (1 - rare), mean / 2 / rare]
    return hy.PhaseType.hyperexponential([1 - rare, rare], means)
