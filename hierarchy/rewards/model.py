"""`RewardModel` is a Markov reward model on a continuous-time Markov chain (CTMC).

This module holds the public methods and their documentation. Each method builds a `RewardQuery`
and passes it to a function in `analyses/`.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import display
from hierarchy.base.arrays import Array
from hierarchy.model import matrices
from hierarchy.rewards import results
from hierarchy.rewards.analyses.accumulated import accumulated
from hierarchy.rewards.analyses.completion import completion
from hierarchy.rewards.analyses.distribution import bounds, distribution, lead_time, quantile
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.analyses.transient import probabilities, transient
from hierarchy.rewards.analysis_call import AnalysisCall, analysis
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.reward_process import RewardProcess, checked_process

_MAX_REWARDS_SHOWN = 6  # in a model's repr


class RewardModel:
    """A continuous-time Markov chain that earns rewards.

    Y(t) is the reward accumulated from time 0 to t. Every analysis takes `reward=`, a name in
    `reward_names`, and `tolerance=`. Each axis is one value or a sequence, and keeps the order
    given. A time is a number in the model's unit, a timedelta, or text such as "90 min". It may
    also be a date if the model is composed from a plant with a `start`.

    Each result is an xarray Dataset. Its attribute `method` names the algorithm, and `error` says
    how large the error can be: absolute for a probability, and otherwise relative to the size of
    the result.

    Parameters
    ----------
    generator : array_like, sparse matrix or callable
        The transition rates, in rows that sum to zero; or a function of time that returns them.
    rewards : mapping of str to array_like
        For each name, one rate per state. The reward "uptime" always exists.
    initial : int or array_like, default 0
        The index of the state at time 0, or a distribution over the states.
    working : array_like, optional
        The working states, as a mask or a list of indices. One 0 or 1 for each state is read as a
        mask. By default, they are the states in which the first reward is not 0.
    impulses : mapping of str to matrix, optional
        For each name, the amount earned at each transition. The diagonal earns nothing, and a
        name that is also in `rewards` earns both.
    jumps : array_like, optional
        The times, in any order, at which the generator's function is discontinuous. They are added
        to those that a scan finds, which can miss an interval that is very brief and does not
        recur. They may be timedeltas or text such as "90 min".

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
        self._process = checked_process(owner, chain, rewards, initial, working, impulses)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self._process.chain)

    @property
    def reward_names(self) -> tuple[str, ...]:
        """The names that `reward=` accepts."""
        return self._process.reward_names

    def _summary(self) -> dict[str, str]:
        """Return the labelled facts that the model's repr shows."""
        rewards = ", ".join(self.reward_names[:_MAX_REWARDS_SHOWN])
        if (n_hidden := len(self.reward_names) - _MAX_REWARDS_SHOWN) > 0:
            rewards += f" and {n_hidden} more"
        time = self._process.time_unit
        if self._process.chain.has_varying_rates:
            time += ", ageing"
        return {"states": f"{self.n_states:,}", "time": time, "rewards": rewards}

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {text}" for name, text in self._summary().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        return display.as_table(type(self).__name__, (), self._summary().items())

    @analysis
    def transient(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """Return the availability, the reliability and the expected reward rate at each time.

        If the model has shifts, `reliability` and `interval_availability` cover only their hours.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time`:

            - `availability`: the probability of working at t.
            - `reliability`: the probability of working throughout 0 to t.
            - `interval_availability`: the expected share of 0 to t spent working.
            - `expected_rate`: the expected reward rate at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.transient([0, 8]).availability.values.round(3).tolist()
        [1.0, 0.835]
        """
        return transient(RewardQuery(self._process, reward, tolerance), time)

    @analysis
    def probabilities(
        self, time: ArrayLike, *, reward: str = "throughput", tolerance: float | None = None
    ) -> xr.Dataset:
        """Return the probability of each state at each time.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        reward : str, default "throughput"
            It is accepted as in every analysis, but the result does not depend on it.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            `probability` (time, state): the probability of being in that state at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.probabilities(8).probability.values.round(3).tolist()
        [[0.835, 0.165]]
        """
        if reward != "throughput":
            self._process.reward(reward)  # An unknown name is an error, although it is not used.
        return probabilities(RewardQuery(self._process, reward, tolerance), time)

    @analysis
    def steady_state(
        self,
        *,
        probabilities: bool = False,
        reward: str = "throughput",
        tolerance: float | None = None,
    ) -> xr.Dataset:
        """Return the long-run availability, reward rate and variance, and the time to failure.

        If the chain has several closed classes, each is weighted by the probability of entering it.
        If the model has shifts, the availability and `mttf` count only their hours, while the rates
        are per unit of calendar time.

        Parameters
        ----------
        probabilities : bool, default False
            Whether to add the long-run probability of each state.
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
            - `limiting_dispersion`, `limiting_completion_dispersion`: the variance over the mean,
              of Y and of a large lot's completion time. They are present if the rate is not 0.
            - `mttf`: the mean time until the system first stops; infinite if it may never stop.
            - `reward_to_absorption`: the expected total until a closed class is entered. It is
              present if each closed class is one state or earns nothing.
            - `steady_probability` (state): with ``probabilities=True``, that of each state.

        Raises
        ------
        ModelError
            If the model ages and no maintenance renews it, or its calendar has no common cycle.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> run = machine.steady_state()
        >>> round(run.steady_availability.item(), 3), round(run.mttf.item(), 3)
        (0.833, 10.0)
        """
        return steady_state(
            RewardQuery(self._process, reward, tolerance), probabilities=probabilities
        )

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
        """Return the mean, the standard deviation and the moments of the total Y(t).

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        order : int, default 2
            The highest order of moment.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
        by : {"initial", "final"}, optional
            It adds the dimension `state`, and makes the moments conditional on the state at time 0
            or on the state at time t.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time`:

            - `reward_mean`, and from order 2 `reward_std`: the mean and standard deviation.
            - `reward_cv`, `reward_dispersion`: from order 2, the standard deviation and the
              variance, each over the absolute mean. They are 0 where nothing varies.
            - `reward_skewness`: from order 3, the skewness.
            - `reward_moment` (order, time): the raw moments, from order 1.
            - `probability` (time, state): with ``by="final"``, the probability of that state at t.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> machine.accumulated([8, 40]).reward_mean.values.round(2).tolist()
        [83.31, 403.33]
        """
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        return accumulated(query, time, order, by)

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
        """Return the distribution of the total Y(t): the probability of reaching each amount.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        amount : float or array_like
            The amounts to compare Y(t) with.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
        method : {"auto", "exact", "inversion"}, default "auto"
            "auto" uses the exact recursion, unless that is slow and transform inversion is cheaper.
            If one method fails, it tries the other. Only inversion can handle ageing, noise,
            impulses and timetables.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            A stated tolerance is met. Otherwise the exact method keeps within 1e-10, and inversion
            aims at 1e-7 but accepts up to 1e-4 where more accuracy would be slow.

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
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        return distribution(query, time, amount, method)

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
        """Return the quantiles of the total Y(t): the amount not exceeded with each probability.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        probability : float or array_like
            The probabilities, from 0 to 1. The error is measured in probability, so 0 and 1 give
            amounts beyond which Y lies with negligible probability, and not always its extremes.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            A stated tolerance is met or `ConvergenceError` is raised; see `distribution`.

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
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        return quantile(query, time, probability, method)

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
        """Return bounds on P(Y(t) <= amount) from the moments of the total Y(t) alone.

        The bounds are tight in the tails and wide in the middle.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        amount : float or array_like
            The amounts to compare Y(t) with.
        order : int, default 20
            The highest order of moment. An order is used only while it is accurate enough.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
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
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        return bounds(query, time, amount, order)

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
        """Return a lot's completion time C, the first time at which the total Y reaches the lot.

        If the system can stop for good before then, `completion_probability` is below 1 and the
        moments are infinite, as is the due date for any higher probability.

        Parameters
        ----------
        lot : float or array_like
            The amounts to be earned, each at least 0.
        time : float, str or array_like, optional
            The times t for `completion_cdf`: numbers, durations such as "90 min", or dates.
        probability : float or array_like, optional
            The probabilities for `due_date`.
        order : int, default 2
            The highest order of moment.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            A stated tolerance is met or `ConvergenceError` is raised; see `distribution`.

        Returns
        -------
        xarray.Dataset
            Along `lot`:

            - `completion_probability`: the probability of ever finishing.
            - `completion_mean`, `completion_std`, `completion_dispersion`: the mean of C, its
              standard deviation, and its variance over its mean.
            - `completion_skewness`: from order 3, the skewness of C.
            - `completion_moment` (order, lot): the raw moments.
            - `completion_cdf` (lot, time): P(C <= t).
            - `due_date` (lot, probability): the first t with P(C <= t) >= probability.
            - `excess_probability` (lot, excess), `excess_moment` (order, lot, excess): from the
              exact recursion in discrete time, the probability that the last slot overshoots the
              lot by `excess`, and E[C^order; excess].

        Raises
        ------
        ModelError
            If the reward can be negative, or if it counts events on a plant with maintenance,
            deliveries or crews' own shifts.

        Examples
        --------
        >>> import hierarchy as hy
        >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
        >>> order = machine.completion(lot=96, probability=0.95)
        >>> round(order.completion_mean.item(), 2), round(order.due_date.item(), 2)
        (9.6, 14.88)
        """
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        return completion(query, lot, time, probability, order, method)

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
        """Return the probability that the parts made so far meet a target lead time on average.

        The model needs a reward "lead_time", the mean lead time in each state, which the queueing
        networks give.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        target : float, str or array_like
            The lead times to be met, each at least 0: numbers, or durations such as "90 min".
        method : {"auto", "exact", "inversion"}, default "auto"
            The exact recursion, inversion, or a choice by cost; see `distribution`.
        reward : str, default "throughput"
            The flow of parts, which weights each state's lead time in the average.
        tolerance : float, optional
            A stated tolerance is met or `ConvergenceError` is raised; see `distribution`.

        Returns
        -------
        xarray.Dataset
            `lead_time_probability` (time, target): the probability of meeting the target.

        Examples
        --------
        >>> import hierarchy as hy
        >>> rewards = {"throughput": [12, 6], "lead_time": [1, 2]}
        >>> cell = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], rewards)
        >>> cell.lead_time(8, target=[1, 2]).lead_time_probability.values.round(3).tolist()
        [[0.449, 1.0]]
        """
        return lead_time(RewardQuery(self._process, reward, tolerance), time, target, method)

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
        """Return the transient and long-run results together, and those for `amount` and `lot`.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        amount : float or array_like, optional
            The amounts for which to add the variables of `distribution`.
        lot : float or array_like, optional
            The lots for which to add the variables of `completion`, without due dates.
        processing_noise : bool, default False
            Whether Y includes the randomness of processing within each configuration.
        reward : str, default "throughput"
            One of `reward_names`.
        tolerance : float, optional
            The tolerance for each of the analyses.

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
        query = RewardQuery(self._process, reward, tolerance, processing_noise)
        times = query.times(time)
        parts = [transient(query, times), accumulated(query, times, order=2)]
        if self._process.chain.has_steady_state:
            parts.append(steady_state(query))
        if amount is not None:
            parts.append(distribution(query, times, amount, method="auto"))
        if lot is not None:
            parts.append(completion(query, lot, times, probability=None, order=2, method="auto"))
        return results.merge([*parts, *self._extra_results(query, times)])

    def _run_analysis(self, call: AnalysisCall) -> xr.Dataset:
        """Run a call that `@analysis` recorded. A subclass may repeat it on perturbed models."""
        return call.run(self)

    def _extra_results(self, query: RewardQuery, times: Array) -> list[xr.Dataset]:
        """Return the results that a subclass adds to those of `evaluate`."""
        return []


Model = TypeVar("Model", bound=RewardModel)


def model_from_process(kind: type[Model], process: RewardProcess) -> Model:
    """Return a model of a process that the library has built itself, without validating it."""
    model = kind.__new__(kind)
    model._process = process
    return model
