"""`PetriNet`, a generalised stochastic Petri net (GSPN), and its analyses.

A net without general delays is solved exactly, as the CTMC on its tangible markings. Any net can
be solved by discrete-event simulation.
"""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from hierarchy import ModelError, RewardModel, StructureChain
from hierarchy.base import checks, limits
from hierarchy.markov.measures.long_run import LongRun
from hierarchy.model.up import MeasureFunction, Up
from hierarchy.rewards.model import model_from_process
from hierarchy.rewards.query import checked_tolerance
from hierarchy.rewards.reward_process import RewardProcess
from submodels.petri.canonical import canonical_form
from submodels.petri.description import NetDescription
from submodels.petri.dot import to_dot
from submodels.petri.errors import check_finite_measure, deadlock_error, partial_deadlock_error
from submodels.petri.expressions import Expression, code_of
from submodels.petri.measures import NetReward, is_linear, long_run_value
from submodels.petri.parser import Op
from submodels.petri.simulation import simulate_measures, simulate_variance_rate
from submodels.petri.tangible import TangibleChain
from submodels.simulated.run_length import DEFAULT_PRECISION, check_precision_and_seed


@attrs.frozen
class PetriNet(NetDescription):
    """A generalised stochastic Petri net, for use as a submodel, reward model or structure layer.

    Expressions are text, which is parsed and never passed to `eval`. In them ``#queue`` is the
    number of tokens in a place, and there are arithmetic, comparisons, ``&&``, ``||``, ``!`` and
    functions such as ``Min``, ``Max`` and ``If``.

    Parameters
    ----------
    places : mapping of str to int
        Each place's initial tokens.
    transitions : sequence of Timed or Immediate
        The transitions, which must have distinct names.
    measures : mapping of str to str, optional
        Named expressions over ``X(transition)``, the firings per unit of time;
        ``E(expression)``, a mean; and ``P(condition)``, a probability. A net that serves as a
        submodel needs a measure of its output, such as ``{"throughput": "X(exit1) + X(exit2)"}``.
    capacities : mapping of str to int, optional
        The most tokens that some places may hold. A transition that would exceed a capacity is
        not enabled.
    time_unit : str, default "h"
        The unit of time of the rates. In a submodel it must be the structure's unit, or be left
        at the default.

    Examples
    --------
    >>> import submodels as sm
    >>> fail = sm.Timed("fail", rate=1, inputs={"up": 1}, outputs={"down": 1})
    >>> mend = sm.Timed("mend", rate=4, inputs={"down": 1}, outputs={"up": 1})
    >>> net = sm.PetriNet({"up": 1, "down": 0}, [fail, mend], measures={"running": "P(#up > 0)"})
    >>> round(net.solve()["running"], 3)
    0.8
    """

    def with_measures(self, measures: Mapping[str, Expression]) -> Self:
        """Return a copy of the net with more measures.

        Parameters
        ----------
        measures : mapping of str to str
            Named expressions over X(), E() and P(). Each replaces any measure of its name.

        Returns
        -------
        PetriNet
            A new net. This one is unchanged.

        Examples
        --------
        >>> import submodels as sm
        >>> fail = sm.Timed("fail", rate=1, inputs={"up": 1}, outputs={"down": 1})
        >>> mend = sm.Timed("mend", rate=4, inputs={"down": 1}, outputs={"up": 1})
        >>> net = sm.PetriNet({"up": 1, "down": 0}, [fail, mend])
        >>> round(net.with_measures({"throughput": "10 * E(#up)"}).solve()["throughput"], 3)
        8.0
        """
        more = checks.mapping("with_measures", "measures", measures, "name to text")
        return attrs.evolve(self, measures={**self.measures, **more})

    def solve(
        self,
        *,
        tolerance: float | None = None,
        method: str = "auto",
        precision: float = DEFAULT_PRECISION,
        seed: int = 0,
    ) -> dict[str, float]:
        """Return the long-run throughputs, mean tokens and named measures.

        Parameters
        ----------
        tolerance : float, optional
            The error that the exact method aims for, which is 1e-10 by default.
        method : {"auto", "exact", "simulation"}, default "auto"
            "auto" simulates only a net with a `delay`. Simulation also serves a net with too many
            markings.
        precision : float, default 0.002
            A simulation runs until the standard error of the measure `throughput` is at most this
            share of its value. If the net has no such measure, the rule applies to each transition
            that fires at least a tenth as often as the busiest.
        seed : int, default 0
            The seed of a simulation's random numbers.

        Returns
        -------
        dict of str to float
            - `throughput.<transition>`: the firings per unit of time, also if it is immediate.
            - `tokens.<place>`: the mean number of tokens in the place.
            - Each of `measures`, under its name.
            - From a simulation, `stderr.<measure>` for each of those; and `variance_rate`, if the
              net has one.

        Raises
        ------
        ModelError
            If the net can deadlock, or its throughput stops for good. Use `reward_model`.
        TooLargeError
            If the markings pass the limit on states, as those of an unbounded net do.
        ConvergenceError
            If a simulation has not converged within the limit `work`, or a transition that is too
            rare to simulate could move the throughput by more than a quarter.

        Examples
        --------
        >>> import submodels as sm
        >>> fail = sm.Timed("fail", rate=1, inputs={"up": 1}, outputs={"down": 1})
        >>> mend = sm.Timed("mend", rate=4, inputs={"down": 1}, outputs={"up": 1})
        >>> measures = sm.PetriNet({"up": 1, "down": 0}, [fail, mend]).solve()
        >>> round(measures["throughput.fail"], 3), round(measures["tokens.down"], 3)
        (0.8, 0.2)
        """
        checks.choice("solve", "method", method, ("auto", "exact", "simulation"))
        precision, seed = check_precision_and_seed("PetriNet", precision, seed)
        if method == "exact" or (method == "auto" and not self.delays):
            return self._exact_measures(*self._solve_chain(tolerance))
        if tolerance is not None:
            raise ModelError("A simulated net takes precision= in place of tolerance=.")
        return simulate_measures(self, precision, seed)

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the output, which processing noise uses.

        Returns
        -------
        float
            The limit of Var(output by t) / t, where the measure `throughput` counts the output.

        Raises
        ------
        ModelError
            If there is no measure `throughput`, or it is not linear in X(), E() and P().

        Examples
        --------
        >>> import submodels as sm
        >>> make = sm.Timed("make", rate=3, inputs={"press": 1}, outputs={"press": 1})
        >>> net = sm.PetriNet({"press": 1}, [make], measures={"throughput": "X(make)"})
        >>> round(net.variance_rate(), 3)  # a Poisson count
        3.0
        """
        code = code_of(self.measures.get("throughput", 0.0))
        if "throughput" not in self.measures or not is_linear(code):
            raise ModelError(
                "A variance rate needs a measure 'throughput' that adds up firings, "
                "such as 'X(exit1) + X(exit2)'."
            )
        if self.delays:
            return simulate_variance_rate(self)
        states, long_run = self._solve_chain(None)
        build_reward = NetReward(states, self.transition_names, code)
        return long_run.variance_rate(build_reward())

    def _solve_chain(self, tolerance: float | None) -> tuple[TangibleChain, LongRun]:
        """Return the net's CTMC and its long-run solution, after checking for deadlocks."""
        states = TangibleChain(self)
        if not states.live.all():  # A marking is live if it enables some transition.
            raise deadlock_error(states.marking(int(states.live.argmin())))
        return states, LongRun(states.chain, states.initial, checked_tolerance(tolerance))

    def _exact_measures(self, states: TangibleChain, long_run: LongRun) -> dict[str, float]:
        firing_rates, tokens = states.throughputs_and_tokens(long_run.probability)
        throughputs = dict(zip(self.transition_names, firing_rates.tolist(), strict=True))
        result = {}
        for name, measure in self.measures.items():
            value = long_run_value(code_of(measure), states, long_run.probability, throughputs)
            result[name] = check_finite_measure(name, measure, value)
        if result.get("throughput") == 0 and not long_run.recurrent.all():
            self._check_no_partial_deadlock(states, long_run)
        result |= {f"throughput.{name}": rate for name, rate in throughputs.items()}
        means = zip(self.places, tokens.tolist(), strict=True)
        return result | {f"tokens.{name}": mean for name, mean in means}

    def _check_no_partial_deadlock(self, states: TangibleChain, long_run: LongRun) -> None:
        """Raise a `ModelError` if the output, which is 0 in the long run, was positive at first."""
        # `occupancy` is the expected time in each marking before a closed class is entered.
        firings, _ = states.throughputs_and_tokens(long_run.occupancy)
        early_firings = dict(zip(self.transition_names, firings, strict=True))
        counted = [op.value for op in code_of(self.measures["throughput"]) if op.kind == "X"]
        if stopped := [name for name in counted if early_firings[name] > 0]:
            marking = states.marking(int(long_run.recurrent.argmax()))
            raise partial_deadlock_error(stopped[0], marking)

    def reward_model(
        self, rewards: Mapping[str, Expression] | None = None, working: Expression | None = None
    ) -> RewardModel:
        """Return the net as a Markov reward model, to which every analysis applies.

        Parameters
        ----------
        rewards : mapping of str to str, optional
            Named sums of constant multiples of X(), E(), P() and functions of the marking. X()
            counts firings; anything else accrues with time.
        working : str, optional
            The condition on the marking under which the system is up. By default the first of
            `rewards` must not be 0, or without `rewards` some transition must be enabled. Only
            tangible markings are tested, so a vanishing marking is never a failure.

        Returns
        -------
        RewardModel
            A model whose rewards are `rewards`, the linear measures, `throughput.<transition>` and
            `tokens.<place>`.

        Examples
        --------
        >>> import submodels as sm
        >>> fail = sm.Timed("fail", rate=1, inputs={"up": 1}, outputs={"down": 1})
        >>> mend = sm.Timed("mend", rate=4, inputs={"down": 1}, outputs={"up": 1})
        >>> net = sm.PetriNet({"up": 1, "down": 0}, [fail, mend])
        >>> model = net.reward_model({"throughput": "10 * #up"})
        >>> round(model.accumulated(8).reward_mean.item(), 3)
        64.4
        """
        given = checks.mapping("reward_model", "rewards", rewards, "name to text")
        codes = {}
        for name, value in given.items():
            field = f"reward {checks.name('reward', name)!r}"
            codes[name] = code_of(self._checked_expression(field, value, measures=True))
            if not is_linear(codes[name]):
                raise ModelError(
                    f"PetriNet, {field}: {value!r} cannot accumulate over time. X(), E() and P() "
                    "may only be added, and multiplied by constants."
                )
        condition = (
            None
            if working is None
            else self._checked_expression("working", working, measures=False)
        )
        built_in = {name: code_of(measure) for name, measure in self.measures.items()}
        built_in |= {f"throughput.{name}": (Op("X", name),) for name in self.transition_names}
        built_in |= {f"tokens.{name}": (Op("tokens", name),) for name in self.places}
        states = TangibleChain(self)
        all_rewards = {
            name: NetReward(states, self.transition_names, code)
            for name, code in (built_in | codes).items()
            if is_linear(code)
        }
        if condition is not None:
            is_up = states.values(code_of(condition)) != 0
        elif codes:
            is_up = all_rewards[next(iter(codes))]().mean_rate() != 0
        else:
            is_up = states.live
        return model_from_process(
            RewardModel,
            RewardProcess(states.chain, states.initial, is_up, all_rewards, self.time_unit),
        )

    def unfold(self, initial: Any = None, measure: MeasureFunction | None = None) -> StructureChain:
        """Return the net as a structure layer, in which `up` is the marking. `compose` calls it.

        Parameters
        ----------
        initial : mapping of str to int, optional
            Initial tokens that replace those of the named places.
        measure : callable, optional
            This is not used, since a net's rates do not depend on submodels.

        Returns
        -------
        StructureChain
            A chain with one state and one configuration for each tangible marking.

        Examples
        --------
        >>> import submodels as sm
        >>> fail = sm.Timed("fail", rate=1, inputs={"up": 1}, outputs={"down": 1})
        >>> mend = sm.Timed("mend", rate=4, inputs={"down": 1}, outputs={"up": 1})
        >>> sm.PetriNet({"up": 1, "down": 0}, [fail, mend]).unfold().ups
        [{'up': 1, 'down': 0}, {'up': 0, 'down': 1}]
        """
        changes = checks.mapping("compose", "initial", initial, "place to tokens")
        for name in changes:
            if name not in self.places:
                raise checks.unknown_name_error("initial=", "place", name, self.places)
        states = TangibleChain(attrs.evolve(self, places={**self.places, **changes}))
        size = len(states.chain)
        limits.check("configurations", size, "The net", "Describe the structure as a Plant.")
        ups = [Up(zip(self.places, row, strict=True)) for row in states.markings().tolist()]
        return StructureChain(states.chain, states.initial, np.arange(size), ups, self.time_unit)

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """Return a canonical form, which ignores the names and order of places and transitions.

        Returns
        -------
        key : hashable
            Nets with equal keys are equivalent, so `compose` solves only one of them.
        names : dict of str to str
            The name that equivalent nets share for each `throughput.<transition>` and
            `tokens.<place>`.

        Examples
        --------
        >>> import submodels as sm
        >>> one = sm.PetriNet({"raw": 2}, [sm.Timed("mill", rate=3, inputs={"raw": 1})])
        >>> other = sm.PetriNet({"bars": 2}, [sm.Timed("turn", rate=3, inputs={"bars": 1})])
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        return canonical_form(self)

    def to_dot(self) -> str:
        """Return a drawing of the net in Graphviz's DOT language.

        Returns
        -------
        str
            A graph in which places are circles, timed transitions open boxes, and immediate ones
            filled boxes.

        Examples
        --------
        >>> import submodels as sm
        >>> net = sm.PetriNet({"raw": 2}, [sm.Timed("mill", rate=3, inputs={"raw": 1})])
        >>> net.to_dot().splitlines()[:2]
        ['digraph net {', '  rankdir=LR;']
        """
        return to_dot(self)
