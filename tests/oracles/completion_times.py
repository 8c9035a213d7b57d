"""References for the moments of completion times, which share no code with the library.

Each returns the mean, the variance, and the third and fourth central moments.
"""

from functools import cache, reduce

import mpmath
import numpy as np
from scipy import linalg, sparse, special

ORDERS = np.arange(5)


def weekday_time(hours):
    """Return the first calendar time by which so many hours of Mon-Fri 6-22 have passed."""
    days = np.ceil(np.asarray(hours) / 16 - 1e-13) - 1
    return 168 * (days // 5) + 24 * (days % 5) + 6 + hours - 16 * days


def _moments(times, masses):
    mean = masses @ times / masses.sum()
    return np.append(mean, masses @ (times[:, None] - mean) ** ORDERS[2:] / masses.sum())


def one_machine(work, mttf, mttr, calendar_time=weekday_time):
    """Return the moments for one machine that needs `work` hours, by quadrature.

    Its down time is compound Poisson, with an atom at 0 and a Bessel function for its density.
    """
    failures = work / mttf
    low, high = mttr * np.maximum(np.sqrt(failures) + np.array([-10, 10]), 0) ** 2
    shift_ends = np.arange(0, work + high, 16) - work
    edges = np.union1d(np.linspace(low, high, 100), shift_ends[shift_ends > low])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    down = (edges[:-1, None] + half * (1 + nodes)).ravel()
    a, b = np.sqrt(failures), np.sqrt(down / mttr)
    density = a / b / mttr * special.ive(1, 2 * a * b) * np.exp(-((a - b) ** 2))
    masses = np.append(np.exp(-failures), (half * weights).ravel() * density)
    return _moments(calendar_time(work + np.append(0, down)), masses)


def _on_lattice(machines, lot, hour_state, steps):
    """Return the raw moments of a chain that moves only between `steps` equal parts of an hour."""

    @cache
    def hourly(running, repairing):
        generators, rates = [], []
        for (mttf, mttr, rate), runs in zip(machines, running, strict=True):
            fails, repairs = runs / mttf, repairing / mttr
            generators.append(np.array([[-fails, fails], [repairs, -repairs]]))
            rates.append([rate * runs, 0])
        half_step = reduce(np.kron, [linalg.expm(each / steps / 2) for each in generators])
        return half_step.T, reduce(np.add.outer, rates, 0).ravel().tolist()

    joint = np.zeros((2 ** len(machines), lot * steps))  # by state and output so far
    joint[0, 0], hour, times, masses = 1, 0, [], []
    while joint.sum() > 1e-17:
        half_step, rates = hourly(*hour_state(hour))
        if not any(rates):
            joint = np.linalg.matrix_power(half_step, 2 * steps) @ joint
        for step in range(steps if any(rates) else 0):
            before, joint = half_step @ joint, np.zeros_like(joint)
            for state, rate in enumerate(rates):
                joint[state, rate:] = before[state, : lot * steps - rate]
                for left in range(1, rate + 1):
                    times.append(hour + (step + left / rate) / steps)
                    masses.append(before[state, -left])
            joint = half_step @ joint
        hour += 1
    return _moments(np.array(times), np.array(masses))


def parallel_machines(machines, lot, hour_state, steps=(4, 6, 8, 12, 16, 24, 32, 48)):
    """Return the moments for independent machines in parallel, and an estimate of their errors.

    A machine is (mttf, mttr, a rate of 1 or 2), and the lot is a multiple of 6. `hour_state(hour)`
    gives a tuple that says which machines may run in that hour, and whether repairs proceed. The
    results on ever finer lattices are extrapolated to a step of 0.
    """
    values = np.array([_on_lattice(machines, lot, hour_state, each) for each in steps])
    sizes = 1 / np.array(steps)
    best, rougher = (np.linalg.solve(np.vander(sizes[k:]), values[k:])[-1] for k in (0, 1))
    return best, np.abs(best - rougher)


@mpmath.workdps(60)
def without_calendar(machines, lot):
    """Return the moments for independent machines in parallel, each (mttf, mttr, rate).

    With output as the clock, E exp(s C) is a matrix exponential on the states that produce. The
    cumulants are the finite differences of its logarithm.
    """
    blocks = [np.array([[0, 1 / mttf], [1 / mttr, 0]]) for mttf, mttr, _ in machines]
    generator = mpmath.matrix(reduce(lambda a, b: sparse.kronsum(b, a).toarray(), blocks))
    rates = reduce(np.add.outer, [[rate, 0] for *_, rate in machines], 0.0).ravel()
    idle = len(rates) - 1  # the last state, in which all the machines are down
    for k in range(idle + 1):
        generator[k, k] = -mpmath.fsum(generator[k, :])
    hours = mpmath.diag([mpmath.mpf(lot) / rate for rate in rates[:idle].tolist()])

    def log_transform(s):
        a = generator + s * mpmath.eye(idle + 1)
        censored = a[:idle, :idle] - a[:idle, idle:] * a[idle:, :idle] / a[idle, idle]
        return mpmath.log(mpmath.fsum(mpmath.expm(hours * censored)[0, :]))

    step = mpmath.mpf(10) ** -11
    values = np.array([log_transform(k * step) for k in range(-2, 3)])
    differences = [[0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]
    cumulants = np.array([values @ row / step**k for k, row in enumerate(differences, 1)], float)
    return cumulants + np.array([0, 0, 0, 3 * cumulants[1] ** 2])
