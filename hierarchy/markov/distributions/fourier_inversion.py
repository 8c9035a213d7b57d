"""The distribution of accumulated reward by Fourier inversion of its characteristic function.

Moments give each time a support window, an interval that holds the accumulated reward Y(t) except
with negligible probability. The atoms that can be listed are taken out exactly, except on a coarse
lattice, where the series is finite. Terms of the series of `fourier_series` on the window are then
added until the estimated error at the requested amounts is small enough, and until the
characteristic function shows no further peak. Expensive terms come from the cumulant series if Y(t)
is nearly normal. If one of the narrow `spikes` that close reward rates cause may be slowing the
series, that spike is taken out too, and is inverted by itself.

This is the only method that serves every model: impulses, rates that vary, timetables, and chains
too large to factorise. One series also serves any number of amounts at once. It converges slowly
for a narrow peak beside a wide tail, which inversion along rays resolves, and its error is an
estimate, whereas that of Sericola's recursion is a bound.

A breakpoint is an amount at which the distribution function is not smooth. The length of a series
is its number of terms, and its resolution is its period over its length. The factors by which the
error and the budget are split, and by which a series grows, are heuristic.
"""

from functools import cached_property
from math import ceil
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.atoms import AtomFinder
from hierarchy.markov.distributions.breakpoints import breakpoint_amounts
from hierarchy.markov.distributions.characteristic_peaks import PeakSearch
from hierarchy.markov.distributions.fourier_coefficients import CdfSeries
from hierarchy.markov.distributions.fourier_series import CdfBreakpoints
from hierarchy.markov.distributions.method import SEARCH_ERROR_SHARE, group_indices
from hierarchy.markov.distributions.point_masses import PointMasses, lattice_step
from hierarchy.markov.distributions.spikes import Spike, SpikeFinder, SpikeWindows
from hierarchy.markov.distributions.timetabled_atoms import TimetabledAtoms
from hierarchy.markov.distributions.transforms.characteristic import CharacteristicFunction
from hierarchy.markov.distributions.transforms.sparse_stepping import EARLIER_TIME_REMEDY
from hierarchy.markov.distributions.transforms.support_windows import SupportWindows

# Without a stated tolerance the method aims at the first error, and accepts up to the second where
# more terms would be expensive.
TARGET_ERROR, ACCEPTED_ERROR = 1e-7, 1e-4
_MANY_TERMS = 1024  # A longer series converges slowly, so it gets a tenth of the budget.
_MIN_TERMS = 16
_MAX_TERMS = 2**19
_TYPICAL_TERMS = 64  # the number that an estimate of the cost assumes
_COARSE_LATTICE = 16  # If no impulse spans more lattice steps, the atoms are left in the series.
_PERIOD_MARGIN = 1.1  # the period over the window's width, so that the window's ends do not meet
# A period of more standard deviations comes from a rare tail, and is no guide to a series' length.
_MAX_STDS_PER_PERIOD = 48
_BYTES_PER_COEFFICIENT = 48  # an allowance of three complex numbers
_RESOLVED_SPIKE = 16  # A spike that spans this many times the resolution stays in the series.
_DISTANT_SPIKE_TERMS = 200  # A longer series may be slowed by a spike that is far from the amounts.
_SPIKE_ERROR_SHARE = 0.25  # the share of the error that the inversion of a spike is allowed


@attrs.define
class InversionEffort:
    """How much Fourier inversion may spend on one query.

    A positive `weight` marks points that serve an integral over time. Without a stated tolerance
    they are judged by their mean error, and `weight` times as much is spent on them. If another
    method can answer, `budget` is what is left to spend before giving way to it, and
    `may_miss_target` says whether that method is too slow to be worth its better accuracy.
    """

    weight: float = 0.0
    budget: float = np.inf
    may_miss_target: bool = True


class _SubtractedSpike(NamedTuple):
    """A spike at one time. Its totals are `offset` plus those that `inversion` describes."""

    inversion: "FourierInversion"
    offset: float


class FourierInversion:
    """A `method.DistributionMethod` for any chain and any reward.

    `errors` has the error of each point of the last call of `cdf`. Most private methods take a
    list `times`, which is one of the groups that `_group_by_period` forms.

    `spike_share` is given only for the inversion of a spike, whose chain leaks. It is the share of
    the user's tolerance that this inversion is allowed.
    """

    def __init__(
        self,
        chain: AnyChain,
        initial: Array,
        reward: Reward,
        tolerance: float | None,
        spike_share: float | None = None,
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._tolerance, self._share = tolerance, spike_share or 1.0
        # A share of the tolerance is reserved for the root search of a quantile or a due date.
        self._target = self._share * (1 - SEARCH_ERROR_SHARE) * (tolerance or TARGET_ERROR)
        self._accepted = self._share * (1 - SEARCH_ERROR_SHARE) * (tolerance or ACCEPTED_ERROR)
        # This part of the error is set aside for the window's two tails, the atoms and the
        # transform. The shares that they are given below add up to less.
        self._base_error = self._target / 10
        self._levels = merged_levels(reward.rate)[0]
        windows_class = SpikeWindows if spike_share else SupportWindows
        self._windows = windows_class(chain, initial, reward, self._target / 40)
        self._transform = CharacteristicFunction(
            chain, initial, reward, self._windows, self._target / 100
        )
        self.atoms: AtomFinder | TimetabledAtoms
        if chain.is_timetabled and len(self._levels) > 1:
            self.atoms = TimetabledAtoms(chain, initial, reward, self._target / 100)
        else:
            self.atoms = AtomFinder(chain, initial, reward, self._windows, self._target / 100)
        self._peak_search = PeakSearch(chain, initial, reward)
        self._step = self._lattice_step()
        # Near a breakpoint, the distribution function changes like the distance to this power.
        self._breakpoint_power = chain.onset_exponent()
        self._series: dict[float, CdfSeries] = {}  # by time
        self._spikes_left: dict[float, list[Spike]] = {}  # those still in each time's series
        self._subtracted: dict[float, list[_SubtractedSpike]] = {}  # by time
        self._spike_inversions: dict[object, FourierInversion] = {}  # by `Spike.clusters`
        self.effort = InversionEffort()
        self.errors = np.empty(0)
        self.accuracy = Accuracy("Fourier inversion", self._base_error)

    def _lattice_step(self) -> float | None:
        """Return the step of which Y(t) - t * (the least rate) is always a multiple, if any."""
        if self._chain.is_discrete:
            return lattice_step(self._levels - self._levels[0])
        if self._reward.impulses is not None and len(self._levels) == 1:
            return lattice_step(self._reward.amounts())
        return None

    def cost(self, times: Array) -> float:
        """Estimate the multiplications, for a distribution of ordinary smoothness."""
        times = np.unique(times) if times.any() else np.ones(1)
        width = self._windows.of_total(times[-1:])[0].width or 1.0
        return self._transform.cost(2 * np.pi * np.arange(1, _TYPICAL_TERMS) / width, times)

    def rough_cost(self, times: Array) -> float:
        """Estimate `cost` without computing the support window, which is itself expensive."""
        width = float(np.ptp(self._levels) * times.max()) or 1.0
        frequencies = 2 * np.pi * np.arange(1, _TYPICAL_TERMS) / width
        return self._transform.cost_without_windows(frequencies, times)

    def bounds(self, times: Array) -> tuple[Array, Array]:
        low, high = np.array([(w.low, w.high) for w in self._windows.of_total(times)]).T
        return low - (self._step or 0), high + (self._step or 0)

    def snap(self, times: Array, amounts: Array) -> Array:
        if self._step is None:
            return self.atoms.snap(times, amounts)
        origin = self._levels[0] * times
        return origin + np.round((amounts - origin) / self._step) * self._step

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        self._create_series(times)
        amounts = self._to_lattice_midpoints(times, amounts, strict=strict)
        result = np.empty(len(times))
        self.errors = np.full(len(times), self._base_error)
        in_window: dict[float, Array] = {}  # for each time, the points that need the series
        for time, points in group_indices(times):
            series, y = self._series[time], amounts[points]
            low, high = series.window.low, series.window.high
            # A window of no width is a deterministic total, which a strict inequality excludes.
            is_above = y > high if strict and low == high else y >= high
            result[points] = (
                series.atoms.mass_below(y, strict=strict) + series.continuous_mass * is_above
            )
            is_inside = (y > low) & (y < high)
            # A negligible probability outside the atoms needs no series.
            if series.continuous_mass > self._base_error / 3 and is_inside.any():
                in_window[time] = points[is_inside]
        for group in self._group_by_period(list(in_window)):
            group_amounts = [amounts[in_window[time]] for time in group]
            if not len(self._series[group[0]].coefficients):
                self._extend_series(group, self._initial_length(group))
            if refine:
                values, errors = self._converged_sums(group, group_amounts)
            else:
                values, errors = self._sums(group, group_amounts, estimate=False)
            for time, value, error in zip(group, values, errors, strict=True):
                result[in_window[time]] += value
                self.errors[in_window[time]] = error
        return result.clip(0, 1)

    def first_peak_frequency(self, time: float) -> float:
        """Return the least frequency at which the characteristic function peaks again, or 0."""
        self._create_series(np.array([time]))
        series = self._series[time]
        if series.continuous_mass <= self._base_error or not series.window.width:
            return 0.0
        (times,) = self._group_by_period([time])
        self._extend_series(times, self._initial_length(times))
        return 2 * np.pi * self._peak_errors(times)[1] / series.period

    def _create_series(self, times: Array) -> None:
        """Find the window and the atoms, for each time that has no series yet."""
        if not len(times := np.array(sorted(set(times.tolist()) - set(self._series)))):
            return
        largest_impulse = np.abs(self._reward.amounts()).max(initial=0)
        if self._step is not None and largest_impulse <= _COARSE_LATTICE * self._step:
            atoms_by_time = [PointMasses.empty()] * len(times)
        else:
            atoms_by_time = self.atoms.at(times)
        windows = self._windows.of_total(times)
        for time, window, atoms in zip(times.tolist(), windows, atoms_by_time, strict=True):
            self._series[time] = CdfSeries(window, atoms, None if len(atoms.values) else self._step)

    def _to_lattice_midpoints(self, times: Array, amounts: Array, *, strict: bool) -> Array:
        """On a lattice, move each amount to the midpoint that has the same probability."""
        if self._step is None:
            return amounts
        origin = self._levels[0] * times
        steps = (amounts - origin) / self._step
        slack = 1e-9 + 1e-15 * np.abs(steps)  # An amount this near a lattice point is on it.
        steps = np.ceil(steps - slack) - 0.5 if strict else np.floor(steps + slack) + 0.5
        return origin + steps * self._step

    def _group_by_period(self, times: list[float]) -> list[list[float]]:
        """Give each new series a period, and group the times by their period and their length.

        A group shares its frequencies, and so one solution of the chain. A series therefore adopts
        the period of a wider one if that is at most twice what it needs.
        """
        period = np.inf
        groups: dict[tuple[float, int], list[float]] = {}
        for time in sorted(times, key=lambda t: -self._series[t].window.width):
            series = self._series[time]
            if not series.period:
                needed = _PERIOD_MARGIN * series.window.width
                # On a lattice, `fourier_series.lattice_sum` needs an odd number of steps.
                if series.step is not None:
                    needed = series.step * (2 * ceil(series.window.width / series.step / 2) + 3)
                series.period = period = needed if needed < period / 2 else period
            groups.setdefault((series.period, len(series.coefficients)), []).append(time)
        return list(groups.values())

    def _initial_length(self, times: list[float]) -> int:
        """Return how many terms a normal distribution needs, or all those of a cheap lattice."""
        first = self._series[times[0]]
        std = min(self._series[time].window.std for time in times)
        stds_per_period = min(first.period / max(std, 1e-300), _MAX_STDS_PER_PERIOD)
        # At this harmonic the normal characteristic function exp(-(w std)^2 / 2) meets the target.
        significant = stds_per_period * np.sqrt(-2 * np.log(self._target)) / (2 * np.pi)
        length = 4 * ceil(significant / 3)  # The last quarter is then already negligible.
        if first.step is None:
            return max(length, _MIN_TERMS)
        last = first.last_harmonic
        takes_all = last <= length or self._extension_cost(times, last) < costs.FOURIER_REFINEMENT
        return int(last) if takes_all else length

    def _sums(
        self, times: list[float], amounts: list[Array], *, estimate: bool
    ) -> tuple[list[Array], Array]:
        """Sum each time's series as it stands, and return the values and each time's error.

        The series' error is estimated only if `estimate` is true.
        """
        values, errors = [], []
        for time, y in zip(times, amounts, strict=True):
            series = self._series[time]
            if series.breakpoints is None and series.step is None:
                breakpoints = breakpoint_amounts(self._chain, self._reward, self._windows, time)
                series.breakpoints = CdfBreakpoints(
                    series.positions(breakpoints), self._breakpoint_power
                )
            value, error = series.cdf(y, self._target - self._base_error, estimate=estimate)
            for inversion, offset in self._subtracted.get(time, []):
                inversion.effort = self.effort
                value = value + inversion._continuous_cdf(time, y - offset, refine=estimate)
                error += inversion.errors.max()
            values.append(value)
            errors.append(error + self._base_error)
        return values, np.array(errors)

    def _continuous_cdf(self, time: float, amounts: Array, *, refine: bool) -> Array:
        """Return the distribution function at one time, without its atoms."""
        values = self.cdf(np.full(len(amounts), time), amounts, strict=False, refine=refine)
        return values - self._series[time].atoms.mass_below(amounts, strict=False)

    @cached_property
    def _spike_finder(self) -> SpikeFinder:
        return SpikeFinder(self._chain, self._initial, self._reward)

    def _subtract_spikes(self, time: float, amounts: Array) -> bool:
        """Subtract the unresolved spikes that may matter. Return whether there were any."""
        series, was_subtracted = self._series[time], False
        if time not in self._spikes_left:
            self._spikes_left[time] = self._spike_finder.at(time)
        resolution = series.period / len(series.coefficients)
        frequencies = 2 * np.pi * np.arange(1, len(series.coefficients) + 1) / series.period
        for spike in self._spikes_left[time].copy():
            is_near = (amounts > spike.low - resolution) & (amounts < spike.high + resolution)
            matters = is_near.any() or len(series.coefficients) > _DISTANT_SPIKE_TERMS
            if not matters or spike.high - spike.low > _RESOLVED_SPIKE * resolution:
                continue
            part = _SubtractedSpike(self._spike_inversion(spike), spike.low)
            part.inversion._create_series(np.array([time]))
            own = part.inversion._series[time]
            if own.continuous_mass > self._base_error / 3:
                coefficients = self._spike_coefficients(part, time, frequencies)
                series.subtract_spike(own, part.offset, coefficients)
                self._subtracted.setdefault(time, []).append(part)
                was_subtracted = True
            self._spikes_left[time].remove(spike)
        return was_subtracted

    def _spike_inversion(self, spike: Spike) -> "FourierInversion":
        """Return the inversion of a spike, which serves every time that has the same spike."""
        if spike.clusters not in self._spike_inversions:
            model, share = self._spike_finder.model(spike), self._share * _SPIKE_ERROR_SHARE
            self._spike_inversions[spike.clusters] = FourierInversion(
                *model, self._tolerance, share
            )
        return self._spike_inversions[spike.clusters]

    def _spike_coefficients(
        self, spike: _SubtractedSpike, time: float, frequencies: Array
    ) -> Array:
        """Return what the continuous part of a spike adds to the coefficients at one time."""
        own = spike.inversion._series[time]
        transform = spike.inversion._transform(frequencies, np.array([time]))[0]
        distance = spike.offset + own.window.mean - self._series[time].window.mean
        centred = own.coefficients_from_transform(frequencies, transform)
        return centred * np.exp(1j * frequencies * distance)

    def _converged_sums(
        self, times: list[float], amounts: list[Array]
    ) -> tuple[list[Array], Array]:
        """Return `_sums` after adding as many terms as these amounts need."""
        first, points = self._series[times[0]], sum(map(len, amounts))
        while True:
            values, errors = self._sums(times, amounts, estimate=True)
            inaccurate = np.flatnonzero(errors > self._target)
            if sum(self._subtract_spikes(times[k], amounts[k]) for k in inaccurate):
                continue
            length = len(first.coefficients)
            is_close = self._overall_error(errors) < 10 * self._target
            next_length = length * 3 // 2 if is_close else length * 2
            # Probing for later peaks is expensive, so it waits until the series seems complete.
            if self._should_stop(errors, times, next_length, points):
                peak_errors, first_peak = self._peak_errors(times)
                errors, next_length = errors + peak_errors, max(next_length, first_peak * 3 // 2)
                if self._should_stop(errors, times, next_length, points):
                    self.accuracy |= Accuracy("", self._overall_error(errors))
                    return values, errors
            cost = self._extension_cost(times, next_length, points)
            if cost > min(limits.current().work, self.effort.budget):
                raise ConvergenceError(
                    f"The distribution at time {times[errors.argmax()]:g} has features too sharp "
                    f"for its range: it reached an error of {self._overall_error(errors):.1e}, "
                    f"short of {self._accepted / (1 - SEARCH_ERROR_SHARE):.1e}. Pass a tolerance "
                    f"above that error, {OR_SIMULATE}"
                )
            self._extend_series(times, next_length)

    def _overall_error(self, errors: Array) -> float:
        """Return the largest error, or the mean error where `InversionEffort` asks for that."""
        uses_mean = self.effort.weight and self._accepted > self._target
        return float(errors.mean() if uses_mean else errors.max())

    def _should_stop(self, errors: Array, times: list[float], length: int, points: int) -> bool:
        """Return whether to accept these errors rather than extend the series to `length` terms."""
        if (error := self._overall_error(errors)) <= self._target:
            return True
        if not (self.effort.may_miss_target and error <= self._accepted):
            return False
        budget = costs.FOURIER_REFINEMENT * max(self.effort.weight, 1)
        if length > _MANY_TERMS:
            budget /= 10
        return self._extension_cost(times, length, points) > min(budget, self.effort.budget)

    def _missing_frequencies(self, times: list[float], length: float) -> Array:
        """Return the frequencies that the series still lack for `length` terms."""
        first = self._series[times[0]]
        harmonics = np.arange(len(first.coefficients) + 1, min(length, first.last_harmonic) + 1)
        return 2 * np.pi * harmonics / first.period

    def _extension_cost(self, times: list[float], length: float, points: int = 0) -> float:
        """Return the cost of extending the series to `length` terms and summing them at `points`.

        It is infinite if they cannot be extended.
        """
        if min(length, self._series[times[0]].last_harmonic) > _MAX_TERMS:
            return np.inf
        if not len(frequencies := self._missing_frequencies(times, length)):
            return np.inf
        summing = costs.FOURIER_TERM * length * points
        return self._coefficients_cost(times, frequencies) + summing

    def _coefficients_cost(self, times: list[float], frequencies: Array) -> float:
        """Return the cost of `_compute_coefficients`, including the subtracted spikes."""
        return self._transform.cost(frequencies, np.array(times)) + sum(
            spike.inversion._transform.cost(frequencies, np.array([time]))
            for time in times
            for spike in self._subtracted.get(time, [])
        )

    def _extend_series(self, times: list[float], length: int) -> None:
        """Extend the series to `length` terms, from the cumulants if the transform is expensive."""
        frequencies = self._missing_frequencies(times, length)
        group = [self._series[time] for time in times]
        cost, rows = self._coefficients_cost(times, frequencies), []
        if cost > costs.FOURIER_REFINEMENT:
            tried = (s.coefficients_from_cumulants(frequencies, self._target / 100) for s in group)
            rows = [row for row in tried if row is not None]
        if len(rows) < len(group):
            rows = list(self._compute_coefficients(times, frequencies, cost))
        for series, row in zip(group, rows, strict=True):
            series.coefficients = np.append(series.coefficients, row)

    def _compute_coefficients(self, times: list[float], frequencies: Array, cost: float) -> Array:
        """Charge `cost` to the budget, and return the coefficients as (times, frequencies)."""
        subject = f"The distribution at time {max(times):g}"
        limits.check("work", cost, subject, EARLIER_TIME_REMEDY)
        limits.check(
            "memory",
            _BYTES_PER_COEFFICIENT * len(times) * len(frequencies),
            subject,
            "Ask for fewer times.",
        )
        if cost > self.effort.budget:
            raise ConvergenceError(f"{subject} is cheaper to find in another way.")
        self.effort.budget -= cost
        rows = self._transform(frequencies, np.array(times))
        for time, row in zip(times, rows, strict=True):
            row[:] = self._series[time].coefficients_from_transform(frequencies, row)
            for spike in self._subtracted.get(time, []):
                row -= self._spike_coefficients(spike, time, frequencies)
        return rows

    def _peak_errors(self, times: list[float]) -> tuple[Array, int]:
        """Return the error from later peaks at each time, and the first harmonic of one, or 0."""
        group = [self._series[time] for time in times]
        if any(s.peaks is None or s.peaks.n_coefficients != len(s.coefficients) for s in group):
            probes = self._peak_search.probes(group, max(times))
            frequencies = 2 * np.pi * probes.harmonics / group[0].period
            rows = np.empty((len(times), 0))
            if len(frequencies):
                cost = self._coefficients_cost(times, frequencies)
                rows = self._compute_coefficients(times, frequencies, cost)
            for series, row in zip(group, rows, strict=True):
                series.peaks = probes.estimate(
                    series.coefficients, row, self._breakpoint_power, self._target
                )
        peaks = [series.peaks for series in group if series.peaks is not None]
        first = min((peak.first_harmonic for peak in peaks if peak.first_harmonic), default=0)
        return np.array([peak.error for peak in peaks]), first
