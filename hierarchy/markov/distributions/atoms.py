"""The atoms of the accumulated reward Y(t): the amounts that it takes with positive probability.

They come from the runs (sample paths) that keep their first reward rate and meet no noise. Such a
run earns that rate times t, plus its impulses. Without impulses, an atom's mass is the probability
of staying in the states of that rate. With them, it is spread over the totals of the impulses by an
inverse discrete Fourier transform. In discrete time, runs that change their rate give atoms too,
which this module does not list.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.impulse_lattice import ImpulseLattice
from hierarchy.markov.distributions.point_masses import PointMasses, snap_at_times
from hierarchy.markov.distributions.transforms.characteristic import CharacteristicFunction
from hierarchy.markov.distributions.transforms.support_windows import SupportWindows
from hierarchy.markov.measures.transient import survival_probability


class AtomFinder:
    """The atoms of Y(t), cached by time. Their masses have a total error of at most `negligible`.

    Atoms of impulses that are too costly to list are left out, for the caller's Fourier series.
    `windows` gives the intervals in which Y(t) lies except with negligible probability. The
    attribute `rates` has the reward rates of the noiseless states in which the chain can start.
    """

    def __init__(
        self,
        chain: AnyChain,
        initial: Array,
        reward: Reward,
        windows: SupportWindows,
        negligible: float,
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._windows, self._negligible = windows, negligible
        levels, level = merged_levels(reward.rate)
        noiseless = np.ones(len(chain), bool) if reward.noise is None else reward.noise == 0
        initial_levels = np.unique(level[noiseless & (initial > 0)])
        self.rates, self._largest_rate = levels[initial_levels], float(np.abs(levels).max())
        self._masks = [noiseless & (level == k) for k in initial_levels]  # the states of each rate
        self._cache: dict[float, PointMasses] = {}

    def at(self, times: Array) -> list[PointMasses]:
        """Return the atoms at each time."""
        if len(new := np.array(sorted(set(times.tolist()) - set(self._cache)))):
            by_rate = [self._impulse_totals(inside, new) for inside in self._masks]
            for k, time in enumerate(new.tolist()):
                parts = [by_time[k] for by_time in by_rate]
                values = [r * time + part.values for r, part in zip(self.rates, parts, strict=True)]
                masses = [part.masses for part in parts]
                atoms = PointMasses.from_unsorted(
                    np.concatenate([[], *values]), np.concatenate([[], *masses])
                )
                # The scale sets the rounding that `snap` allows, so it must bound every total.
                self._cache[time] = atoms._replace(scale=atoms.scale + self._largest_rate * time)
        return [self._cache[time] for time in times.tolist()]

    def snap(self, times: Array, amounts: Array) -> Array:
        """Return the amounts, each moved onto the atom that it differs from only by rounding."""
        return snap_at_times(self.at, times, amounts)

    def _impulse_totals(self, inside: Array, times: Array) -> list[PointMasses]:
        """Return, for each time, the impulse totals of the runs that stay in the mask `inside`."""
        # In discrete time, the reward of n slots depends only on the first n - 1 transitions.
        # The probability of staying inside is therefore taken at n - 1. The transform below takes
        # n, because it makes that adjustment itself. The division by 10 is a margin on the error.
        elapsed = np.maximum(times - 1, 0) if self._chain.is_discrete else times
        masses = survival_probability(
            self._chain, self._initial, inside, elapsed, self._negligible / 10
        )[0]
        without_impulses = [PointMasses.from_unsorted(np.zeros(1), mass[None]) for mass in masses]
        if self._reward.impulses is None or masses.max() < self._negligible or not times.any():
            return without_impulses
        reward = self._reward.impulses_within(inside)
        if not len(amounts := reward.amounts()):
            return without_impulses
        chain, initial = self._chain.restricted_to(inside), self._initial[inside]
        transform = CharacteristicFunction(chain, initial, reward, self._windows, self._negligible)
        lattice = ImpulseLattice(amounts, self._windows, times)
        if lattice.cost(transform) > costs.MAX_IMPULSE_LATTICE:
            # The atoms are too expensive to list, so they stay in the Fourier series. They cause
            # peaks there, which `characteristic_peaks` counts as an error.
            return [PointMasses.empty()] * len(times)
        return lattice.point_masses(transform, self._negligible)
