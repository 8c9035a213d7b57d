"""`Line`: unreliable machines in series with finite buffers, as a discrete-time Markov chain.

Failures are operation-dependent: a machine that is starved or blocked keeps its state.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import attrs

from hierarchy import DiscreteRewardModel, ModelError
from hierarchy.base import checks, units
from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.long_run import SlotLongRun
from hierarchy.rewards.model import model_from_process
from hierarchy.rewards.reward_process import RewardProcess
from submodels.line.machine import Machine
from submodels.line.states import LineStates

_OWNER = "Line"


@attrs.frozen
class Line:
    """A buffered production line in discrete time, which starts empty.

    In each time slot the machines act in order, upstream first. Each moves the least of three
    numbers of parts: its state's output, the parts before it, and the room after it. A machine
    that could produce but moves nothing keeps its state, and every other machine takes one step
    of its Markov chain. The first machine is never starved, and the last is never blocked.

    Parameters
    ----------
    machines : sequence of Machine
        The machines, from upstream to downstream.
    buffers : sequence of int
        The capacity of each buffer between two machines, at least 1. Buffer i follows machine i.
    slot_time : float, str or timedelta, default 1
        The length of a slot. A number is in the time unit of the plant that uses the line as a
        submodel. Text such as "90 s", or a timedelta, is converted to that unit, or to hours if the
        line is solved on its own.

    Examples
    --------
    >>> import submodels as sm
    >>> machine = sm.Machine.geometric(mttf=9, mttr=3)
    >>> [round(sm.Line([machine] * 2, buffers=[n]).solve()["throughput"], 3) for n in (1, 10)]
    [0.615, 0.703]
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
        checks.set_fields(
            self,
            machines=machines,
            buffers=tuple(
                checks.whole(_OWNER, "each buffer", size, least=1, remedy=remedy)
                for size in buffers
            ),
            slot_time=units.duration(_OWNER, "slot_time", self.slot_time),
        )

    def solve(self) -> dict[str, float]:
        """Return the line's throughput, buffer levels, starvation and blocking in the long run.

        Returns
        -------
        dict of str to float
            Machines and buffers are numbered i = 0, 1, ... from upstream.

            - `throughput`: the parts that leave the line in a slot, divided by `slot_time`.
            - `buffer.<i>`: the mean level between slots.
            - `starved.<i>`: the share of slots in which a machine could produce but lacks parts.
            - `blocked.<i>`: the share in which it has the parts but no room.
            - `utilization.<i>`: the share in which it passes on parts.

        Raises
        ------
        ModelError
            If the line stops for good.

        Examples
        --------
        >>> import submodels as sm
        >>> perfect, fallible = sm.Machine([[1]], [1]), sm.Machine.geometric(mttf=9, mttr=3)
        >>> measures = sm.Line([fallible, perfect], buffers=[2]).solve()
        >>> round(measures["throughput"], 3), round(measures["starved.1"], 3)
        (0.75, 0.25)
        """
        states = LineStates(self.machines, self.buffers)
        long_run = SlotLongRun(states.chain, states.initial, DEFAULT_TOLERANCE)
        measures = {
            name: float(long_run.probability @ values) for name, values in states.measures().items()
        }
        if not measures["throughput"]:
            levels = states.buffer_levels[long_run.probability.argmax()].tolist()
            raise ModelError(
                f"{_OWNER}: the line stops for good, with the buffers at {levels}. Make each "
                "buffer large enough for the batches on both sides, and let every machine be "
                "repaired."
            )
        return measures | {"throughput": measures["throughput"] / self.slot_time}

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, which gives the processing noise.

        Returns
        -------
        float
            The limit of Var(output by t) / t, where a slot lasts `slot_time`.

        Examples
        --------
        >>> import submodels as sm
        >>> coin = sm.Machine.geometric(mttf=2, mttr=2)  # up or down with equal chance in each slot
        >>> round(sm.Line([coin], buffers=[]).variance_rate(), 3)
        0.25
        """
        return self.reward_model().steady_state().variance_rate.item() / self.slot_time

    def reward_model(self) -> DiscreteRewardModel:
        """Return the line as a discrete-time Markov reward model, to which every analysis applies.

        Returns
        -------
        DiscreteRewardModel
            A model whose rewards are the measures of `solve`, with time in slots whatever
            `slot_time` is. The model is working in a slot that delivers parts.

        Examples
        --------
        >>> import submodels as sm
        >>> line = sm.Line([sm.Machine.geometric(mttf=9, mttr=3)] * 2, buffers=[2])
        >>> line.reward_model().completion(lot=20, probability=0.95).due_date.item()
        44.0
        """
        states = LineStates(self.machines, self.buffers)
        measures = states.measures()
        rewards = {name: partial(_state_reward, values) for name, values in measures.items()}
        working = measures["throughput"] > 0
        return model_from_process(
            DiscreteRewardModel,
            RewardProcess(states.chain, states.initial, working, rewards, time_unit="slot"),
        )


def _state_reward(values: Array) -> Reward:
    """Return the reward that earns `values[state]` in each slot."""
    return Reward(values.astype(float))
