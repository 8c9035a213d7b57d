"""Moments of accumulated reward, taken about the mean so that long horizons keep their digits."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import carriers, ode, squaring
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.evolve import evolve
from hierarchy.markov.evolution.slot_recursion import earning, follow
from hierarchy.markov.measures.estimates import worst_error
from hierarchy.markov.measures.transient import check_size, expected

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


def shifted(moments: Array, shift: Array | float) -> Array:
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
        even = order - order % 2
        sound = moments[:, even] <= _DIGITS_TO_SPARE * central[pending, even]
        again = ~sound & (times[pending] < 0.8 * times[latest])
        # The error is relative to the moments about the centre, and the variance is less.
        square, variance = moments[~again, 2], central[pending[~again], 2]
        accuracy |= solved | Accuracy("", worst_error(variance, solved.error * square, square))
        pending = pending[again]
    central[:, 1:2] = 0
    return Moments(mean, central, accuracy)


def moment_accuracy(path: Path, order: int) -> Accuracy:
    """The accuracy of a path with one observer, relative to each of its moments of that order."""
    if path.doubts is None:
        return path.accuracy
    moments, doubts = path.values[..., order], path.doubts.values[..., order]
    return path.accuracy | Accuracy("", worst_error(moments, doubts, doubts / path.accuracy.error))


def _mean_accuracy(path: Path) -> Accuracy:
    """The accuracy of a path, relative to each of its integrals."""
    if path.doubts is None:
        return path.accuracy
    doubts = path.doubts.integrals
    error = worst_error(path.integrals, doubts, doubts / path.accuracy.error)
    return path.accuracy | Accuracy("", error)


def _solve(
    chain: Chain | SlotChain | VaryingChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    observers: Sparse,
    *,
    forward: bool,
    centres: Array | float,
) -> tuple[Array, Accuracy]:
    """Observed moments of the reward less `centres`: one rate, or one for each slot."""
    check_size(times, observers, order)
    limits.check("memory", 32 * len(chain) * (order + 1), "The moments", "Ask for a lower order.")
    start = np.zeros((len(chain), order + 1))
    start[:, 0] = initial if forward else 1
    if isinstance(chain, SlotChain) and np.ndim(centres) == 0:
        path = squaring.in_slots(
            chain, reward.rate - centres, start, observers, times, forward=forward
        )
    elif isinstance(chain, SlotChain):
        chain.check_work(times.max(), order + 1)
        step = earning(chain, reward.rate, np.asarray(centres), order, forward=forward)
        path = follow(step, start, observers, times)
    elif isinstance(chain, VaryingChain):
        solve = partial(ode.solve, chain, start, lambda _, x: observers @ x)
        centred = reward.less(float(centres))
        if forward:
            path = solve(times, tolerance, centred)
        else:  # each horizon has backward equations of its own
            paths = [solve(np.array([0, t]), tolerance, centred, forward=False) for t in times]
            path = max(paths, key=lambda each: each.accuracy.error)
            path = path._replace(values=np.array([each.values[0] for each in paths]))
    else:
        system = System(chain, forward, reward.less(float(centres)), order)
        path = evolve(system, start, observers, times, tolerance)
    has_one_variance = order > 1 and observers.shape[0] == 1
    return unscaled(path.values), moment_accuracy(path, 2) if has_one_variance else path.accuracy


def _slot_means(
    chain: SlotChain, initial: Array, reward: Reward, times: Array, tolerance: float
) -> tuple[Array, Array, Accuracy]:
    """The expected reward of every slot, and the expected totals at `times`."""
    chain.check_work(times.max(), 1)
    path = expected(chain, initial, [reward], np.arange(times.max() + 1), tolerance)
    return path.values[:, 0, 0], path.integrals[times.astype(int), 0], path.accuracy


def _on_a_timetable(
    chain: Timetabled, initial: Array, reward: Reward, times: Array, order: int, tolerance: float
) -> Moments:
    first = expected(chain, initial, [reward], times, tolerance)
    mean, accuracy = first.integrals[:, 0], first.accuracy
    if order == 1:
        return Moments(mean, np.tile([1.0, 0.0], (len(times), 1)), accuracy)
    check_size(times, ones := sparse.csr_array(np.ones((1, len(chain)))), order)
    _, values, solved = carriers.moments(chain, initial, reward, times, order, tolerance, ones)
    moments = unscaled(values[:, 0] / values[:, 0, :1])
    central = shifted(moments, -moments[:, 1])
    central[:, 1] = 0
    lost = worst_error(central[:, 2], ROUNDING * moments[:, 2], moments[:, 2])
    return Moments(mean, central, accuracy | solved | Accuracy("", lost))


def accumulate(
    chain: AnyChain, initial: Array, reward: Reward, times: Array, order: int, tolerance: float
) -> Moments:
    """The moments of the reward earned until each time."""
    if isinstance(chain, Timetabled):
        return _on_a_timetable(chain, initial, reward, times, order, tolerance)
    forward = isinstance(chain, VaryingChain)  # only forward do all its times share one run
    observer = sparse.csr_array((np.ones(len(chain)) if forward else initial)[None])

    def about(centres: Array | float, times: Array) -> tuple[Array, Accuracy]:
        arguments = chain, initial, reward, times, order, tolerance, observer
        moments, accuracy = _solve(*arguments, forward=forward, centres=centres)
        return moments[:, 0], accuracy

    if isinstance(chain, SlotChain) and not squaring.suits(chain, order, times):
        # Each slot's own mean centres every time at once.
        rates, mean, accuracy = _slot_means(chain, initial, reward, times, tolerance)
        moments = centred(times, mean, order, lambda _, times: about(rates, times))
    else:
        first = expected(chain, initial, [reward], times, tolerance)
        moments = centred(times, first.integrals[:, 0], order, about)
        accuracy = _mean_accuracy(first)
    return moments._replace(accuracy=accuracy | moments.accuracy)


def _centres(
    chain: AnyChain, initial: Array, reward: Reward, times: Array, tolerance: float
) -> tuple[Array | float, Array]:
    """One rate or one for each slot, and what they add up to by each time."""
    if isinstance(chain, SlotChain):
        return _slot_means(chain, initial, reward, times, tolerance)[:2]
    totals = expected(chain, initial, [reward], times, tolerance).integrals[:, 0]
    centre = float(totals[times.argmax()] / max(times.max(), 1e-300))
    return centre, centre * times


def accumulate_by_state(
    chain: AnyChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    *,
    forward: bool,
) -> tuple[Array, Moments]:
    """Moments given each final state, with its probability; or given each initial state."""
    every = sparse.eye_array(len(chain), format="csr")
    if isinstance(chain, Timetabled):
        if not forward:
            raise ModelError(
                "by='initial' is not offered for a plant with crews' own shifts, maintenance or "
                "deliveries. Compose it with each initial= instead."
            )
        check_size(times, every, order)
        arguments = chain, initial, reward, times, order, tolerance, every
        offsets, series, accuracy = carriers.moments(*arguments)
        joint = unscaled(series)
    else:
        centres, offsets = _centres(chain, initial, reward, times, tolerance)
        problem = chain, initial, reward, times, order, tolerance, every
        joint, accuracy = _solve(*problem, forward=forward, centres=centres)
    weights = joint[..., :1]
    moments = np.divide(joint, weights, out=np.zeros_like(joint), where=weights > 0)
    mean = (moments[..., 1] + offsets[:, None]) * (weights[..., 0] > 0)
    return weights[..., 0].clip(0, 1), Moments(mean, shifted(moments, -moments[..., 1]), accuracy)
