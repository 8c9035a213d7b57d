"""Whether the submodels settle quickly enough for each to be replaced by its long-run rate.

A configuration with the share p of the time lasts d on average, and its submodel takes s to settle.
The settling ratio is the sum of p s / d. For the share s / (s + d) of a stay, the plant is still on
its way to the configuration's rate, from a rate that is some gap away: the mean rate, or the last
configuration's if that is nearer. The mean is then off by a fixed factor times the sum of
p gap s / (s + d).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.composition.resolver import Measures
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.rewards.process import Process

RATIO = "settling_ratio"
TIME = "settling_time"  # a measure
ERROR, BELOW = "settling_error", "settling_below"  # measures: the verdict on the levels below
FACTOR = 0.3  # the median over exact joint models; see docs/background/validation.md
_UNSAFE = 0.01
_HELD = "queue.", "buffer.", "inventory"
_STEPS, _WORK = (20, 300), 3e7  # jumps of the chain that show its shares, and their multiplications


def settling_time(measures: Measures) -> float:
    """The time that a part spends in a submodel, or a token in a net; 0 if nothing says."""
    if TIME in measures or "lead_time" in measures:
        return max(measures.get(TIME, measures.get("lead_time", 0)), 0)
    held = sum(x for name, x in measures.items() if name.startswith(_HELD))
    tokens = sum(x for name, x in measures.items() if name.startswith("tokens."))
    firings = max((x for name, x in measures.items() if name.startswith("throughput.")), default=0)
    amount, rate = (tokens, firings) if tokens else (held, measures.get("throughput", 0))
    return amount / rate if amount > 0 and rate > 0 else 0.0


class Kind(NamedTuple):
    """What matters here of a configuration."""

    throughput: float
    settling: float
    error: float  # that levels below it leave, as a share of its throughput
    stderr: float  # of its throughput
    ratio: float = 0.0  # of the levels below it
    noise: float = 0.0  # its variance rate, where that is asked for

    @classmethod
    def of(cls, measures: Measures | None, submodel: Any) -> Self:
        """Measures that `configure` gave itself settle at once, unless they say otherwise."""
        given = measures or {}
        time = settling_time(given) if submodel is not None or TIME in given else 0.0
        stderr = abs(given.get("stderr.throughput", 0))
        return cls(
            given.get("throughput", 0.0), time, given.get(ERROR, 0.0), stderr, given.get(BELOW, 0.0)
        )


class Verdict(NamedTuple):
    """The settling ratio, and the error that it predicts as a share of the mean."""

    ratio: float
    error: float
    is_below: bool = False  # whether most of it comes from the levels below

    @property
    def measures(self) -> dict[str, float]:
        """For the level above."""
        return {ERROR: self.error, BELOW: self.ratio}

    def warn(self) -> bool:
        """If it is unsafe. Says whether it did."""
        if self.error > _UNSAFE:
            whose = (
                "the stops within a Subsystem" if self.is_below else "these failures and repairs"
            )
            checks.warn(
                f"The submodels settle too slowly for {whose}: the settling "
                f"ratio is {self.ratio:.2g}, and the mean may be off by {self.error:.0%} or so. "
                "Parts in progress carry a plant over a short stop, and the hierarchy does not see "
                "that. Use a Flow with buffers, or one PetriNet for both failures and parts; or "
                "count short stops in the processing times."
            )
        return self.error > _UNSAFE


class Stays(dict[Kind, Any]):
    """For each kind: the time in it, how often the throughput changed to its own, and how far."""

    def add(self, more: Mapping[Kind, Any]) -> None:
        """Join some more."""
        for kind, amounts in more.items():
            self[kind] = np.add(self.get(kind, 0), amounts)

    def mean(self, field: str) -> float:
        """Of one of the kinds' fields, over the time."""
        times = {kind: self[kind][0] for kind in sorted(self)}
        return sum(getattr(k, field) * x for k, x in times.items()) / (sum(times.values()) or 1)

    def verdict(self) -> Verdict | None:
        """None if nothing is known to take time to settle."""
        kinds = sorted(self)
        if not any(kind.settling or kind.error for kind in kinds):
            return None
        rates, settling, errors, *_ = np.array(kinds).T
        times, changes, steps = np.array([self[kind] for kind in kinds]).T
        if not (made := np.abs(rates) @ times):
            return Verdict(0.0, 0.0)
        mean, works = rates @ times / times.sum(), rates != 0
        # While the plant is down, its parts are those of when it works.
        parts = np.abs(rates) * settling
        parts[~works] = parts @ times / (times @ works)
        settling[~works] = settling @ (times * works) / (times @ works)
        # They are used up or made good at the quicker of the two rates.
        carried = parts / np.maximum(np.abs(rates), made / times.sum())
        levels, level = np.unique(rates, return_inverse=True)
        spent, unsettled = np.bincount(level, times), np.bincount(level, changes * carried)
        on_the_way = spent * unsettled / np.maximum(spent + unsettled, np.finfo(float).tiny)
        step = ratio(np.bincount(level, steps), np.bincount(level, changes))
        own = FACTOR * np.minimum(np.abs(levels - mean), step) @ on_the_way
        below = np.abs(rates * errors) @ times
        settling_ratio = float(changes @ settling / times.sum() + self.mean("ratio"))
        return Verdict(settling_ratio, float((own + below) / made), bool(below > own))


@attrs.define(eq=False)
class OfAChain:
    """The verdicts on a composed model, which warns only once."""

    process: Process
    kinds: list[Kind]
    kind: Array  # of each state
    _verdicts: dict[float, Verdict | None] = attrs.field(factory=dict)
    _has_warned: bool = False

    @classmethod
    def of(cls, process: Process, kinds: Sequence[Kind], configuration: Array) -> Self | None:
        """From each configuration's kind. None if nothing is known to take time to settle."""
        if not any(kind.settling or kind.error for kind in kinds):
            return None
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
        each = np.array([numbers[kind] for kind in kinds], np.int32)
        return cls(process, list(numbers), each[configuration])

    def verdict(self, horizon: float = 0) -> Verdict | None:
        """Rates that vary count by their mean until the `horizon`."""
        chain: Any = self.process.chain
        horizon = horizon if isinstance(chain, VaryingChain) else 0
        if horizon not in self._verdicts:
            if isinstance(chain, VaryingChain):
                chain = chain.average(horizon) if horizon else chain.after(0.0)
            chain = chain.joined if isinstance(chain, Timetabled) else chain
            self._verdicts[horizon] = self._stays(chain).verdict()
        return self._verdicts[horizon]

    def _stays(self, chain: Chain) -> Stays:
        """Over its first jumps, which the frequent stops that matter here soon fill."""
        stay = np.divide(1, chain.exit, out=np.zeros(len(chain)), where=chain.exit > 0)
        here, times = self.process.initial, np.zeros(len(chain))
        for _ in range(int(np.clip(_WORK / (chain.rates.nnz + 1), *_STEPS))):
            times += here * stay
            here = (here * stay) @ chain.rates
        times = self.process.timing.while_on_shift(times)
        rates, edges = np.array([kind.throughput for kind in self.kinds]), chain.rates.tocoo()
        sources, targets = self.kind[edges.row], self.kind[edges.col]
        flows, steps = times[edges.row] * edges.data, np.abs(rates[sources] - rates[targets])
        sums = (self.kind, times), (targets, flows * (steps > 0)), (targets, flows * steps)
        amounts = [np.bincount(kinds, each, len(self.kinds)) for kinds, each in sums]
        return Stays(zip(self.kinds, np.transpose(amounts), strict=True))

    def applied(self, result: xr.Dataset) -> xr.Dataset:
        """With the ratio."""
        spans = [
            result[x].values.ravel() for x in ("time", "completion_mean") if x in result.variables
        ]
        times = np.concatenate([[0], *spans])
        if (verdict := self.verdict(float(times[times < np.inf].max()))) is None:
            return result
        self._has_warned = self._has_warned or verdict.warn()
        return result.assign_attrs({RATIO: verdict.ratio})
