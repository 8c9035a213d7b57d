"""`Component`: identical units that fail and get repaired."""

from typing import Any

import attrs

from hierarchy.base import checks, display
from hierarchy.base.errors import ModelError
from hierarchy.model import times
from hierarchy.model.maintenance import Maintenance, Stock
from hierarchy.model.times import Time


@attrs.frozen(repr=False)
class Component:
    """Identical units that fail and get repaired, held as a count.

    In `configure`, ``up[name]`` is the number of its working positions that are filled.

    Parameters
    ----------
    name : str
        Its name in `up` and in results.
    mttf : float, timedelta, PhaseType or Weibull
        The time to failure; a number is the mean of an exponential time. For a simulation it may
        also be `Fixed`, `Uncertain` or a `scipy.stats` distribution.
    mttr : float, timedelta or PhaseType, optional
        The time to repair: as `mttf`, but not a `Weibull`. Without it a unit is never repaired.
    count : int, default 1
        The number of working positions.
    spares : int, default 0
        Extra units, which wait to fill a failed position at once.
    standby : float, default 0
        A spare's wear, as a share of a working unit's: from 0 (cold) to 1 (hot).
    priority : int, default 0
        The highest is repaired first.
    crew : str, optional
        The pool that repairs it, if the plant's pools have names.
    fails : {"time", "operation"}, default "time"
        With "operation", wear is scaled by the submodel's `utilization.<name>`, and stops while
        the plant is down.
    maintenance : Maintenance or sequence of Maintenance, optional
        Its planned renewals.
    stock : Stock, optional
        The spare parts, of which each repair needs one.

    Examples
    --------
    >>> import hierarchy as hy
    >>> pump = hy.Component("pump", mttf=9, mttr=1, spares=1)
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

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner = f"Component {checks.name('component', self.name)!r}"
        never = "Leave it out for a unit that is never repaired."
        checks.settle(
            self,
            mttf=times.life(owner, "mttf", self.mttf, "Give the mean time to failure."),
            mttr=None if self.mttr is None else times.delay(owner, "mttr", self.mttr, never),
            count=checks.whole(owner, "count", self.count, 1),
            spares=checks.whole(owner, "spares", self.spares),
            standby=checks.non_negative(owner, "standby", self.standby),
            priority=checks.whole(owner, "priority", self.priority, None),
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
        self._check_upkeep(owner)

    def _check_upkeep(self, owner: str) -> None:
        plans = (
            [self.maintenance] if isinstance(self.maintenance, Maintenance) else self.maintenance
        )
        is_none = plans is None or (isinstance(plans, list | tuple) and not plans)
        plans = () if is_none else checks.sequence(owner, "maintenance", plans, Maintenance)
        checks.settle(self, maintenance=plans)
        if sum(plan.after is not None for plan in plans) > 1:
            checks.warn(
                f"{owner} has several maintenances by age. Each renews the unit, so only the "
                "earliest ever falls due."
            )
        if not isinstance(self.stock, Stock | None):
            raise ModelError(
                f"{owner}: stock must be a hy.Stock(name, level=, lead_time=), got {self.stock!r}."
            )
        if self.stock is not None and self.mttr is None:
            raise ModelError(f"{owner} is never repaired, so it takes no parts. Give it an mttr.")

    @property
    def units(self) -> int:
        """The number of units, working or spare."""
        return self.count + self.spares


def by_calendar(part: object) -> list[Maintenance]:
    """Its maintenances that follow the calendar."""
    return [plan for plan in getattr(part, "maintenance", ()) if plan.every is not None]


def by_age(part: object) -> Maintenance | None:
    """Its first maintenance by age."""
    plans = [plan for plan in getattr(part, "maintenance", ()) if plan.after is not None]
    return min(plans, key=lambda plan: plan.after, default=None)
