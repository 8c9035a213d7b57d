"""The cost model by which the solvers are chosen, and by which the limit `work` is enforced.

The unit of cost is the time of one multiplication in a sparse matrix-vector product, which is also
the unit of that limit in `base.limits`. Each method estimates its own operations and converts them
with the constants here, which are rough calibrations. An infinite cost means that the method does
not apply. The estimates depend only on the problem and never on a measured time, so the same
problem always gets the same solver.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from hierarchy.base import limits

T = TypeVar("T")

# Each fixed overhead is given as the number of multiplications that would take as long.
STEP_OVERHEAD = 1e4  # one sparse or dense product that is called from Python
SLOT_OVERHEAD = 2e4  # one step (slot) of a DTMC, or one product with a stack of matrices
SWEEP_OVERHEAD = 3e4  # one sweep or solve of a linear system, or one Taylor term of a transform
SERIES_TERM_OVERHEAD = 8e4  # one Taylor term with ageing hazards
CALL_OVERHEAD = 1e5  # a few NumPy calls, such as one evaluation of an ODE's right-hand side
SOLVER_OVERHEAD = 1e6  # setting up any solver for constant rates
STIFF_PIECE_OVERHEAD = 2e8  # integrating a small stiff chain across one piece of a timetable

DENSE_SPEEDUP = 20  # dense multiplications that BLAS does in the time of a sparse one
CHEAP = 1e9  # a cost below which it does not pay to plan a factorisation
_POISSON_TAIL_STEPS = 30  # steps that uniformisation takes beyond their mean, on a short run


def uniformisation_cost(mean_steps: float, step_cost: float) -> float:
    """Return the cost of uniformisation, where `mean_steps` is its rate times the horizon."""
    return (mean_steps + _POISSON_TAIL_STEPS) * step_cost


class WorkMeter:
    """A running total of cost, which raises `TooLargeError` when it passes the limit `work`.

    `subject` and `remedy` are the parts of that error's message.
    """

    def __init__(self, subject: str, remedy: str) -> None:
        self.total = 0.0
        self._subject, self._remedy = subject, remedy

    def charge(self, cost: float) -> None:
        """Add the cost of work that is about to be done."""
        self.total += cost
        limits.check("work", self.total, self._subject, self._remedy)


class MatrixCache(Generic[T]):
    """Dense transition matrices of recurring pieces of time, each built once it pays for itself.

    A piece is an interval with constant rates. It gets its matrices when the savings that they
    would have brought reach the cost of building them, if they fit in `most_bytes`. This is the
    break-even rule of the ski-rental problem.
    """

    def __init__(self, most_bytes: float) -> None:
        self._free_bytes = most_bytes
        self._savings: dict[Hashable, float] = defaultdict(float)
        self._matrices: dict[Hashable, T] = {}

    def get(self, key: Hashable) -> T | None:
        """Return the matrices of a piece, or None if they have not been built."""
        return self._matrices.get(key)

    def build_if_worthwhile(
        self, key: Hashable, build: Callable[[], T], *, saving: float, cost: float, size: float
    ) -> T | None:
        """Credit a piece with a `saving`, and return its matrices if they are now worth building.

        Calling `build` has the given `cost`, and its result takes `size` bytes.
        """
        self._savings[key] += saving
        if not self._savings[key] >= cost or size > self._free_bytes:
            return None
        self._free_bytes -= size
        self._matrices[key] = build()
        return self._matrices[key]
