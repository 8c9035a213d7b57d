"""`Subsystem`: a whole plant as the submodel of another, for hierarchies of more than two levels.

Its measures are steady-state means. They come from its Markov chain if that fits, and otherwise
from a simulation by the replication-deletion method.
"""

import math
from functools import partial

import attrs
import numpy as np

from hierarchy.base import checks, display
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.base.measures import STDERR_PREFIX, declaration
from hierarchy.composition.compose import make_resolver
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.composition.processing_noise import VARIANCE_RATE, has_unsolved_variance_rate
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.composition.shapley import all_up_row
from hierarchy.composition.time_scale_separation import SETTLING_TIME
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.query import RewardQuery
from hierarchy.simulation.experiment.arguments import check_configure_and_seed
from hierarchy.simulation.experiment.long_run import long_run_measures
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.per_part import estimate_per_part
from hierarchy.simulation.experiment.steady_state import SteadyStateExperiment
from hierarchy.simulation.experiment.workers import worker_pool
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, without_closed_days
from hierarchy.structure.protocol import Structure

_VARIANCE_STDERR = STDERR_PREFIX + VARIANCE_RATE
# A subsystem computes these measures itself, and does not average them over its configurations.
_NOT_AVERAGED = VARIANCE_RATE, _VARIANCE_STDERR, SETTLING_TIME
_ROUNDING = 1e-12  # A variance below this share of the largest squared rate is taken for 0.
_FIRST_RUNS = 100  # A simulated lead time starts with these, which give its error to about 7%.


@attrs.frozen(repr=False)
class Subsystem:
    """A whole plant as a submodel, so that levels nest: jams under breakdowns under overhauls.

    Its measures are its long-run means, and its variance rate is processing noise to the level
    above. It is solved exactly if it can be. Otherwise, as when it has buffers, it is simulated.

    Parameters
    ----------
    structure : Plant, PetriNet or Structure
        What fails and gets repaired at this level, in the time unit of the level above. As in any
        plant, its times may be text such as "90 min" or "4 weeks".
    configure : Flow or callable
        A `Flow`, which may have buffers, or a function of `up` as for `forecast`. The function may
        return a `Flow` without buffers, or a further `Subsystem`. Subsystems are equal, and so are
        solved once, if they have equal structures, and equal flows or the same function.
    precision : float, default 0.002
        A simulation runs until the throughput's standard error is at most this share of it.
    seed : int, default 0
        The seed of a simulation.

    Examples
    --------
    >>> import hierarchy as hy
    >>> jams = hy.Plant([hy.Component("feeder", mttf=0.19, mttr=0.01)])
    >>> cell = hy.Subsystem(jams, hy.Flow({"feed": {"feeder": 100}}))
    >>> plant = hy.Plant([hy.Component("press", mttf=90, mttr=10)])
    >>> model = hy.compose(plant, lambda up: cell if up["press"] else None)
    >>> round(model.steady_state().steady_rate.item(), 3)
    85.5
    """

    structure: Structure
    configure: Configure
    precision: float = attrs.field(default=0.002, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.structure, Structure):
            raise ModelError(
                f"A Subsystem needs a Plant, a PetriNet or an object with unfold(), got "
                f"{self.structure!r}. Wrap a list of components in hy.Plant(...)."
            )
        check_configure_and_seed(self.configure, self.seed)
        checks.set_fields(self, precision=checks.precision("", self.precision), seed=int(self.seed))

    @property
    def time_unit(self) -> str:
        """The time unit of the subsystem's structure."""
        return getattr(self.structure, "time_unit", "h")

    def solve(self) -> dict[str, float]:
        """Return the subsystem's long-run measures.

        Returns
        -------
        dict of str to float
            - `throughput`, and `availability`, which is the share of the time that it works.
            - `lead_time` and `lead_time.<type>`, if its configurations have them: the averages
              over the parts made.
            - If it is solved exactly, the time average of each other measure of its
              configurations, which counts as 0 in those that lack it.
            - If it is simulated with a `Flow`: `starved.<stage>`, `blocked.<stage>`, and
              `buffer.<stage>`, which is the mean level of the buffer after the stage.
            - `variance_rate`, unless its own submodels would have to be solved for theirs.
            - `settling_time`, which is its relaxation time. If its own submodels take time to
              settle, `settling_below` is their settling ratio, and `settling_error` is the
              relative error that this may cause.
            - `stderr.<measure>`, for each measure that is simulated.

        Raises
        ------
        ModelError
            If the subsystem has no long run, such as a plant that ages without maintenance.

        Examples
        --------
        >>> import hierarchy as hy
        >>> jams = hy.Plant([hy.Component("feeder", mttf=0.19, mttr=0.01)])
        >>> measures = hy.Subsystem(jams, hy.Flow({"feed": {"feeder": 100}})).solve()
        >>> round(measures["throughput"], 3), round(measures["availability"], 3)
        (95.0, 0.95)
        """
        measures = self._long_run(with_submodels=False)
        return {name: float(value) for name, value in measures.items() if math.isfinite(value)}

    def variance_rate(self) -> float:
        """Return the asymptotic variance of the output, which is processing noise one level up.

        It is the sum of the variance from the subsystem's own stops, and of the mean variance rate
        of its submodels if they have one.

        Returns
        -------
        float
            The limit of Var(output by t) / t.

        Raises
        ------
        ModelError
            If runs differ in their long-run rate, as they do with `Uncertain` times.

        Examples
        --------
        >>> import hierarchy as hy
        >>> jams = hy.Plant([hy.Component("feeder", mttf=0.19, mttr=0.01)])
        >>> round(hy.Subsystem(jams, hy.Flow({"feed": {"feeder": 100}})).variance_rate(), 3)
        9.025
        """
        variance = self._long_run(with_submodels=True)[VARIANCE_RATE]
        if variance == math.inf:
            raise ModelError(
                "This Subsystem's runs differ in their long-run rate, so it has no variance rate. "
                "Move what is Uncertain, or never repaired, to the level above."
            )
        return variance

    def _long_run(self, *, with_submodels: bool) -> dict[str, float]:
        """Return the measures of `solve`, including any that are not finite.

        The variance rate is NaN if the submodels must be solved for theirs and `with_submodels` is
        false.
        """
        structure, candidates = self.structure, [EXACT]
        if isinstance(structure, Plant):
            structure = without_closed_days(structure)
            candidates = engines.candidate_engines(structure, self.configure, "auto")
        resolver = make_resolver(structure, self.configure, n_jobs=1, progress=False)
        if resolver.binding is not None:
            resolver.binding.warn_of_unused_components()
        if EXACT in candidates:
            try:
                model = engines.compose_unless_large(
                    structure, resolver, initial=None, candidates=candidates
                )
                return _exact_measures(model, resolver, with_submodels=with_submodels)
            except TooLargeError:
                if SIMULATION not in candidates:
                    raise
        assert isinstance(structure, Plant)
        build = partial(SimulationModel.build, structure, self.configure)
        measures = long_run_measures(
            build, self.precision, self.seed, with_submodels=with_submodels
        )
        if with_submodels or resolver.binding is not None:  # Only `solve` returns lead times.
            return measures
        return measures | self._simulated_per_part(structure, resolver)

    def _simulated_per_part(self, plant: Plant, resolver: Resolver) -> dict[str, float]:
        """Return the average of each measure per part that the plant has with everything up."""
        equipment = OperatingPolicy.of(plant).equipment
        given = resolver.resolve_one(equipment.up(all_up_row(equipment))) or {}
        names = [
            name
            for name in given
            if declaration(name).weight in given and not name.startswith(STDERR_PREFIX)
        ]
        measures: dict[str, float] = {}
        if not names:
            return measures
        model = SimulationModel.build(plant, self.configure, SimulationOptions(seed=self.seed))
        with worker_pool(model, 1, progress=False) as pool:
            (pilot := SteadyStateExperiment(model, pool)).find_warm_up()
            start = partial(SteadyStateExperiment.with_warm_up_of, pilot.sample)
            for name in names:
                variant = attrs.evolve(model, options=attrs.evolve(model.options, reward=name))
                values = estimate_per_part(variant, pool, start, _FIRST_RUNS, self.precision).values
                measures[name] = values["steady_rate"].item()
                measures[STDERR_PREFIX + name] = values["steady_rate_stderr"].item()
        return measures


def _exact_measures(
    model: ComposedModel, resolver: Resolver, *, with_submodels: bool
) -> dict[str, float]:
    """Return a subsystem's measures from the steady state of its composed model."""
    process, timing = model._process, model._process.timing
    steady = steady_state(RewardQuery(process, "throughput"), probabilities=True)
    # These are the shares of calendar time that are spent on shift in each state and configuration.
    state_shares = timing.mean_clock_rate * timing.while_on_shift(steady.steady_probability.values)
    shares = np.bincount(model._configuration, state_shares, len(model._ups))
    means = {name: float(shares @ values) for name, values in model._measures.items()}
    measures = {name: mean for name, mean in means.items() if name not in _NOT_AVERAGED}
    throughput = means["throughput"]
    for name, weights in model._metadata.part_weights.items():
        if parts := float(shares @ weights):
            measures[name] = float(shares @ (weights * model._measures[name])) / parts
    # The availability is that of this level, and replaces any that the submodels report.
    measures["availability"] = steady.steady_availability.item()
    measures.pop(STDERR_PREFIX + "availability", None)

    own_variance = steady.variance_rate.item()
    measures[VARIANCE_RATE] = own_variance + means.get(VARIANCE_RATE, 0)
    if _VARIANCE_STDERR in means or STDERR_PREFIX + "throughput" in means:
        # A variance goes with the square of the rate, so it has twice the rate's relative error.
        relative_error = means.get(STDERR_PREFIX + "throughput", 0) / (throughput or math.inf)
        measures[_VARIANCE_STDERR] = math.hypot(
            2 * relative_error * own_variance, means.get(_VARIANCE_STDERR, 0)
        )
    # Some submodels give their variance rate only on request. `process.noise()` asks for it.
    if process.noise is not None and has_unsolved_variance_rate(resolver):
        measures.pop(_VARIANCE_STDERR, None)
        measures[VARIANCE_RATE] = (
            own_variance + state_shares @ process.noise() if with_submodels else math.nan
        )
    return measures | _settling_measures(model, shares, own_variance)


def _settling_measures(
    model: ComposedModel, shares: Array, variance_rate: float
) -> dict[str, float]:
    """Return the settling time, and the measures of time-scale separation from the level below.

    A rate with the variance v and the integrated autocorrelation time s has the variance rate
    2 s v. The settling time is that s, plus the longest settling time among those submodels that
    have the highest throughput. `shares` are the configurations' shares of the time.
    """
    rates, check = model._measures["throughput"], model._metadata.settling
    variance = shares @ rates**2 - (shares @ rates) ** 2
    time = variance_rate / variance / 2 if variance > _ROUNDING * rates.max() ** 2 else 0.0
    if check is None or (estimate := check.estimate_error()) is None:
        return {SETTLING_TIME: time}
    below = max(each.settling for each in check.summaries if each.throughput == rates.max())
    return {SETTLING_TIME: time + below} | estimate.measures
