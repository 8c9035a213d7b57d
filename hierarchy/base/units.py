"""The units in which times and rewards are stated."""

from typing import Any

from hierarchy.markov.errors import ModelError

# The usual symbols. Spelt out, these units would be read back from netCDF as durations.
_SYMBOLS = {"second": "s", "minute": "min", "hour": "h", "day": "d"}


def time_unit(owner: str, unit: Any) -> str:
    """A unit of time, as it is written in results."""
    if not isinstance(unit, str) or not unit.strip():
        raise ModelError(f"{owner}: time_unit must be text such as 'h', got {unit!r}.")
    return _SYMBOLS.get(unit.lower().removesuffix("s"), unit)


def amount_unit(reward: str, time_unit: str) -> str:
    """The unit in which a reward accumulates."""
    kind = reward.partition(".")[0]
    if kind in ("uptime", "utilization", "blocking", "blocked", "starved", "idle"):
        return time_unit
    return "parts" if kind == "throughput" else "1"
