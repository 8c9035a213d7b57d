"""`Group`, interchangeable copies of a cell, whose symmetry allows exact lumping of the CTMC."""

from collections.abc import Sequence
from typing import Any

import attrs

from hierarchy.base import checks, display
from hierarchy.model.component import Component
from hierarchy.multistate.element import Element


@attrs.frozen(repr=False)
class Group:
    """Interchangeable copies of a cell, which share the plant's crews.

    States that differ only in the order of the copies are lumped into one, which is exact. In
    `configure`, ``up[name]`` is a sorted tuple with one mapping for each copy. Elsewhere a part of
    the group is called `<group>.<component>`.

    Parameters
    ----------
    name : str
        The group's name in `up` and in results.
    components : sequence of Component or Element
        The equipment of one copy. It cannot include another group.
    count : int
        The number of copies.

    Examples
    --------
    Three copies of a cell with four states make 20 states, and not 64.

    >>> import hierarchy as hy
    >>> cell = [hy.Component("robot", mttf=9, mttr=1), hy.Component("mill", mttf=4, mttr=1)]
    >>> def configure(up):
    ...     return {"throughput": sum(copy["robot"] * copy["mill"] for copy in up["cell"])}
    >>> model = hy.compose(hy.Plant([hy.Group("cell", cell, count=3)]), configure)
    >>> model.n_states, round(model.steady_state().steady_rate.item(), 3)
    (20, 2.16)
    """

    name: str
    components: Sequence[Component | Element]
    count: int = attrs.field(kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner = f"Group {checks.name('group', self.name)!r}"
        kinds: tuple[type[Any], ...] = Component, Element
        parts = checks.sequence(owner, "components", self.components, *kinds)
        checks.distinct(owner, "component", (part.name for part in parts))
        count = checks.whole(owner, "count", self.count, least=1)
        checks.set_fields(self, components=parts, count=count)


Part = Component | Element | Group
