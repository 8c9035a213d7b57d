"""`RewardModel`: a Markov chain that earns rewards, and the questions that can be put to it."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import display, matrices
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.output import results
from hierarchy.rewards.analyses.accumulated import accumulated
from hierarchy.rewards.analyses.completion import completion
from hierarchy.rewards.analyses.distribution import bounds, distribution, lead_time, quantile
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.analyses.transient import probabilities, transient
from hierarchy.rewards.process import Process, described
from hierarchy.rewards.question import Question


class RewardModel:
    """A continuous-time Markov chain that earns rewards.

    `generator` is dense or sparse, or a function of time that returns one. `rewards` maps names
    to one rate per state, and `impulses` to a matrix of amounts per transition; a name in both
    earns both. `initial` is a state's index or a distribution. `working` is a mask or a list of
    indices; by default, the states where the first reward is not 0.

    Every analysis takes `reward=`, a name in `reward_names`, and `tolerance=`. Each axis is one
    number or a sequence in any order. Y(t) is the reward earned from time 0 to t.
    `processing_noise=True` adds the randomness of processing within each configuration to it.
    """

    def __init__(
        self,
        generator: Any,
        rewards: Mapping[str, ArrayLike],
        *,
        initial: int | ArrayLike = 0,
        working: ArrayLike | None = None,
        impulses: Mapping[str, Any] | None = None,
    ) -> None:
        owner = type(self).__name__
        chain = matrices.generator(owner, generator)
        self._process = described(owner, chain, rewards, initial, working, impulses)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self._process.chain)

    @property
    def reward_names(self) -> tuple[str, ...]:
        """What `reward=` accepts."""
        return self._process.reward_names

    def _facts(self) -> dict[str, str]:
        names = self.reward_names
        rewards = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        ageing = ", ageing" * isinstance(self._process.chain, VaryingChain)
        time = self._process.time_unit + ageing
        return {"states": f"{self.n_states:,}", "time": time, "rewards": rewards}

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {text}" for name, text in self._facts().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        return display.as_table(type(self).__name__, (), self._facts().items())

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
        processing_noise: bool = False,
        *,
        by: str | None = None,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The mean, deviation and raw moments of Y(t), up to `order`.

        `by="initial"` gives them for every initial state at once, and `by="final"` given each
        state at time t, with its `probability`.
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return accumulated(question, time, order, by)

    def distribution(
        self,
        time: ArrayLike,
        amount: ArrayLike,
        *,
        processing_noise: bool = False,
        method: str = "auto",
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """`reward_cdf` = P(Y(t) <= amount) and `service_level` = P(Y(t) >= amount).

        `method` is "exact", "inversion", or "auto" for the cheaper one.
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return distribution(question, time, amount, method)

    def quantile(
        self,
        time: ArrayLike,
        probability: ArrayLike,
        *,
        processing_noise: bool = False,
        method: str = "auto",
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """`reward_quantile`: the least amount y with P(Y(t) <= y) >= probability."""
        question = Question(self._process, reward, tolerance, processing_noise)
        return quantile(question, time, probability, method)

    def bounds(
        self,
        time: ArrayLike,
        amount: ArrayLike,
        order: int = 20,
        *,
        processing_noise: bool = False,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """`cdf_lower` and `cdf_upper` from the first `order` moments of Y(t), and `cdf_normal`."""
        question = Question(self._process, reward, tolerance, processing_noise)
        return bounds(question, time, amount, order)

    def completion(
        self,
        lot: ArrayLike,
        time: ArrayLike | None = None,
        probability: ArrayLike | None = None,
        order: int = 2,
        *,
        processing_noise: bool = False,
        method: str = "auto",
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The time until Y reaches `lot`: its moments, `completion_cdf` and `due_date`.

        If the plant can die first, `completion_probability` is below 1 and the moments are
        infinite, as is the due date for any higher probability.
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return completion(question, lot, time, probability, order, method)

    def lead_time(
        self,
        time: ArrayLike,
        target: ArrayLike,
        *,
        method: str = "auto",
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """`lead_time_probability`: that the mean lead time until t is at most `target`."""
        return lead_time(Question(self._process, reward, tolerance), time, target, method)

    def evaluate(
        self,
        time: ArrayLike,
        amount: ArrayLike | None = None,
        lot: ArrayLike | None = None,
        *,
        processing_noise: bool = False,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The results over time and in the long run; and those for any `amount` and `lot`."""
        question = Question(self._process, reward, tolerance, processing_noise)
        times = question.times(time)
        parts = [transient(question, times), accumulated(question, times, 2)]
        if not isinstance(self._process.chain, VaryingChain):
            parts.append(steady_state(question))
        if amount is not None:
            parts.append(distribution(question, times, amount, "auto"))
        if lot is not None:
            parts.append(completion(question, lot, times, None, 2, "auto"))
        return results.merged([*parts, *self._details(question, times)])

    def _details(self, question: Question, times: np.ndarray[Any, Any]) -> list[xr.Dataset]:
        """What a subclass adds to `evaluate`."""
        return []


Model = TypeVar("Model", bound=RewardModel)


def model_of(kind: type[Model], process: Process) -> Model:
    """The model of a process that the library itself has built, and so need not check."""
    model = kind.__new__(kind)
    model._process = process
    return model
