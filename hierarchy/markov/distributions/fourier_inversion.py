"""The distribution of accumulated reward by a Fourier series, which serves many amounts at once.

Moments give each time a window that holds all but a negligible probability. Atoms are taken out
exactly. Modes are then added until the error estimated at the amounts asked for is small enough,
and until none is found to revive further out.
"""

from math import ceil

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.atoms import Atoms
from hierarchy.markov.distributions.fourier_series import Kinks
from hierarchy.markov.distributions.breakpoints import kink_places
from hierarchy.markov.distributions.method import SEARCH_SHARE
from hierarchy.markov.distributions.method import Spikes
from hierarchy.markov.distributions.method import by_time
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.characteristic_peaks import Revivals
from hierarchy.markov.distributions.fourier_coefficients import Spectrum
from hierarchy.markov.distributions.timetabled_atoms import TimetabledAtoms
from hierarchy.markov.distributions.transforms.by_steps import EARLIER
from hierarchy.markov.distributions.transforms.characteristic import Transform
from hierarchy.markov.distributions.transforms.windows import Windows

AIM, ACCEPTED = 1e-7, 1e-4  # where no tolerance is stated
_CHEAP = 4e9  # multiplications worth spending to get from the one to the other
_PLENTY = 1024  # modes; a longer series converges slowly, so a tenth as much is spent on it
_MOST_MODES = 2**19
_TYPICAL_MODES = 64
_COARSE = 16  # steps in the largest impulse, up to which its lattice needs no closer look
_WAVE = 30  # multiplications to add one mode at one amount, with the sums that check it
_SPARE_PERIOD = 1.1  # over the window, so that its two ends do not meet
_BROADEST = 48  # deviations in a period; a wider window is a rare tail's, and no guide to the modes


@attrs.define
class Effort:
    """How hard to work on one question.

    A `weight` marks points that serve an integral over time. Without a stated tolerance they are
    judged by their mean error, and that many times as much is spent on them. If another method can
    answer, `budget` is what is left to spend before giving way to it, and `may_settle` whether that
    method is too slow to be worth its accuracy.
    """

    weight: float = 0.0
    budget: float = np.inf
    may_settle: bool = True


class Inversion:
    """A `Law` for any chain. Without a `tolerance` it aims at AIM, and settles for ACCEPTED."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, tolerance: float | None
    ) -> None:
        self._chain, self._reward = chain, reward
        self._aim, self._accepted = (
            (1 - SEARCH_SHARE) * error for error in (tolerance or AIM, tolerance or ACCEPTED)
        )
        self._levels = merged_levels(reward.rate)[0]
        self._windows = Windows(chain, initial, reward, self._aim / 40)
        self._transform = Transform(chain, initial, reward, self._windows, self._aim / 100)
        self.atoms: Atoms | TimetabledAtoms
        if isinstance(chain, Timetabled) and len(self._levels) > 1:
            self.atoms = TimetabledAtoms(chain, initial, reward, self._aim / 100)
        else:
            self.atoms = Atoms(chain, initial, reward, self._windows, self._aim / 100)
        self._revivals = Revivals(chain, initial, reward)
        self._step = self._lattice()
        self._power = chain.onset() if isinstance(chain, VaryingChain | Timetabled) else 1.0
        self._known: dict[float, Spectrum] = {}
        self._floor = self._aim / 10  # for the window's tails, the atoms and the transform
        self.effort = Effort()
        self.errors = np.empty(0)  # of the last answer, point by point
        self.accuracy = Accuracy("Fourier inversion", self._floor)

    def _lattice(self) -> float | None:
        """The step, if Y(t) - t * (the least rate) only takes multiples of one."""
        if isinstance(self._chain, SlotChain):
            return lattice_step(self._levels - self._levels[0])
        if self._reward.impulses is not None and len(self._levels) == 1:
            return lattice_step(self._reward.amounts())
        return None

    def cost(self, times: Array) -> float:
        """A rough count of the multiplications, for a distribution of ordinary smoothness."""
        times = np.unique(times) if times.any() else np.ones(1)
        width = self._windows.of_total(times[-1:])[0].width or 1.0
        return self._transform.cost(2 * np.pi * np.arange(1, _TYPICAL_MODES) / width, times)

    def rough_cost(self, times: Array) -> float:
        """The same without a window, which is itself dear."""
        width = float(np.ptp(self._levels) * times.max()) or 1.0
        frequencies = 2 * np.pi * np.arange(1, _TYPICAL_MODES) / width
        return self._transform.plain_cost(frequencies, times)

    def _learn(self, times: Array) -> None:
        if not len(times := np.array(sorted(set(times.tolist()) - set(self._known)))):
            return
        largest = np.abs(self._reward.amounts()).max(initial=0)
        if self._step is not None and largest <= _COARSE * self._step:
            atoms = [Spikes.of(np.empty(0), np.empty(0))] * len(times)
        else:
            atoms = self.atoms.at(times)
        windows = self._windows.of_total(times)
        for time, window, spikes in zip(times.tolist(), windows, atoms, strict=True):
            self._known[time] = Spectrum(window, spikes, None if len(spikes.places) else self._step)

    def span(self, times: Array) -> tuple[Array, Array]:
        low, high = np.array([(w.low, w.high) for w in self._windows.of_total(times)]).T
        return low - (self._step or 0), high + (self._step or 0)

    def snap(self, times: Array, amounts: Array) -> Array:
        if self._step is None:
            return self.atoms.snap(times, amounts)
        origin = self._levels[0] * times
        return origin + np.round((amounts - origin) / self._step) * self._step

    def _between_steps(self, times: Array, amounts: Array, *, strict: bool) -> Array:
        """On a lattice, each amount moved to the middle of the gap that has its probability."""
        if self._step is None:
            return amounts
        origin = self._levels[0] * times
        steps = (amounts - origin) / self._step
        slack = 1e-9 + 1e-15 * np.abs(steps)
        steps = np.ceil(steps - slack) - 0.5 if strict else np.floor(steps + slack) + 0.5
        return origin + steps * self._step

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        self._learn(times)
        amounts = self._between_steps(times, amounts, strict=strict)
        result, inner = np.empty(len(times)), {}
        self.errors = np.full(len(times), self._floor)
        for time, points in by_time(times):
            known, at = self._known[time], amounts[points]
            low, high = known.window.low, known.window.high
            past = at > high if strict and low == high else at >= high
            result[points] = known.spikes.below(at, strict=strict) + known.rest * past
            if known.rest > self._floor / 3 and (inside := (at > low) & (at < high)).any():
                inner[time] = points[inside]
        for group in self._groups(list(inner)):
            asked = [amounts[inner[time]] for time in group]
            if not len(self._known[group[0]].modes):
                self._add_modes(group, self._first_count(group))
            if refine:
                parts, errors = self._converged(group, asked)
            else:
                parts, errors = self._sums(group, asked, estimate=False)
            for time, part, error in zip(group, parts, errors, strict=True):
                result[inner[time]] += part
                self.errors[inner[time]] = error
        return result.clip(0, 1)

    def revival(self, time: float) -> float:
        """The least frequency at which the transform rises again after it has faded; else 0."""
        self._learn(np.array([time]))
        if (known := self._known[time]).rest <= self._floor or not known.window.width:
            return 0.0
        (times,) = self._groups([time])
        self._add_modes(times, self._first_count(times))
        return 2 * np.pi * self._revived(times)[1] / known.period

    def _groups(self, times: list[float]) -> list[list[float]]:
        """Times with one period share their frequencies, and so one run."""
        period = np.inf
        groups: dict[tuple[float, int], list[float]] = {}
        for time in sorted(times, key=lambda t: -self._known[t].window.width):
            known = self._known[time]
            if not known.period:
                width = _SPARE_PERIOD * known.window.width
                if known.step is not None:  # an odd number of steps, with one to spare on each side
                    width = known.step * (2 * ceil(known.window.width / known.step / 2) + 3)
                known.period = period = width if width < period / 2 else period
            groups.setdefault((known.period, len(known.modes)), []).append(time)
        return list(groups.values())

    def _first_count(self, times: list[float]) -> int:
        """As many modes as a normal distribution needs; on a lattice, all if that is cheap."""
        first = self._known[times[0]]
        deviation = min(self._known[time].window.deviation for time in times)
        normal = min(first.period / max(deviation, 1e-300), _BROADEST) * np.sqrt(
            -2 * np.log(self._aim)
        )
        count = 4 * ceil(normal / (2 * np.pi) / 3)  # so that the last quarter is already negligible
        if first.step is None:
            return max(count, 16)
        takes_all = first.last <= count or self._cost(times, first.last) < _CHEAP
        return int(first.last) if takes_all else count

    def _sums(
        self, times: list[float], amounts: list[Array], *, estimate: bool
    ) -> tuple[list[Array], Array]:
        """The part of the distribution without atoms, from the modes at hand, and its errors."""
        parts, errors = [], []
        for time, at in zip(times, amounts, strict=True):
            known = self._known[time]
            if known.kinks is None and known.step is None:
                places = kink_places(self._chain, self._reward, self._windows, time)
                known.kinks = Kinks(known.positions(places), self._power)
            part, error = known.cdf(at, self._aim - self._floor, estimate=estimate)
            parts.append(part)
            errors.append(error + self._floor)
        return parts, np.array(errors)

    def _converged(self, times: list[float], amounts: list[Array]) -> tuple[list[Array], Array]:
        """The same, with as many modes as these amounts need, and each time's error."""
        first, points = self._known[times[0]], sum(map(len, amounts))
        while True:
            parts, errors = self._sums(times, amounts, estimate=True)
            count = len(first.modes)
            wanted = count * 3 // 2 if self._error(errors) < 10 * self._aim else count * 2
            if self._suffices(errors, times, wanted, points):
                revived, nearest = self._revived(times)
                errors, wanted = errors + revived, max(wanted, nearest * 3 // 2)
                if self._suffices(errors, times, wanted, points):
                    self.accuracy |= Accuracy("", self._error(errors))
                    return parts, errors
            if self._cost(times, wanted, points) > min(limits.current().work, self.effort.budget):
                raise self._refusal(self._error(errors), times[errors.argmax()])
            self._add_modes(times, wanted)

    def _error(self, errors: Array) -> float:
        by_mean = self.effort.weight and self._accepted > self._aim
        return float(errors.mean() if by_mean else errors.max())

    def _suffices(self, errors: Array, times: list[float], wanted: int, points: int) -> bool:
        """Whether to stop here rather than go on to `wanted` modes."""
        if (error := self._error(errors)) <= self._aim:
            return True
        worth = _CHEAP * max(self.effort.weight, 1) / (10 if wanted > _PLENTY else 1)
        may_settle = self.effort.may_settle and error <= self._accepted
        return may_settle and self._cost(times, wanted, points) > min(worth, self.effort.budget)

    def _refusal(self, error: float, time: float) -> ConvergenceError:
        wanted = self._accepted / (1 - SEARCH_SHARE)
        return ConvergenceError(
            f"The distribution at time {time:g} has features too sharp for its range: it reached "
            f"an error of {error:.1e}, short of {wanted:.1e}. Pass a tolerance above that error, "
            + OR_SIMULATE
        )

    def _frequencies(self, times: list[float], count: float) -> Array:
        """Those that are still missing up to the mode `count`."""
        first = self._known[times[0]]
        return (
            2 * np.pi * np.arange(len(first.modes) + 1, min(count, first.last) + 1) / first.period
        )

    def _cost(self, times: list[float], count: float, points: int = 0) -> float:
        """Of going on to `count` modes, and summing them at some points."""
        if min(count, self._known[times[0]].last) > _MOST_MODES:
            return np.inf
        if not len(frequencies := self._frequencies(times, count)):
            return np.inf
        return self._transform.cost(frequencies, np.array(times)) + _WAVE * count * points

    def _add_modes(self, times: list[float], count: int) -> None:
        frequencies, known = self._frequencies(times, count), [self._known[t] for t in times]
        cost, rows = self._transform.cost(frequencies, np.array(times)), []
        if cost > _CHEAP:
            series = (each.from_cumulants(frequencies, self._aim / 100) for each in known)
            rows = [row for row in series if row is not None]
        if len(rows) < len(known):
            rows = list(self._modes_at(times, frequencies, cost))
        for each, row in zip(known, rows, strict=True):
            each.modes = np.append(each.modes, row)

    def _modes_at(self, times: list[float], frequencies: Array, cost: float) -> Array:
        subject = f"The distribution at time {max(times):g}"
        limits.check("work", cost, subject, EARLIER)
        limits.check("memory", 48 * len(times) * len(frequencies), subject, "Ask for fewer times.")
        if cost > self.effort.budget:
            raise ConvergenceError(f"{subject} is cheaper to find in another way.")
        self.effort.budget -= cost
        values = self._transform(frequencies, np.array(times))
        pairs = zip(times, values, strict=True)
        return np.array([self._known[time].centred(frequencies, row) for time, row in pairs])

    def _revived(self, times: list[float]) -> tuple[Array, int]:
        """What the modes beyond the last may add at each time, and the first that adds much."""
        known = [self._known[time] for time in times]
        if any(each.revival is None or each.revival.seen != len(each.modes) for each in known):
            probes = self._revivals.probes(known, max(times))
            frequencies = 2 * np.pi * probes.modes / known[0].period
            rows = np.empty((len(times), 0))
            if len(frequencies):
                cost = self._transform.cost(frequencies, np.array(times))
                rows = self._modes_at(times, frequencies, cost)
            for each, row in zip(known, rows, strict=True):
                each.revival = probes.found(each.modes, row, self._power, self._aim)
        found = [each.revival for each in known if each.revival is not None]
        nearest = min((each.nearest for each in found if each.nearest), default=0)
        return np.array([each.error for each in found]), nearest
