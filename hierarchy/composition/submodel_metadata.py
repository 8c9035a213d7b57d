"""The data that a composed model keeps for error propagation, averaging and the settling check."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs

from hierarchy.base.arrays import Array
from hierarchy.composition.resolver import Measures, ResolverSnapshot
from hierarchy.composition.time_scale_separation import SettlingCheck
from hierarchy.model.up import MeasureFunction
from hierarchy.structure.protocol import StructureChain


class RecompositionInputs(NamedTuple):
    """The inputs from which a model is composed again with perturbed measures."""

    uncertain_measures: frozenset[str]  # the names of the measures that have standard errors
    structure: StructureChain  # the chain of the slow events, such as failures and repairs
    snapshot: ResolverSnapshot  # the unperturbed measures of each configuration
    # This rebuilds the structure's chain. It is None unless failure rates depend on the measures.
    unfold: Callable[[MeasureFunction], StructureChain] | None = None


@attrs.define(eq=False)
class SubmodelMetadata:
    """What a composed model knows of its submodels, besides the rewards that they give.

    Attributes
    ----------
    recomposition
        The inputs for error propagation, or None if no submodel states a standard error.
    settling
        The check on time-scale separation, or None if no submodel takes time to settle.
    derived_rewards
        The name and the weights of each reward that `with_reward` has added, in order.
    perturbation
        The perturbation that was applied to the measures, if this model is a perturbed copy.
    part_weights
        For each measure that is averaged per part, its weight in each configuration.
    """

    recomposition: RecompositionInputs | None = None
    settling: SettlingCheck | None = None
    derived_rewards: tuple[tuple[str, Mapping[str, float]], ...] = ()
    perturbation: Callable[[Measures | None], Measures | None] | None = None
    part_weights: Mapping[str, Array] = attrs.field(factory=dict)

    def base_weights(self, reward: str) -> dict[str, float]:
        """Expand a reward into a weighted sum of the rewards that the model was composed with."""
        weights = {reward: 1.0}
        for name, formula in reversed(self.derived_rewards):
            outer = weights.pop(name, 0)
            for term, inner in formula.items():
                weights[term] = weights.get(term, 0) + outer * inner
        return weights
