"""`Up`, the configuration that the structure layer passes to a `configure` function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hierarchy.base import checks
from hierarchy.base.frozen import FrozenMap


class Up(FrozenMap[str, Any]):
    """A configuration: the working units of each component, by name.

    An element has its state, and a group has a tuple with one `Up` for each copy. Looking up an
    unknown name raises a `ModelError` that lists the known ones.
    """

    __slots__ = ()

    def __getitem__(self, name: str) -> Any:
        try:
            return self._items[name]
        except KeyError:
            raise checks.unknown_name_error("up[...]", "name", name, self._items) from None

    def get(self, name: str, default: Any = None) -> Any:
        # The inherited method expects a `KeyError`, which `__getitem__` does not raise.
        return self._items.get(name, default)

    def __lt__(self, other: "Up") -> bool:
        """Compare lexicographically by value, so that the copies of a group can be sorted."""
        return list(self._items.values()) < list(other._items.values())

    def flat(self) -> Iterator[tuple[str, Any]]:
        """Yield the (name, value) pairs, naming the parts of a group `group[k].component`."""
        for name, value in self._items.items():
            if isinstance(value, tuple) and value and isinstance(value[0], Up):
                for k, copy in enumerate(value):
                    yield from ((f"{name}[{k}].{part}", up) for part, up in copy.items())
            else:
                yield name, value


# A function that returns the measures of each configuration, or None where the plant is down.
MeasureFunction = Callable[[Sequence[Up]], list[Mapping[str, float] | None]]
