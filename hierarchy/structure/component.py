"""`Component`: identical units that fail and get repaired."""

import attrs

from hierarchy import checks
from hierarchy.markov.errors import ModelError


@attrs.frozen
class Component:
    """`count` identical working positions, held as a count.

    `mttf` and `mttr` are the mean times to failure and to repair; without `mttr` a unit is never
    repaired. The highest `priority` is repaired first, by the pool of crews called `crew`. With
    `fails="operation"` the failure rate is scaled by the submodel's `utilization.<name>`, and is 0
    while the plant is down.
    """

    name: str
    mttf: float = attrs.field(kw_only=True)
    mttr: float | None = attrs.field(default=None, kw_only=True)
    count: int = attrs.field(default=1, kw_only=True)
    priority: int = attrs.field(default=0, kw_only=True)
    crew: str | None = attrs.field(default=None, kw_only=True)
    fails: str = attrs.field(default="time", kw_only=True)

    def __attrs_post_init__(self) -> None:
        owner = f"Component {checks.name('component', self.name)!r}"
        never = "Leave it out for a unit that is never repaired."
        checks.settle(
            self,
            mttf=checks.positive(owner, "mttf", self.mttf, "Give the mean time to failure."),
            mttr=None if self.mttr is None else checks.positive(owner, "mttr", self.mttr, never),
            count=checks.whole(owner, "count", self.count, 1),
            priority=checks.whole(owner, "priority", self.priority, None),
        )
        checks.choice(owner, "fails", self.fails, ("time", "operation"))
        if self.crew is not None and not isinstance(self.crew, str):
            raise ModelError(
                f"{owner}: crew must be the name of a pool, got {self.crew!r}. "
                "The number of crews goes in Plant(crews=...)."
            )
