"""`RewardModel`: a Markov chain that earns rewards, and the questions that can be put to it."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy import checks, matrices, results
from hierarchy.analyses.accumulated import accumulated
from hierarchy.analyses.question import Question
from hierarchy.analyses.steady import steady_state
from hierarchy.analyses.transient import probabilities, transient
from hierarchy.markov.chain import Reward
from hierarchy.markov.errors import ModelError
from hierarchy.process import Process, Ready


class RewardModel:
    """A continuous-time Markov chain that earns rewards.

    `generator` is dense or sparse. `rewards` maps names to one rate per state. `initial` is a
    state's index or a distribution. `working` is a mask or a list of indices; by default, the
    states where the first reward is not 0.

    Every analysis takes `reward=`, a name in `reward_names`, and `tolerance=`. Each axis is one
    number or a sequence in any order. Y(t) is the reward earned from time 0 to t.
    """

    def __init__(
        self,
        generator: Any,
        rewards: Mapping[str, ArrayLike],
        *,
        initial: int | ArrayLike = 0,
        working: ArrayLike | None = None,
    ) -> None:
        owner = type(self).__name__
        chain = matrices.generator(owner, generator)
        size = len(chain)
        rates = {
            checks.name("reward", name): matrices.vector(owner, f"reward {name!r}", values, size)
            for name, values in checks.mapping(owner, "rewards", rewards, "name to rates").items()
        }
        if working is None and not rates:
            raise ModelError(f"{owner}: give at least one reward, or say which states are working.")
        self._process = Process(
            chain,
            matrices.distribution(owner, "initial", initial, size),
            next(iter(rates.values())) != 0
            if working is None
            else matrices.mask(owner, "working", working, size),
            {name: Ready(Reward(values)) for name, values in rates.items()},
        )

    @classmethod
    def _of(cls, process: Process) -> Self:
        """The model of a process that the library itself has built."""
        model = cls.__new__(cls)
        model._process = process
        return model

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self._process.chain)

    @property
    def reward_names(self) -> tuple[str, ...]:
        """What `reward=` accepts."""
        return self._process.reward_names

    def transient(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """`availability`, `reliability`, `interval_availability` and `expected_rate` over time."""
        return transient(Question(self._process, reward, tolerance), time)

    def probabilities(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """The `probability` of each state at each time. It does not depend on the reward."""
        if reward != "throughput":
            self._process.reward(reward)
        return probabilities(Question(self._process, reward, tolerance), time)

    def steady_state(
        self,
        *,
        probabilities: bool = False,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The long run: `steady_availability`, `steady_rate`, `variance_rate`, `mttf` and more.

        Where the chain has several closed classes, each counts by the chance of entering it.
        `probabilities=True` adds `steady_probability` for each state.
        """
        return steady_state(Question(self._process, reward, tolerance), probabilities=probabilities)

    def accumulated(
        self,
        time: ArrayLike,
        order: int = 2,
        *,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The mean, deviation and raw moments of Y(t), up to `order`."""
        return accumulated(Question(self._process, reward, tolerance), time, order)

    def evaluate(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """The transient, accumulated and long-run results in one Dataset."""
        question = Question(self._process, reward, tolerance)
        times = question.times(time)
        parts = [transient(question, times), accumulated(question, times, 2)]
        parts.append(steady_state(question))
        return results.merged([*parts, *self._details(question, times)])

    def _details(self, question: Question, times: np.ndarray[Any, Any]) -> list[xr.Dataset]:
        """What a subclass adds to `evaluate`."""
        return []
