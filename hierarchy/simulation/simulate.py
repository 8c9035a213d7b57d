"""`simulate`."""

import os
import threading
import uuid
from numbers import Integral
from typing import Any

import attrs
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.base.units import amount_unit
from hierarchy.composition import sharing
from hierarchy.composition.resolver import Configure, Resolver, is_working
from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ConvergenceError, ModelError
from hierarchy.markov.statespace.state_table import StateTable
from hierarchy.output import results
from hierarchy.parallel.dispatch import checked_jobs, dispatch
from hierarchy.simulation import engine
from hierarchy.simulation.draws import Stock
from hierarchy.simulation.estimates import estimates
from hierarchy.simulation.rules import rules_of
from hierarchy.structure.component import Component
from hierarchy.structure.plant import Plant
from hierarchy.structure.roster import Roster
from hierarchy.structure.utilization import Utilization

_BLOCK = 250  # runs that share their random streams, whichever worker takes them
_REMEMBERED = 2**24  # entries of `up`, beyond which a worker forgets the configurations it has met


@attrs.frozen(eq=False)
class _Job:
    plant: Plant
    configure: Configure
    starts: list[Any]
    reward: str
    times: Array
    lots: Array
    seed: int
    cache: Any
    token: str

    def __call__(self, block: tuple[int, int]) -> tuple[engine.Record, "_Findings"]:
        with sharing.shared(self.token):
            kept: dict[Any, Any] = sharing.current()
            if (key := (self.token, threading.get_ident())) not in kept:
                kept[key] = _Worker(self)
            return kept[key].run(*block), kept[key].findings


@attrs.define
class _Findings:
    """What a worker has seen of the measures. Only all of them together show a missing one."""

    utilization: Utilization
    measures: dict[str, None] = attrs.field(factory=dict)
    works: bool = False


class _Worker:
    """One process's part in a simulation, with the configurations that it has solved."""

    def __init__(self, job: _Job) -> None:
        self._job, self._roster = job, Roster(job.plant.components)
        self._rules, self._sources = rules_of(job.plant, self._roster, job.starts)
        self.findings = _Findings(Utilization(self._roster))
        self._forget()

    def _forget(self) -> None:
        parts = [column.part for column in self._roster.columns]
        job = self._job
        self._resolver = Resolver(
            job.configure, n_jobs=1, cache=job.cache, progress=False, time_unit=job.plant.time_unit
        )
        self._table = StateTable(
            np.array([p.count if isinstance(p, Component) else len(p.states) for p in parts])
        )
        self._known = engine.Known(
            self._table.packed, 0, np.empty(64), np.empty(64, bool), np.empty((64, len(parts)))
        )

    def _solve(self, row: Array) -> None:
        """Add the configuration that the kernel has just numbered."""
        up, findings, reward = self._roster.up(row), self.findings, self._job.reward
        measures, known = self._resolver.one(up), self._known
        findings.measures |= dict.fromkeys(measures or ())
        findings.works |= measures is not None
        if known.solved == len(known.rate):
            known = engine.Known(
                known.table, known.solved, *(np.concatenate([x, x]) for x in known[2:])
            )
        known.working[known.solved] = works = is_working(measures)
        known.rate[known.solved] = rate = (measures or {}).get(reward, works * (reward == "uptime"))
        known.loads[known.solved] = findings.utilization.loads(row, up, measures if works else None)
        if rate < 0 and len(self._job.lots):
            raise ModelError(f"The reward {reward!r} is negative in {up}, so lot= has no meaning.")
        self._table.reserve(1)
        self._known = known._replace(table=self._table.packed, solved=known.solved + 1)

    def run(self, block: int, runs: int) -> engine.Record:
        job, clocks, columns = self._job, len(self._rules.clocks), len(self._roster.columns)
        state = engine.State(
            np.zeros(1, engine.PROGRESS),
            np.empty(clocks, np.int64),
            np.empty(clocks),
            np.empty(clocks),
            np.empty(clocks),
            np.empty(columns, np.int64),
            np.empty((1, columns), np.int32),
            np.empty(columns, np.int64),
            self._table.packed.keys[:1].copy(),
            np.empty(1, np.int32),
        )
        unmet = np.full(runs, np.inf), np.full((runs, len(job.lots)), np.inf)
        record = engine.Record(job.times, job.lots, np.empty((runs, len(job.times), 4)), *unmet)
        stock = Stock(self._sources, job.seed, block)
        while (
            reason := engine.advance(self._rules, state, stock.draws, self._known, record)
        ) != engine.DONE:
            if reason == engine.STUCK:
                raise ConvergenceError(
                    "A run went a million events without any output, so its lot may never be "
                    "finished. Check configure and reward=, or leave lot= out."
                )
            if reason == engine.PAUSED:
                stock.refill()
            elif self._known.solved * (columns + 50) > _REMEMBERED:
                self._forget()
            else:
                self._solve(state.row[0])
        return record


def simulate(
    plant: Plant,
    configure: Configure,
    *,
    time: ArrayLike,
    runs: int,
    seed: int,
    amount: ArrayLike | None = None,
    lot: ArrayLike | None = None,
    n_jobs: int | None = None,
    reward: str = "throughput",
    initial: Any = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The variables of the exact analyses by Monte Carlo, each with its standard error.

    The states are never enumerated, and submodels are solved as they are met, so it serves plants
    far too large for `compose`.

    Parameters
    ----------
    plant : Plant
        A component's times may also be `Fixed`, or any `scipy.stats` distribution of positive
        times. An element's rates must be numbers or `Weibull`s.
    configure : callable
        As for `compose`: from `up` to None, a mapping of measures, or a submodel.
    time : float or array_like
        The times t, each at least 0.
    runs : int
        The number of independent runs, at least 2.
    seed : int
        At least 0. One seed gives one result, whatever `n_jobs` is.
    amount : float or array_like, optional
        The amounts for `reward_cdf` and `service_level`.
    lot : float or array_like, optional
        The lots whose completion is wanted. A run goes on past the last time to finish them.
    n_jobs : int, optional
        The number of processes, as in joblib.
    reward : str, default "throughput"
        A measure, or "uptime".
    initial : mapping, optional
        The number failed at time 0, by name, as for `compose`.
    cache : str or path, optional
        A folder that keeps the submodels' solutions between calls.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.

    Returns
    -------
    xarray.Dataset
        These variables of `RewardModel`'s analyses, each with `<name>_stderr`, which is 0 for an
        event that no run saw:

        - Of `transient`: `availability`, `reliability`, `interval_availability`, `expected_rate`.
        - Of `accumulated`: `reward_mean`, `reward_std`, `reward_cv`, `reward_dispersion`, and
          `reward_moment` to order 2.
        - With `amount`, of `distribution`: `reward_cdf`, `service_level`.
        - With `lot`, of `completion`: `completion_probability`, `completion_mean`,
          `completion_std`, `completion_dispersion`, `completion_moment`, `completion_cdf`.

    Raises
    ------
    ConvergenceError
        If a run with an unfinished lot goes a million events without any output.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=hy.Fixed(1))])
    >>> result = hy.simulate(
    ...     plant, lambda up: {"throughput": up["press"]}, time=1000, runs=500, seed=1
    ... )
    >>> round(result.interval_availability.item(), 2)
    0.9
    """
    if not isinstance(plant, Plant):
        raise ModelError(
            f"simulate needs a Plant, got {plant!r}. Wrap components in hy.Plant(...)."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"simulate: seed must be a whole number of at least 0, got {seed!r}.")
    runs = checks.whole("simulate", "runs", runs, 2, "A standard error takes at least two.")
    axes = {"time": results.time_axis("time", time, plant.time_unit), "order": np.arange(1, 3)}
    if amount is not None:
        axes["amount"] = results.axis("amount", amount)
    if lot is not None:
        axes["lot"] = results.axis("lot", lot, least=0)
    (times, time_order), (lots, lot_order) = (
        np.unique(axes.get(n, np.empty(0)), return_inverse=True) for n in ("time", "lot")
    )
    size = runs * (120 * len(times) + 64 * len(lots))
    limits.check("memory", size, "The record of the runs", "Use fewer runs or time points.")
    starts = Roster(plant.components).starts(initial)
    job = _Job(plant, configure, starts, reward, times, lots, int(seed), cache, uuid.uuid4().hex)
    blocks = [(k, min(_BLOCK, runs - first)) for k, first in enumerate(range(0, runs, _BLOCK))]
    done: dict[int, tuple[engine.Record, _Findings]] = {}
    try:
        dispatch(
            job,
            blocks,
            done.__setitem__,
            n_jobs=checked_jobs(n_jobs),
            progress=progress,
            description="blocks of runs",
        )
    finally:
        sharing.forget(job.token)
        sharing.current().pop((job.token, threading.get_ident()), None)
    records, findings = zip(*(done[k] for k in range(len(blocks))), strict=True)
    _check(findings, reward)
    record = engine.Record(
        times, lots, *(np.concatenate([each[k] for each in records]) for k in (2, 3, 4))
    )

    variables: dict[str, results.Entry] = {}
    for name, (dims, *pair) in estimates(record, axes.get("amount")).items():
        for label, values in zip((name, f"{name}_stderr"), pair, strict=True):
            for dim, order in (("time", time_order), ("lot", lot_order)):
                values = values.take(order, dims.index(dim)) if dim in dims else values
            variables[label] = dims, values
    accuracy = Accuracy("Monte Carlo simulation", 0.5 / runs**0.5)
    units = {"time_unit": plant.time_unit, "amount_unit": amount_unit(reward, plant.time_unit)}
    return results.dataset(variables, axes, accuracy, reward=reward, **units).assign_attrs(
        runs=runs, seed=str(seed)
    )


def _check(findings: tuple[_Findings, ...], reward: str) -> None:
    first = findings[0]
    for other in findings[1:]:
        first.measures |= other.measures
        first.utilization.found |= other.utilization.found
        first.utilization.missing |= other.utilization.missing
    first.utilization.check()
    if any(each.works for each in findings) and reward not in (
        known := [*first.measures, "uptime"]
    ):
        raise checks.unknown("simulate", "reward", reward, known)
