"""The configurations that one worker has met, solved as they come."""

import math
from collections import defaultdict
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition import doubts, noise
from hierarchy.composition.resolver import Measures, Resolver, is_working
from hierarchy.composition.settling import Kind, Stays
from hierarchy.composition.shapley import Shapley
from hierarchy.model.up import Up
from hierarchy.simulation.core.configurations import LOADS, SPENT
from hierarchy.simulation.core.world import Known, World
from hierarchy.simulation.job import Job
from hierarchy.structure.utilization import Utilization

_REMEMBERED = 2**23  # entries of `up`, beyond which the configurations are forgotten
_EXACT_SHAPLEY = 7  # components out at once


def nothing_known(room: int = 0, width: int = LOADS) -> Known:
    """With room for so many configurations."""
    return Known(
        np.zeros(2 * room, np.uint64),
        np.full(2 * room, -1),
        np.zeros((room, width)),
        np.zeros(room + 1, np.int64),
        np.zeros(room, np.int64),
        np.zeros(room),
    )


class IsAMeasure(Exception):
    """What was taken for a count is one of the user's own measures."""


@attrs.define
class Findings:
    """What workers have seen of the measures. Only all of them together show a missing one."""

    utilization: Utilization
    measures: dict[str, None] = attrs.field(factory=dict)
    works: bool = False
    has_noise: bool = False
    may_be_noisy: bool = False  # whether some configuration has a variance rate
    sampled: frozenset[str] = frozenset()  # the measures that have standard errors

    def add(self, other: "Findings") -> None:
        """Join another worker's."""
        self.measures |= dict(other.measures)
        self.utilization.found |= set(other.utilization.found)
        self.utilization.missing |= dict(other.utilization.missing)
        self.may_be_noisy |= other.may_be_noisy
        self.sampled |= other.sampled
        self.works, self.has_noise = self.works or other.works, self.has_noise or other.has_noise

    def check(self, job: Job) -> None:
        """Refuse a load, a reward or a noise that no configuration had."""
        self.utilization.check()
        known = [*self.measures, "uptime"]
        if self.works and not job.counts_events and job.options.reward not in known:
            raise checks.unknown("simulate", "reward", job.options.reward, known)
        if self.works and job.options.processing_noise and not self.has_noise:
            raise noise.without_submodels()


class Met:
    """`known` is what the kernels read of them."""

    def __init__(self, job: Job, unshifted: "Met | None" = None) -> None:
        self._job, self._roster = job, job.policy.roster
        self._unshifted = unshifted
        self._shifted: dict[doubts.Shift, Met] = {}
        self.findings = Findings(Utilization(self._roster))
        self._forget()

    def _forget(self) -> None:
        job, columns = self._job, len(self._roster.columns)
        options: dict[str, Any] = {"n_jobs": 1, "cache": job.options.cache, "progress": False}
        self._resolver = Resolver(
            job.configure, time_unit=job.plant.time_unit, plant=job.plant, **options
        )
        self._variances = Resolver(
            lambda up: noise.Variance(self._resolver.submodels[up]), **options
        )
        if self._unshifted is not None:  # so that no submodel is solved again
            self._resolver, self._variances = self._unshifted._resolver, self._unshifted._variances
        self._kinds: list[Kind] = []
        self._measured: dict[bytes, tuple[Up, Measures | None]] = {}
        self._shapley: Shapley | None = None
        self._count = 0
        self.known = nothing_known(64, LOADS + columns * bool(self.findings.utilization.columns))

    def of(self, job: Job) -> "Met":
        """That for a variant of its job."""
        if (shift := job.options.shift) is None:
            return self
        if shift not in self._shifted:
            self._shifted[shift] = Met(job, self)
        return self._shifted[shift]

    def stays(self) -> Stays:
        """Since it was last asked."""
        sums, found = self.known.values[: self._count, SPENT:LOADS], defaultdict(list)
        for number in np.flatnonzero(sums.any(axis=1)).tolist():
            found[self._kinds[number]].append(sums[number].tolist())
        sums[:] = 0
        # The order in which a worker has met them must not show in the rounding.
        return Stays({kind: [*map(math.fsum, zip(*x, strict=True))] for kind, x in found.items()})

    def _measures(self, row: Array) -> tuple[Up, Measures | None]:
        if (key := row.astype(np.int32).tobytes()) in self._measured:
            return self._measured[key]
        measures, shift = self._resolver.one(up := self._roster.up(row)), self._job.options.shift
        found = up, measures if shift is None else shift(measures)
        if self._job.options.is_detailed:  # Shapley's value asks for many again
            self._measured[key] = found
        return found

    def _rate(self, measures: Measures | None) -> float:
        reward = self._job.options.reward
        if self._job.counts_events and reward in (measures or ()):
            raise IsAMeasure
        return (measures or {}).get(reward, is_working(measures) * (reward == "uptime"))

    @property
    def shapley(self) -> Shapley:
        """It also knows the output with everything up."""
        if self._shapley is None:
            self._shapley = Shapley(
                self._roster, lambda row: self._rate(self._measures(row)[1]), _EXACT_SHAPLEY
            )
        return self._shapley

    def _noise(self, up: Up, measures: Measures | None) -> float:
        options = self._job.options
        if not (options.processing_noise and measures is not None and is_working(measures)):
            return 0.0
        if options.reward != "throughput":
            self.findings.has_noise = options.reward == "uptime" or self._job.counts_events
            return 0.0
        if noise.NAME not in measures and up in self._resolver.submodels:
            measures = self._variances.one(up) or {}
        self.findings.has_noise |= noise.NAME in measures
        return checks.non_negative(f"Configuration {up}", noise.NAME, measures.get(noise.NAME, 0))

    def add(self, world: World, *, has_lots: bool) -> None:
        """Solve the configuration that a world is in."""
        if (self._count + len(self._measured)) * (len(world.columns) + 50) > _REMEMBERED:
            self._forget()
        row = self._roster.sorted(world.columns["applied"][None])[0]
        (up, measures), findings = self._measures(row), self.findings
        findings.measures |= dict.fromkeys(measures or ())
        findings.works |= measures is not None
        findings.sampled |= doubts.sampled([measures])
        submodel = self._resolver.submodels.get(up)
        findings.may_be_noisy |= noise.NAME in (measures or ()) or hasattr(submodel, noise.NAME)
        kind = Kind.of(measures, submodel)._replace(noise=self._noise(up, measures))
        works, rate = is_working(measures), self._rate(measures)
        if rate < 0 and has_lots:
            reward = self._job.options.reward
            raise ModelError(f"The reward {reward!r} is negative in {up}, so lot= has no meaning.")
        values = [rate, works, kind.noise, kind.throughput, *[0] * (LOADS - SPENT)]
        if findings.utilization.columns:
            values += findings.utilization.loads(row, up, measures if works else None).tolist()
        shares = self.shapley.shares(row) if self._job.options.is_detailed else {}
        self._store(int(world.at["hash"][0]), values, shares)
        self._kinds.append(kind)

    def _store(self, word: int, values: list[float], shares: dict[int, float]) -> None:
        number, known = self._count, self.known
        if number == len(known.values):
            known = _doubled(known)
        first = known.ends[number]
        if (last := first + len(shares)) > len(known.losses):
            known = known._replace(
                blamed=np.resize(known.blamed, 2 * last), losses=np.resize(known.losses, 2 * last)
            )
        known.values[number], known.ends[number + 1] = values, last
        known.blamed[first:last], known.losses[first:last] = list(shares), list(shares.values())
        _insert(known, word, number)
        self.known, self._count = known, number + 1


def _insert(known: Known, word: int, number: int) -> None:
    """Where `configurations.place_of` will look."""
    mask = len(known.hashes) - 1
    place = (word >> 24) & mask
    while known.numbers[place] >= 0:
        place = (place + 1) & mask
    known.hashes[place], known.numbers[place] = word, number


def _doubled(old: Known) -> Known:
    count, width = old.values.shape
    new = nothing_known(2 * count, width)._replace(blamed=old.blamed, losses=old.losses)
    new.values[:count], new.ends[: count + 1] = old.values, old.ends
    taken = old.numbers >= 0
    for word, number in zip(old.hashes[taken].tolist(), old.numbers[taken].tolist(), strict=True):
        _insert(new, word, number)
    return new
