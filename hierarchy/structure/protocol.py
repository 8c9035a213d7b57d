"""What `compose` needs of a structure layer."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
from scipy import sparse

from hierarchy.base import matrices
from hierarchy.base.events import Transitions
from hierarchy.base.up import Measure
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array, Sparse


@attrs.frozen(eq=False)
class StructureChain:
    """The chain of a structure layer.

    `generator` and `initial` are as for `RewardModel`. `ups` lists the distinct arguments for
    `configure`, and `configuration` gives each state's index in that list.
    """

    generator: Any
    initial: Any
    configuration: Array
    ups: Sequence[Mapping[str, Any]]
    time_unit: str = "h"
    # The library's own structures also say what each transition is.
    _transitions: Transitions | None = attrs.field(default=None, kw_only=True, repr=False)

    def matrix(self, time: float = 0.0) -> Sparse:
        """The generator, as a sparse matrix with its diagonal; for an ageing plant, at `time`."""
        chain = matrices.generator("StructureChain", self.generator)
        chain = chain.at(time) if isinstance(chain, VaryingChain) else chain
        return (chain.rates - sparse.diags_array(chain.exit)).tocsr()


@runtime_checkable
class Structure(Protocol):
    """Anything that can be the slow layer."""

    def unfold(self, initial: Any = None, measure: Measure | None = None) -> StructureChain:
        """The chain that starts from `initial`. Rates that depend on load can call `measure`."""
        ...
