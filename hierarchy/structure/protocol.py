"""What `compose` needs of a structure layer."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import units
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.model import matrices
from hierarchy.model.up import Measure
from hierarchy.rewards.timing import Timing
from hierarchy.rewards.transitions import Transitions


@attrs.frozen(eq=False)
class StructureChain:
    """The chain of a structure layer: what its `unfold` returns.

    Parameters
    ----------
    generator : array_like, sparse matrix or callable
        The transition rates, as for `RewardModel`.
    initial : int or array_like
        The index of the state at time 0, or a distribution.
    configuration : array_like of int
        For each state, its index in `ups`.
    ups : sequence of mapping
        The distinct arguments for `configure`.
    time_unit : str, default "h"
        The unit of time of the rates.
    jumps : array_like, optional
        Times at which the generator's function jumps, as for `RewardModel`.
    transitions, timing : optional
        How a `Plant` says which transitions are whose, and what its calendar is. Leave them out.

    Examples
    --------
    >>> import hierarchy as hy
    >>> chain = hy.StructureChain([[-1, 1], [4, -4]], 0, [0, 1], [{"power": 1}, {"power": 0}])
    >>> chain.ups[chain.configuration[1]]
    {'power': 0}
    """

    generator: Any
    initial: Any
    configuration: Array
    ups: Sequence[Mapping[str, Any]]
    time_unit: str = "h"
    jumps: Any = attrs.field(default=(), kw_only=True, repr=False)
    # The library's own structures also say what each transition is.
    _transitions: Transitions | None = attrs.field(default=None, kw_only=True, repr=False)
    _timing: Timing | None = attrs.field(default=None, kw_only=True, repr=False)

    def matrix(self, time: float = 0.0) -> Sparse:
        """The generator, as a sparse matrix with its diagonal.

        Parameters
        ----------
        time : float, default 0
            For an ageing plant, the time at which the rates are taken.

        Returns
        -------
        scipy.sparse.csr_array
            The rate from each row's state to each column's. The rows sum to zero.

        Examples
        --------
        >>> import hierarchy as hy
        >>> chain = hy.Plant([hy.Component("press", mttf=4, mttr=1)]).unfold()
        >>> chain.matrix().toarray().tolist()
        [[-0.25, 0.25], [1.0, -1.0]]
        """
        chain = matrices.generator(
            "StructureChain", self.generator, units.numbers(self.jumps, self.time_unit)
        )
        time = units.numbers(time, self.time_unit)
        if isinstance(chain, Timetabled):
            chain = chain.at(time)
        elif isinstance(chain, VaryingChain):
            chain = chain.at(self._timing.clock(np.array([time])).item() if self._timing else time)
        return (chain.rates - sparse.diags_array(chain.exit)).tocsr()


@runtime_checkable
class Structure(Protocol):
    """Anything that can be the slow layer of `compose`: an object with `unfold`.

    `Plant` and `submodels.PetriNet` are structures. Your own need not inherit from this protocol.

    Examples
    --------
    >>> import hierarchy as hy
    >>> class Mains:
    ...     def unfold(self, initial=None, measure=None):
    ...         ups = [{"power": 1}, {"power": 0}]
    ...         return hy.StructureChain([[-1, 1], [4, -4]], initial or 0, [0, 1], ups)
    >>> model = hy.compose(Mains(), lambda up: {"throughput": 10 * up["power"]})
    >>> round(model.steady_state().steady_rate.item(), 3)
    8.0
    """

    def unfold(self, initial: Any = None, measure: Measure | None = None) -> StructureChain:
        """The chain that starts from `initial`.

        Parameters
        ----------
        initial : optional
            What `compose` was given as `initial`. The structure decides what it means.
        measure : callable, optional
            For rates that depend on load. It takes a list of `up`s, as hashable mappings, and
            gives the measures of each, or None where the plant is down.

        Returns
        -------
        StructureChain
            The chain, and who is up in each of its states.

        Examples
        --------
        >>> import hierarchy as hy
        >>> structure = hy.Plant([hy.Component("press", mttf=4, count=2)])  # never repaired
        >>> structure.unfold(initial={"press": 1}).ups
        [{'press': 1}, {'press': 0}]
        """
        ...
