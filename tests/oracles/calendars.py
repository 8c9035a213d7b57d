"""Chains on a calendar, solved by products of dense matrix exponentials."""

import bisect

import numpy as np


def expm(matrix):
    """In extended precision, since in doubles the rounding of thousands of factors adds up."""
    halvings = max(0, int(np.frexp(np.abs(matrix).sum(axis=1).max())[1]) + 3)
    identity = np.eye(len(matrix), dtype=np.longdouble)
    term, change = identity, 0 * identity
    for k in range(1, 14):
        term = term @ matrix / (k * 2**halvings)
        change = change + term
    for _ in range(halvings):
        change = 2 * change + change @ change
    return identity + change


class Calendar:
    """Generator `which[k]` holds from `starts[k]` into every period, until the next start."""

    def __init__(self, generators, starts, which, period):
        self.generators, self.starts, self.which = generators, list(starts), list(which)
        self.period = period

    def __call__(self, time):
        return self.generators[self.which[bisect.bisect(self.starts, time % self.period) - 1]]

    def pieces(self, horizon):
        """The generator's index, the start and the end of each piece until the horizon."""
        ends = [*self.starts[1:], self.period]
        for turn in range(int(horizon // self.period) + 1):
            for which, start, end in zip(self.which, self.starts, ends, strict=True):
                if (begun := turn * self.period + start) < horizon:
                    yield which, begun, min(turn * self.period + end, horizon)

    def product(self, horizon, block=lambda q: q, clock=lambda t: t):
        """The product of exp(block(Q) t) over the pieces, with t as `clock` measures it."""
        total, known = np.eye(len(block(self.generators[0]))), {}
        for which, start, end in self.pieces(horizon):
            if (key := (which, clock(end) - clock(start))) not in known:
                rates = self.generators[which].astype(np.longdouble)
                known[key] = expm(block(rates - np.diag(rates.sum(axis=1))) * key[1])
            total = total @ known[key]
        return total.astype(float)

    def moments(self, horizon, rates, amounts=0.0, clock=lambda t: t):
        """E[Y^k; final state] from each initial state, for k = 0, 1, 2."""

        def block(q):
            first, second = np.diag(rates) + q * amounts, q * amounts**2 / 2
            return np.block([[q, first, second], [0 * q, q, first], [0 * q, 0 * q, q]])

        size = len(rates)
        top = self.product(horizon, block, clock)[:size]
        return top[:, :size], top[:, size : 2 * size], 2 * top[:, 2 * size :]


def random_calendar(rng, size, unit=1.0, fastest=3.0):
    """A day or a week of shifts with a short break, each with its own rates; some are 0."""
    period = rng.choice([24, 168])
    starts = np.sort(rng.choice(np.arange(1, period), rng.integers(1, 4), replace=False))
    starts = np.sort([0, *starts, starts[0] + rng.choice([1 / 6, 0.25, 0.5])])
    generators = []
    for _ in range(3):
        rates = 10 ** rng.uniform(-5, np.log10(fastest), (size, size))
        rates *= rng.random((size, size)) < min(0.8, 4 / size)
        np.fill_diagonal(rates, 0)
        generators.append((rates - np.diag(rates.sum(axis=1))) / unit)
    return Calendar(generators, unit * starts, np.arange(len(starts)) % 3, unit * period)
