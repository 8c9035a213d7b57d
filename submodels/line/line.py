"""`Line`: machines in series, with a finite buffer between each two."""

from collections.abc import Iterable, Sequence
from functools import partial

import attrs

from hierarchy import DiscreteRewardModel, ModelError
from hierarchy.base import checks
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.measures.long_run import SlotLongRun
from hierarchy.rewards.model import model_of
from hierarchy.rewards.process import Process
from submodels.line.machine import Machine
from submodels.line.states import LineStates

_OWNER = "Line"


@attrs.frozen
class Line:
    """A buffered line in discrete time, which starts empty.

    In each slot the machines act in order, upstream first. Each moves the least of its state's
    output, the parts before it and the room after it. One that has an output but moves nothing
    keeps its state; every other takes a step of its chain. `slot_time` is the length of a slot in
    the time unit of a plant that uses the line as a submodel.
    """

    machines: Sequence[Machine]
    buffers: Sequence[int] = attrs.field(kw_only=True)
    slot_time: float = attrs.field(default=1.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        machines = checks.sequence(_OWNER, "machines", self.machines, Machine)
        buffers = tuple(self.buffers) if isinstance(self.buffers, Iterable) else None
        if buffers is None or len(buffers) != len(machines) - 1:
            raise ModelError(
                f"{_OWNER}: {len(machines)} machines need a list of {len(machines) - 1} buffers, "
                f"one between each two; got {self.buffers!r}."
            )
        remedy = "Parts pass through the buffer, so it must hold one."
        checks.settle(
            self,
            machines=machines,
            buffers=tuple(checks.whole(_OWNER, "each buffer", size, 1, remedy) for size in buffers),
            slot_time=checks.positive(_OWNER, "slot_time", self.slot_time),
        )

    def solve(self) -> dict[str, float]:
        """`throughput`, and by position from 0: `buffer`, `blocked`, `starved`, `utilization`."""
        states = LineStates(self.machines, self.buffers)
        run = SlotLongRun(states.chain, states.initial, DEFAULT_TOLERANCE)
        measures = {name: float(run.probability @ x) for name, x in states.measures().items()}
        if not measures["throughput"]:
            stuck = states.rows[run.probability.argmax(), len(self.machines) : -1].tolist()
            raise ModelError(
                f"{_OWNER}: it stops for good, with the buffers at {stuck}. Make each buffer large "
                "enough for the batches on both sides, and let every machine be repaired."
            )
        return measures | {"throughput": measures["throughput"] / self.slot_time}

    def variance_rate(self) -> float:
        """The limit of Var(output by t) / t."""
        return self.reward_model().steady_state().variance_rate.item() / self.slot_time

    def reward_model(self) -> DiscreteRewardModel:
        """The line on its own, with time in slots. It is working in a slot that delivers parts."""
        states = LineStates(self.machines, self.buffers)
        measures = states.measures()
        rewards = {name: partial(_reward, values) for name, values in measures.items()}
        working = measures["throughput"] > 0
        return model_of(
            DiscreteRewardModel, Process(states.chain, states.initial, working, rewards, "slot")
        )


def _reward(values: Array) -> Reward:
    return Reward(values.astype(float))
