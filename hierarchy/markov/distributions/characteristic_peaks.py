"""Where a characteristic function that has died down can rise again.

It does so wherever the totals cluster at even distances, and a model has two ways to make them.
A time of L phases in series has a cv of 1 / sqrt(L), and so keeps its clusters sharp up to sqrt(L)
times the frequency at which the whole distribution is resolved. And impulses cluster for ever, at
the frequencies where each common cycle of the chain turns by whole turns.
"""

from functools import cached_property
from math import ceil, log2, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain, as_graph
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.fourier_coefficients import Revival
from hierarchy.markov.distributions.fourier_coefficients import Spectrum
from hierarchy.markov.measures.transient import observe

_FADED = 0.01  # a normal transform falls to this at 3 deviations, and to 1e-7 at 1.9 times that
_IRREGULAR = 4  # phases in series, up to which clusters cannot form
_MOST_PHASES = 1000
_MERGED = 0.03
_APART, _MOST_BESIDE = 1.5, 16  # widths between the probes beside a peak, and their number a side
_MOST_PEAKS = 48  # of the forecast, that are probed
_MOST_SCANNED = 2**20  # modes
_MOST_CYCLES = 32
_CAUTION = 8  # by which the forecast's exponent is cut, since it may count a cycle several times
_COARSEST = 64  # slots' steps; clusters that far apart are always looked for


class Probes(NamedTuple):
    """Modes beyond the last one, and the share of the sum over k of 1 / k that each stands for."""

    modes: Array
    shares: Array

    def found(self, known: Array, probed: Array, power: float, aim: float) -> Revival:
        """What the `probed` modes add to the error of a sum of the `known` ones.

        Kinks alone let the modes fall by that `power`, and the sum has allowed for those already.
        By Esseen's smoothing inequality, all the modes from the k-th on can do no more than move
        the probability within 1 / k of a period.
        """
        count = len(known)
        usual = 2 * np.abs(known[count * 3 // 4 :]).max() * (count / self.modes) ** power
        adds = np.maximum(np.abs(probed) - usual, 0) * self.shares
        matters = adds > max(aim, adds.max(initial=0)) / 10
        densest = 1 + 2 * np.abs(known).sum()
        error = (np.cumsum(adds) - adds + densest / self.modes).min(initial=adds.sum())
        return Revival(count, float(error), int(self.modes[matters][0]) if matters.any() else 0)


def longest_series(chain: AnyChain, initial: Array) -> float:
    """A bound on the phases in series: the steps from the start to the furthest state."""
    start, turns = initial > 0, 1
    if isinstance(chain, Timetabled):
        chain = chain.joined
    if isinstance(chain, SlotChain):
        start, turns = chain.padded(start), len(chain.factors)
        chain = chain.embedded
    edges = (chain.after(0.0) if isinstance(chain, VaryingChain) else chain).rates
    roots = np.flatnonzero(start)
    steps = csgraph.dijkstra(as_graph(edges), indices=roots, unweighted=True, min_only=True)
    return float(min(steps[steps < np.inf].max() / turns + len(roots), _MOST_PHASES))


_NONE = Probes(np.empty(0), np.empty(0))


def _lobe(sizes: Array) -> int:
    """The mode by which the transform has first faded."""
    return int(1 + np.append(sizes < _FADED * sizes.max(), True).argmax())


def _is_past_clusters(spectrum: Spectrum, phases: float) -> bool:
    """Clusters merge after some L cycles, and k cycles leave an excess kurtosis of 1 / k."""
    central, deviation = spectrum.window.central, spectrum.window.deviation
    if len(central) < 5 or not deviation:
        return False
    skewness, kurtosis = central[3] / deviation**3, central[4] / deviation**4 - 3
    return bool(max(skewness**2, abs(kurtosis)) * phases < _MERGED)


class Revivals:
    """Chooses the modes at which to look."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._cycles: dict[float, tuple[Array, Array]] = {}

    def probes(self, spectra: list[Spectrum], horizon: float) -> Probes:
        """For series that share their period, and have as many modes so far."""
        period, last, count = spectra[0].period, spectra[0].last, len(spectra[0].modes)
        if count >= last:
            return _NONE
        lobes = [_lobe(np.abs(each.modes)) for each in spectra]
        lobe, phases = max(lobes), self._phases(horizon)
        found = [_NONE]
        if phases > _IRREGULAR and not all(_is_past_clusters(each, phases) for each in spectra):
            # A revival is as wide as the main lobe, so two probes for each lobe's width find it.
            stride = max(min(lobes) // 2, lobe // 6, 1)
            modes = np.arange(lobe, 2 * lobe * sqrt(phases), stride)
            found.append(Probes(modes, stride / modes))
        if isinstance(self._chain, SlotChain) and last < np.inf:
            modes = np.round((2 * last + 1) / np.arange(2, _COARSEST + 1) - 0.25)
            found.append(Probes(modes, lobe / np.maximum(modes, 1)))
        if isinstance(self._chain, SlotChain) or self._reward.impulses is not None:
            peaks = self._of_cycles(lobe, count, period, last, horizon)
            is_mixed = self._reward.impulses is not None and np.ptp(self._reward.rate)
            found.append(self._beside(peaks, period, phases, horizon) if is_mixed else peaks)
        modes, shares = map(np.concatenate, zip(*found, strict=True))
        modes, first = np.unique(modes, return_index=True)
        beyond = (modes > count) & (modes <= last)
        return Probes(modes[beyond], shares[first][beyond])

    def _phases(self, horizon: float) -> float:
        """The most that any time of the model can have in series."""
        if not np.ptp(self._reward.rate):
            return 0.0
        phases = self._longest_series
        if isinstance(self._chain, VaryingChain) and len(jumps := self._chain.jumps(horizon)):
            # A calendar is a clock too, as sharp as the chain is quick to follow it.
            longest = np.diff(jumps, prepend=0).max()
            phases = max(phases, (self._chain.average(horizon).exit.max() * longest) ** 2)
        if isinstance(self._chain, Timetabled):
            longest = np.diff(self._chain.table.until(horizon)[0]).max()
            phases = max(phases, (self._chain.joined.exit.max() * longest) ** 2)
        return min(phases, _MOST_PHASES)

    @cached_property
    def _longest_series(self) -> float:
        return longest_series(self._chain, self._initial)

    def _of_cycles(
        self, lobe: int, count: int, period: float, last: float, horizon: float
    ) -> Probes:
        """The highest peaks of the transform that the cycles would have as Poisson events."""
        if horizon not in self._cycles:
            self._cycles[horizon] = self._common_cycles(horizon)
        modes = np.arange(count, min(last, _MOST_SCANNED) + 1)
        exponent = np.zeros(len(modes))
        for amount, number in zip(*self._cycles[horizon], strict=True):
            exponent += number * (1 - np.cos(2 * np.pi * amount / period * modes))
        padded = np.concatenate([[-np.inf], exponent, [np.inf]])
        is_peak = (exponent < padded[:-2]) & (exponent <= padded[2:])
        forecast = np.exp(-exponent[is_peak] / _CAUTION) / modes[is_peak]
        ranked = np.argsort(-forecast)[: np.count_nonzero(forecast > 1e-12)]
        peaks = modes[is_peak][ranked]
        shares = lobe / peaks
        if last > _MOST_SCANNED:  # each further octave is taken to add as much as the last one
            shares[2 * peaks > _MOST_SCANNED] *= 1 + min(log2(last / _MOST_SCANNED), 10)
        if len(peaks) <= _MOST_PEAKS:
            return Probes(peaks, shares)
        # The best are all probed. Of the others, each probe stands for those ranked after it.
        own = _MOST_PEAKS // 2
        others = np.geomspace(own, len(peaks), own, endpoint=False).astype(int)
        chosen = np.unique(np.append(np.arange(own), others))
        return Probes(peaks[chosen], np.add.reduceat(shares, chosen))

    def _beside(self, peaks: Probes, period: float, phases: float, horizon: float) -> Probes:
        """What a rate earns during a cycle moves the peaks, but it also blurs them.

        A peak has faded before it has moved by six of its widths, times the root of the `phases`.
        """
        amounts, numbers = self._cycles[horizon]
        speeds = 2 * np.pi * amounts / period
        curvature = np.cos(np.outer(peaks.modes, speeds)) @ (numbers * speeds**2)
        apart = _APART / np.sqrt(np.maximum(curvature, (10 / peaks.modes) ** 2))
        side = min(ceil(6 * sqrt(phases) / _APART), _MOST_BESIDE)
        modes = peaks.modes[:, None] + np.outer(np.maximum(apart, 1), np.arange(-side, side + 1))
        shares = np.maximum(peaks.shares / 2, apart / peaks.modes)
        return Probes(np.round(modes).ravel(), np.repeat(shares, 2 * side + 1))

    def _common_cycles(self, horizon: float) -> tuple[Array, Array]:
        """What the chain earns on going round each of its commonest cycles, and how often."""
        every = sparse.eye_array(len(self._chain), format="csr")
        path = observe(self._chain, self._initial, every, np.array([horizon]), 1e-6)
        occupancy = np.maximum(path.integrals[0], 0)
        if isinstance(self._chain, SlotChain):
            levels, level = merged_levels(self._reward.rate)
            numbers = np.bincount(level, occupancy)
            amounts = levels - levels[numbers.argmax()]
        else:
            chain = self._chain.joined if isinstance(self._chain, Timetabled) else self._chain
            chain = chain.average(horizon) if isinstance(chain, VaryingChain) else chain
            amounts, numbers = _cycle_sums(chain, occupancy, self._reward, horizon)
        scale = np.abs(amounts).max(initial=0) or 1.0
        distinct, index = np.unique(np.round(np.abs(amounts) / scale, 12), return_inverse=True)
        numbers = np.bincount(index, numbers, len(distinct)) * (distinct > 0)
        commonest = np.argsort(-numbers)[:_MOST_CYCLES]
        return scale * distinct[commonest], numbers[commonest]


def _cycle_sums(
    chain: Chain, occupancy: Array, reward: Reward, horizon: float
) -> tuple[Array, Array]:
    """For each event, the sum round the cycle that it closes in a tree of the busiest events."""
    assert reward.impulses is not None
    events, size = reward.impulses(horizon), len(chain)
    plain = (chain.rates - events.matrix(np.ones(1), size)).tocoo()
    source, target = np.append(events.source, plain.row), np.append(events.target, plain.col)
    amount = np.append(events.amount, np.zeros(plain.nnz))
    flow = occupancy[source] * np.append(events.rate, plain.data).clip(0)
    # Between two states, only the busiest event can be in the tree.
    busiest = np.argsort(-flow)
    pairs = np.minimum(source, target).astype(int) * size + np.maximum(source, target)
    links = busiest[np.sort(np.unique(pairs[busiest], return_index=True)[1])]
    ranks = sparse.csr_array(
        (1.0 + np.arange(len(links)), (source[links], target[links])), (size,) * 2
    )
    in_tree = links[csgraph.minimum_spanning_tree(as_graph(ranks)).data.astype(int) - 1]
    rises = sparse.csr_array((amount[in_tree], (source[in_tree], target[in_tree])), (size,) * 2)
    tree = sparse.csr_array(
        (np.ones(len(in_tree)), (source[in_tree], target[in_tree])), (size,) * 2
    )
    parent = csgraph.breadth_first_order(tree, occupancy.argmax(), directed=False)[1]
    parent = np.where(parent < 0, np.arange(size), parent)
    height = (rises - rises.T).tocsr()[parent, np.arange(size)]
    while (parent != parent[parent]).any():  # each round doubles the way summed towards the root
        height, parent = height + height[parent], parent[parent]
    return amount + height[source] - height[target], flow
