"""Preventive maintenance, and stocks of spare parts.

`Maintenance` is block replacement with `every`, and age replacement with `after`. `Stock` follows a
base-stock (one-for-one) policy.
"""

from typing import Any

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.errors import ModelError
from hierarchy.model import times

_OWNER = "Maintenance"


@attrs.frozen(repr=False, kw_only=True)
class Maintenance:
    """Preventive maintenance by the calendar or by age, for `Component(maintenance=)`.

    Afterwards a unit is as good as new. The model gains the rewards `maintenances` and
    `maintenances.<name>`, which count one for each unit that is maintained.

    Parameters
    ----------
    every : float, str or timedelta, optional
        The interval of a maintenance by the calendar. All the component's units are then out of
        service together, and do not wear. It needs no crew, and repairs go on as usual.
    after : float, str or timedelta, optional
        The age for a maintenance by age, in place of `every`. A unit is renewed once it has worked
        this long since its last failure or renewal. That takes a crew, as a repair does, and needs
        simulation.
    duration : float, str or timedelta
        The fixed time that it takes, at least 0. With `after` it may also be a distribution.
    first : float, str or timedelta, optional
        The time of the first maintenance by the calendar. The default is `every`. A unit with a
        fitted life and no `age` was last maintained one interval earlier.

    Examples
    --------
    >>> import hierarchy as hy
    >>> weekly = hy.Maintenance(every=168, duration=4)
    >>> mill = hy.Component("mill", mttf=hy.Weibull(2.5, 300), mttr=6, maintenance=weekly)
    >>> model = hy.compose(hy.Plant([mill]), hy.Flow({"milling": {"mill": 10}}))
    >>> round(model.steady_state().steady_rate.item(), 2)
    9.69
    """

    every: Any = None
    after: Any = None
    duration: Any
    first: Any = None

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        if (self.every is None) == (self.after is None):
            raise ModelError(f"{_OWNER} takes either every=, by the calendar, or after=, by age.")
        if self.after is not None and self.first is not None:
            raise ModelError(f"{_OWNER}: first= goes with every=, and not with after=.")
        if times.is_distribution(self.duration):
            if self.after is None:
                raise ModelError(
                    f"{_OWNER}: with every=, the duration is a fixed time, got {self.duration!r}. "
                    "Give a number, or text such as '4 h'. Only after= takes a distribution."
                )
            duration = times.checked_delay(_OWNER, "duration", self.duration)
        else:
            duration = units.duration(_OWNER, "duration", self.duration, check=checks.non_negative)
        checks.set_fields(
            self,
            duration=duration,
            every=self._optional_duration("every", checks.positive),
            after=self._optional_duration("after", checks.positive),
            first=self._optional_duration("first", checks.non_negative),
        )
        # A duration that states its unit has the type `units.Hours`. If only one of these two has
        # that type, this check runs when the plant has converted it.
        if type(self.duration) is type(self.every) and self.duration >= self.every:
            raise ModelError(
                f"{_OWNER}: a duration of {self.duration:g} every {self.every:g} leaves no time to "
                "work. Make it shorter than every=."
            )

    def _optional_duration(self, field: str, check: Any) -> float | None:
        value = getattr(self, field)
        return None if value is None else units.duration(_OWNER, field, value, check=check)


@attrs.frozen(repr=False)
class Stock:
    """A base stock of spare parts, for `Component(stock=)`.

    Each failure takes a part and orders another. If none is in stock, the unit waits for a part
    before it waits for a crew. An arriving part goes to the waiting unit of the highest priority.

    Parameters
    ----------
    name : str
        The stock's name. Components whose stocks have the same name share one stock.
    level : int
        The number of parts in stock when none is on order. At 0, every repair waits for an order.
    lead_time : float, str, timedelta or distribution
        The time from order to delivery, in any form that `mttr` takes. A duration is the mean of an
        exponential time. It is calendar time, so it also passes outside the shifts.

    Examples
    --------
    >>> import hierarchy as hy
    >>> stock = hy.Stock("spindle", level=1, lead_time=120)
    >>> mills = hy.Component("mill", mttf=200, mttr=8, count=4, stock=stock)
    >>> model = hy.compose(hy.Plant([mills], crews=1), hy.Flow({"milling": {"mill": 1}}))
    >>> round(model.steady_state().steady_rate.item(), 4)
    2.9678
    """

    name: str
    level: int = attrs.field(kw_only=True)
    lead_time: Any = attrs.field(kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner = f"Stock {checks.name('stock', self.name)!r}"
        checks.set_fields(
            self,
            level=checks.whole(owner, "level", self.level),
            lead_time=times.checked_delay(owner, "lead_time", self.lead_time),
        )
