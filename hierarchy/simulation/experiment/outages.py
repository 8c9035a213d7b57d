"""The outages that a plant's description allows: how many to expect, how long, and how costly.

An outage is a time in which a unit is down, or an element is below its best performance. The
figures here are rough and err on the high side. They do not enter any estimate. `rare_events` and
`warm_up` use them to judge what the runs may have missed.

A duration's distribution is discretised on a geometric grid that reaches far into its tail. All
times are operating times.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.composition.flow_binding import element_outputs
from hierarchy.model.component import (
    Component,
    has_minimal_repair,
    life_distribution,
    maintenance_by_age,
    maintenances_by_calendar,
    starting_age,
)
from hierarchy.model.distributions import Weibull
from hierarchy.model.shifts import Shifts
from hierarchy.model.time_distribution import (
    DeterministicTime,
    ExponentialTime,
    FittedTime,
    TimeDistribution,
    WeibullTime,
)
from hierarchy.model.times import distribution_of, uncertain_factors
from hierarchy.multistate.element import Element
from hierarchy.simulation.equipment.records import NONE
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.outage_losses import loss_shares
from hierarchy.structure.operating_policy import SHARED_POOL, OperatingPolicy

# The cells of a discretised time end at these multiples of its mean. Each stands for its geometric
# midpoint, and one further cell holds all longer times.
_CELL_ENDS = 2 ** (np.arange(-6, 61) / 2)
_CELL_TIMES = np.append(_CELL_ENDS * 2**-0.25, 2 * _CELL_ENDS[-1])
_UNIT_CELL = int(_CELL_TIMES.searchsorted(1))
_NEGLIGIBLE = 1e-15  # A cell with a lower probability is dropped.
_EARLY_RENEWALS = 3  # A renewal process is taken to have at most t / mean + this many events by t.
_CREW_WAIT = 1 / 14  # The wait for a crew that is off duty is about this share of a week.


class DiscreteTime(NamedTuple):
    """A time that equals `scale` times each of `_CELL_TIMES` with these probabilities."""

    probabilities: Array
    scale: float

    @property
    def times(self) -> Array:
        """The time that each cell stands for."""
        return self.scale * _CELL_TIMES


class Discretiser:
    """Discretises the distributions of one model. Those that differ only in scale share the work.

    Two models never share it, since the rounding of one would then depend on the other.
    """

    def __init__(self) -> None:
        self._at_unit_scale: dict[Hashable, DiscreteTime] = {}  # by the key in `scale_family`

    def __call__(self, distribution: TimeDistribution) -> DiscreteTime:
        """Discretise a distribution. One without a finite mean is scaled by its median."""
        if distribution.is_fixed:
            at_one_cell = 1.0 * (np.arange(len(_CELL_TIMES)) == _UNIT_CELL)
            return DiscreteTime(at_one_cell, distribution.mean / _CELL_TIMES[_UNIT_CELL])
        family, scale = distribution.scale_family
        if family not in self._at_unit_scale:
            typical = distribution.mean
            if not typical < math.inf:
                typical = float(distribution.quantile(np.array([0.5]))[0])
            typical = typical if 0 < typical < math.inf else 1.0
            survival = np.exp(distribution.log_survival(typical * _CELL_ENDS))
            probabilities = -np.diff(survival, prepend=1, append=0)
            kept = np.where(probabilities > _NEGLIGIBLE, probabilities, 0)
            self._at_unit_scale[family] = DiscreteTime(kept, typical / scale)
        kept, relative_scale = self._at_unit_scale[family]
        return DiscreteTime(kept, relative_scale * scale)


class Arrivals(NamedTuple):
    """The process by which one unit's outages begin: the ends of its successive lives."""

    life: TimeDistribution
    age: float = 0.0  # the age at time 0
    is_renewed: bool = True  # whether each outage ends with a new life
    interval: float = math.inf  # the longest time between two maintenances, which renew the unit
    may_be_stationary: bool = False  # whether the rate may be 1 / mean from the start

    def expected(self, hours: Array) -> Array:
        """Return roughly the expected number of outages in each of these times."""
        life = self.life
        if isinstance(life, ExponentialTime):
            return hours / life.mean
        first = np.minimum(hours, self.interval)
        later = np.zeros(hours.shape)
        if self.interval < math.inf:
            later = (hours - first) / self.interval * self._between(0.0, np.array([self.interval]))
        counts = self._between(self.age, first) + later
        return np.maximum(counts, hours / life.mean) if self.may_be_stationary else counts

    def _between(self, age: float, hours: Array) -> Array:
        """Return the outages from this age on, in times that hold no maintenance."""
        hazards = -self.life.log_survival(np.append(age, age + hours))
        with np.errstate(all="ignore"):
            gained = hazards[1:] - hazards[0]
            # With F the probability of a first failure, at most F / (1 - F) renewals are expected.
            renewals = np.fmin(np.expm1(gained), hours / self.life.mean + _EARLY_RENEWALS)
        return renewals if self.is_renewed else np.where(np.isfinite(gained), gained, renewals)


class OutageSource(NamedTuple):
    """One cause of outages of one component or element."""

    component: int  # the index of its name in results
    units: int  # the number of units to which it applies
    arrivals: Arrivals
    duration: DiscreteTime | None  # None if the outage lasts for ever
    stretch: float = 1.0  # the factor by which crews' hours and uncertainty lengthen it
    wait: float = 0.0  # the time that is added for a crew to come on duty
    severity: float = 1.0  # the share of the unit's capacity that is lost
    under_way: int = 0  # the number of outages that have begun by time 0


class OutageCosts(NamedTuple):
    """Some kinds of costly event, one on each row. The columns are the cells of their durations."""

    sources: Array  # the source whose outages each kind is among
    probabilities: Array  # the probability that such an outage is of the kind and in the cell
    durations: Array  # these rise along each row
    shares: Array  # the share of its duration that it costs, as a column


class Outages:
    """All the random sources of outages in a model.

    `downtimes` has each source's outages at their full durations. `losses` has them in hours of the
    plant's output: first as they are alone, and then where they coincide with another.
    `component_shares` has the largest share of the output that a unit of each name can cost.
    """

    def __init__(self, model: SimulationModel, *, with_permanent: bool) -> None:
        self.discretise = Discretiser()
        found = _sources(model, self.discretise)
        sources = [each for each in found if with_permanent or each.duration is not None]
        self.sources, numbers = sources, np.arange(len(sources))
        self.components = np.array([source.component for source in sources], int)
        self.is_permanent = np.array([source.duration is None for source in sources], bool)
        endless = self.discretise(DeterministicTime(math.inf))
        times = [source.duration or endless for source in sources]
        probabilities = np.reshape([time.probabilities for time in times], (-1, len(_CELL_TIMES)))
        is_used = probabilities.any(axis=0)
        scales = [time.scale * source.stretch for time, source in zip(times, sources, strict=True)]
        waits = np.array([source.wait for source in sources])
        probabilities = probabilities[:, is_used]
        durations = np.outer(scales, _CELL_TIMES[is_used]) + waits[:, None]
        self.downtimes = OutageCosts(numbers, probabilities, durations, np.ones((len(sources), 1)))

        shares = loss_shares(model)
        self.component_shares = shares.most
        most, alone, overlap, overlap_rate = (each[self.components, None] for each in shares)
        severities = np.array([source.severity for source in sources])[:, None]
        with np.errstate(invalid="ignore"):  # An endless outage may meet a rate of 0.
            coincides = np.fmin(overlap + durations * overlap_rate, 1) * (alone < most)
        worse = np.flatnonzero(coincides.any(axis=1))
        self.losses = OutageCosts(
            np.append(numbers, worse),
            np.vstack([probabilities * (1 - coincides), (probabilities * coincides)[worse]]),
            np.vstack([durations, durations[worse]]),
            np.vstack([alone * severities, (most * severities)[worse]]),
        )

    def expected(self, hours: Array) -> Array:
        """Return the outages that one run expects in these times, as (times, sources)."""
        counts = np.empty((len(hours), len(self.sources)))
        for k, source in enumerate(self.sources):
            counts[:, k] = source.units * source.arrivals.expected(hours) + source.under_way
        return counts * (hours > 0)[:, None]


def _sources(model: SimulationModel, discretise: Discretiser) -> Iterator[OutageSource]:
    policy, equipment = model.policy, model.equipment
    for column, instance in zip(policy.equipment.columns, equipment.instances, strict=True):
        if isinstance(column.part, Element):
            yield from _element_sources(column.part, instance.component, discretise)
        else:
            units = equipment.units[instance.first_unit : instance.end_unit]
            is_repaired = units["pool"][0] != NONE and column.part.mttr is not None
            failed = int(units["starts_failed"].sum())
            yield from _unit_sources(
                column.part, instance.component, policy, is_repaired, failed, discretise
            )


def _unit_sources(
    part: Component,
    number: int,
    policy: OperatingPolicy,
    is_repaired: bool,
    failed: int,
    discretise: Discretiser,
) -> Iterator[OutageSource]:
    """Yield a component's repairs, its waits for parts, and its maintenances by age."""
    life, by_age = life_distribution(part), maintenance_by_age(part)
    intervals = [plan.every for plan in maintenances_by_calendar(part)]
    is_life_uncertain = bool(uncertain_factors(part.mttf))
    failures = Arrivals(
        life,
        starting_age(part),
        is_renewed=not has_minimal_repair(part),
        interval=min([math.inf, *intervals, *([by_age.after] if by_age else [])]),
        may_be_stationary=is_life_uncertain or isinstance(life, FittedTime),
    )
    is_regular = life.is_fixed and not is_life_uncertain
    stretch, wait = _crew_delays(part, policy)

    def sources(arrivals: Arrivals, time: Any, *, is_regular: bool) -> Iterator[OutageSource]:
        """Yield the source of outages that last this time, unless nothing in it is random."""
        duration, factors = distribution_of(time), uncertain_factors(time)
        if factors or not (is_regular and duration.is_fixed):
            # Each random factor lengthens the time by its root mean square, sqrt(1 + cv^2).
            spread = math.prod(math.hypot(1, factor.cv) for factor in factors)
            discrete = discretise(duration)
            yield OutageSource(
                number, part.units, arrivals, discrete, stretch * spread, wait, under_way=failed
            )

    if is_repaired:
        yield from sources(failures, part.mttr, is_regular=is_regular)
    elif not is_regular:
        yield OutageSource(number, part.units, failures, None)
    if is_repaired and part.stock:
        yield from sources(failures, part.stock.lead_time, is_regular=is_regular)
    if by_age and not isinstance(by_age.duration, float):  # A plain duration is fixed.
        yield from sources(
            Arrivals(ExponentialTime(by_age.after)), by_age.duration, is_regular=True
        )


def _crew_delays(part: Component, policy: OperatingPolicy) -> tuple[float, float]:
    """Return the `stretch` and the `wait` of repairs whose crews work less than the plant."""
    pool = part.crew or SHARED_POOL
    if not isinstance(policy.crews.get(pool), Shifts):
        return 1.0, 0.0
    crews = policy.crew_calendar(pool)
    on_duty = np.diff(crews.edges)[crews.n_lead_in :] @ (crews.counts[crews.n_lead_in :] > 0)
    stretch = max(policy.calendar.shift_calendar.mean * crews.period / (on_duty or math.inf), 1)
    return stretch, (1 - 1 / stretch) * _CREW_WAIT * crews.period


def _element_sources(
    element: Element, number: int, discretise: Discretiser
) -> Iterator[OutageSource]:
    """Yield each transition of an element as the start of a sojourn in the state that it enters.

    A transition is counted as if the element were always in the state that it leaves.
    """
    outputs, arrivals = element_outputs(element), []
    exit_rates = np.zeros(len(outputs))
    for source, target, rate, hazard, _ in element.edges():
        if isinstance(hazard, Weibull):
            life = WeibullTime(hazard.shape, float(hazard.scale))
            arrivals.append((target, Arrivals(life, hazard.age, is_renewed=False)))
            exit_rates[source] += 1 / life.scale
        else:
            arrivals.append((target, Arrivals(ExponentialTime(1 / rate))))
            exit_rates[source] += rate
    span = np.abs(outputs).max()
    for target, process in arrivals:
        rate = exit_rates[target]
        duration = discretise(ExponentialTime(1 / rate)) if rate else None
        severity = (outputs.max() - outputs[target]) / span if span else 1.0
        yield OutageSource(number, 1, process, duration, severity=severity)
