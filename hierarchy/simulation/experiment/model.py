"""A plant and its `configure`, ready to be simulated."""

import uuid
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import EXPONENTIAL
from hierarchy.composition.doubts import Shift
from hierarchy.composition.flow_binding import Binding
from hierarchy.composition.resolver import Configure
from hierarchy.model.flow import Flow
from hierarchy.simulation import counts, factor_tables
from hierarchy.simulation.clocks import clocks
from hierarchy.simulation.core import world
from hierarchy.simulation.core.world import World
from hierarchy.simulation.dials import Dials, Tournaments
from hierarchy.simulation.flow_tables import FlowTables
from hierarchy.simulation.rules import Rules, key_of
from hierarchy.structure.plant import Plant
from hierarchy.structure.policy import Policy
from hierarchy.structure.roster import Roster

_LEVEL = "buffer."
_MOST_DIALS = 64


@attrs.frozen(kw_only=True)
class Options:
    """How a plant is simulated. If `is_detailed`, losses and waiting are followed too."""

    seed: int
    reward: str = "throughput"
    initial: Any = None
    processing_noise: bool = False
    is_detailed: bool = False
    cache: Any = None
    may_count: bool = False  # whether `reward` may name a count of events
    shift: Shift | None = None  # of the submodels' measures, to see what their errors do


@attrs.frozen(eq=False)
class Job:
    """`world` is never run itself, only its copies. `token` marks the jobs that share submodels."""

    plant: Plant
    policy: Policy
    configure: Configure
    options: Options
    world: World
    lives: Array  # the mean of each unit's
    repairs: Array
    token: str

    @classmethod
    def of(
        cls, plant: Plant, configure: Configure, options: Options, *, buffered: bool = False
    ) -> Self:
        """If `buffered`, a flow is followed as if it had buffers, so that it can be given some."""
        check_arguments(plant, configure, options.seed)
        policy = Policy.of(plant)
        roster, is_count = (
            policy.roster,
            options.may_count and counts.is_count(policy, options.reward),
        )
        failed, levels = split_initial(options.initial, configure, roster)
        rules, dials = Rules(policy, roster.starts(failed)), Dials()
        at = np.zeros(1, world.AT)
        nodes, stages = np.zeros(0, world.NODE), np.zeros(0, world.STAGE)
        at["scale"] = 1
        if isinstance(configure, Flow) and _is_compiled(configure, options, is_count=is_count):
            buffered |= bool(configure.buffers)
            tables = FlowTables(Binding(configure, plant), roster, dials, buffered=buffered)
            nodes, stages = tables.nodes, tables.stages
            _add_flow(at, rules, roster, tables, buffered=buffered)
            for field, given in (("room", configure.buffers or {}), ("first_level", levels)):
                stages[field] = [given.get(name, 0) * tables.scale for name in configure.stages]
        else:
            _add_table(rules, dials)
        factors = factor_tables.factors(rules)
        calendar = clocks(policy, rules.laws, factors)
        timers = dials.lay_out(rules, len(stages), len(calendar))
        _set_constants(at, policy, options, rules, timers)
        names = np.zeros(len(roster.names) + int(at["mode"][0] == world.BY_BUFFERS), world.NAME)
        if is_count:
            counts.set_worth(policy, options.reward, at, names)
        arrays = World(
            at,
            rules.units,
            rules.columns,
            rules.pools,
            rules.bags,
            calendar,
            factors,
            timers.dials,
            nodes,
            stages,
            names,
            *rules.laws.arrays(),
            np.zeros(timers.length, np.int64),
            np.zeros(len(timers.owners)),
            timers.owners,
            np.zeros(rules.bag_room, np.uint32),
            np.zeros((4, max(map(len, (rules.columns, rules.pools, stages, nodes)))), np.uint32),
        )
        return cls(plant, policy, configure, options, arrays, *rules.mean_times(), uuid.uuid4().hex)

    @property
    def is_compiled(self) -> bool:
        """Whether it never needs Python."""
        return bool(self.world.at["mode"][0] != world.BY_TABLE)

    @property
    def counts_events(self) -> bool:
        """Whether its reward is a count."""
        return bool(self.world.at["counts_events"][0])

    @property
    def clock_stops(self) -> bool:
        """Whether the kernels know only the hours on shift, and nothing of the calendar."""
        return self.policy.calendar.shifts is not None and not len(self.world.clocks)

    def events(self, horizon: float) -> float:
        """Roughly those of one run."""
        units, clocks = self.world.units, self.world.clocks
        ticks = horizon * ((clocks["count"] - clocks["lead"]) / clocks["period"]).sum()
        ticks += factor_tables.events(self.world.factors, horizon)
        rota = self.policy.calendar.rota
        horizon *= rota.mean
        cycles = horizon / (self.lives + np.where(self.repairs < np.inf, self.repairs, 0))
        with np.errstate(all="ignore"):
            ageing = np.maximum(
                ((units["first_age"] + horizon) / units["scale"]) ** (units["shape"] - 1), 1
            )
            cycles = np.fmin(
                np.where(units["shape"] > 1, ageing, 1) * cycles, horizon / self.repairs + 1
            )
        cycles = np.where(units["status"] == world.EDGE, horizon / self.lives / 4, cycles)
        has_buffers = self.world.at["mode"][0] == world.BY_BUFFERS
        return float((2 + 2 * has_buffers) * cycles.sum() + ticks + len(units) + 10)

    def stretched(self, name: int, parameter: str, factor: float) -> Self:
        """With one component's "mttf" or "mttr" so many times as long."""
        units = self.world.units.copy()
        own, ages = units["name"] == name, units["shape"] > 0
        if parameter == "mttr":
            units["repair_scale"][own] *= factor
        else:
            units["scale"][own & ages] *= factor
            units["life_scale"][own & ~ages] *= factor
        factors = factor_tables.based_on(units, self.world.factors)
        return attrs.evolve(self, world=self.world._replace(units=units, factors=factors))

    def with_rooms(self, rooms: Array) -> Self:
        """With these buffers after all the stages but the last."""
        stages = self.world.stages.copy()
        stages["room"][:-1] = rooms * self.world.at["scale"][0]
        return attrs.evolve(self, world=self.world._replace(stages=stages))


def check_arguments(plant: Any, configure: Any, seed: Any) -> None:
    """Those that every simulation takes."""
    if not isinstance(plant, Plant):
        raise ModelError(f"This needs a Plant, got {plant!r}. Wrap components in hy.Plant(...).")
    check_options(configure, seed)


def check_options(configure: Any, seed: Any) -> None:
    """Those of them that any structure takes."""
    if not callable(configure):
        raise ModelError(f"configure must be a Flow or a function of `up`, got {configure!r}.")
    checks.seed("The ", seed)


def split_initial(initial: Any, configure: Any, roster: Roster) -> tuple[Any, dict[str, float]]:
    """The user's `initial` for the plant, and the first level of the buffer after each stage."""
    if not (isinstance(configure, Flow) and isinstance(initial, Mapping)):
        return initial, {}
    parts, rooms = {part.name for part in roster.parts}, configure.buffers or {}
    failed, levels = {}, {}
    for name, value in initial.items():
        if name in parts or not str(name).startswith(_LEVEL):
            failed[name] = value
            continue
        if (stage := name.removeprefix(_LEVEL)) not in configure.stages:
            raise checks.unknown("initial=", "stage", stage, configure.stages)
        levels[stage] = checks.non_negative("initial=", repr(name), value)
        if levels[stage] > rooms.get(stage, 0):
            raise ModelError(
                f"initial= puts {value:g} after {stage!r}, where there is room for "
                f"{rooms.get(stage, 0):g}."
            )
    return failed, levels


def _is_compiled(flow: Flow, options: Options, *, is_count: bool) -> bool:
    if options.processing_noise:
        raise ModelError(
            "processing_noise=True needs submodels, and a Flow's rates are exact. Leave it out, or "
            "pass a configure that adds the measure 'variance_rate'."
        )
    is_plain = is_count or options.reward in ("throughput", "uptime")
    if flow.buffers and not is_plain:
        raise checks.unknown(
            "A flow with buffers", "reward", options.reward, ["throughput", "uptime"]
        )
    return is_plain


def _add_flow(
    at: Array, rules: Rules, roster: Roster, tables: FlowTables, *, buffered: bool
) -> None:
    fulls = tables.nodes["full"][tables.stages["node"]]
    # Where demand is the limit, loss is counted at the last stage, which never makes more.
    slowest = (
        np.argmax(fulls <= fulls.min() + tables.tied)
        if fulls.min() <= tables.demand
        else len(fulls) - 1
    )
    at["mode"], at["slowest"] = world.BY_BUFFERS if buffered else world.BY_FLOW, slowest
    at["scale"], at["tied"], at["demand"] = tables.scale, tables.tied, tables.demand
    at["root"], at["gate"], at["ideal"] = (
        tables.root,
        tables.gate,
        min(fulls[slowest], tables.demand),
    )
    rules.columns["first_leaf"] = tables.first_leaves
    rules.columns["dial"] = [tables.dial_of[column.name] for column in roster.columns]


def _add_table(rules: Rules, dials: Dials) -> None:
    """Dials keep runs paired, but any event may turn them all. So many loaded units are thinned."""
    units = rules.units
    if rules.is_loaded.sum() > _MOST_DIALS:
        units["thinned"] = rules.wears_with_load & (units["life"] == EXPONENTIAL)
    for k in np.unique(units["column"][rules.wears_with_load & ~units["thinned"]]):
        rules.columns["dial"][k] = dials.add(0)


def _set_constants(
    at: Array, policy: Policy, options: Options, rules: Rules, timers: Tournaments
) -> None:
    dials = timers.dials
    leaves = max(int(dials["size"].max()), timers.wall_size)
    at["seed"], at["size"], at["mask"] = key_of(int(options.seed)), dials["size"][0], leaves - 1
    # Times that differ only in the bits which hold a leaf are one moment.
    at["together"] = 1 + max(1e-14, 2.0**-51 * leaves)
    at["wall"], at["wall_size"], at["has_wall"] = (
        timers.wall,
        timers.wall_size,
        timers.wall_size > 0,
    )
    at["is_detailed"], at["is_noisy"] = options.is_detailed, bool(options.processing_noise)
    at["is_preemptive"], at["counts_uptime"] = policy.is_preemptive, options.reward == "uptime"
    at["is_loaded"], at["has_dials"] = rules.is_loaded.any(), dials["has_timers"].any()
    at["first_stock"] = len(policy.crews)
