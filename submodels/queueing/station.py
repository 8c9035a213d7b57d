"""`Station`, the description of one service centre in a queueing network."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.frozen import FrozenMap

ByType = float | Mapping[str, float]  # one value for all part types, or one for each


def check_by_type(
    owner: str, field: str, value: Any, check: Callable[..., float], remedy: str = ""
) -> ByType:
    """Apply `check` to one value, or to each value of a mapping by part type."""
    if not isinstance(value, Mapping):
        return check(owner, field, value, remedy=remedy)
    return FrozenMap(
        (
            checks.name("part type", part_type),
            check(owner, f"{field}[{part_type!r}]", each, remedy=remedy),
        )
        for part_type, each in value.items()
    )


@attrs.frozen(repr=False)
class Station:
    """A station of a queueing network, with exponential servers and first come first served order.

    Parameters
    ----------
    name : str
        The station's name in the measures `utilization.<name>` and `queue.<name>`.
    service_time : float, str, timedelta, or mapping of str to those
        The mean service time of one visit, or one such time for each part type. The times of the
        types that visit the station may differ only if it has infinitely many servers. Text such
        as "15 min", or a timedelta, is converted to the plant's time unit, or to hours if the
        network is solved on its own.
    visits : float or mapping of str to float, default 1
        The mean number of visits per finished part, or one such number for each part type. A type
        that the mapping leaves out does not visit the station.
    servers : int or math.inf, default 1
        The number of servers. `math.inf` makes it a delay (infinite-server) station, at which no
        part waits.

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
        remedy = "Leave out a station that takes no time."
        service_time = check_by_type(
            owner, "service_time", self.service_time, units.duration, remedy
        )
        visits = check_by_type(owner, "visits", self.visits, checks.non_negative)
        servers = math.inf
        if self.servers != math.inf:
            remedy = "Use math.inf for a delay; leave out a station that is down."
            servers = checks.whole(owner, "servers", self.servers, least=1, remedy=remedy)
        checks.set_fields(self, service_time=service_time, visits=visits, servers=servers)
