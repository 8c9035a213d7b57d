"""Who is up: what a structure layer hands to `configure`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hierarchy.base import checks
from hierarchy.base.frozen import FrozenMap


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
