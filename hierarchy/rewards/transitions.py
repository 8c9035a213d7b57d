"""What each transition of a plant or an element stands for, and how its rate varies with time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Always, Impulses, Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import Modulated
from hierarchy.markov.measures.adjoint import add_gains
from hierarchy.model.distributions import Weibull

Hazard = Callable[[float], float]


@attrs.frozen
class _Checked:
    """A user's rate function, whose every value is checked, with the jumps that the user names."""

    function: Hazard
    subject: str = attrs.field(eq=False)
    jumps: tuple[float, ...] = attrs.field(default=(), repr=False)

    def __call__(self, time: float) -> float:
        try:
            rate = float(self.function(time))
        except Exception as error:
            raise ModelError(f"{self.subject} fails at time {time:g}: {error!r}") from error
        if not 0 <= rate < math.inf:
            raise ModelError(
                f"{self.subject} is {rate} at time {time:g}. A rate must be finite and at least 0."
            )
        return rate


def is_unknown(rate: object) -> bool:
    """Whether a rate is a user's own function of time, of which nothing is known."""
    return callable(rate) and not isinstance(rate, Weibull)


def checked(function: Hazard, subject: str, jumps: tuple[float, ...]) -> Hazard:
    """A function of time as a hazard. `subject` names it in errors."""
    return _Checked(function, subject, jumps) if is_unknown(function) else function


class Event(NamedTuple):
    """What the edges with one label stand for."""

    component: str
    parameter: str  # "mttf", "mttr" or "": the time that the edges' rates are inversely scaled by
    kind: str  # "failure", "repair", or "" for a step on the way
    hazard: Hazard | None = None  # multiplies the edges' rates


@attrs.frozen(eq=False, slots=False)
class Transitions:
    """A chain's edges by rows, each with the index of its `Event`.

    On a timetable it is given its chain, and the mask of the states that are on shift.
    """

    indptr: Array
    targets: Array
    rates: Array
    labels: Array
    events: Sequence[Event]
    timetabled: Timetabled | None = None
    on_shift: Array | None = None

    @cached_property
    def sources(self) -> Array:
        """The source of each edge."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def _hazards(self) -> list[Hazard]:
        return list(dict.fromkeys(e.hazard for e in self.events if e.hazard is not None))

    @cached_property
    def _factor_of(self) -> Array:
        return np.array([[None, *self._hazards].index(event.hazard) for event in self.events], int)

    def _factors(self, time: float) -> Array:
        factors = [1.0] + [hazard(time) for hazard in self._hazards]
        if max(factors) == np.inf:
            hazard = self._hazards[factors.index(np.inf) - 1]
            raise ModelError(f"The hazard of {hazard} overflows at time {time:g}. Check its shape.")
        return np.array(factors)

    @cached_property
    def chain(self) -> Chain | Modulated | Timetabled:
        """The chain, whose rates vary if some event has a hazard."""
        if self.timetabled is not None:
            return self.timetabled
        size = len(self.indptr) - 1
        if not self._hazards:
            return Chain.of(sparse.csr_array((self.rates, self.targets, self.indptr), (size, size)))
        unknown = [hazard for hazard in self._hazards if isinstance(hazard, _Checked)]
        named = tuple(sorted({time for hazard in unknown for time in hazard.jumps}))
        edges = self.sources, self.targets, self.rates, self._factor_of[self.labels]
        return Modulated(size, *edges, self._factors, 1 + len(self._hazards), not unknown, named)

    def gains(self, time: float, weights: Array, values: Array) -> Array:
        """For each event, the rate at which its edges raise `values`, from states so weighted."""
        totals = np.zeros(len(self.events))
        add_gains(self.indptr, self.targets, self.rates, self.labels, weights, values, totals)
        return totals * self._factors(time)[self._factor_of]

    def labelled(self, component: str | None, kind: str | None = None) -> Array:
        """The mask of one component's edges of one kind; None is any."""
        chosen = [component in (None, e.component) and kind in (None, e.kind) for e in self.events]
        return np.array(chosen, bool)[self.labels]

    @property
    def components(self) -> list[str]:
        """Those that have events."""
        return list(dict.fromkeys(event.component for event in self.events if event.component))

    def stopping(self, working: Array) -> Array:
        """The mask of the edges that leave the states of the mask `working`."""
        return working[self.sources] & ~working[self.targets]

    def count(self, worth: Array) -> Reward:
        """The reward that earns each edge's `worth`, or counts the edges of a mask."""
        edges, chain = np.flatnonzero(worth), self.chain
        amounts = worth[edges].astype(float)
        events = Impulses(self.sources[edges], self.targets[edges], self.rates[edges], amounts)
        if isinstance(chain, Chain):
            return Reward(np.zeros(len(chain)), Always(events))
        label = chain.label[edges]
        if isinstance(chain, Timetabled):
            events = attrs.evolve(events, rate=chain.rate[edges], label=label)
            return Reward(np.zeros(len(chain)), Always(events))

        def at(time: float) -> Impulses:
            return attrs.evolve(events, rate=events.rate * self._factors(time)[label])

        return Reward(np.zeros(len(chain)), at)

    def count_of(self, component: str | None, kind: str | None) -> Reward:
        """The reward that counts one component's events of one kind."""
        return self.count(self.labelled(component, kind))
