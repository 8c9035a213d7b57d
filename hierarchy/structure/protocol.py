"""What `compose` needs of a structure layer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
from scipy import sparse

from hierarchy import checks, matrices
from hierarchy.frozen import FrozenMap
from hierarchy.markov.compiled import Array, Sparse
from hierarchy.markov.varying import VaryingChain
from hierarchy.structure.events import Transitions


class Up(FrozenMap[str, Any]):
    """Who is up: the argument of `configure`. A misspelt name is an error that lists the names."""

    __slots__ = ()

    def __getitem__(self, name: str) -> Any:
        try:
            return self._items[name]
        except KeyError:
            raise checks.unknown("up[...]", "name", name, self._items) from None

    def get(self, name: str, default: Any = None) -> Any:
        return self._items.get(name, default)

    def __lt__(self, other: "Up") -> bool:
        return list(self._items.values()) < list(other._items.values())

    def flat(self) -> Iterator[tuple[str, Any]]:
        """Its entries, with the copies of a group spelt out as `group[k].component`."""
        for name, value in self._items.items():
            if isinstance(value, tuple) and value and isinstance(value[0], Up):
                for k, copy in enumerate(value):
                    yield from ((f"{name}[{k}].{part}", up) for part, up in copy.items())
            else:
                yield name, value


# Gives the measures of each configuration, or None where the plant is down.
Measure = Callable[[Sequence[Up]], list[Mapping[str, float] | None]]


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
