"""`Maintenance`, and the `Stock` of parts that repairs draw on."""

from typing import Any

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.errors import ModelError
from hierarchy.model import times

_OWNER = "Maintenance"


@attrs.frozen(repr=False, kw_only=True)
class Maintenance:
    """Planned renewal, for `Component(maintenance=)`: by the calendar, or by age.

    Afterwards a unit is as good as new. The counts `maintenances` and `maintenances.<name>`, which
    count each unit, join the rewards.

    Parameters
    ----------
    every : float or timedelta, optional
        By the calendar: all the component's units are out this often, and do not wear meanwhile.
        That needs no crew, and repairs go on as usual.
    after : float or timedelta, optional
        By age, in place of `every`: a unit is renewed once it has worked this long since its last
        failure or renewal. That takes a crew, as a repair does, and is simulated.
    duration : float or timedelta
        A fixed time, at least 0. By age it may also be a distribution.
    first : float or timedelta, optional
        With `every`, the time of the first; by default `every`.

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
        if self.after is not None and times.is_distribution(self.duration):
            checks.settle(self, duration=times.delay(_OWNER, "duration", self.duration))
        else:
            checks.settle(self, duration=self._time("duration", checks.non_negative))
        checks.settle(
            self,
            every=self._time("every", checks.positive),
            after=self._time("after", checks.positive),
            first=self._time("first", checks.non_negative),
        )
        # A timedelta and a number can be compared only once the plant has converted the first.
        if type(self.duration) is type(self.every) and self.duration >= self.every:
            raise ModelError(
                f"{_OWNER}: a duration of {self.duration:g} every {self.every:g} leaves no time to "
                "work. Make it shorter than every=."
            )

    def _time(self, field: str, check: Any) -> float | None:
        if (value := getattr(self, field)) is None and field != "duration":
            return None
        return units.duration(_OWNER, field, value, check=check)


@attrs.frozen(repr=False)
class Stock:
    """Spare parts, for `Component(stock=)`. Each failure takes a part and orders another.

    Without a part, a unit waits for one before it waits for a crew. An arriving part goes to the
    highest priority.

    Parameters
    ----------
    name : str
        Components that name one stock share it.
    level : int
        The parts on the shelf when none is on order. Level 0 is a plain delay.
    lead_time : float, timedelta or distribution
        Any time that `mttr` could be; a number is the mean of an exponential one. It is calendar
        time, and so runs on outside the shifts.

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
        checks.settle(
            self,
            level=checks.whole(owner, "level", self.level),
            lead_time=times.delay(owner, "lead_time", self.lead_time),
        )
