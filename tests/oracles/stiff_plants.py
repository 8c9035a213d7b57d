"""Reference moments in high precision, for machines with mean times from a minute to years."""

from typing import NamedTuple

import mpmath
import numpy as np
from scipy import sparse

DIGITS = 80
_STEP = mpmath.mpf(10) ** -25  # the step of the finite differences of a transform


class PhaseTypeMachine(NamedTuple):
    """A machine with a constant failure rate, whose repair time is a mixture of Erlang times."""

    failure_rate: float
    branches: tuple  # one (probability, stages, rate of a stage) for each Erlang time

    @classmethod
    def of(cls, mttf, mttr, repair):
        """Return a machine whose `repair` is a number of Erlang stages, "cv 4" or "never"."""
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
        """The transition rates of the machine alone. State 0 is up."""
        return in_series([self])

    def _repair_transform(self, s):
        return mpmath.fsum(
            mpmath.mpf(self.failure_rate * probability) * (stage_rate / (stage_rate + s)) ** stages
            for probability, stages, stage_rate in self.branches
        )

    @mpmath.workdps(DIGITS)
    def uptime_moments(self, time):
        """Return the mean and the variance of the uptime, by inverting their Laplace transforms."""
        failure = mpmath.fsum(
            self.failure_rate * probability for probability, _, _ in self.branches
        )

        def availability_transform(s):
            return 1 / (s + failure - self._repair_transform(s))

        def invert(transform):
            _, stages, stage_rate = self.branches[0]
            if stages <= 10 or time * stage_rate < 15 * stages:
                # The contour must enclose the poles of a nearly deterministic repair.
                return mpmath.invertlaplace(transform, time, degree=100 if stages <= 10 else 600)
            # After 15 repair times their terms have decayed, and only the residue at 0 is left.
            circle = mpmath.unitroots(64)
            return (
                mpmath.fsum(transform(z / time) * mpmath.exp(z) * z for z in circle).real
                / 64
                / time
            )

        mean = invert(lambda s: availability_transform(s) / s)
        return np.array([mean, invert(lambda s: 2 * availability_transform(s) ** 2 / s) - mean**2])

    def downtime_per_hour(self):
        """Return the mean and the variance of the time in repair, for each hour of work."""
        return self.failure_rate * sum(
            probability * np.array([stages / stage_rate, stages * (stages + 1) / stage_rate**2])
            for probability, stages, stage_rate in self.branches
        )


def in_series(machines):
    """Return the rates of a line that stands still, and cannot fail, while a machine is down."""
    rates, first = sparse.lil_array((1 + sum(each.size - 1 for each in machines),) * 2), 1
    for machine in machines:
        for probability, stages, stage_rate in machine.branches:
            rates[0, first] = machine.failure_rate * probability
            states = np.arange(first, first + stages)
            rates[states, np.append(states[1:], 0)] = stage_rate
            first += stages
    return rates.tocsr()


@mpmath.workdps(DIGITS + 40)
def completion_moments(rates, output, lot):
    """Return the mean and variance of a lot's completion time, from state 0 of a small chain."""
    size, order = len(output), np.argsort(output == 0, kind="stable")
    n_producing, generator = (
        np.count_nonzero(output),
        mpmath.matrix(rates.toarray()[order][:, order]),
    )
    for k in range(size):
        generator[k, k] = -mpmath.fsum(generator[k, :])

    def log_transform(s):
        a = generator - s * mpmath.eye(size)
        censored = (
            a[:n_producing, :n_producing]
            - a[:n_producing, n_producing:]
            * a[n_producing:, n_producing:] ** -1
            * a[n_producing:, :n_producing]
        )
        hours = mpmath.diag(
            [mpmath.mpf(lot) / rate for rate in output[order][:n_producing].tolist()]
        )
        return mpmath.log(mpmath.fsum(mpmath.expm(hours * censored)[0, :]))

    above, below = log_transform(_STEP), log_transform(-_STEP)
    return np.array([(below - above) / (2 * _STEP), (below + above) / _STEP**2])
