"""The labelled transitions of a plant or an element.

Each transition (an edge of the chain) has a label that says whose failure or repair it is, and
which hazard function scales its rate over time. The labels give the chain itself, the impulse
rewards that count events, and the derivatives with respect to each mean time.

A stored sweep recognises its study by a digest that includes the names in the library's code.
`identified_as` gives that digest the names under which a class and its members were released.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses, Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.chains.varying import ModulatedChain
from hierarchy.markov.measures.adjoint import add_edge_contributions
from hierarchy.model.distributions import Weibull

Hazard = Callable[[float], float]


@identified_as("_Checked")
@attrs.frozen
class _CheckedHazard:
    """A user's rate function, wrapped so that every value that it returns is validated."""

    function: Hazard
    subject: str = attrs.field(eq=False)  # the words by which errors refer to the function
    jumps: tuple[float, ...] = attrs.field(default=(), repr=False)  # its declared discontinuities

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


def is_user_function(rate: object) -> bool:
    """Return whether a rate is an arbitrary function of time, and not a number or a Weibull."""
    return callable(rate) and not isinstance(rate, Weibull)


def checked_hazard(function: Hazard, subject: str, jumps: tuple[float, ...]) -> Hazard:
    """Wrap a user's function so that its values are validated. A Weibull is returned as it is."""
    return _CheckedHazard(function, subject, jumps) if is_user_function(function) else function


@identified_as("Event")
class TransitionLabel(NamedTuple):
    """The meaning that all the edges with one label share."""

    component: str
    parameter: str  # "mttf", "mttr" or "": the mean time whose increase slows these edges
    kind: str  # "failure", "repair", or "" for any other step, such as a change of phase
    hazard: Hazard | None = None  # a function of time that multiplies the edges' rates


@identified_as(
    "Transitions",
    _hazard_values="_factors",
    edge_mask="labelled",
    stoppage_mask="stopping",
    count_events="count_of",
)
@attrs.frozen(eq=False, slots=False)
class Transitions:
    """A chain's edges in compressed sparse row (CSR) form, with a label on each.

    The edges out of state i are `indptr[i]:indptr[i + 1]` in `targets`, `rates` and `labels`. A
    label is an index into `events`. A plant that follows a timetable also supplies its chain, as
    `timetabled`, and the mask of the states that are `on_shift`.
    """

    indptr: Array
    targets: Array
    rates: Array
    labels: Array
    events: Sequence[TransitionLabel]
    timetabled: TimetabledChain | None = None
    on_shift: Array | None = None

    @cached_property
    def sources(self) -> Array:
        """The source state of each edge."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    @property
    def components(self) -> list[str]:
        """The names of the components that have at least one label."""
        return list(dict.fromkeys(event.component for event in self.events if event.component))

    @cached_property
    def _hazards(self) -> list[Hazard]:
        """The distinct hazard functions."""
        return list(dict.fromkeys(e.hazard for e in self.events if e.hazard is not None))

    @cached_property
    def _hazard_index(self) -> Array:
        """For each label, the position in `_hazard_values` of the multiplier of its rates."""
        return np.array([[None, *self._hazards].index(event.hazard) for event in self.events], int)

    def _hazard_values(self, time: float) -> Array:
        """Return the factor 1, for constant rates, followed by each hazard's value at `time`."""
        factors = [1.0] + [hazard(time) for hazard in self._hazards]
        if max(factors) == np.inf:
            hazard = self._hazards[factors.index(np.inf) - 1]
            raise ModelError(f"The hazard of {hazard} overflows at time {time:g}. Check its shape.")
        return np.array(factors)

    @cached_property
    def chain(self) -> Chain | ModulatedChain | TimetabledChain:
        """The Markov chain, which is time-inhomogeneous if some label has a hazard."""
        if self.timetabled is not None:
            return self.timetabled
        size = len(self.indptr) - 1
        if not self._hazards:
            return Chain.from_matrix(
                sparse.csr_array((self.rates, self.targets, self.indptr), (size, size))
            )
        user_hazards = [hazard for hazard in self._hazards if isinstance(hazard, _CheckedHazard)]
        jumps = tuple(sorted({time for hazard in user_hazards for time in hazard.jumps}))
        edges = self.sources, self.targets, self.rates, self._hazard_index[self.labels]
        n_factors, is_smooth = 1 + len(self._hazards), not user_hazards
        return ModulatedChain(size, *edges, self._hazard_values, n_factors, is_smooth, jumps)

    def adjoint_terms(self, time: float, weights: Array, values: Array) -> Array:
        """Return each label's term in the adjoint formula for a derivative.

        The term is the sum of `weights[i] * rate * (values[j] - values[i])` over the label's edges
        from i to j, with the rates at `time`. `weights` and `values` have an entry for each state;
        see `markov.measures.adjoint`.
        """
        totals = np.zeros(len(self.events))
        add_edge_contributions(
            self.indptr, self.targets, self.rates, self.labels, weights, values, totals
        )
        return totals * self._hazard_values(time)[self._hazard_index]

    def edge_mask(self, component: str | None, kind: str | None = None) -> Array:
        """Return the mask of the edges of one component and one kind. None matches any."""
        chosen = [component in (None, e.component) and kind in (None, e.kind) for e in self.events]
        return np.array(chosen, bool)[self.labels]

    def stoppage_mask(self, working: Array) -> Array:
        """Return the mask of the edges that lead out of the states in the mask `working`."""
        return working[self.sources] & ~working[self.targets]

    def count(self, edge_amounts: Array) -> Reward:
        """Return the impulse reward that earns these amounts on the edges. A mask counts them."""
        edges, chain = np.flatnonzero(edge_amounts), self.chain
        amounts = edge_amounts[edges].astype(float)
        events = Impulses(self.sources[edges], self.targets[edges], self.rates[edges], amounts)
        if chain.has_constant_rates:
            return Reward(np.zeros(len(chain)), ConstantImpulses(events))
        # The chain's own labels are not `self.labels`: they number the hazards, with 0 for none.
        label = chain.label[edges]
        if chain.is_timetabled:
            events = attrs.evolve(events, rate=chain.rate[edges], label=label)
            return Reward(np.zeros(len(chain)), ConstantImpulses(events))

        # A sweep's digest includes this closure's qualified name and the names that it captures.
        def at(time: float) -> Impulses:
            return attrs.evolve(events, rate=events.rate * self._hazard_values(time)[label])

        return Reward(np.zeros(len(chain)), at)

    def count_events(self, component: str | None, kind: str | None) -> Reward:
        """Return the reward that counts the events of one component and kind. None matches any."""
        return self.count(self.edge_mask(component, kind))
