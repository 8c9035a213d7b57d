"""`PetriNet`: a submodel, a reward model, or a structure layer."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from hierarchy import ModelError, RewardModel, StructureChain
from hierarchy.base import checks
from hierarchy.base.up import Measure, Up
from hierarchy.markov import limits
from hierarchy.markov.measures.long_run import LongRun
from hierarchy.rewards.model import model_of
from hierarchy.rewards.process import Process
from hierarchy.rewards.question import checked_tolerance
from submodels.petri import measures as measuring
from submodels.petri.canonical import canonical
from submodels.petri.description import Description
from submodels.petri.dot import to_dot
from submodels.petri.expressions import Expression, code_of
from submodels.petri.measures import NetReward
from submodels.petri.parser import Op
from submodels.petri.tangible import Tangible


@attrs.frozen
class PetriNet(Description):
    """A generalised stochastic Petri net.

    `places` maps names to initial tokens, and `capacities` bounds some of them. `measures` names
    expressions over X(transition), E(expression) and P(condition), such as
    {"throughput": "X(exit1) + X(exit2)"}.
    """

    def with_measures(self, measures: Mapping[str, Expression]) -> Self:
        """The same net with more measures."""
        more = checks.mapping("with_measures", "measures", measures, "name to text")
        return attrs.evolve(self, measures={**self.measures, **more})

    def solve(self, *, tolerance: float | None = None) -> dict[str, float]:
        """In the long run: `throughput.<transition>`, `tokens.<place>`, and the named measures."""
        return self._measured(*self._long_run(tolerance))

    def variance_rate(self) -> float:
        """The limit of Var(output by t) / t, where the measure `throughput` counts the output."""
        code = code_of(self.measures.get("throughput", 0.0))
        if "throughput" not in self.measures or not measuring.is_linear(code):
            raise ModelError(
                "A variance rate needs a measure 'throughput' that adds up firings, "
                "such as 'X(exit1) + X(exit2)'."
            )
        states, run = self._long_run(None)
        return run.variance_rate(NetReward(states, self.transition_names, code)())

    def _long_run(self, tolerance: float | None) -> tuple[Tangible, LongRun]:
        states = Tangible(self)
        if not states.live.all():
            raise ModelError(
                f"The net deadlocks: nothing can fire in the marking "
                f"{states.marking(int(states.live.argmin()))}, so it has no long-run rates. "
                "Correct the net, or study its life until then through reward_model()."
            )
        return states, LongRun(states.chain, states.initial, checked_tolerance(tolerance))

    def _measured(self, states: Tangible, run: LongRun) -> dict[str, float]:
        firings, tokens = states.means(run.probability)
        rates = dict(zip(self.transition_names, firings.tolist(), strict=True))
        result = {}
        for name, measure in self.measures.items():
            result[name] = measuring.long_run(code_of(measure), states, run.probability, rates)
            if not math.isfinite(result[name]):
                raise ModelError(f"The measure {name!r}, {measure}, is {result[name]}. Correct it.")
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
            raise ModelError(
                f"The net deadlocks in part: {stalled[0]!r} never fires again from the marking "
                f"{states.marking(int(run.recurrent.argmax()))}. Correct the net, or study its "
                "life until then through reward_model()."
            )

    def reward_model(
        self, rewards: Mapping[str, Expression] | None = None, working: Expression | None = None
    ) -> RewardModel:
        """The net on its own, open to every analysis.

        Its rewards are `rewards`, the linear measures, `throughput.<transition>` and
        `tokens.<place>`. X() counts firings; anything else accrues with time. `working` is a
        condition: by default that the first of `rewards` is not 0, or else that it is not dead.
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
        """The net as a structure layer: `up` is the marking, and `initial` changes the first."""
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
        """What is left without the names and order of places and transitions."""
        return canonical(self)

    def to_dot(self) -> str:
        """The net in Graphviz's DOT language."""
        return to_dot(self)
