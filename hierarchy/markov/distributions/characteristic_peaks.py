"""The search for peaks of a characteristic function beyond the frequency at which it first decays.

A Fourier series that stops once its terms are small would miss such peaks. They occur wherever the
values of the accumulated reward cluster at even distances, and a model has two ways to cause that:

- A time of L phases in series, such as an Erlang repair, has a coefficient of variation of
  1 / sqrt(L). The values then form a cluster for each number of repairs, and the peaks reach to
  about sqrt(L) times the width of the main lobe.
- Impulses cluster at every scale. Their peaks are at the frequencies w for which w times the reward
  of each common cycle of the chain is near a multiple of 2 pi.

The search is a heuristic. It evaluates the characteristic function at a sample of those
frequencies, called probes, and what it finds counts towards the truncation error of the series.

Harmonic k is the frequency 2 pi k / period of a `CdfSeries`. The main lobe is the peak around
frequency 0. A cycle is a closed path of transitions, such as a failure and its repair.
Numerical factors that have no stated derivation are heuristic margins.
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
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions.fourier_coefficients import CdfSeries, PeakEstimate
from hierarchy.markov.measures.transient import transient_expectations

# The main lobe ends at this share of its height. For a normal distribution that is at a frequency
# of 3 over the standard deviation, and at 1.9 times that frequency the share is only 1e-7.
_LOBE_END = 0.01
_MAX_PHASES_WITHOUT_CLUSTERS = 4
_MAX_PHASES = 1000
# Clusters count as merged if the number of phases times the excess kurtosis is below this.
_MERGED_CLUSTERS = 0.03
_SIDE_PROBE_SPACING = 1.5  # the distance between the probes beside a peak, in widths of the peak
_MAX_SIDE_PROBES = 16  # on each side of a peak
_MAX_PROBED_PEAKS = 48
_MAX_SCANNED_HARMONIC = 2**20
_MAX_CYCLES = 32
# `_predicted_peaks` divides its exponent by this margin, since a cycle may be counted repeatedly.
_DECAY_MARGIN = 8
_MAX_SLOT_SPACING = 64  # On a DTMC's lattice, clusters up to this many steps apart are probed.


class PeakProbes(NamedTuple):
    """Harmonics beyond the end of a series, at which to evaluate the characteristic function."""

    harmonics: Array
    weights: Array  # the part of the sum of 1 / k over the harmonics k that each probe represents

    def estimate(self, known: Array, probed: Array, power: float, target: float) -> PeakEstimate:
        """Return the error that omitted peaks add to a series, and where they begin to matter.

        `known` are the series' coefficients, `probed` those at the probes, and `target` is the
        error that the series aims for. Breakpoints of the distribution function make coefficient k
        decay like k^-`power`. The series' own error covers that much, so only the excess counts.
        By Esseen's smoothing inequality, all the terms from the k-th on add an error of the order
        of the largest density over k, where the period is the unit of length.
        """
        count = len(known)
        # This extrapolates the last quarter of the known coefficients, with a margin of 2.
        expected = 2 * np.abs(known[count * 3 // 4 :]).max() * (count / self.harmonics) ** power
        errors = np.maximum(np.abs(probed) - expected, 0) * self.weights
        matters = errors > max(target, errors.max(initial=0)) / 10
        max_density = 1 + 2 * np.abs(known).sum()  # a bound on the density's series, per period
        # For each probe: the errors before it, plus Esseen's bound for all from it on.
        bounds = np.cumsum(errors) - errors + max_density / self.harmonics
        first = int(self.harmonics[matters][0]) if matters.any() else 0
        return PeakEstimate(count, float(bounds.min(initial=errors.sum())), first)


_NO_PROBES = PeakProbes(np.empty(0), np.empty(0))


def max_phases_in_series(chain: AnyChain, initial: Array) -> float:
    """Return a bound on the number of phases in series, from the distance to the furthest state.

    The result is capped at `_MAX_PHASES`.
    """
    # A DTMC's step may be several edges of its graph, through extra states that `padded` covers.
    roots = np.flatnonzero(chain.padded(initial > 0))
    graph = as_graph(chain.transition_graph().rates)
    distances = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    furthest = distances[distances < np.inf].max() / chain.edges_per_step
    # The distances leave out the initial states, each of which may be a phase too.
    return float(min(furthest + len(roots), _MAX_PHASES))


def _main_lobe_width(magnitudes: Array) -> int:
    """Return the first harmonic at which the characteristic function has decayed."""
    return int(1 + np.append(magnitudes < _LOBE_END * magnitudes.max(), True).argmax())


def _have_clusters_merged(series: CdfSeries, phases: float) -> bool:
    """Return whether the total is so nearly normal that its clusters have merged.

    With L phases in series they merge after some L cycles, and k cycles leave an excess kurtosis of
    1 / k.
    """
    central, std = series.window.central, series.window.std
    if len(central) < 5 or not std:
        return False
    skewness, kurtosis = central[3] / std**3, central[4] / std**4 - 3
    return bool(max(skewness**2, abs(kurtosis)) * phases < _MERGED_CLUSTERS)


class PeakSearch:
    """The choice of the harmonics at which a model's characteristic function may have peaks."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._cycles: dict[float, tuple[Array, Array]] = {}  # `_common_cycles`, by horizon

    def probes(self, group: list[CdfSeries], horizon: float) -> PeakProbes:
        """Return the probes for some series that have the same period and the same length."""
        period, last, count = group[0].period, group[0].last_harmonic, len(group[0].coefficients)
        if count >= last:
            return _NO_PROBES
        lobes = [_main_lobe_width(np.abs(series.coefficients)) for series in group]
        lobe, phases = max(lobes), self._phases(horizon)
        is_discrete, has_impulses = self._chain.is_discrete, self._reward.impulses is not None
        probes = [_NO_PROBES]
        if phases > _MAX_PHASES_WITHOUT_CLUSTERS and not all(
            _have_clusters_merged(series, phases) for series in group
        ):
            # A peak is as wide as the main lobe, so two probes for each such width find it.
            stride = max(min(lobes) // 2, lobe // 6, 1)
            harmonics = np.arange(lobe, 2 * lobe * sqrt(phases), stride)
            probes.append(PeakProbes(harmonics, stride / harmonics))
        if is_discrete and last < np.inf:
            # The period has 2 * last + 1 steps, so clusters d steps apart peak at that over d.
            # Subtracting 0.25 makes the peak for d = 2 round down to `last`.
            harmonics = np.round((2 * last + 1) / np.arange(2, _MAX_SLOT_SPACING + 1) - 0.25)
            probes.append(PeakProbes(harmonics, lobe / np.maximum(harmonics, 1)))
        if is_discrete or has_impulses:
            peaks = self._predicted_peaks(lobe, count, period, last, horizon)
            if has_impulses and np.ptp(self._reward.rate):
                peaks = self._with_side_probes(peaks, period, phases, horizon)
            probes.append(peaks)
        harmonics, weights = map(np.concatenate, zip(*probes, strict=True))
        harmonics, first = np.unique(harmonics, return_index=True)
        is_beyond = (harmonics > count) & (harmonics <= last)
        return PeakProbes(harmonics[is_beyond], weights[first][is_beyond])

    def _phases(self, horizon: float) -> float:
        """Return the number of phases in series that is as regular as any time in the model."""
        chain = self._chain
        if not np.ptp(self._reward.rate):  # A single rate earns the same on every path.
            return 0.0
        phases = self._phases_in_series
        if chain.is_timetabled:
            intervals = np.diff(chain.table.pieces_until(horizon)[0])
        else:
            intervals = np.diff(chain.discontinuities(horizon), prepend=0)
        if len(intervals):
            # A fixed interval T of a calendar is a regular time too. With the largest exit rate q,
            # the chain blurs it by about 1 / q, so it acts like (q T)^2 phases.
            phases = max(phases, (chain.average(horizon).exit_rates.max() * intervals.max()) ** 2)
        return min(phases, _MAX_PHASES)

    @cached_property
    def _phases_in_series(self) -> float:
        return max_phases_in_series(self._chain, self._initial)

    def _predicted_peaks(
        self, lobe: int, count: int, period: float, last: float, horizon: float
    ) -> PeakProbes:
        """Return the highest peaks that the common cycles would cause as Poisson events.

        A cycle with the reward a and the expected count n then multiplies the magnitude at the
        frequency w by exp(-n (1 - cos(w a))). The scan runs from harmonic `count` to `last`, or to
        `_MAX_SCANNED_HARMONIC` if that is less. Each peak is taken to be as wide as the main lobe,
        `lobe`, so one at harmonic k has the weight `lobe` / k.
        """
        if horizon not in self._cycles:
            self._cycles[horizon] = self._common_cycles(horizon)
        harmonics = np.arange(count, min(last, _MAX_SCANNED_HARMONIC) + 1)
        exponent = np.zeros(len(harmonics))  # minus the logarithm of the predicted magnitude
        for amount, number in zip(*self._cycles[horizon], strict=True):
            exponent += number * (1 - np.cos(2 * np.pi * amount / period * harmonics))
        padded = np.concatenate([[-np.inf], exponent, [np.inf]])
        is_peak = (exponent < padded[:-2]) & (exponent <= padded[2:])
        # Harmonic k enters the distribution function with a weight in proportion to 1 / k.
        predicted = np.exp(-exponent[is_peak] / _DECAY_MARGIN) / harmonics[is_peak]
        ranked = np.argsort(-predicted)[: np.count_nonzero(predicted > 1e-12)]
        peaks = harmonics[is_peak][ranked]
        weights = lobe / peaks
        if last > _MAX_SCANNED_HARMONIC:
            # Each further octave is assumed to add as much as the last one that was scanned.
            octaves = min(log2(last / _MAX_SCANNED_HARMONIC), 10)
            weights[2 * peaks > _MAX_SCANNED_HARMONIC] *= 1 + octaves
        if len(peaks) <= _MAX_PROBED_PEAKS:
            return PeakProbes(peaks, weights)
        # The highest are all probed. A later probe also represents those ranked up to the next one.
        half = _MAX_PROBED_PEAKS // 2
        others = np.geomspace(half, len(peaks), half, endpoint=False).astype(int)
        chosen = np.unique(np.append(np.arange(half), others))
        return PeakProbes(peaks[chosen], np.add.reduceat(weights, chosen))

    def _with_side_probes(
        self, peaks: PeakProbes, period: float, phases: float, horizon: float
    ) -> PeakProbes:
        """Return probes at and beside each peak, for a reward that has rates as well as impulses.

        What the rates earn during a cycle moves the peaks, but it also blurs them. A peak has
        decayed before it has moved by 6 sqrt(phases) times its width.
        """
        amounts, numbers = self._cycles[horizon]
        phase_steps = 2 * np.pi * amounts / period
        # A peak's width in harmonics is 1 / sqrt(curvature), where the curvature is that of the
        # exponent in `_predicted_peaks`. The width is capped at a tenth of the peak's harmonic.
        curvature = np.cos(np.outer(peaks.harmonics, phase_steps)) @ (numbers * phase_steps**2)
        spacing = _SIDE_PROBE_SPACING / np.sqrt(np.maximum(curvature, (10 / peaks.harmonics) ** 2))
        per_side = min(ceil(6 * sqrt(phases) / _SIDE_PROBE_SPACING), _MAX_SIDE_PROBES)
        offsets = np.outer(np.maximum(spacing, 1), np.arange(-per_side, per_side + 1))
        harmonics = np.round(peaks.harmonics[:, None] + offsets).ravel()
        weights = np.maximum(peaks.weights / 2, spacing / peaks.harmonics)
        return PeakProbes(harmonics, np.repeat(weights, 2 * per_side + 1))

    def _common_cycles(self, horizon: float) -> tuple[Array, Array]:
        """Return the absolute reward of each of the commonest cycles, and its expected count.

        In discrete time, each slot away from the commonest level takes the place of a cycle.
        """
        identity = sparse.eye_array(len(self._chain), format="csr")
        path = transient_expectations(
            self._chain, self._initial, identity, np.array([horizon]), tolerance=1e-6
        )
        occupancy = np.maximum(path.integrals[0], 0)  # the expected time in each state
        if self._chain.is_discrete:
            levels, level = merged_levels(self._reward.rate)
            numbers = np.bincount(level, occupancy)
            amounts = levels - levels[numbers.argmax()]
        else:
            average = self._chain.average(horizon)
            amounts, numbers = _fundamental_cycles(average, occupancy, self._reward, horizon)
        scale = np.abs(amounts).max(initial=0) or 1.0
        # Cycles whose rewards agree up to rounding are pooled, and those that earn nothing count 0.
        distinct, index = np.unique(np.round(np.abs(amounts) / scale, 12), return_inverse=True)
        numbers = np.bincount(index, numbers, len(distinct)) * (distinct > 0)
        commonest = np.argsort(-numbers)[:_MAX_CYCLES]
        return scale * distinct[commonest], numbers[commonest]


def _fundamental_cycles(
    chain: Chain, occupancy: Array, reward: Reward, horizon: float
) -> tuple[Array, Array]:
    """Return the impulse reward of each transition's fundamental cycle, and its expected count.

    The cycles are those of a spanning tree of the most frequent transitions. Summing the impulses
    along the tree gives each state a potential, and a cycle's reward is its closing transition's
    impulse less the rise of that potential.
    """
    assert reward.impulses is not None
    events, size = reward.impulses(horizon), len(chain)
    # Taking away the rates of the events with impulses leaves the transitions that earn nothing.
    unrewarded = (chain.rates - events.matrix(np.ones(1), size)).tocoo()
    source = np.append(events.source, unrewarded.row)
    target = np.append(events.target, unrewarded.col)
    amount = np.append(events.amount, np.zeros(unrewarded.nnz))
    counts = occupancy[source] * np.append(events.rate, unrewarded.data).clip(0)

    def matrix(values: Array, edges: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (source[edges], target[edges])), (size, size))

    # Between two states, only the most frequent transition can be in the tree.
    by_count = np.argsort(-counts)
    pairs = np.minimum(source, target).astype(int) * size + np.maximum(source, target)
    candidates = by_count[np.sort(np.unique(pairs[by_count], return_index=True)[1])]
    # Each edge is weighted by its rank, from 1 for the most frequent, so the minimum spanning tree
    # prefers frequent edges and its weights identify them.
    ranks = matrix(1.0 + np.arange(len(candidates)), candidates)
    in_tree = candidates[csgraph.minimum_spanning_tree(as_graph(ranks)).data.astype(int) - 1]
    impulses, tree = matrix(amount[in_tree], in_tree), matrix(np.ones(len(in_tree)), in_tree)
    parent = csgraph.breadth_first_order(tree, occupancy.argmax(), directed=False)[1]
    parent = np.where(parent < 0, np.arange(size), parent)
    potential = (impulses - impulses.T).tocsr()[parent, np.arange(size)]
    while (parent != parent[parent]).any():  # Pointer jumping doubles the path summed each round.
        potential, parent = potential + potential[parent], parent[parent]
    return amount + potential[source] - potential[target], counts
