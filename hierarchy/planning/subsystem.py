"""`Subsystem`: a whole plant as the submodel of another."""

import math
from contextlib import suppress
from functools import partial

import attrs
import numpy as np

from hierarchy.base import checks, display
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.composition import processing_noise, time_scale_separation
from hierarchy.composition.compose import ComposedModel, make_resolver
from hierarchy.composition.error_propagation import STDERR_PREFIX
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.query import RewardQuery
from hierarchy.simulation.experiment.arguments import (
    check_configure_and_seed,
)
from hierarchy.simulation.experiment.long_run import long_run_measures
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.structure.plant import Plant, without_closed_days
from hierarchy.structure.protocol import Structure

_OF_ITS_OWN = (
    processing_noise.VARIANCE_RATE,
    STDERR_PREFIX + processing_noise.VARIANCE_RATE,
    time_scale_separation.SETTLING_TIME,
)  # and not means


@attrs.frozen(repr=False)
class Subsystem:
    """A whole plant as a submodel, so that levels nest: jams under breakdowns under overhauls.

    Its measures are its long-run means, and its variance rate is processing noise to the level
    above. It is solved exactly if it can be, and otherwise simulated, as one with buffers is.

    Parameters
    ----------
    structure : Plant, PetriNet or Structure
        What fails and gets repaired at this level, in the time unit of the level above.
    configure : Flow or callable
        As for `forecast`. It may return a `Subsystem` in turn. Subsystems are equal, and so solved
        once, if their structures are and they have equal flows or the same function.
    precision : float, default 0.002
        A simulation runs until the throughput's standard error is at most this share of it.
    seed : int, default 0
        Of a simulation.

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
        """That of its structure."""
        return getattr(self.structure, "time_unit", "h")

    def solve(self) -> dict[str, float]:
        """Its measures in the long run.

        Returns
        -------
        dict of str to float
            - `throughput`, and `availability`: the share of the time that it works.
            - If it is exact, the mean of each other measure of its configurations. `lead_time` is
              the mean over the parts.
            - If it is simulated with a `Flow`, `starved.<stage>`, `blocked.<stage>` and
              `buffer.<stage>`, the mean level after the stage.
            - `variance_rate`, unless that takes solving its own submodels for theirs.
            - `settling_time`: how long it remembers its start. If its own submodels take time
              to settle, `settling_below` is their ratio, and `settling_error` the share by which
              that may put it off.
            - `stderr.<measure>`, for what is simulated.

        Raises
        ------
        ModelError
            If it has no long run, as a plant that ages without maintenance has none.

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
        """How much its output varies in the long run, for processing noise.

        It is that of its own stops, and that of its submodels if they have one.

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
        variance = self._long_run(with_submodels=True)[processing_noise.VARIANCE_RATE]
        if variance == math.inf:
            raise ModelError(
                "This Subsystem's runs differ in their long-run rate, so it has no variance rate. "
                "Move what is Uncertain, or never repaired, to the level above."
            )
        return variance

    def _long_run(self, *, with_submodels: bool) -> dict[str, float]:
        """The variance rate is NaN if it needs the submodels' own, and is without them."""
        structure, allowed = self.structure, [EXACT]
        if isinstance(structure, Plant):
            structure = without_closed_days(structure)
            allowed = engines.candidate_engines(structure, self.configure, "auto")
        resolver = make_resolver(structure, self.configure, n_jobs=1, progress=False)
        if resolver.binding is not None:
            resolver.binding.warn_of_unused_components()
        if EXACT in allowed:
            with suppress(*[TooLargeError] * (SIMULATION in allowed)):
                model = engines.compose_unless_large(structure, resolver, None, allowed)
                return _exactly(model, resolver, with_submodels=with_submodels)
        assert isinstance(structure, Plant)
        job = partial(SimulationModel.build, structure, self.configure)
        return long_run_measures(job, self.precision, self.seed, with_submodels=with_submodels)


def _exactly(model: ComposedModel, resolver: Resolver, *, with_submodels: bool) -> dict[str, float]:
    process = model._process
    run = steady_state(RewardQuery(process, "throughput"), probabilities=True)
    chances = process.timing.mean_clock_rate * process.timing.while_on_shift(
        run.steady_probability.values
    )
    shares = np.bincount(model._configuration, chances, len(model._ups))
    means = {name: float(shares @ values) for name, values in model._measures.items()}
    measures = {name: mean for name, mean in means.items() if name not in _OF_ITS_OWN}
    rates = model._measures["throughput"]
    for name in (
        {"lead_time", STDERR_PREFIX + "lead_time"} & measures.keys() if means["throughput"] else ()
    ):
        measures[name] = float(shares @ (rates * model._measures[name])) / means["throughput"]
    measures["availability"] = run.steady_availability.item()  # and not that of a level below
    measures.pop(STDERR_PREFIX + "availability", None)

    own = run.variance_rate.item()
    measures[processing_noise.VARIANCE_RATE] = own + means.get(processing_noise.VARIANCE_RATE, 0)
    if means.keys() & {
        STDERR_PREFIX + processing_noise.VARIANCE_RATE,
        STDERR_PREFIX + "throughput",
    }:  # it goes by the rate's square
        share = means.get(STDERR_PREFIX + "throughput", 0) / (means["throughput"] or math.inf)
        measures[STDERR_PREFIX + processing_noise.VARIANCE_RATE] = math.hypot(
            2 * share * own, means.get(STDERR_PREFIX + processing_noise.VARIANCE_RATE, 0)
        )
    if process.noise is not None and processing_noise.has_unsolved_variance_rate(resolver):
        measures.pop(STDERR_PREFIX + processing_noise.VARIANCE_RATE, None)
        measures[processing_noise.VARIANCE_RATE] = (
            own + chances @ process.noise() if with_submodels else math.nan
        )
    return measures | _settling(model, shares, own)


def _settling(model: ComposedModel, shares: Array, variance_rate: float) -> dict[str, float]:
    """A rate that forgets its start in the time s has 2 s times its variance as variance rate."""
    rates = model._measures["throughput"]
    spread = shares @ rates**2 - (shares @ rates) ** 2
    time = variance_rate / spread / 2 if spread > 1e-12 * rates.max() ** 2 else 0.0
    if (
        model._metadata.settling is None
        or (verdict := model._metadata.settling.estimate_error()) is None
    ):
        return {time_scale_separation.SETTLING_TIME: time}
    below = max(
        kind.settling
        for kind in model._metadata.settling.summaries
        if kind.throughput == rates.max()
    )
    return {time_scale_separation.SETTLING_TIME: time + below} | verdict.measures
