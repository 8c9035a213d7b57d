"""The configuration cache, which solves each configuration when a run first meets it.

It serves a `configure` that is a Python function. The kernels look each configuration up in a hash
table. On a miss the main loop returns to `blocks`, which calls `ConfigurationCache.add` and resumes
the run. `add` calls `configure`, solves the submodel, and enters what the kernels need: the rate of
reward, the processing noise, the loads, and the Shapley shares of the loss.

A *row* is a configuration as an array of integers. It is *sorted* if the copies of each group are
in lexicographic order.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition import error_propagation, processing_noise, shared_solutions
from hierarchy.composition.resolver import Measures, Resolver, is_working, part_weight
from hierarchy.composition.shapley import ShapleyAttribution
from hierarchy.composition.time_scale_separation import ConfigurationSummary, SojournStatistics
from hierarchy.model.up import Up
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.material.configuration_builder import GrowingTable
from hierarchy.simulation.material.configurations import ConfigurationTable, TabulatedOutput
from hierarchy.structure.utilization import UtilizationReader

_MOST_ENTRIES = 2**23  # The cache is emptied when its `up`s have this many entries in all.
_OVERHEAD = 50  # Each configuration takes as much further memory as this many entries.
_EXACT_SHAPLEY = 7  # Shapley values are exact while at most this many components are down.


class RewardIsAMeasure(Exception):
    """A signal to `runner` to start again: the reward is a user's measure, and not a count."""


class PartWeighting(NamedTuple):
    """A reward that is the sum, over the parts made, of a measure less a constant."""

    measure: str  # a measure that is averaged per part, such as "lead_time"
    centre: float | None  # the constant, or None for the reward that only counts the parts

    def rate(self, measures: Measures | None) -> float:
        """Return the rate of the reward in a configuration with these measures."""
        weight = part_weight(measures, self.measure)
        if self.centre is None or measures is None or not weight:
            return weight
        return weight * (measures.get(self.measure, 0.0) - self.centre)


@attrs.frozen(kw_only=True)
class _WeightedOptions(SimulationOptions):
    """The options of a model whose runs accumulate a `PartWeighting` in place of its reward."""

    weighting: PartWeighting | None


def with_weighting(model: SimulationModel, weighting: PartWeighting | None) -> SimulationModel:
    """Return a variant of a model that accumulates `weighting`, or with None its own reward."""
    fields: dict[str, Any] = attrs.asdict(model.options, recurse=False) | {"weighting": weighting}
    return attrs.evolve(model, options=_WeightedOptions(**fields))


def _weighting_of(model: SimulationModel) -> PartWeighting | None:
    return model.options.weighting if isinstance(model.options, _WeightedOptions) else None


@attrs.define
class MeasuresSeen:
    """What workers have seen of the measures. Only all together can show that one is missing."""

    utilization: UtilizationReader
    names: dict[str, None] = attrs.field(factory=dict)  # the measures, in the order first seen
    sampled: frozenset[str] = frozenset()  # those that have standard errors
    has_any: bool = False  # whether any configuration has measures
    has_noise: bool = False  # whether processing_noise=True was met, or needs no variance rate
    may_be_noisy: bool = False  # whether any could give a variance rate

    def merge(self, other: "MeasuresSeen") -> None:
        """Add what another worker has seen. That worker's thread may still be adding to it."""
        self.names |= dict(other.names)
        self.utilization.found |= set(other.utilization.found)
        self.utilization.missing |= dict(other.utilization.missing)
        self.sampled |= other.sampled
        self.has_any |= other.has_any
        self.has_noise |= other.has_noise
        self.may_be_noisy |= other.may_be_noisy

    def check(self, model: SimulationModel) -> None:
        """Raise `ModelError` if no configuration gave a required load, reward or noise."""
        self.utilization.check()
        known = [*self.names, "uptime"]
        if self.has_any and not model.counts_events and model.options.reward not in known:
            raise checks.unknown_name_error("The plant", "reward", model.options.reward, known)
        if self.has_any and model.options.processing_noise and not self.has_noise:
            raise processing_noise.no_variance_rate_error()


class ConfigurationCache:
    """The configurations that one thread has solved for one model.

    `submodel_errors` repeats a simulation with the measures moved by their standard errors, and
    `per_part` with the reward weighted by the throughput. Such a variant has a child cache, which
    takes the submodels' solutions from its `parent`.
    """

    def __init__(self, model: SimulationModel, parent: "ConfigurationCache | None" = None) -> None:
        self._model, self._index, self._parent = model, model.policy.equipment, parent
        self._children: dict[Hashable, ConfigurationCache] = {}
        self.measures_seen = MeasuresSeen(UtilizationReader(self._index))
        self._empty()

    def _empty(self) -> None:
        model = self._model
        options: dict[str, Any] = {"n_jobs": 1, "cache": model.options.cache, "progress": False}
        self._resolver = Resolver(
            model.configure, time_unit=model.plant.time_unit, plant=model.plant, **options
        )
        self._variances = Resolver(
            lambda up: processing_noise.VarianceRateSubmodel(self._resolver.submodels[up]),
            **options,
        )
        if self._parent is not None:
            self._resolver, self._variances = self._parent._resolver, self._parent._variances
        self._table = GrowingTable()
        self._summaries: list[ConfigurationSummary] = []  # one for each configuration in the table
        self._measures_by_row: dict[bytes, tuple[Up, Measures | None]] = {}
        self._shapley: ShapleyAttribution | None = None

    @property
    def table(self) -> ConfigurationTable:
        """The table that the kernels read. `add` may replace it."""
        return self._table.table

    def for_variant(self, model: SimulationModel) -> "ConfigurationCache":
        """Return the cache for `model`, creating a child cache if it alters the measures."""
        if (key := (model.options.perturbation, _weighting_of(model))) == (None, None):
            return self
        if key not in self._children:
            self._children[key] = ConfigurationCache(model, self)
        return self._children[key]

    def take_sojourns(self) -> SojournStatistics:
        """Return the sojourn statistics since the last call, by `ConfigurationSummary`."""
        visits, by_summary = self.table.visits[: self._table.count], defaultdict(list)
        rows = np.column_stack([visits["time"], visits["changes"], visits["steps"]])
        for number in np.flatnonzero(rows.any(axis=1)).tolist():
            by_summary[self._summaries[number]].append(rows[number].tolist())
        visits[:] = 0
        # Exact sums do not depend on the order in which this worker met the configurations.
        return SojournStatistics(
            {k: [*map(math.fsum, zip(*own, strict=True))] for k, own in by_summary.items()}
        )

    def _measures(self, row: Array) -> tuple[Up, Measures | None]:
        """Return the `up` of a sorted row of entries, and its measures."""
        if (key := row.astype(np.int32).tobytes()) in self._measures_by_row:
            return self._measures_by_row[key]
        up, options = self._index.up(row), self._model.options
        measures = self._resolver.resolve_one(up)
        if options.perturbation is not None:
            measures = options.perturbation(measures)
        if options.is_detailed:  # Shapley values ask for many rows again.
            self._measures_by_row[key] = up, measures
        return up, measures

    def _reward_rate(self, measures: Measures | None) -> float:
        if (weighting := _weighting_of(self._model)) is not None:
            return weighting.rate(measures)
        reward = self._model.options.reward
        if self._model.counts_events and reward in (measures or ()):
            raise RewardIsAMeasure
        return (measures or {}).get(reward, is_working(measures) * (reward == "uptime"))

    def reward_rate(self, row: Array) -> float:
        """Return the rate of reward in the configuration of a sorted row of entries."""
        return self._reward_rate(self._measures(row)[1])

    @property
    def shapley(self) -> ShapleyAttribution:
        """The Shapley values of the components in the loss. They also know the ideal rate."""
        if self._shapley is None:
            self._shapley = ShapleyAttribution(
                self._index, lambda row: self._reward_rate(self._measures(row)[1]), _EXACT_SHAPLEY
            )
        return self._shapley

    def _variance_rate(self, up: Up, measures: Measures | None) -> float:
        """Return a configuration's processing noise, which applies only to the throughput."""
        options, seen = self._model.options, self.measures_seen
        if not (options.processing_noise and measures is not None and is_working(measures)):
            return 0.0
        if options.reward != "throughput":
            # Uptime and counts have no noise by nature, so `check` must not report it as missing.
            seen.has_noise = options.reward == "uptime" or self._model.counts_events
            return 0.0
        if processing_noise.VARIANCE_RATE not in measures and up in self._resolver.submodels:
            measures = self._variances.resolve_one(up) or {}
        seen.has_noise |= processing_noise.VARIANCE_RATE in measures
        return checks.non_negative(
            f"Configuration {up}",
            processing_noise.VARIANCE_RATE,
            measures.get(processing_noise.VARIANCE_RATE, 0),
        )

    def add(self, material: TabulatedOutput, *, has_lots: bool) -> None:
        """Solve the configuration that a run is in, and add it to the table."""
        held = self._table.count + len(self._measures_by_row)
        if held * (len(material.instances) + _OVERHEAD) > _MOST_ENTRIES:
            self._empty()
        row = self._index.sorted(material.instance_states["up"][None])[0]
        (up, measures), seen = self._measures(row), self.measures_seen
        submodel = self._resolver.submodels.get(up)
        seen.names |= dict.fromkeys(measures or ())
        seen.has_any |= measures is not None
        seen.sampled |= error_propagation.measures_with_stderr([measures])
        seen.may_be_noisy |= processing_noise.VARIANCE_RATE in (measures or ()) or hasattr(
            submodel, processing_noise.VARIANCE_RATE
        )

        summary = ConfigurationSummary.of(measures, submodel)._replace(
            noise=self._variance_rate(up, measures)
        )
        works, rate = is_working(measures), self._reward_rate(measures)
        if rate < 0 and has_lots:
            reward = self._model.options.reward
            raise ModelError(f"The reward {reward!r} is negative in {up}, so lot= has no meaning.")
        loads = []
        if seen.utilization.columns:
            loads = seen.utilization.loads(row, up, measures if works else None).tolist()
        rates = {
            "rate": rate,
            "is_working": works,
            "variance_rate": summary.noise,
            "throughput": summary.throughput,
        }
        shares = self.shapley.shares(row) if self._model.options.is_detailed else {}
        self._table.add(int(material.state.hash), rates, loads, shares)
        self._summaries.append(summary)


def thread_cache(model: SimulationModel) -> ConfigurationCache:
    """Return the present thread's cache for a model. Call it inside `share_solutions`."""
    kept: dict[Any, Any] = shared_solutions.current()
    if (key := (model.token, threading.get_ident())) not in kept:
        kept[key] = ConfigurationCache(with_weighting(model.with_perturbation(None), None))
    return kept[key].for_variant(model)


def forget_caches(model: SimulationModel) -> None:
    """Free this process's caches for a model and its variants."""
    shared_solutions.release_solutions(model.token)
    shared_solutions.current().pop((model.token, threading.get_ident()), None)
