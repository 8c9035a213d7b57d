"""The spikes of the density of accumulated reward Y(t), which close reward rates cause.

A cluster is a set of levels (reward rates) that lie close together, compared with the range of all
the levels. The runs (sample paths) that stay in one cluster have nearly equal totals, so they form
a spike, which is almost an atom. A Fourier series on the whole range of Y(t) would need a term for
every width of the spike that fits into that range. `fourier_inversion` therefore subtracts the
spike, and inverts it on its own narrow window. That inversion may find narrower spikes in turn.

On a timetable, the runs of a spike stay in one cluster for each mode.
"""

from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions.transforms.support_windows import SupportWindow, SupportWindows
from hierarchy.markov.measures.moments import reward_moments_by_state

# A cluster spans at most this share of the range of the levels. A series of a few hundred terms
# resolves any wider spike.
_CLUSTER_SHARE = 1 / 32
_MAX_SPIKES = 256  # This bounds the combinations of clusters that are tried on a timetable.


class Spike(NamedTuple):
    """The runs that keep to one cluster in each mode, whose totals lie between `low` and `high`."""

    clusters: tuple[tuple[int, int], ...]  # each mode that the runs have visited, with its cluster
    low: float
    high: float


def level_clusters(levels: Array) -> Array:
    """Return the number of each sorted level's cluster.

    The levels are split at their widest gap, and so are the parts, until each part is narrow.
    """
    widest, is_first = _CLUSTER_SHARE * np.ptp(levels), np.zeros(len(levels), bool)
    pending = [(0, len(levels))]
    while pending:
        first, end = pending.pop()
        if levels[end - 1] - levels[first] > widest:
            split = first + 1 + int(np.diff(levels[first:end]).argmax())
            is_first[split] = True
            pending += [(first, split), (split, end)]
    return np.cumsum(is_first)


class SpikeFinder:
    """The spikes of a reward. A chain without a timetable counts as having one mode.

    There are none in discrete time. A reward with impulses or noise is not searched, so its spikes
    stay in the series, where they count in the error.
    """

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self._chain, self._initial = chain, initial
        levels, level = merged_levels(reward.rate)
        clusters = level_clusters(levels)
        self._rate, self._cluster = levels[level], clusters[level]
        has_close_levels = clusters[-1] < len(levels) - 1
        has_only_rates = reward.impulses is None and reward.noise is None
        self._may_have_spikes = has_close_levels and has_only_rates and not chain.is_discrete
        self._mode = chain.mode if chain.is_timetabled else np.zeros(len(chain), int)
        starts = self._mode[initial > 0].tolist(), self._cluster[initial > 0].tolist()
        self._starts = set(zip(*starts, strict=True))  # the modes and clusters in which runs start
        # These are the least and the greatest rate in each mode and cluster.
        shape = chain.n_modes if chain.is_timetabled else 1, clusters[-1] + 1
        self._least, self._greatest = np.full(shape, np.inf), np.full(shape, -np.inf)
        np.minimum.at(self._least, (self._mode, self._cluster), self._rate)
        np.maximum.at(self._greatest, (self._mode, self._cluster), self._rate)

    @cached_property
    def _possible_clusters(self) -> list[list[int]]:
        """For each mode, the clusters in which the runs of a spike can be.

        Such a run may change its cluster only when the timetable changes the mode. The chain keeps
        those jumps apart from its edges, so cutting the edges between clusters leaves just them.
        """
        chain, cluster, is_possible = self._chain, self._cluster, self._initial > 0
        if chain.is_timetabled:
            changes = cluster[chain.source] != cluster[chain.target]
            is_possible = chain.with_leaking_edges(changes).reachable(is_possible)
        in_modes = (is_possible & (self._mode == mode) for mode in range(len(self._least)))
        return [np.unique(cluster[states])[::-1].tolist() for states in in_modes]

    def at(self, time: float) -> list[Spike]:
        """Return the spikes at one time, with high clusters first. No run is in two of them."""
        if not self._may_have_spikes:
            return []
        modes, lengths = np.zeros(1, int), np.array([time])
        if self._chain.is_timetabled:
            edges, pieces = self._chain.table.pieces_until(time)
            modes, index = np.unique(self._chain.table.modes[pieces], return_inverse=True)
            lengths = np.bincount(index, np.diff(edges))
        spikes, choices = [], [self._possible_clusters[mode] for mode in modes]
        for clusters in islice(product(*choices), _MAX_SPIKES):
            low, high = (
                rates[modes, clusters] @ lengths for rates in (self._least, self._greatest)
            )
            chosen = tuple(zip(modes.tolist(), clusters, strict=True))
            # A spike of no width is an atom.
            if low < high and not self._starts.isdisjoint(chosen):
                spikes.append(Spike(chosen, low, high))
        return spikes

    def model(self, spike: Spike) -> tuple[AnyChain, Array, Reward]:
        """Return the chain, the initial distribution and the reward of a spike's runs.

        The chain leaks every other run. The reward is Y(t) less `spike.low`, so that the small
        differences between the rates keep their digits.
        """
        is_chosen = np.zeros(self._least.shape, bool)
        is_chosen[tuple(zip(*spike.clusters, strict=True))] = True
        keep = is_chosen[self._mode, self._cluster]
        excess = self._rate - self._least[self._mode, self._cluster]
        return self._chain.restricted_to(keep), self._initial[keep], Reward(excess[keep])


class SpikeWindows(SupportWindows):
    """The windows on which a spike is inverted, for the chain that `SpikeFinder.model` gives.

    That chain leaks the runs outside the spike, so the moments are conditional on not having left.
    """

    def _compute(self, reward: Reward, times: Array) -> list[SupportWindow]:
        problem = self._chain, self._initial, reward, times
        by_state, moments = reward_moments_by_state(*problem, 2, self._tolerance, forward=True)
        masses = by_state.sum(axis=1)
        shares = by_state / np.maximum(masses, np.finfo(float).tiny)[:, None]
        means = (shares * moments.mean).sum(axis=1)
        # This is the law of total variance, over the final states.
        variances = (shares * (moments.variance + (moments.mean - means[:, None]) ** 2)).sum(axis=1)
        lows, highs = self._chain.reward_bounds(reward, times)
        error = moments.accuracy.error
        windows = []
        for k, variance in enumerate(variances):
            central = np.array([1, 0, variance])  # the central moments of the orders 0, 1 and 2
            windows.append(
                SupportWindow(lows[k], highs[k], means[k], variance**0.5, central, error, masses[k])
            )
        return windows
