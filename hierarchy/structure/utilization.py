"""The load that scales operation-dependent failures."""

from collections.abc import Mapping

from hierarchy.markov.errors import ModelError
from hierarchy.structure.protocol import Up


class Utilization:
    """Reads `utilization.<name>` from configurations' measures.

    A unit that one configuration does not mention is idle there. One that none mentions is an
    error, because it would silently never fail.
    """

    def __init__(self) -> None:
        self._missing: dict[str, Up] = {}
        self._found: set[str] = set()

    def of(self, name: str, up: Up, measures: Mapping[str, float] | None) -> float:
        """The factor on the failure rate of the working units of `name`."""
        if measures is None:
            return 0.0
        value = measures.get(f"utilization.{name}")
        if value is None:
            self._missing.setdefault(name, up)
            return 0.0
        if not -1e-9 <= value <= 1 + 1e-9:
            raise ModelError(
                f"Configuration {up}: utilization.{name} is {value:g}. "
                "It must be the busy share of one working unit, between 0 and 1."
            )
        self._found.add(name)
        return max(value, 0.0)

    def check(self) -> None:
        """Refuse a unit whose load no configuration gave."""
        for name, up in self._missing.items():
            if name not in self._found:
                raise ModelError(
                    f"Component {name!r} has fails='operation', but configuration {up} gives no "
                    f"'utilization.{name}', nor does any other. Name a station {name!r}, or return "
                    "that measure from configure (1 for a unit that is always busy)."
                )
