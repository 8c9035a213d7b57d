"""What a composed model keeps of its submodels, so that its results can say what they owe them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs

from hierarchy.composition.resolver import Measures, Solved
from hierarchy.composition.settling import OfAChain
from hierarchy.model.up import Measure
from hierarchy.structure.protocol import StructureChain


class Sampled(NamedTuple):
    """What it takes to compose a model again, from measures that are off by their errors."""

    names: frozenset[str]  # of the measures that have errors
    structure: StructureChain
    solved: Solved
    unfold: Callable[[Measure], StructureChain] | None = None  # if they load the structure's units


@attrs.define(eq=False)
class Beneath:
    """Each part is there only if it is needed."""

    sampled: Sampled | None = None
    settling: OfAChain | None = None
    formulas: tuple[tuple[str, Mapping[str, float]], ...] = ()  # of `with_reward`
    shift: Callable[[Measures | None], Measures | None] | None = None  # that made this model

    def terms(self, reward: str) -> dict[str, float]:
        """A reward as a weighted sum of the first ones."""
        terms = {reward: 1.0}
        for name, formula in reversed(self.formulas):
            weight = terms.pop(name, 0)
            terms |= {term: terms.get(term, 0) + weight * x for term, x in formula.items()}
        return terms
