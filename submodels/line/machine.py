"""`Machine`: a Markov chain in slots, with an output in each state."""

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


def _slots(field: str, value: Any) -> float:
    if checks.positive(_OWNER, field, value) < 1:
        raise ModelError(f"{_OWNER}: {field} is {value} slots, but nothing takes less than 1.")
    return float(value)


@attrs.frozen
class Machine:
    """A machine of a `Line`: a Markov chain in slots, which starts in its first state.

    `geometric` and `degrading` build the usual ones.

    Parameters
    ----------
    transitions : array_like
        A stochastic matrix: each row holds the probabilities of the next state.
    output : sequence of int
        The parts per slot in each state.
    batch : bool, default False
        Whether it moves its whole output or nothing.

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
        checks.settle(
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
        """A machine that is up or down, with geometric times in slots.

        Parameters
        ----------
        mttf, mttr : float
            The mean slots of work until a failure, and of repair. Each is at least 1.
        output : int, default 1
            The parts per slot while it is up.
        batch : bool, default False
            Whether it moves its whole output or nothing.
        repair_cv : float, optional
            Gives repairs this coefficient of variation instead: by stages in series below the
            geometric time's, and by a mixture of two times above it.

        Returns
        -------
        Machine
            It is up in its first state, and under repair in the others.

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
        failing, mttr = 1 / _slots("mttf", mttf), _slots("mttr", mttr)
        start, stages = np.ones(1), np.array([[1 - 1 / mttr]])
        if repair_cv is not None:
            start, stages = _fitted(mttr, checks.non_negative(_OWNER, "repair_cv", repair_cv))
        repaired = np.maximum(1 - stages.sum(axis=1, keepdims=True), 0)
        matrix = np.block(
            [[1 - failing, failing * start], [np.where(repaired > 1e-15, repaired, 0), stages]]
        )
        return cls(matrix, [output] + [0] * len(start), batch=batch)

    @classmethod
    def degrading(
        cls, outputs: Sequence[int], *, wear: float, repair_stages: int, repair: float
    ) -> Self:
        """A machine that steps through `outputs`, then through its repair, and starts again.

        Parameters
        ----------
        outputs : sequence of int
            The parts per slot at each stage of wear, from new.
        wear : float
            The chance, in a slot, of leaving a stage of wear.
        repair_stages : int
            The number of stages of repair, in which it makes nothing.
        repair : float
            The chance, in a slot, of leaving a stage of repair.

        Returns
        -------
        Machine
            It has a state for each stage, those of wear first.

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


def _fitted(mean: float, cv: float) -> tuple[Array, Array]:
    """The initial probabilities and transitions of stages whose total time has this mean and cv."""
    variance = (cv * mean) ** 2
    if math.isclose(variance, mean**2 - mean, rel_tol=1e-12):
        return np.ones(1), np.array([[1 - 1 / mean]])
    if variance > mean**2 - mean and mean > 1:  # one of two geometric times
        short = (1 + mean) / 2
        long = mean + (variance - mean**2 + mean) / 2 / (mean - short)
        chance = (long - mean) / (long - short)
        return np.array([chance, 1 - chance]), np.diag([1 - 1 / short, 1 - 1 / long])

    def excess(stages: float) -> float:  # a fraction of a stage is a stage that may be skipped
        skip = math.ceil(stages) - stages
        return mean**2 / stages - mean + skip * (1 - skip) * (mean / stages) ** 2 - variance

    if excess(mean) > 1e-12 or mean == 1:
        raise ModelError(
            f"{_OWNER}: no repair time in whole slots has mean {mean:g} and cv {cv:g}. "
            f"The nearest cv is {math.sqrt(max(excess(mean) + variance, 0)) / mean:.4g}."
        )
    from scipy import optimize  # slow to import, and seldom needed

    stages = mean if excess(mean) > -1e-12 else optimize.brentq(excess, 1, mean, xtol=1e-14)
    count, leave = math.ceil(stages), stages / mean
    start = np.zeros(count)
    start[:2] = (1 - count + stages, count - stages)[:count]
    return start, (1 - leave) * np.eye(count) + leave * np.eye(count, k=1)
