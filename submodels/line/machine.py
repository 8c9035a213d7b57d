"""`Machine`: a machine of a `Line`, as a discrete-time Markov chain with an output in each state.

A slot is one step of time. Repair times that are not geometric are discrete phase-type
distributions, fitted to two moments.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.model import matrices

_OWNER = "Machine"


def _check_mean_slots(field: str, value: Any) -> float:
    """Check that a mean time is at least one slot, and return it."""
    if checks.positive(_OWNER, field, value) < 1:
        raise ModelError(f"{_OWNER}: {field} is {value} slots, but nothing takes less than 1.")
    return float(value)


@attrs.frozen
class Machine:
    """A machine of a `Line`: a Markov chain that takes one step per slot, from its first state.

    The class methods `geometric` and `degrading` build the usual machines.

    Parameters
    ----------
    transitions : array_like
        A stochastic matrix: each row holds the probabilities of the next state.
    output : sequence of int
        The parts per slot in each state.
    batch : bool, default False
        Whether the machine moves its whole output or nothing.

    Examples
    --------
    >>> import submodels as sm
    >>> machine = sm.Machine([[0.9, 0.1], [0.4, 0.6]], output=[2, 0])
    >>> round(sm.Line([machine], buffers=[]).solve()["throughput"], 3)
    1.6
    """

    transitions: Any
    output: Sequence[int]
    batch: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        matrix = matrices.stochastic(_OWNER, "transitions", self.transitions).toarray()
        output = matrices.vector(_OWNER, "output", self.output, len(matrix)).tolist()
        checks.set_fields(
            self,
            transitions=tuple(map(tuple, matrix.tolist())),
            output=tuple(checks.whole(_OWNER, "each output", each) for each in output),
            batch=bool(self.batch),
        )

    @classmethod
    def geometric(
        cls,
        mttf: float,
        mttr: float,
        output: int = 1,
        batch: bool = False,
        *,
        repair_cv: float | None = None,
    ) -> Self:
        """Return a machine that is up or down, with geometric times to failure and to repair.

        Parameters
        ----------
        mttf, mttr : float
            The mean number of working slots until a failure, and the mean number of slots that a
            repair takes. Each is at least 1.
        output : int, default 1
            The parts per slot while the machine is up.
        batch : bool, default False
            Whether the machine moves its whole output or nothing.
        repair_cv : float, optional
            The coefficient of variation of the repair time, if that is not geometric. A smaller one
            than the geometric time's is fitted by phases in series, and a larger one by a mixture
            of two geometric times.

        Returns
        -------
        Machine
            A machine that is up in its first state, and under repair in the others.

        Raises
        ------
        ModelError
            If no time in whole slots has that `mttr` and `repair_cv`.

        Examples
        --------
        >>> import submodels as sm
        >>> sm.Machine.geometric(mttf=4, mttr=2).transitions
        ((0.75, 0.25), (0.5, 0.5))
        """
        failure = 1 / _check_mean_slots("mttf", mttf)
        mttr = _check_mean_slots("mttr", mttr)
        if repair_cv is None:
            initial, phases = _geometric_time(mttr)
        else:
            initial, phases = _fit_phase_type(
                mttr, checks.non_negative(_OWNER, "repair_cv", repair_cv)
            )
        repaired = 1 - phases.sum(axis=1, keepdims=True)
        repaired = np.where(repaired > 1e-15, repaired, 0)  # Round-off must not add a transition.
        matrix = np.block([[1 - failure, failure * initial], [repaired, phases]])
        return cls(matrix, [output] + [0] * len(initial), batch=batch)

    @classmethod
    def degrading(
        cls, outputs: Sequence[int], *, wear: float, repair_stages: int, repair: float
    ) -> Self:
        """Return a machine that cycles through stages of wear and then stages of repair.

        Parameters
        ----------
        outputs : sequence of int
            The parts per slot at each stage of wear, from new.
        wear : float
            The probability per slot of leaving a stage of wear.
        repair_stages : int
            The number of stages of repair, in which it makes nothing.
        repair : float
            The probability per slot of leaving a stage of repair.

        Returns
        -------
        Machine
            A machine with a state for each stage. The stages of wear come first.

        Examples
        --------
        >>> import submodels as sm
        >>> sm.Machine.degrading([3, 2, 1], wear=0.01, repair_stages=2, repair=0.2).output
        (3, 2, 1, 0, 0)
        """
        stages = checks.whole(_OWNER, "repair_stages", repair_stages)
        leaving = [checks.positive(_OWNER, "wear", wear)] * len(outputs)
        leaving += [checks.positive(_OWNER, "repair", repair)] * stages
        matrix = np.diag(1 - np.array(leaving)) + np.roll(np.diag(leaving), 1, axis=1)
        return cls(matrix, [*outputs, *[0] * stages])


def _geometric_time(mean: float) -> tuple[Array, Array]:
    """Return the initial probabilities and the transition matrix of a geometric time."""
    return np.ones(1), np.array([[1 - 1 / mean]])


def _fit_phase_type(mean: float, cv: float) -> tuple[Array, Array]:
    """Fit a discrete phase-type distribution to a mean and a coefficient of variation.

    Return its initial probabilities, and the matrix of transitions between its phases. A variance
    above the geometric time's gives a mixture of two geometric times. One below it gives a mixture
    of two negative binomial times, whose numbers of phases differ by one.
    """
    variance = (cv * mean) ** 2
    geometric_variance = mean**2 - mean
    if math.isclose(variance, geometric_variance, rel_tol=1e-12):
        return _geometric_time(mean)
    if variance > geometric_variance and mean > 1:
        # The mixture's variance exceeds the geometric one by 2 (mean - short) (long - mean). That
        # leaves one mean free, so the short one is put halfway between 1 and `mean`.
        short_mean = (1 + mean) / 2
        long_mean = mean + (variance - mean**2 + mean) / 2 / (mean - short_mean)
        short_weight = (long_mean - mean) / (long_mean - short_mean)
        return np.array([short_weight, 1 - short_weight]), np.diag(
            [1 - 1 / short_mean, 1 - 1 / long_mean]
        )

    def excess_variance(phases: float) -> float:
        """Return the variance with this mean number of phases in series, less the target."""
        skip = math.ceil(phases) - phases  # the probability of skipping the first phase
        # For N geometric phases of mean g = mean / phases, it is E[N] (g² - g) + Var(N) g².
        return mean**2 / phases - mean + skip * (1 - skip) * (mean / phases) ** 2 - variance

    least_excess = excess_variance(mean)  # The variance is least when each phase takes one slot.
    if least_excess > 1e-12 or mean == 1:
        raise ModelError(
            f"{_OWNER}: no repair time in whole slots has mean {mean:g} and cv {cv:g}. "
            f"The nearest cv is {math.sqrt(max(least_excess + variance, 0)) / mean:.4g}."
        )
    from scipy import optimize  # It is slow to import, and seldom needed.

    phases = (
        mean if least_excess > -1e-12 else optimize.brentq(excess_variance, 1, mean, xtol=1e-14)
    )
    count, advance = math.ceil(phases), phases / mean
    initial = np.zeros(count)
    # The time starts in the first phase, or skips it, so the mean number of phases is `phases`.
    initial[:2] = (1 - count + phases, count - phases)[:count]
    return initial, (1 - advance) * np.eye(count) + advance * np.eye(count, k=1)
