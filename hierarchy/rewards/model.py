"""`RewardModel`: a Markov chain that earns rewards, and the questions that can be put to it."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import display
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.model import matrices
from hierarchy.rewards import results
from hierarchy.rewards.analyses.accumulated import accumulated
from hierarchy.rewards.analyses.completion import completion
from hierarchy.rewards.analyses.distribution import bounds, distribution, lead_time, quantile
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.analyses.transient import probabilities, transient
from hierarchy.rewards.analysis_call import Call
from hierarchy.rewards.analysis_call import analysis
from hierarchy.rewards.process import Process, described
from hierarchy.rewards.question import Question


class RewardModel:
    """A continuous-time Markov chain that earns rewards.

    Y(t) is the reward earned from time 0 to t. Every analysis takes `reward=`, a name in
    `reward_names`, and `tolerance=`. Each axis is one number or a sequence, kept in the order
    given. Each result is an xarray Dataset, whose attributes `method` and `error` say what made it
    and how large its error can be: absolute for a probability, and otherwise relative to scale.

    Parameters
    ----------
    generator : array_like, sparse matrix or callable
        The transition rates, in rows that sum to zero; or a function of time that returns them.
    rewards : mapping of str to array_like
        For each name, one rate per state. The reward "uptime" always exists.
    initial : int or array_like, default 0
        The index of the state at time 0, or a distribution.
    working : array_like, optional
        A mask or a list of indices; by default, the states where the first reward is not 0.
        One 0 or 1 for each state is read as a mask.
    impulses : mapping of str to matrix, optional
        For each name, the amount earned at each transition. The diagonal earns nothing, and a
        name that is also in `rewards` earns both.
    jumps : array_like, optional
        Times, in any order, at which the generator's function jumps. They are added to those that
        a scan finds, which can miss a piece that is very brief and does not recur.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> machine
    <RewardModel states: 2; time: h; rewards: throughput, uptime>
    >>> round(machine.steady_state().steady_rate.item(), 3)
    10.0
    """

    def __init__(
        self,
        generator: Any,
        rewards: Mapping[str, ArrayLike],
        *,
        initial: int | ArrayLike = 0,
        working: ArrayLike | None = None,
        impulses: Mapping[str, Any] | None = None,
        jumps: ArrayLike = (),
    ) -> None:
        owner = type(self).__name__
        chain = matrices.generator(owner, generator, jumps)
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

    @analysis
    def transient(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """Whether it is working at each time, and how fast it earns.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time`:

            - `availability`: the chance of working at t.
            - `reliability`: the chance of working throughout 0 to t.
            - `interval_availability`: the expected share of 0 to t spent working.
            - `expected_rate`: the expected reward rate at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.transient([0, 8]).availability.values.round(3).tolist()
        [1.0, 0.835]
        """
        return transient(Question(self._process, reward, tolerance), time)

    @analysis
    def probabilities(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """The probability of each state at each time.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        reward : str, default "throughput"
            Taken as by every analysis. The result does not depend on it.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            `probability` (time, state): the chance of being in that state at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.probabilities(8).probability.values.round(3).tolist()
        [[0.835, 0.165]]
        """
        if reward != "throughput":
            self._process.reward(reward)
        return probabilities(Question(self._process, reward, tolerance), time)

    @analysis
    def steady_state(
        self,
        *,
        probabilities: bool = False,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The long run: availability, the rate and its variance, and the time to failure.

        Where the chain has several closed classes, each counts by the chance of entering it.

        Parameters
        ----------
        probabilities : bool, default False
            Also give the probability of each state.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            - `steady_availability`, `steady_unavailability`: the shares of time working and not.
              The second keeps its digits when it is tiny.
            - `steady_rate`: the limit of E Y(t) / t.
            - `variance_rate`: the limit of Var Y(t) / t; infinite if closed classes earn at
              different rates.
            - `limiting_dispersion`, `limiting_completion_dispersion`: variance over mean, of Y and
              of a large lot's completion time. Present if the rate is not 0.
            - `mttf`: the mean time until it first stops working; infinite if it may never stop.
            - `reward_to_absorption`: the expected total until a closed class is entered. Present
              if each is one state or earns nothing.
            - `steady_probability` (state): with ``probabilities=True``.

        Raises
        ------
        ModelError
            If it ages and no maintenance renews it, or its calendar has no common cycle.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> run = machine.steady_state()
        >>> round(run.steady_availability.item(), 3), round(run.mttf.item(), 3)
        (0.833, 10.0)
        """
        return steady_state(Question(self._process, reward, tolerance), probabilities=probabilities)

    @analysis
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
        """How much is earned by each time: the mean, deviation and moments of the total Y(t).

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        order : int, default 2
            The highest order of moment.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        by : {"initial", "final"}, optional
            Add a dimension `state`: the moments from every initial state at once, or given each
            state at time t.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time`:

            - `reward_mean`, and from order 2 `reward_std`: the mean and standard deviation.
            - `reward_cv`, `reward_dispersion`: from order 2, the deviation and the variance over
              the size of the mean; 0 where nothing varies.
            - `reward_skewness`: from order 3.
            - `reward_moment` (order, time): the raw moments, from order 1.
            - `probability` (time, state): with ``by="final"``, the chance of that state at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.accumulated([8, 40]).reward_mean.values.round(2).tolist()
        [83.31, 403.33]
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return accumulated(question, time, order, by)

    @analysis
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
        """How surely an amount is earned by each time: the distribution of the total Y(t).

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        amount : float or array_like
            The amounts to compare Y(t) with.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        method : {"auto", "exact", "inversion"}, default "auto"
            "auto" takes the exact recursion unless it is slow and inverting a transform is cheaper,
            and tries the other if one fails. Ageing, noise, impulses and timetables have only
            inversion.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            If stated, it is met. Otherwise the exact method keeps within 1e-10, and inversion aims
            at 1e-7 but settles for up to 1e-4 where more would be slow.

        Returns
        -------
        xarray.Dataset
            - `reward_cdf` (time, amount): P(Y(t) <= amount).
            - `service_level` (time, amount): P(Y(t) >= amount).

        Raises
        ------
        ConvergenceError
            If the tolerance is missed.

        Examples
        --------
        A shift with no failure makes exactly 96 parts, with probability exp(-0.8).

        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.distribution(time=8, amount=[60, 96]).service_level.values.round(3).tolist()
        [[0.878, 0.449]]
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return distribution(question, time, amount, method)

    @analysis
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
        """The amount that the total Y(t) stays within, with each probability.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        probability : float or array_like
            From 0 to 1. The error is in probability, so 0 and 1 give amounts beyond which Y lies
            with a negligible chance, and not always its extremes.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            As for `distribution`: if stated, it is met or `ConvergenceError` is raised.

        Returns
        -------
        xarray.Dataset
            `reward_quantile` (time, probability): the least y with P(Y(t) <= y) >= probability.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.quantile(8, [0.05, 0.9]).reward_quantile.values.round(1).tolist()
        [[44.0, 96.0]]
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return quantile(question, time, probability, method)

    @analysis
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
        """Bounds on P(Y(t) <= amount) from the moments of the total Y(t) alone.

        They are tight in the tails and wide in the middle.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        amount : float or array_like
            The amounts to compare Y(t) with.
        order : int, default 20
            The highest order of moment. An order is used only while it is accurate enough.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for in the moments; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            - `cdf_lower`, `cdf_upper` (time, amount): the bounds, which hold for every
              distribution with these moments.
            - `cdf_normal` (time, amount): the normal approximation.
            - `moments_used` (time): the highest order that was used.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> result = machine.bounds(time=40, amount=250, order=6)
        >>> round(result.cdf_lower.item(), 3), round(result.cdf_upper.item(), 3)
        (0.0, 0.03)
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return bounds(question, time, amount, order)

    @analysis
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
        """By when a lot is finished: the first time C at which the total Y reaches it.

        If the plant can die first, `completion_probability` is below 1 and the moments are
        infinite, as is the due date for any higher probability.

        Parameters
        ----------
        lot : float or array_like
            The amounts to be earned, each at least 0.
        time : float or array_like, optional
            The times t for `completion_cdf`.
        probability : float or array_like, optional
            The probabilities for `due_date`.
        order : int, default 2
            The highest order of moment.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            As for `distribution`: if stated, it is met or `ConvergenceError` is raised.

        Returns
        -------
        xarray.Dataset
            Along `lot`:

            - `completion_probability`: the chance of ever finishing.
            - `completion_mean`, `completion_std`, `completion_dispersion`: the mean of C, its
              deviation, and its variance over its mean. From order 3, `completion_skewness` too.
            - `completion_moment` (order, lot): the raw moments.
            - `completion_cdf` (lot, time): P(C <= t).
            - `due_date` (lot, probability): the first t with P(C <= t) >= probability.
            - `excess_probability` (lot, excess), `excess_moment` (order, lot, excess): from the
              exact recursion in discrete time, the chance that the last slot overshoots the lot by
              `excess`, and E[C^order; excess].

        Raises
        ------
        ModelError
            If the reward can be negative, or has counts on a plant with maintenance, deliveries or
            crews' own shifts.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> order = machine.completion(lot=96, probability=0.95)
        >>> round(order.completion_mean.item(), 2), round(order.due_date.item(), 2)
        (9.6, 14.88)
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        return completion(question, lot, time, probability, order, method)

    @analysis
    def lead_time(
        self,
        time: ArrayLike,
        target: ArrayLike,
        *,
        method: str = "auto",
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """The chance that the parts made by each time average a lead time of at most `target`.

        It needs a reward "lead_time", the mean lead time in each state, which the queueing
        networks give.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        target : float or array_like
            The lead times to be met, each at least 0.
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            The flow of parts, which weights each state's lead time in the average.
        tolerance : float, optional
            As for `distribution`: if stated, it is met or `ConvergenceError` is raised.

        Returns
        -------
        xarray.Dataset
            `lead_time_probability` (time, target): the chance of meeting the target.

        Examples
        --------
        >>> import hierarchy as hy
        >>> rewards = {"throughput": [12, 6], "lead_time": [1, 2]}
        >>> cell = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], rewards)
        >>> cell.lead_time(8, target=[1, 2]).lead_time_probability.values.round(3).tolist()
        [[0.449, 1.0]]
        """
        return lead_time(Question(self._process, reward, tolerance), time, target, method)

    @analysis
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
        """The results over time and in the long run, and those for any `amount` and `lot`.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        amount : float or array_like, optional
            Adds the variables of `distribution` for these amounts.
        lot : float or array_like, optional
            Adds those of `completion` for these lots, without due dates.
        processing_noise : bool, default False
            Add the randomness of processing within each configuration to Y.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            Passed to each analysis.

        Returns
        -------
        xarray.Dataset
            The variables of `transient`, `accumulated` and, if there is a long run,
            `steady_state`, each with its own `method` and `error`. A composed model adds its
            `configurations`, and the expected `time_share` (time, configuration) of each.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> result = machine.evaluate(time=8, amount=60)
        >>> round(result.reward_mean.item(), 2), round(result.service_level.item(), 3)
        (83.31, 0.878)
        """
        question = Question(self._process, reward, tolerance, processing_noise)
        times = question.times(time)
        parts = [transient(question, times), accumulated(question, times, 2)]
        chain = self._process.chain
        if not (
            isinstance(chain, VaryingChain) or (isinstance(chain, Timetabled) and chain.regular.why)
        ):
            parts.append(steady_state(question))
        if amount is not None:
            parts.append(distribution(question, times, amount, "auto"))
        if lot is not None:
            parts.append(completion(question, lot, times, None, 2, "auto"))
        return results.merged([*parts, *self._details(question, times)])

    def _answer(self, call: Call) -> xr.Dataset:
        """A subclass may ask more than once."""
        return call.on(self)

    def _details(self, question: Question, times: np.ndarray[Any, Any]) -> list[xr.Dataset]:
        """What a subclass adds to `evaluate`."""
        return []


Model = TypeVar("Model", bound=RewardModel)


def model_of(kind: type[Model], process: Process) -> Model:
    """The model of a process that the library itself has built, and so need not check."""
    model = kind.__new__(kind)
    model._process = process
    return model
