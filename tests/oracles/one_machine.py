"""Closed forms for one machine that is up at time 0. They share no code with the library."""

import numpy as np
from scipy import integrate, linalg, stats


def generator(mttf, mttr):
    """Return the generator of the machine. State 0 is up."""
    return np.array([[-1 / mttf, 1 / mttf], [1 / mttr, -1 / mttr]])


def downtime_at_most(hours, time, mttf, mttr, stages=1):
    """Return P(downtime until `time` <= `hours`), for Erlang repairs.

    The repairs that begin within time - hours of work must take at most `hours` in all.
    """
    failures, n = (time - hours) / mttf, np.arange(1, 30 + 3 * int(time / mttf))
    repairs = stats.gamma.cdf(hours, stages * n, scale=mttr / stages)
    return np.exp(-failures) + stats.poisson.pmf(n, failures) @ repairs


def repair_counts(time, mttf, mttr, size=256):
    """Return the probability of each number of finished repairs, from its generating function."""
    matrices = np.tile(generator(mttf, mttr).astype(complex), (size, 1, 1))
    matrices[:, 1, 0] *= np.exp(2j * np.pi * np.arange(size) / size)
    return np.fft.fft(linalg.expm(time * matrices)[:, 0].sum(axis=1)).real / size


def uptime_density(up, repairs, time, mttf, mttr):
    """Return the joint density of the uptime and the number of finished repairs.

    It leaves out the atom of the runs without a failure.
    """
    down = time - up
    ends_down = stats.gamma.pdf(up, repairs + 1, scale=mttf) * stats.poisson.pmf(
        repairs, down / mttr
    )
    ends_up = stats.gamma.pdf(down, np.maximum(repairs, 1), scale=mttr) * (repairs > 0)
    return ends_down + ends_up * stats.poisson.pmf(repairs, up / mttf)


def profit_at_most(amount, time, mttf, mttr, margin, fee):
    """Return P(profit <= amount), for a margin per hour up less a fee per finished repair."""
    repairs = np.arange(30 + 3 * int(time / mttf))[:, None]
    least = np.clip(time - mttr * (repairs + 40 + 12 * np.sqrt(repairs)), 0, time)
    width = np.clip((amount + fee * repairs) / margin, least, time) - least
    nodes, weights = np.polynomial.legendre.leggauss(20)
    shares = (np.arange(40)[:, None] + (1 + nodes) / 2).ravel() / 40
    density = uptime_density(least + width * shares, repairs, time, mttf, mttr)
    atom = np.exp(-time / mttf) * (amount >= margin * time * (1 - 1e-12))
    return atom + (width * density * np.tile(weights, 40) / 80).sum()


def noisy_output_at_most(amount, time, mttf, mttr, rate):
    """Return P(output <= amount). Given the uptime, output is normal with variance = mean."""
    repairs = np.arange(30)

    def given(up):
        return stats.norm.cdf(amount, rate * up, np.sqrt(rate * up))

    def weighted(up):
        return uptime_density(up, repairs, time, mttf, mttr).sum() * given(up)

    steep = np.clip((amount + np.array([-8, 0, 8]) * np.sqrt(amount)) / rate, 0, time)
    rest = integrate.quad(weighted, 0, time, points=steep, epsabs=1e-13, limit=200)[0]
    return np.exp(-time / mttf) * given(time) + rest


def completion_cumulants(work, mttf, mttr):
    """Return the completion time's first three cumulants, from those of the working time."""
    # These are the cumulants of the elapsed time for each hour of work.
    one, two, three = 1 + mttr / mttf, 2 * mttr**2 / mttf, 6 * mttr**3 / mttf
    mean, variance, third = work
    return (
        mean * one,
        mean * two + variance * one**2,
        mean * three + 3 * variance * one * two + third * one**3,
    )
