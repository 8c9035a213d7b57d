"""`PetriNet`: a submodel, a reward model, or a structure layer."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from hierarchy import ModelError, RewardModel, StructureChain
from hierarchy.base import checks, limits
from hierarchy.markov.measures.long_run import LongRun
from hierarchy.model.up import Measure, Up
from hierarchy.rewards.model import model_of
from hierarchy.rewards.process import Process
from hierarchy.rewards.question import checked_tolerance
from submodels.petri import measures as measuring
from submodels.petri import simulation
from submodels.petri.canonical import canonical
from submodels.petri.description import Description
from submodels.petri.dot import to_dot
from submodels.petri.errors import deadlock, finite, stall
from submodels.petri.expressions import Expression, code_of
from submodels.petri.measures import NetReward
from submodels.petri.parser import Op
from submodels.petri.tangible import Tangible
from submodels.simulated.run_length import PRECISION, checked


@attrs.frozen
class PetriNet(Description):
    """A generalised stochastic Petri net: a submodel, a reward model, or a structure layer.

    Expressions are text, which is parsed and never passed to `eval`. In them ``#queue`` is the
    number of tokens in a place, and there are arithmetic, comparisons, ``&&``, ``||``, ``!`` and
    functions such as ``Min``, ``Max`` and ``If``.

    Parameters
    ----------
    places : mapping of str to int
        Each place's initial tokens.
    transitions : sequence of Timed or Immediate
        With distinct names.
    measures : mapping of str to str, optional
        Named expressions over ``X(transition)``, its firings per unit of time; ``E(expression)``,
        a mean; and ``P(condition)``, a probability. As a submodel it wants one such as
        ``{"throughput": "X(exit1) + X(exit2)"}``.
    capacities : mapping of str to int, optional
        The most tokens in some places. A transition that would pass one is not enabled.
    time_unit : str, default "h"
        The unit of time of the rates. As a submodel's, it must be the structure's or the default.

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
        """The same net with more measures.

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
        precision: float = PRECISION,
        seed: int = 0,
    ) -> dict[str, float]:
        """Its firing rates, tokens and named measures in the long run.

        Parameters
        ----------
        tolerance : float, optional
            The error for the exact method to aim for; by default 1e-10.
        method : {"auto", "exact", "simulation"}, default "auto"
            "auto" simulates only a net with a `delay`. Simulation also serves a net with too many
            markings.
        precision : float, default 0.002
            A simulation runs until the standard error of the measure `throughput` is at most this
            share of it. Without that measure, it does so for each transition that fires at least a
            tenth as often as the busiest.
        seed : int, default 0
            Of a simulation.

        Returns
        -------
        dict of str to float
            - `throughput.<transition>`: its firings per unit of time, for immediate ones too.
            - `tokens.<place>`: the mean number of tokens there.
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
            If a simulation has not settled within the limit `work`.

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
        precision, seed = checked("PetriNet", precision, seed)
        if method == "exact" or (method == "auto" and not self.delays):
            return self._measured(*self._long_run(tolerance))
        if tolerance is not None:
            raise ModelError("A simulated net takes precision= in place of tolerance=.")
        return simulation.solved(self, precision, seed)

    def variance_rate(self) -> float:
        """How much its output varies in the long run, for processing noise.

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
        if "throughput" not in self.measures or not measuring.is_linear(code):
            raise ModelError(
                "A variance rate needs a measure 'throughput' that adds up firings, "
                "such as 'X(exit1) + X(exit2)'."
            )
        if self.delays:
            return simulation.variance_rate(self)
        states, run = self._long_run(None)
        return run.variance_rate(NetReward(states, self.transition_names, code)())

    def _long_run(self, tolerance: float | None) -> tuple[Tangible, LongRun]:
        states = Tangible(self)
        if not states.live.all():
            raise deadlock(states.marking(int(states.live.argmin())))
        return states, LongRun(states.chain, states.initial, checked_tolerance(tolerance))

    def _measured(self, states: Tangible, run: LongRun) -> dict[str, float]:
        firings, tokens = states.means(run.probability)
        rates = dict(zip(self.transition_names, firings.tolist(), strict=True))
        result = {}
        for name, measure in self.measures.items():
            value = measuring.long_run(code_of(measure), states, run.probability, rates)
            result[name] = finite(name, measure, value)
        if result.get("throughput") == 0 and not run.recurrent.all():
            self._refuse_a_stall(states, run)
        result |= {f"throughput.{name}": rate for name, rate in rates.items()}
        return result | {
            f"tokens.{p}": n for p, n in zip(self.places, tokens.tolist(), strict=True)
        }

    def _refuse_a_stall(self, states: Tangible, run: LongRun) -> None:
        """A net may stop producing for good while other transitions go on firing."""
        early = dict(zip(self.transition_names, states.means(run.occupancy)[0], strict=True))
        counted = [op.value for op in code_of(self.measures["throughput"]) if op.kind == "X"]
        if stalled := [name for name in counted if early[name] > 0]:
            raise stall(stalled[0], states.marking(int(run.recurrent.argmax())))

    def reward_model(
        self, rewards: Mapping[str, Expression] | None = None, working: Expression | None = None
    ) -> RewardModel:
        """The net on its own, open to every analysis.

        Parameters
        ----------
        rewards : mapping of str to str, optional
            Named sums of constant multiples of X(), E(), P() and functions of the marking. X()
            counts firings; anything else accrues with time.
        working : str, optional
            A condition on the marking. By default it is that the first of `rewards` is not 0, or
            without `rewards` that something can fire. It sees only tangible markings, so one that
            immediate transitions leave at once is never a failure.

        Returns
        -------
        RewardModel
            Its rewards are `rewards`, the linear measures, `throughput.<transition>` and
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
        codes = {}
        for name, value in checks.mapping(
            "reward_model", "rewards", rewards, "name to text"
        ).items():
            field = f"reward {checks.name('reward', name)!r}"
            codes[name] = code_of(self._expression(field, value, measures=True))
            if not measuring.is_linear(codes[name]):
                raise ModelError(
                    f"PetriNet, {field}: {value!r} cannot accumulate over time. X(), E() and P() "
                    "may only be added, and multiplied by constants."
                )
        condition = (
            None if working is None else self._expression("working", working, measures=False)
        )
        offered = {name: code_of(measure) for name, measure in self.measures.items()}
        offered |= {f"throughput.{name}": (Op("X", name),) for name in self.transition_names}
        offered |= {f"tokens.{name}": (Op("tokens", name),) for name in self.places}
        states = Tangible(self)
        earned = {
            name: NetReward(states, self.transition_names, code)
            for name, code in (offered | codes).items()
            if measuring.is_linear(code)
        }
        if condition is not None:
            mask = states.values(code_of(condition)) != 0
        else:
            mask = earned[next(iter(codes))]().mean_rate() != 0 if codes else states.live
        return model_of(
            RewardModel, Process(states.chain, states.initial, mask, earned, self.time_unit)
        )

    def unfold(self, initial: Any = None, measure: Measure | None = None) -> StructureChain:
        """The net as a structure layer, in which `up` is the marking. `compose` calls this.

        Parameters
        ----------
        initial : mapping of str to int, optional
            Replaces the initial tokens of the places that it names.
        measure : callable, optional
            Not used, since a net's rates do not depend on submodels.

        Returns
        -------
        StructureChain
            A state and a configuration for each reachable marking in which time passes.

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
                raise checks.unknown("initial=", "place", name, self.places)
        states = Tangible(attrs.evolve(self, places={**self.places, **changes}))
        size = len(states.chain)
        limits.check("configurations", size, "The net", "Describe the structure as a Plant.")
        ups = [Up(zip(self.places, row, strict=True)) for row in states.markings().tolist()]
        return StructureChain(states.chain, states.initial, np.arange(size), ups, self.time_unit)

    def canonical(self) -> tuple[Hashable, dict[str, str]]:
        """What is left without the names and order of places and transitions.

        Returns
        -------
        key : hashable
            Nets with equal keys are equivalent, so `compose` solves only one of them.
        names : dict of str to str
            From `throughput.<transition>` and `tokens.<place>` to names that those nets share.

        Examples
        --------
        >>> import submodels as sm
        >>> one = sm.PetriNet({"raw": 2}, [sm.Timed("mill", rate=3, inputs={"raw": 1})])
        >>> other = sm.PetriNet({"bars": 2}, [sm.Timed("turn", rate=3, inputs={"bars": 1})])
        >>> one.canonical()[0] == other.canonical()[0]
        True
        """
        return canonical(self)

    def to_dot(self) -> str:
        """The net in Graphviz's DOT language.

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
