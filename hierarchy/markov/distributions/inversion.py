"""The distribution of accumulated reward by inverting its characteristic function.

Moments give each time a window that holds all but a negligible probability. Atoms, the runs that
never leave their first reward level, are taken out exactly. Modes are then added until the error
estimated at the amounts asked for is small enough.
"""

from contextlib import suppress
from math import ceil

import attrs
import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.distributions import fourier_series, long_horizons
from hierarchy.markov.distributions.characteristic import Transform
from hierarchy.markov.distributions.law import lattice_step, snapped
from hierarchy.markov.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.markov.measures.moments import accumulate
from hierarchy.markov.measures.transient import survival

AIM, ACCEPTED = 1e-7, 1e-4  # where no tolerance is stated
_CHEAP = 4e9  # multiplications worth spending to get from the one to the other
_MOST_MODES = 2048
_WINDOW_ORDER = 14


@attrs.define
class _Moment:
    """What is known of Y at one time."""

    low: float
    high: float
    mean: float
    deviation: float
    central: Array
    atoms: Array  # their masses, at the `Inversion`'s atom rates times the time
    period: float = 0.0
    modes: Array = attrs.field(factory=lambda: np.empty(0, complex))


class Inversion:
    """A `Law` for any chain. Without a `tolerance` it aims at AIM, and settles for ACCEPTED."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, tolerance: float | None
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._aim, self._accepted = tolerance or AIM, tolerance or ACCEPTED
        self._levels, self._level = merged_levels(reward.rate)
        self._transform = Transform(chain, initial, reward)
        self._step = self._lattice()
        quiet = np.ones(len(chain), bool) if reward.noise is None else reward.noise == 0
        self._quiet = quiet & (self._step is None)
        self._atom_levels = np.unique(self._level[self._quiet & (initial > 0)])
        self._power = chain.onset() if isinstance(chain, VaryingChain) else 1.0
        self.weight = 0.0  # above 0 for points that only serve an integral: see `Laws.ask`
        self.latest = 0.0  # the error of the last answer alone
        self._known: dict[float, _Moment] = {}
        self.accuracy = Accuracy("Fourier inversion", self._aim / 10)

    def _lattice(self) -> float | None:
        """The step, if Y(t) - t * (the least rate) only takes multiples of one."""
        if self._reward.impulses is None:
            is_slotted = isinstance(self._chain, SlotChain)
            return lattice_step(self._levels - self._levels[0]) if is_slotted else None
        step = lattice_step(self._reward.impulses(1.0).amount)
        if step is None or len(self._levels) > 1:
            raise ModelError(
                "This reward has impulses, so its distribution needs amounts that are multiples of "
                "one step, and the same reward rate in every state. Ask for the impulses alone, or "
                "use accumulated() and bounds(), which take any reward."
            )
        return step

    def cost(self, horizon: float) -> float:
        """A rough count of the multiplications, for a distribution of ordinary smoothness."""
        spread = np.ptp(self._levels) * horizon or 1.0
        return self._transform.cost(2 * np.pi * np.arange(1, 65) / spread, horizon)

    def _learn(self, times: Array) -> None:
        times = np.array(sorted(set(times.tolist()) - set(self._known)))
        if not len(times):
            return
        chain, initial, reward, fine = self._chain, self._initial, self._reward, self._aim / 1e3
        low, high = reward.extremes(times)
        order = _WINDOW_ORDER if isinstance(chain, SlotChain) or np.isinf(high - low).any() else 2
        moments = accumulate(chain, initial, reward, times, order, fine)
        if order == 2 and (high - low > 24 * np.sqrt(moments.variance))[times > 0].any():
            with suppress(ConvergenceError, TooLargeError):  # then a wider window must do
                moments = accumulate(chain, initial, reward, times, _WINDOW_ORDER, fine)
        even = np.arange(2, moments.central.shape[1], 2)  # Markov's inequality, at its best order
        reach = ((np.abs(moments.central[:, even]) / (self._aim / 20)) ** (1 / even)).min(axis=1)
        reach += 1e-11 * np.abs(moments.mean)
        low, high = np.maximum(low, moments.mean - reach), np.minimum(high, moments.mean + reach)
        masses = [
            survival(chain, initial, self._quiet & (self._level == level), elapsed, fine)[0]
            for level in self._atom_levels
            for elapsed in [np.maximum(times - 1, 0) if isinstance(chain, SlotChain) else times]
        ]
        atoms = np.reshape(masses, (-1, len(times))).T
        facts = zip(
            low,
            np.maximum(low, high),
            moments.mean,
            np.sqrt(moments.variance),
            moments.central,
            atoms,
            strict=True,
        )
        self._known |= {t: _Moment(*each) for t, each in zip(times.tolist(), facts, strict=True)}

    def span(self, times: Array) -> tuple[Array, Array]:
        self._learn(times)
        low, high = np.array([(self._known[t].low, self._known[t].high) for t in times.tolist()]).T
        return low - (self._step or 0), high + (self._step or 0)

    def snap(self, times: Array, amounts: Array) -> Array:
        if self._step is not None:
            origin = self._levels[0] * times
            return origin + np.round((amounts - origin) / self._step) * self._step
        elapsed, scale = np.where(times > 0, times, 1), np.abs(self._levels).max()
        rates = amounts / elapsed
        moved = snapped(rates, self._levels[self._atom_levels], scale)
        return np.where(moved == rates, amounts, moved * times)

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        self._learn(times)
        self.latest = self._aim / 10
        if self._step is not None:  # move each amount to the middle of a gap
            origin = self._levels[0] * times
            steps = (amounts - origin) / self._step
            steps = np.ceil(steps - 1e-9) - 0.5 if strict else np.floor(steps + 1e-9) + 0.5
            amounts = origin + steps * self._step
        result, inner = np.empty(len(times)), {}
        order = np.argsort(times, kind="stable")
        distinct, starts = np.unique(times[order], return_index=True)
        for time, points in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
            known, at = self._known[time], amounts[points]
            places = self._levels[self._atom_levels] * time
            near = snapped(at, places, np.abs(self._levels).max() * time)[:, None]
            below = (places < near if strict else places <= near) @ known.atoms
            rest = 1 - known.atoms.sum()
            past = at > known.high if strict and known.low == known.high else at >= known.high
            result[points] = below + rest * past
            if rest > 1e-15 and (inside := (at > known.low) & (at < known.high)).any():
                inner[time] = points[inside]
        for group in self._groups(list(inner)):
            parts = self._solve(group, [amounts[inner[time]] for time in group], refine)
            for time, part in zip(group, parts, strict=True):
                result[inner[time]] += part
        return result.clip(0, 1)

    def _groups(self, times: list[float]) -> list[list[float]]:
        """Times with one period share their frequencies, and so one run."""
        period = np.inf
        groups: dict[tuple[float, int], list[float]] = {}
        for time in sorted(times, key=lambda t: self._known[t].low - self._known[t].high):
            known = self._known[time]
            if not known.period:
                width = known.high - known.low
                if self._step is not None:
                    width = self._step * (2 * ceil(width / self._step / 2) + 3)
                if width < period / 2:
                    period = width if self._step is not None else 1.1 * width
                known.period = period
            groups.setdefault((known.period, len(known.modes)), []).append(time)
        return list(groups.values())

    def _first_count(self, times: list[float], period: float) -> int:
        """As many modes as a normal distribution needs; on a lattice, all of them if need be."""
        narrowest = max(min(self._known[time].deviation for time in times), period / 48)
        count = 4 * ceil(period / narrowest * np.sqrt(-2 * np.log(self._aim)) / (2 * np.pi) / 3)
        if self._step is None:
            return max(count, 16)
        every = round(period / self._step) // 2
        frequencies = 2 * np.pi * np.arange(1, every + 1) / period
        if every <= count or self._transform.cost(frequencies, max(times)) < _CHEAP:
            return every
        # Totals that cluster on a coarser lattice revive the transform at high frequencies.
        probes = 2 * np.pi / self._step / np.arange(2, 18)
        probes = probes[probes > frequencies[count]]
        revives = (
            len(probes)
            and np.abs(self._transform(probes, np.array(times), self._aim)).max() > self._aim
        )
        return every if revives else count

    def _solve(self, times: list[float], amounts: list[Array], refine: bool) -> list[Array]:
        """The continuous part's distribution, with as many modes as these amounts need."""
        first = self._known[times[0]]
        most = _MOST_MODES if self._step is None else round(first.period / self._step) // 2
        if not len(first.modes):
            self._add_modes(times, self._first_count(times, first.period))
        while True:
            sums = [self._sum(time, at, refine) for time, at in zip(times, amounts, strict=True)]
            errors, count = (
                np.array([error for _, error in sums]) + self._aim / 10,
                len(first.modes),
            )
            error = errors.mean() if self.weight and self._accepted > self._aim else errors.max()
            if not refine or error <= self._aim:
                break
            more = min(most, count * 3 // 2 if error < 10 * self._aim else count * 2)
            cost = (
                self._transform.cost(self._frequencies(first, more), max(times))
                if more > count
                else np.inf
            )
            if error <= self._accepted and (cost > _CHEAP * max(self.weight, 1) or more > 1024):
                break
            if cost > limits.current().work:
                raise ConvergenceError(
                    f"Inversion reached an error of {error:.1e} with {count} modes, short of "
                    f"{self._accepted:.1e}: the distribution is sharp near these amounts. "
                    "Leave them out, or pass a larger tolerance."
                )
            self._add_modes(times, more)
        if refine:
            self.accuracy |= Accuracy("", error)
            self.latest = max(self.latest, errors.max())
        return [values for values, _ in sums]

    @staticmethod
    def _frequencies(known: _Moment, count: int) -> Array:
        return 2 * np.pi * np.arange(len(known.modes) + 1, count + 1) / known.period

    def _from_cumulants(self, times: list[float], frequencies: Array) -> bool:
        known = [self._known[time] for time in times]
        rows = [
            long_horizons.from_cumulants(each.central, frequencies, self._aim / 100)
            for each in known
        ]
        if (
            any(row is None for row in rows)
            or max(each.atoms.sum() for each in known) > self._aim / 100
        ):
            return False
        for each, row in zip(known, rows, strict=True):
            each.modes = np.append(each.modes, row)  # type: ignore[arg-type]
        return True

    def _add_modes(self, times: list[float], count: int) -> None:
        frequencies = self._frequencies(self._known[times[0]], count)
        if self._transform.cost(frequencies, max(times)) > _CHEAP and self._from_cumulants(
            times, frequencies
        ):
            return
        remedy = "Ask for a shorter horizon or a larger tolerance, or use bounds() or simulate."
        limits.check("work", self._transform.cost(frequencies, max(times)), "Inversion", remedy)
        limits.check("memory", 48 * len(times) * count, "Inversion", "Ask for fewer time points.")
        values = self._transform(frequencies, np.array(times), self._aim / 100)
        for time, row in zip(times, values, strict=True):
            known, places = self._known[time], self._levels[self._atom_levels] * time
            atoms = np.exp(1j * np.outer(frequencies, places)) @ known.atoms
            centred = (row - atoms) * np.exp(-1j * frequencies * known.mean)
            known.modes = np.append(known.modes, centred)

    def _sum(self, time: float, amounts: Array, estimate: bool) -> tuple[Array, float]:
        known = self._known[time]
        positions = (amounts - known.mean) / known.period
        if self._step is not None:
            waves, error = fourier_series.lattice_sum(
                known.modes, positions, round(known.period / self._step)
            )
        else:
            places = self._levels * time
            places = places[(places >= known.low) & (places <= known.high)]
            kinks = fourier_series.Kinks((places - known.mean) / known.period, self._power)
            waves, error = fourier_series.continuous_sum(
                known.modes, positions, kinks, 0.9 * self._aim, estimate=estimate
            )
        rest = 1 - known.atoms.sum()
        pull = known.atoms @ (self._levels[self._atom_levels] * time - known.mean) / known.period
        return (rest * (0.5 + positions) + pull - waves).clip(0, rest), error
