"""`Component`, a number of identical units that fail and are repaired, and its failure rules."""

import math
from typing import Any

import attrs
import numpy as np
from scipy import special

from hierarchy.base import checks, display, units
from hierarchy.base.errors import ModelError
from hierarchy.model import times
from hierarchy.model.distributions import Fixed, PhaseType, Weibull
from hierarchy.model.fitted import Fitted
from hierarchy.model.maintenance import Maintenance, Stock
from hierarchy.model.time_distribution import TimeDistribution
from hierarchy.model.times import Time

_ONLY_SIMULATED = "so only simulate and hy.forecast(plant, configure, time=...) take it"
_ADVISED_PHASES = 20  # An Erlang time of so many phases is fairly regular, and its chain is small.


@attrs.frozen(repr=False)
class Component:
    """Identical units that fail and get repaired, held as a count.

    In `configure`, ``up[name]`` is the number of its working positions that are filled. Any
    duration may be a number in the plant's time unit, a timedelta, or text such as "90 min".

    Parameters
    ----------
    name : str
        The component's name in `up` and in results.
    mttf : float, str, timedelta, PhaseType or Weibull
        The time to failure. A duration is the mean of an exponential time. For a simulation it may
        also be `Fixed`, `Uncertain` or a `scipy.stats` distribution.
    mttr : float, str, timedelta or PhaseType, optional
        The time to repair, in any form that `mttf` takes except a `Weibull`. Without it a unit is
        never repaired.
    count : int, default 1
        The number of working positions.
    spares : int, default 0
        The number of extra units, which wait to fill a failed position at once.
    standby : float, default 0
        A spare's wear, as a share of a working unit's: from 0 (cold) to 1 (hot).
    priority : int, default 0
        The component with the highest priority is repaired first.
    crew : str, optional
        The pool of crews that repairs it, if the plant's pools have names.
    fails : {"time", "operation"}, default "time"
        With "operation", wear is scaled by the submodel's `utilization.<name>`, and stops while
        the plant is down.
    maintenance : Maintenance or sequence of Maintenance, optional
        The planned renewals of its units.
    stock : Stock, optional
        The spare parts, of which each repair needs one.
    repair : {"minimal", "perfect"}, optional
        A perfect repair leaves a unit as good as new. After a minimal repair it is as bad as old:
        the hazard rate of `mttf` follows the clock, and only maintenance renews it. The default is
        minimal for a `Weibull`, and perfect for any other life. The other choice needs simulation,
        unless the life is exponential.
    age : float, str or timedelta, optional
        The age of every unit at time 0. The first life is conditional on survival to this age,
        which also counts towards maintenance by age. By default a unit is new, with two exceptions.
        A `Weibull` has its own `age`, which means the same. A life from `hy.fit` or from a table
        starts at a random age, which is that of a unit long in service under its maintenance.

    Raises
    ------
    ModelError
        If a life with a largest value has minimal repair, if the life cannot reach `age`, or if
        both the component and its `Weibull` have an age.

    Examples
    --------
    >>> import hierarchy as hy
    >>> pump = hy.Component("pump", mttf=9, mttr="60 min", spares=1)
    >>> model = hy.compose(hy.Plant([pump], crews=1), lambda up: {"throughput": up["pump"]})
    >>> round(model.steady_state().steady_availability.item(), 3)
    0.989
    """

    name: str
    mttf: Time = attrs.field(kw_only=True)
    mttr: Time | None = attrs.field(default=None, kw_only=True)
    count: int = attrs.field(default=1, kw_only=True)
    spares: int = attrs.field(default=0, kw_only=True)
    standby: float = attrs.field(default=0.0, kw_only=True)
    priority: int = attrs.field(default=0, kw_only=True)
    crew: str | None = attrs.field(default=None, kw_only=True)
    fails: str = attrs.field(default="time", kw_only=True)
    maintenance: Any = attrs.field(default=(), kw_only=True)
    stock: Stock | None = attrs.field(default=None, kw_only=True)
    repair: str | None = attrs.field(default=None, kw_only=True)
    age: Any = attrs.field(default=None, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner = f"Component {checks.name('component', self.name)!r}"
        mttr_remedy = "Leave it out for a unit that is never repaired."
        checks.set_fields(
            self,
            mttf=times.checked_life(owner, "mttf", self.mttf, "Give the mean time to failure."),
            mttr=None
            if self.mttr is None
            else times.checked_delay(owner, "mttr", self.mttr, mttr_remedy),
            count=checks.whole(owner, "count", self.count, least=1),
            spares=checks.whole(owner, "spares", self.spares),
            standby=checks.non_negative(owner, "standby", self.standby),
            priority=checks.whole(owner, "priority", self.priority, least=None),
        )
        checks.choice(owner, "fails", self.fails, ("time", "operation"))
        if self.standby > 1:
            raise ModelError(
                f"{owner}: standby must be from 0 (cold) to 1 (hot), got {self.standby:g}. "
                "It is a spare's share of the working failure rate."
            )
        if self.crew is not None and not isinstance(self.crew, str):
            raise ModelError(
                f"{owner}: crew must be the name of a pool, got {self.crew!r}. "
                "The number of crews goes in Plant(crews=...)."
            )
        self._check_maintenance(owner)
        self._check_stock(owner)
        if self.repair is not None:
            self._check_repair(owner)
        if self.age is not None:
            self._check_age(owner)

    def _check_maintenance(self, owner: str) -> None:
        plans = self.maintenance
        if isinstance(plans, Maintenance):
            plans = (plans,)
        elif plans is None or (isinstance(plans, list | tuple) and not plans):
            plans = ()
        else:
            plans = checks.sequence(owner, "maintenance", plans, Maintenance)
        checks.set_fields(self, maintenance=plans)
        if sum(plan.after is not None for plan in plans) > 1:
            checks.warn(
                f"{owner} has several maintenances by age. Each renews the unit, so only the "
                "earliest ever falls due."
            )

    def _check_stock(self, owner: str) -> None:
        if not isinstance(self.stock, Stock | None):
            raise ModelError(
                f"{owner}: stock must be a hy.Stock(name, level=, lead_time=), got {self.stock!r}."
            )
        if self.stock is not None and self.mttr is None:
            raise ModelError(f"{owner} is never repaired, so it takes no parts. Give it an mttr.")

    def _check_repair(self, owner: str) -> None:
        checks.choice(owner, "repair", self.repair, ("minimal", "perfect"))
        if self.repair == "minimal" and life_distribution(self).upper_bound < math.inf:
            raise ModelError(
                f"{owner}: repair='minimal' needs a life without a largest value, but this mttf "
                "has one, at which a repaired unit would fail again at once for ever. Use "
                "repair='perfect', or a life such as hy.Weibull."
            )

    def _check_age(self, owner: str) -> None:
        age = units.duration(owner, "age", self.age, check=checks.non_negative)
        checks.set_fields(self, age=age)
        life = times.without_factors(self.mttf)
        if isinstance(life, Weibull) and life.age:
            raise ModelError(
                f"{owner} has age=, and its Weibull has an age too. Give only one of the two."
            )
        # Only a `Fixed` life or a `scipy.stats` one can have a largest value. If just one of the
        # life and the age states its unit, this check runs when the plant has converted them.
        is_life_in_hours = isinstance(life, Fixed) and isinstance(life.duration, units.Hours)
        is_comparable = is_life_in_hours == isinstance(age, units.Hours)
        if is_comparable and age >= (bound := life_distribution(self).upper_bound):
            unit = " h" if is_life_in_hours else ""
            raise ModelError(
                f"{owner}: no unit reaches the age {age:g}{unit}, because its life is at most "
                f"{bound:g}{unit}. Give a lower age, or let it start failed with initial=."
            )

    @property
    def units(self) -> int:
        """The number of units, working or spare."""
        return self.count + self.spares


def maintenances_by_calendar(part: object) -> list[Maintenance]:
    """Return the maintenances of a component that follow the calendar. An element has none."""
    return [plan for plan in getattr(part, "maintenance", ()) if plan.every is not None]


def maintenance_by_age(part: object) -> Maintenance | None:
    """Return the maintenance by age that falls due first, or None if the part has none."""
    plans = [plan for plan in getattr(part, "maintenance", ()) if plan.after is not None]
    return min(plans, key=lambda plan: plan.after, default=None)


def life_distribution(part: Component) -> TimeDistribution:
    """Return the distribution of the life of a new unit, without any `Uncertain` factors."""
    return times.distribution_of(part.mttf, f"Component {part.name!r}: its life time")


def has_minimal_repair(part: Component) -> bool:
    """Return whether the component's hazard rate follows the clock, unaffected by repairs."""
    if part.repair is None:
        return isinstance(times.without_factors(part.mttf), Weibull)
    return part.repair == "minimal"


def starting_age(part: Component) -> float:
    """Return the age at time 0 that the component or its `Weibull` states, or else 0."""
    if part.age is not None:
        return part.age
    life = times.without_factors(part.mttf)
    return life.age if isinstance(life, Weibull) else 0.0


def starts_in_service(part: Component) -> bool:
    """Return whether the units were in service before time 0, for a time that is not stated."""
    return part.age is None and isinstance(times.without_factors(part.mttf), Fitted)


def why_no_chain(part: Component, *, has_crews: bool = True) -> str | None:
    """Return an error message if the exact engine cannot take the component, and otherwise None.

    `has_crews` is false if its pool has no crews, in which case its repair time does not matter.
    """
    owner = f"Component {part.name!r}"
    named_times = [(owner, "mttf", part.mttf), (owner, "mttr", part.mttr if has_crews else None)]
    if part.stock is not None:
        named_times.insert(0, (f"Stock {part.stock.name!r}", "lead_time", part.stock.lead_time))
    if maintenance_by_age(part):
        return f"{owner}: maintenance by age, with after=, has no chain, {_ONLY_SIMULATED}."
    life, is_minimal = part.mttf, has_minimal_repair(part)
    for time_owner, field, time in named_times:
        if not times.has_a_chain(time):
            advice = _advice_for_a_chain(time, is_minimal=is_minimal and field == "mttf")
            return f"{time_owner}: this {field} has no Markov chain, {_ONLY_SIMULATED}. {advice}"
    if isinstance(life, Weibull) and life.shape != 1 and not is_minimal:
        return (
            f"{owner}: a Weibull life with perfect repair has no Markov chain, {_ONLY_SIMULATED}. "
            f"{_advice_for_a_chain(life, is_minimal=False)}"
        )
    if isinstance(life, PhaseType) and len(life.initial) > 1 and is_minimal:
        return (
            f"{owner}: a phase-type life with minimal repair has no chain, {_ONLY_SIMULATED}. "
            f"{_advice_for_a_chain(life, is_minimal=True)}"
        )
    return None


def _advice_for_a_chain(time: Any, *, is_minimal: bool) -> str:
    """Return a sentence on what the exact engine takes in place of a time, and what that loses.

    `is_minimal` says that the time is a life with minimal repair.
    """
    if isinstance(time, times.Uncertain):
        inner = times.without_factors(time)
        further = "" if times.has_a_chain(inner) else " The time inside it has no chain either."
        return (
            "No other distribution can stand in for the random factor of an Uncertain. The exact "
            "analyses need the time without it, as in the `phase_type` components of a fit to a "
            f"log, and then understate the spread.{further}"
        )
    if is_minimal:
        return "Under minimal repair, the exact analyses need a hy.Weibull as the mttf."
    if not isinstance(time, Fixed | Fitted | Weibull):
        return (
            "For the exact analyses, approximate it by PhaseType.fit(mean, cv) with its own mean "
            "and coefficient of variation, if both are finite."
        )
    mean, cv = _mean_and_cv(time)
    if cv < _ADVISED_PHASES**-0.5:
        return (
            f"For the exact analyses, approximate it by PhaseType.erlang({_ADVISED_PHASES}, "
            f"{mean:.6g}). That varies more; further phases come closer, and enlarge the chain."
        )
    advice = f"For the exact analyses, approximate it by PhaseType.fit({mean:.6g}, {cv:.3g})."
    if isinstance(time, Fitted):
        advice += " A fit to a log has such times in its `phase_type` components."
    return advice


def _mean_and_cv(time: Fixed | Fitted | Weibull) -> tuple[float, float]:
    if isinstance(time, Fixed):
        return time.duration, 0.0
    if isinstance(time, Fitted):
        return time.mean, time.cv
    first, second = (special.gamma(1 + order / time.shape) for order in (1, 2))
    with np.errstate(all="ignore"):  # The moments of a very small shape overflow.
        return time.scale * first, math.sqrt(max(second / first**2 - 1, 0))
