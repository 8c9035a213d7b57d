"""Moments of accumulated reward, taken about the mean so that long horizons keep their digits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chain import Chain, Reward
from hierarchy.markov.compiled import Array
from hierarchy.markov.system import System
from hierarchy.markov.transient import evolve, expected

_DIGITS_TO_SPARE = 1e3  # the cancellation allowed when moving moments to the mean


class Moments(NamedTuple):
    """The mean, and the central moments from order 0 on along the last axis."""

    mean: Array
    central: Array
    accuracy: Accuracy

    @property
    def raw(self) -> Array:
        """The moments about zero."""
        return shifted(self.central, self.mean)

    @property
    def variance(self) -> Array:
        """The second central moment, with mere rounding removed."""
        variance = self.central[..., 2]
        return np.where(np.isinf(variance) | (variance > (1e-14 * self.mean) ** 2), variance, 0.0)

    @property
    def skewness(self) -> Array:
        """The third standardised moment; 0 where nothing varies."""
        cube = self.variance**1.5
        sound = (cube > 0) & np.isfinite(cube)
        return np.divide(self.central[..., 3], cube, out=np.array(cube), where=sound)


def shifted(moments: Array, shift: Array) -> Array:
    """The moments of Y + shift, from those of Y along the last axis."""
    result = np.zeros_like(moments)
    orders = np.arange(moments.shape[-1])
    for j in orders:
        terms = special.comb(orders[j:], j) * moments[..., : len(orders) - j]
        result[..., j:] += terms * np.asarray(shift)[..., None] ** j
    return result


def unscaled(coefficients: Array) -> Array:
    """Moments, from the moments over their factorials in which the equations are written."""
    return coefficients * special.factorial(np.arange(coefficients.shape[-1]))


def centred(
    times: Array,
    mean: Array,
    order: int,
    about: Callable[[float, Array], tuple[Array, Accuracy]],
) -> Moments:
    """Central moments, from `about(c, times)`, which gives the moments of Y(t) - c t.

    One centre suits most grids. Times at which it is too many deviations off get another.
    """
    central = np.zeros((len(times), order + 1))
    central[:, 0] = 1
    accuracy = Accuracy()
    pending = np.flatnonzero(times > 0) if order > 1 else np.empty(0, int)
    while len(pending):
        latest = pending[times[pending].argmax()]
        moments, solved = about(mean[latest] / times[latest], times[pending])
        moments = moments / moments[:, :1]
        central[pending] = shifted(moments, -moments[:, 1])
        accuracy |= solved
        even = order - order % 2
        sound = moments[:, even] <= _DIGITS_TO_SPARE * central[pending, even]
        pending = pending[~sound & (times[pending] < 0.8 * times[latest])]
    central[:, 1:2] = 0
    return Moments(mean, central, accuracy)


def accumulate(
    chain: Chain, initial: Array, reward: Reward, times: Array, order: int, tolerance: float
) -> Moments:
    """The moments of the reward earned until each time."""
    first = expected(chain, initial, [reward], times, tolerance)

    def about(centre: float, times: Array) -> tuple[Array, Accuracy]:
        start = np.zeros((len(chain), order + 1))
        start[:, 0] = 1
        system = System(chain, False, reward.less(centre), order)
        path = evolve(system, start, sparse.csr_array(initial[None]), times, tolerance)
        return unscaled(path.values[:, 0]), path.accuracy

    moments = centred(times, first.integrals[:, 0], order, about)
    return moments._replace(accuracy=first.accuracy | moments.accuracy)
