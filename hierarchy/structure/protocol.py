"""The interface between `compose` and a structure layer: `Structure` and `StructureChain`."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import units
from hierarchy.base.arrays import Array, Sparse
from hierarchy.model import matrices
from hierarchy.model.up import MeasureFunction
from hierarchy.rewards.timing import Timing
from hierarchy.rewards.transitions import Transitions


@attrs.frozen(eq=False)
class StructureChain:
    """The continuous-time Markov chain of a structure layer, which its `unfold` returns.

    Parameters
    ----------
    generator : array_like, sparse matrix or callable
        The transition rates, as for `RewardModel`.
    initial : int or array_like
        The index of the state at time 0, or a distribution.
    configuration : array_like of int
        For each state, its index in `ups`.
    ups : sequence of mapping
        The distinct configurations, each of which is an argument for `configure`.
    time_unit : str, default "h"
        The unit of time of the rates.
    jumps : array_like, optional
        The times at which the generator's function jumps, as for `RewardModel`.
    transitions, timing : optional
        A `Plant` uses these to give the event of each transition, and its calendar. Leave them out.

    Examples
    --------
    >>> import hierarchy as hy
    >>> ups = [{"power": 1}, {"power": 0}]
    >>> chain = hy.StructureChain([[-1, 1], [4, -4]], initial=0, configuration=[0, 1], ups=ups)
    >>> chain.ups[chain.configuration[1]]
    {'power': 0}
    """

    generator: Any
    initial: Any
    configuration: Array
    ups: Sequence[Mapping[str, Any]]
    time_unit: str = "h"
    jumps: Any = attrs.field(default=(), kw_only=True, repr=False)
    # Only the library's own structures set the last two fields.
    _transitions: Transitions | None = attrs.field(default=None, kw_only=True, repr=False)
    _timing: Timing | None = attrs.field(default=None, kw_only=True, repr=False)

    def matrix(self, time: Any = 0.0) -> Sparse:
        """Return the generator, as a sparse matrix with its diagonal.

        Parameters
        ----------
        time : float, str or timedelta, default 0
            For an ageing plant, the time at which the rates are taken.

        Returns
        -------
        scipy.sparse.csr_array
            The rate from the state of each row to that of each column. The rows sum to zero.

        Examples
        --------
        >>> import hierarchy as hy
        >>> chain = hy.Plant([hy.Component("press", mttf=4, mttr=1)]).unfold()
        >>> chain.matrix().toarray().tolist()
        [[-0.25, 0.25], [1.0, -1.0]]
        """
        chain = matrices.generator(
            "StructureChain", self.generator, units.durations_in(self.jumps, self.time_unit)
        )
        time = units.durations_in(time, self.time_unit)
        if chain.has_varying_rates and self._timing:  # The chain's clock may stop off shift.
            time = self._timing.chain_times(np.array([time])).item()
        chain = chain.at(time)
        return (chain.rates - sparse.diags_array(chain.exit_rates)).tocsr()


@runtime_checkable
class Structure(Protocol):
    """The protocol for the structure layer of `compose`: any object with an `unfold` method.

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

    def unfold(self, initial: Any = None, measure: MeasureFunction | None = None) -> StructureChain:
        """Return the chain that starts from `initial`.

        Parameters
        ----------
        initial : optional
            What `compose` was given as `initial`. The structure decides what it means.
        measure : callable, optional
            A function for rates that depend on load. It takes a list of configurations, as hashable
            mappings, and returns the measures of each, or None where the plant is down.

        Returns
        -------
        StructureChain
            The chain, and the configuration of each of its states.

        Examples
        --------
        >>> import hierarchy as hy
        >>> structure = hy.Plant([hy.Component("press", mttf=4, count=2)])  # never repaired
        >>> structure.unfold(initial={"press": 1}).ups
        [{'press': 1}, {'press': 0}]
        """
        ...
