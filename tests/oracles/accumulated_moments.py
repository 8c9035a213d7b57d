"""References in high precision for the moments of a machine's accumulated reward.

They share no code with the library. The machine is up in state 0 and down in state 1. A transfer
matrix has 4 by 4 blocks, of which block (0, k) holds E[Y^k; final state] / k! by initial state.
"""

import mpmath
import numpy as np

DIGITS = 70
_BLOCKS = 4  # one for each order of moment, from 0 to 3


def _toeplitz(blocks):
    matrix = mpmath.zeros(2 * _BLOCKS)
    for k, block in enumerate(blocks):
        for row in range(0, 2 * (_BLOCKS - k), 2):
            matrix[row : row + 2, row + 2 * k : row + 2 * k + 2] = block
    return matrix


@mpmath.workdps(DIGITS)
def over_time(time, failure_rate, repair_rate, rewards, per_failure=0):
    """Return the transfer matrix of an interval, for a reward rate in each state and an impulse."""
    fails = mpmath.matrix([[0, failure_rate], [0, 0]])
    blocks = [fails * mpmath.mpf(per_failure) ** k / mpmath.factorial(k) for k in range(_BLOCKS)]
    blocks[0] += mpmath.matrix([[-failure_rate, 0], [repair_rate, -repair_rate]])
    blocks[1] += mpmath.diag(rewards)
    return mpmath.expm(_toeplitz(blocks) * time)


@mpmath.workdps(DIGITS)
def over_slots(slots, failure, repair, rewards):
    """Return the transfer matrix of whole slots, each of which earns its first state's reward."""
    p, r = mpmath.mpf(failure), mpmath.mpf(repair)
    step = mpmath.matrix([[1 - p, p], [r, 1 - r]])
    blocks = [mpmath.diag(rewards) ** k * step / mpmath.factorial(k) for k in range(_BLOCKS)]
    return _toeplitz(blocks) ** slots


@mpmath.workdps(DIGITS)
def repeated(pieces, count):
    """Return the transfer matrix of `count` cycles, each of which consists of these pieces."""
    cycle = mpmath.eye(2 * _BLOCKS)
    for piece in pieces:
        cycle *= piece
    return cycle**count


@mpmath.workdps(DIGITS)
def cumulants(transfer, initial=0, final=(0, 1)):
    """Return the first three cumulants, given the initial state and the possible final states."""
    series = [sum(transfer[initial, 2 * k + state] for state in final) for k in range(_BLOCKS)]
    one, two, three = (mpmath.factorial(k) * series[k] / series[0] for k in (1, 2, 3))
    return np.array([one, two - one**2, three - 3 * one * two + 2 * one**3], float)


def statistics(mean, variance, third):
    """Return the statistics that `accumulated` derives from these cumulants, by name."""
    return {
        "reward_std": variance**0.5,
        "reward_cv": variance**0.5 / abs(mean),
        "reward_dispersion": variance / abs(mean),
        "reward_skewness": third / variance**1.5,
    }
