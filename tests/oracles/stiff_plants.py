"""Machines with mean times from a minute to years, and their moments in many digits."""

from typing import NamedTuple

import mpmath
import numpy as np
from scipy import sparse

DIGITS = 80
_NUDGE = mpmath.mpf(10) ** -25  # of a transform's argument, for its derivatives


class Machine(NamedTuple):
    """It fails at a constant rate. A repair takes one of `branches`: (chance, stages, pace)."""

    failure: float
    branches: tuple

    @classmethod
    def of(cls, mttf, mttr, repair):
        """`repair` is a number of stages, "cv 4" or "never"."""
        if repair == "never":
            return cls(1 / mttf, ((1.0, 1, 0.0),))
        if repair != "cv 4":
            return cls(1 / mttf, ((1.0, repair, repair / mttr),))
        return cls(1 / mttf, ((31 / 32, 1, 31 / 16 / mttr), (1 / 32, 1, 1 / 16 / mttr)))

    @property
    def size(self):
        return 1 + sum(stages for _, stages, _ in self.branches)

    @property
    def rates(self):
        """State 0 is up."""
        return in_series([self])

    def _repair_transform(self, s):
        return mpmath.fsum(
            mpmath.mpf(self.failure * chance) * (pace / (pace + s)) ** stages
            for chance, stages, pace in self.branches
        )

    @mpmath.workdps(DIGITS)
    def uptime(self, time):
        """The mean and the variance of the time up, from their Laplace transforms."""

        failure = mpmath.fsum(self.failure * chance for chance, _, _ in self.branches)

        def is_up(s):
            return 1 / (s + failure - self._repair_transform(s))

        def inverted(transform):
            _, stages, pace = self.branches[0]
            if stages <= 10 or time * pace < 15 * stages:
                # The contour must take in the poles of a nearly fixed repair.
                return mpmath.invertlaplace(transform, time, degree=100 if stages <= 10 else 600)
            # After 15 repair times they have died out, and only the residue at 0 is left.
            circle = mpmath.unitroots(64)
            return (
                mpmath.fsum(transform(z / time) * mpmath.exp(z) * z for z in circle).real
                / 64
                / time
            )

        mean = inverted(lambda s: is_up(s) / s)
        return np.array([mean, inverted(lambda s: 2 * is_up(s) ** 2 / s) - mean**2])

    def delay(self):
        """The mean and the variance of the time in repair, for each hour of work."""
        return self.failure * sum(
            chance * np.array([stages / pace, stages * (stages + 1) / pace**2])
            for chance, stages, pace in self.branches
        )


def in_series(machines):
    """The rates of a line that stands still, and so cannot fail, while one machine is down."""
    rates, first = sparse.lil_array((1 + sum(each.size - 1 for each in machines),) * 2), 1
    for machine in machines:
        for chance, stages, pace in machine.branches:
            rates[0, first] = machine.failure * chance
            states = np.arange(first, first + stages)
            rates[states, np.append(states[1:], 0)] = pace
            first += stages
    return rates.tocsr()


@mpmath.workdps(DIGITS + 40)
def completion(rates, output, lot):
    """From state 0 of a small chain, the mean and variance of the time that a lot takes."""
    size, order = len(output), np.argsort(output == 0, kind="stable")
    busy, generator = np.count_nonzero(output), mpmath.matrix(rates.toarray()[order][:, order])
    for k in range(size):
        generator[k, k] = -mpmath.fsum(generator[k, :])

    def log_transform(s):
        a = generator - s * mpmath.eye(size)
        censored = a[:busy, :busy] - a[:busy, busy:] * a[busy:, busy:] ** -1 * a[busy:, :busy]
        hours = mpmath.diag([mpmath.mpf(lot) / rate for rate in output[order][:busy].tolist()])
        return mpmath.log(mpmath.fsum(mpmath.expm(hours * censored)[0, :]))

    above, below = log_transform(_NUDGE), log_transform(-_NUDGE)
    return np.array([(below - above) / (2 * _NUDGE), (below + above) / _NUDGE**2])
