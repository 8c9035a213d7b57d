"""The amounts that Y takes with a positive probability: those of runs that keep one reward rate."""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions.impulse_lattice import Grid
from hierarchy.markov.distributions.method import Spikes
from hierarchy.markov.distributions.method import onto_atoms
from hierarchy.markov.distributions.transforms.characteristic import Transform
from hierarchy.markov.distributions.transforms.windows import Windows
from hierarchy.markov.measures.transient import survival

_AFFORDABLE = 1e11  # multiplications; past this, impulses' totals are too many to tell apart


class Atoms:
    """Finds the atoms at each time once. Their masses are good to `negligible` in all."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, windows: Windows, negligible: float
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._windows, self._negligible = windows, negligible
        levels, level = merged_levels(reward.rate)
        quiet = np.ones(len(chain), bool) if reward.noise is None else reward.noise == 0
        starts = np.unique(level[quiet & (initial > 0)])
        self.rates, self._fastest = levels[starts], float(np.abs(levels).max())
        self._members = [quiet & (level == start) for start in starts]
        self._known: dict[float, Spikes] = {}

    def at(self, times: Array) -> list[Spikes]:
        """Those at each time."""
        if len(new := np.array(sorted(set(times.tolist()) - set(self._known)))):
            found = [self._totals(inside, new) for inside in self._members]
            for k, time in enumerate(new.tolist()):
                places = [
                    rate * time + each[k].places
                    for rate, each in zip(self.rates, found, strict=True)
                ]
                masses = [each[k].masses for each in found]
                spikes = Spikes.of(np.concatenate([[], *places]), np.concatenate([[], *masses]))
                self._known[time] = spikes._replace(scale=spikes.scale + self._fastest * time)
        return [self._known[time] for time in times.tolist()]

    def snap(self, times: Array, amounts: Array) -> Array:
        """The amounts, each moved onto the atom that it differs from only by rounding."""
        return onto_atoms(self.at, times, amounts)

    def _totals(self, inside: Array, times: Array) -> list[Spikes]:
        """What the runs that stay in the mask `inside` earn by impulses."""
        elapsed = np.maximum(times - 1, 0) if isinstance(self._chain, SlotChain) else times
        masses = survival(self._chain, self._initial, inside, elapsed, self._negligible / 10)[0]
        if self._reward.impulses is None or masses.max() < self._negligible or not times.any():
            return [Spikes.of(np.zeros(1), mass[None]) for mass in masses]
        reward = self._reward.impulses_within(inside)
        if not len(amounts := reward.amounts()):
            return [Spikes.of(np.zeros(1), mass[None]) for mass in masses]
        chain, initial = self._chain.within(inside), self._initial[inside]
        transform = Transform(chain, initial, reward, self._windows, self._negligible)
        grid = Grid(amounts, self._windows, times)
        if grid.cost(transform) > _AFFORDABLE:  # `revivals` then counts them as an error
            return [Spikes.of(np.empty(0), np.empty(0))] * len(times)
        return grid.totals(transform, self._negligible)
