"""CTMCs with periodic, piecewise-constant rates, solved by products of matrix exponentials."""

import bisect

import numpy as np


def expm(matrix):
    """Return the matrix exponential, by a Taylor series with scaling and squaring.

    It works in extended precision, because in doubles the rounding of thousands of factors adds up.
    For the same reason it squares the difference from the identity, and not the matrix itself.
    """
    halvings = max(0, int(np.frexp(np.abs(matrix).sum(axis=1).max())[1]) + 3)
    identity = np.eye(len(matrix), dtype=np.longdouble)
    term, change = identity, 0 * identity
    for k in range(1, 14):
        term = term @ matrix / (k * 2**halvings)
        change = change + term
    for _ in range(halvings):
        change = 2 * change + change @ change
    return identity + change


class PeriodicGenerator:
    """A generator as a function of time, which repeats with a period.

    In every period, ``generators[indices[k]]`` holds from ``starts[k]`` until the next start.
    """

    def __init__(self, generators, starts, indices, period):
        self.generators, self.starts, self.indices = generators, list(starts), list(indices)
        self.period = period

    def __call__(self, time):
        return self.generators[self.indices[bisect.bisect(self.starts, time % self.period) - 1]]

    def pieces(self, horizon):
        """Yield the generator's index, the start and the end of each piece up to the horizon."""
        ends = [*self.starts[1:], self.period]
        for cycle in range(int(horizon // self.period) + 1):
            offset = cycle * self.period
            for index, start, end in zip(self.indices, self.starts, ends, strict=True):
                if offset + start < horizon:
                    yield index, offset + start, min(offset + end, horizon)

    def product(self, horizon, block=lambda q: q, clock=lambda t: t):
        """Return the product of exp(block(Q) t) over the pieces, with t as `clock` measures it."""
        total, exponentials = np.eye(len(block(self.generators[0]))), {}
        for index, start, end in self.pieces(horizon):
            length = clock(end) - clock(start)
            if (index, length) not in exponentials:
                rates = self.generators[index].astype(np.longdouble)
                generator = rates - np.diag(rates.sum(axis=1))
                exponentials[index, length] = expm(block(generator) * length)
            total = total @ exponentials[index, length]
        return total.astype(float)

    def moments(self, horizon, rates, impulses=0.0, clock=lambda t: t):
        """Return the matrices of E[Y^k; final state] by initial state, for k = 0, 1 and 2.

        They are the top blocks of the exponential of a block-triangular matrix (Van Loan's method).
        """

        def block(q):
            first, second = np.diag(rates) + q * impulses, q * impulses**2 / 2
            return np.block([[q, first, second], [0 * q, q, first], [0 * q, 0 * q, q]])

        size = len(rates)
        top = self.product(horizon, block, clock)[:size]
        return top[:, :size], top[:, size : 2 * size], 2 * top[:, 2 * size :]


def random_calendar(rng, size, unit=1.0, fastest=3.0):
    """Return a day or a week of shifts with a short break, each with its own random rates.

    The chain has `size` states, and some rates are 0. An hour has `unit` units of time, and no rate
    is above `fastest` an hour.
    """
    period = rng.choice([24, 168])
    starts = np.sort(rng.choice(np.arange(1, period), rng.integers(1, 4), replace=False))
    starts = np.sort([0, *starts, starts[0] + rng.choice([1 / 6, 0.25, 0.5])])
    generators = []
    for _ in range(3):
        rates = 10 ** rng.uniform(-5, np.log10(fastest), (size, size))
        rates *= rng.random((size, size)) < min(0.8, 4 / size)
        np.fill_diagonal(rates, 0)
        generators.append((rates - np.diag(rates.sum(axis=1))) / unit)
    return PeriodicGenerator(generators, unit * starts, np.arange(len(starts)) % 3, unit * period)
