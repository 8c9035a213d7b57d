"""`Element` is a multi-state element: a Markov chain with a performance level in each state.

Its transition rates may depend on time. It serves as a leaf of the Lz-transform, as a part of a
`Plant`, or as a reward model on its own.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.evolution import ode
from hierarchy.markov.measures.long_run import long_run
from hierarchy.markov.measures.transient import transient_expectations
from hierarchy.model import matrices
from hierarchy.model.distributions import Weibull
from hierarchy.multistate.lz_transform import (
    STEADY_STATE,
    ElementSolution,
    LzTransform,
    merge_like_terms,
)
from hierarchy.multistate.multi_state import MultiState
from hierarchy.rewards.analyses.failures import failures
from hierarchy.rewards.error_context import names_call_in_errors
from hierarchy.rewards.model import RewardModel, model_from_process
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.reward_process import PrecomputedReward, RewardProcess
from hierarchy.rewards.transitions import (
    Hazard,
    TransitionLabel,
    Transitions,
    checked_hazard,
    is_user_function,
)


@attrs.frozen(slots=False)
class Element(MultiState):
    """A multi-state element, for the Lz-transform or for a `Plant`.

    In a plant, ``up[name]`` is its state.

    Parameters
    ----------
    name : str
        Its name in `up` and in results.
    rates : mapping
        The rate of each transition (source, target): a number, a `Weibull` or a function of time.
    performance : mapping or sequence
        The output in each state: a number, or a list with one number for each product. A sequence
        numbers the states from 0. A state with no output is down.
    initial : state or mapping, optional
        The state at time 0, or a mapping from states to probabilities; by default, the first state.
    jumps : array_like, optional
        The times, in any order, at which one of its functions of time is discontinuous. They are
        added to those that a scan finds, which can miss an interval that is very brief and does
        not recur. They may be timedeltas or text such as "90 min".

    Attributes
    ----------
    states : tuple
        The states, in the order of `performance`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> rates = {("good", "worn"): 0.2, ("worn", "down"): 0.25, ("down", "good"): 1}
    >>> mill = hy.Element("mill", rates, {"good": 10, "worn": 7, "down": 0})
    >>> mill.evaluate([0, 100]).expected_rate.values.round(3).tolist()
    [10.0, 7.8]
    """

    name: str
    rates: Mapping[tuple[Any, Any], float | Hazard]
    performance: Any
    initial: Any = attrs.field(default=None, kw_only=True)
    jumps: Any = attrs.field(default=(), kw_only=True, repr=False)
    # Mappings are equal whatever the order of their keys, so this field makes that order count.
    states: tuple[Any, ...] = attrs.field(init=False, repr=False)

    @property
    def _owner(self) -> str:
        """The words by which errors refer to this element."""
        return f"Element {self.name!r}"

    def __attrs_post_init__(self) -> None:
        checks.name("element", self.name)
        performance = self._checked_performance()
        checks.set_fields(self, performance=performance, states=tuple(performance))
        rates, initial = self._checked_rates(), self._checked_initial()
        varies = any(map(is_user_function, rates.values()))
        jumps = matrices.jump_times(self._owner, self.jumps, varies=varies)
        checks.set_fields(self, rates=rates, initial=initial, jumps=jumps)

    def _checked_performance(self) -> FrozenMap[Any, Any]:
        """Return a float for each state, or for each state a tuple with a float by product."""
        given = self.performance
        if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
            given = dict(enumerate(given))
        given = checks.mapping(self._owner, "performance", given, "state to output")
        levels = {s: checks.array(self._owner, f"performance[{s!r}]", x) for s, x in given.items()}
        # A scalar 0 does not determine the shape, because it may stand for 0 of every product.
        shapes = {level.shape for level in levels.values() if level.ndim or level} or {()}
        shape = shapes.pop()
        if not levels or shapes or len(shape) > 1 or shape == (0,):
            raise ModelError(
                f"{self._owner}: performance must give every state one number, or every state "
                "a list of the same length with one for each product."
            )
        values = (np.broadcast_to(level, shape).tolist() for level in levels.values())
        return FrozenMap(zip(levels, (tuple(x) if shape else x for x in values), strict=True))

    def _checked_rates(self) -> FrozenMap[tuple[Any, Any], Any]:
        """Validate and return the rates. A function's values are validated as they are used."""
        rates = {}
        given = checks.mapping(self._owner, "rates", self.rates, "(source, target) to rate")
        for pair, rate in given.items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
                raise ModelError(
                    f"{self._owner}: each key of rates must be (source, target), two different "
                    f"states; got {pair!r}."
                )
            for state in pair:
                self._index(state)
            if callable(rate) or isinstance(rate, units.PerHour):
                rates[pair] = rate
            else:
                field = f"the rate from {pair[0]!r} to {pair[1]!r}"
                rates[pair] = checks.non_negative(self._owner, field, rate)
        return FrozenMap(rates)

    def _checked_initial(self) -> Any:
        """Return the initial state, or a frozen mapping from states to probabilities."""
        initial = self.states[0] if self.initial is None else self.initial
        if isinstance(initial, list | np.ndarray):
            vector = matrices.vector(self._owner, "initial", initial, len(self.states))
            initial = dict(zip(self.states, vector.tolist(), strict=True))
        self.distribution_of(initial)  # This call validates it.
        return FrozenMap(initial) if isinstance(initial, Mapping) else initial

    def _index(self, state: Any) -> int:
        """Return the position of a state, or raise `ModelError` if there is no such state."""
        if state not in self.states:
            raise checks.unknown_name_error(self._owner, "state", state, self.states)
        return self.states.index(state)

    def distribution_of(self, initial: Any) -> Array:
        """Return one state, or a mapping to probabilities, as a vector over `states`.

        Parameters
        ----------
        initial : state or mapping
            A state, or a mapping from states to probabilities that sum to 1.

        Returns
        -------
        numpy.ndarray
            The probability of each state, in the order of `states`.

        Examples
        --------
        >>> import hierarchy as hy
        >>> oven = hy.Element("oven", {("up", "down"): 0.1}, {"up": 25, "down": 0})
        >>> oven.distribution_of("down").tolist()
        [0.0, 1.0]
        """
        vector = np.zeros(len(self.states))
        entries = initial.items() if isinstance(initial, Mapping) else [(initial, 1)]
        for state, probability in entries:
            vector[self._index(state)] = checks.finite(self._owner, "initial", probability)
        return matrices.distribution(self._owner, "initial", vector, len(vector))

    @cached_property
    def _levels(self) -> Array:
        """The performance, in an array of shape (states, products)."""
        return np.array(list(self.performance.values())).reshape(len(self.states), -1)

    @property
    def _up(self) -> Array:
        """The mask of the states that have some output."""
        return np.count_nonzero(self._levels, axis=1) > 0

    def edges(self) -> Iterator[tuple[int, int, float, Hazard | None, str]]:
        """Yield the transitions in the order of their sources, without those whose rate is 0.

        Yields
        ------
        source, target : int
            The positions of the two states in `states`.
        rate : float
            The rate, or 1 if it varies with time.
        hazard : callable or None
            The function of time that multiplies the rate, if it varies.
        kind : str
            "failure" from an up state to a down one, "repair" the other way, and otherwise "".
            A state with no output is down.

        Examples
        --------
        >>> import hierarchy as hy
        >>> list(hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0]).edges())
        [(0, 1, 0.1, None, 'failure'), (1, 0, 0.4, None, 'repair')]
        """
        up = self._up
        for source, target in sorted((self._index(a), self._index(b)) for a, b in self.rates):
            rate = self.rates[pair := (self.states[source], self.states[target])]
            kind = "" if up[source] == up[target] else "failure" if up[source] else "repair"
            if isinstance(rate, Weibull) and rate.shape == 1:
                rate = 1 / rate.scale
            if callable(rate):
                subject = f"{self._owner}: the rate from {pair[0]!r} to {pair[1]!r}"
                yield source, target, 1.0, checked_hazard(rate, subject, self.jumps), kind
            elif rate:
                yield source, target, rate, None, kind

    @cached_property  # The cache ensures that the rates are scanned for jumps only once.
    def _transitions(self) -> Transitions:
        """The transitions, each with a label of its own.

        A label's `component` is the name of the target state, so that events are counted by state.
        """
        edges = list(self.edges())
        sources, targets = (np.array([edge[k] for edge in edges], np.int32) for k in (0, 1))
        return Transitions(
            np.searchsorted(sources, np.arange(len(self.states) + 1)).astype(np.int32),
            targets,
            np.array([rate for _, _, rate, _, _ in edges], float),
            np.arange(len(edges)),
            [
                TransitionLabel(str(self.states[to]), parameter="", kind=kind, hazard=hazard)
                for _, to, _, hazard, kind in edges
            ],
        )

    def _solve(self, times: Array, tolerance: float) -> ElementSolution:
        """Solve for the state probabilities up to the last of `times`, or in the steady state."""
        chain, initial = self._transitions.chain, self.distribution_of(self.initial)
        assert not chain.is_timetabled
        if times is STEADY_STATE:
            steady = long_run(chain, initial, tolerance)
            return ElementSolution(lambda _: steady.probability[:, None], steady.accuracy)
        if chain.has_varying_rates:
            breakpoints = chain.panels(float(times.max()))
            return ElementSolution(*ode.trajectory(chain, initial, times, tolerance), breakpoints)
        identity = sparse.eye_array(len(chain), format="csr")

        def probabilities(at: Array) -> Array:
            """Return the state probabilities (the moments of order 0), as (states, times)."""
            return transient_expectations(chain, initial, identity, at, tolerance).values[:, :, 0].T

        # This solve serves only to state the method and the error, at the last time.
        at_horizon = transient_expectations(
            chain, initial, identity, times.max(keepdims=True), tolerance
        )
        return ElementSolution(probabilities, at_horizon.accuracy)

    def _transform(self, memo: dict[Hashable, LzTransform]) -> LzTransform:
        """Return the Lz-transform. Equal elements share one transform through `memo`."""
        # An edge's fifth entry, its kind, depends on the performance and is no part of the chain.
        chain_key = (
            tuple(edge[:4] for edge in self.edges()),
            tuple(self.distribution_of(self.initial)),
        )
        if (key := (chain_key, tuple(self.performance.values()))) not in memo:
            levels, index = merge_like_terms(self._levels)
            memo[key] = LzTransform(levels, index, chain_key=chain_key, solve=self._solve)
        return memo[key]

    def reward_model(self) -> RewardModel:
        """Return the element on its own as a `RewardModel`, which offers every analysis.

        Returns
        -------
        RewardModel
            It works in the states that have output. Its rewards are:

            - `throughput`: the performance, summed over the products. With several,
              `throughput.<k>` is that of product k, from 0.
            - `failures`, `failures.<state>`: the count of entries from an up state into any down
              state, or into that one.
            - `entries.<state>`: the count of all entries into that state, up or down.

        Examples
        --------
        >>> import hierarchy as hy
        >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
        >>> round(mill.reward_model().steady_state(reward="failures").steady_rate.item(), 3)
        0.08
        """
        transitions, up = self._transitions, self._up
        rewards: dict[str, Any] = {
            "throughput": PrecomputedReward(Reward(self._levels.sum(axis=1)))
        }
        if self._levels.shape[1] > 1:
            rewards |= {
                f"throughput.{k}": PrecomputedReward(Reward(x.copy()))
                for k, x in enumerate(self._levels.T)
            }
        # `count_events` takes a target state and a kind of transition. None matches any.
        rewards["failures"] = partial(transitions.count_events, None, "failure")
        for state, works in zip(map(str, self.states), up, strict=True):
            rewards[f"entries.{state}"] = partial(transitions.count_events, state, None)
            if not works:
                rewards[f"failures.{state}"] = partial(transitions.count_events, state, "failure")
        process = RewardProcess(transitions.chain, self.distribution_of(self.initial), up, rewards)
        return model_from_process(RewardModel, process)

    @names_call_in_errors
    def failures(self, time: ArrayLike, *, tolerance: float | None = None) -> xr.Dataset:
        """Return the expected number of stoppages by each time, for each down state.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers of hours, or durations such as "90 min".
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time` and the down states, `state`:

            - `stoppage_count`: the expected number of entries into that state from an up state.
            - `failure_criticality`: that state's share of all the stoppages.

        Examples
        --------
        >>> import hierarchy as hy
        >>> rates = {("up", "jam"): 0.3, ("up", "crash"): 0.1, ("jam", "up"): 2, ("crash", "up"): 1}
        >>> mill = hy.Element("mill", rates, {"up": 10, "jam": 0, "crash": 0})
        >>> round(mill.failures(100).failure_criticality.sel(state="jam").item(), 3)
        0.75
        """
        process = self.reward_model()._process
        down = [str(state) for state, up in zip(self.states, self._up, strict=True) if not up]
        counts = [process.reward(f"failures.{state}") for state in down]
        return failures(RewardQuery(process, "failures", tolerance), time, "state", down, counts)
