"""`Station`: one stop on a pallet's way."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.frozen import FrozenMap

ByType = float | Mapping[str, float]


def by_type(owner: str, field: str, value: Any, check: Callable[..., float], remedy: str) -> ByType:
    """One number, or one for each part type."""
    if not isinstance(value, Mapping):
        return check(owner, field, value, remedy=remedy)
    return FrozenMap(
        (checks.name("part type", kind), check(owner, f"{field}[{kind!r}]", each, remedy=remedy))
        for kind, each in value.items()
    )


@attrs.frozen(repr=False)
class Station:
    """A stop in a queueing network: exponential servers, first come first served.

    Parameters
    ----------
    name : str
        Its name in the measures `utilization.<name>` and `queue.<name>`.
    service_time : float, timedelta, or mapping of str to those
        The mean time of one visit, or that for each part type. Only at a delay may it differ
        between the types that come.
    visits : float or mapping of str to float, default 1
        The mean number of visits per finished part, or that for each part type. A type that the
        mapping leaves out does not come here.
    servers : int or math.inf, default 1
        The number of servers. `math.inf` makes it a delay, where nobody waits.

    Examples
    --------
    >>> import submodels as sm
    >>> mills = sm.Station("mill", service_time=0.25, visits=2, servers=3)
    >>> round(sm.ClosedNetwork([mills], population=5).solve()["throughput"], 3)
    6.0
    """

    name: str
    service_time: ByType = attrs.field(kw_only=True)
    visits: ByType = attrs.field(default=1, kw_only=True)
    servers: float = attrs.field(default=1, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner = f"Station {checks.name('station', self.name)!r}"
        timeless = "Leave out a station that takes no time."
        down = "Use math.inf for a delay; leave out a station that is down."
        checks.settle(
            self,
            service_time=by_type(
                owner, "service_time", self.service_time, units.duration, timeless
            ),
            visits=by_type(owner, "visits", self.visits, checks.non_negative, ""),
            servers=math.inf
            if self.servers == math.inf
            else checks.whole(owner, "servers", self.servers, 1, down),
        )
