"""Times to failure and to repair that are not exponential."""

import math
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from hierarchy.base import checks, matrices
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError

_OWNER = "PhaseType"
_MOST_PHASES = 1000


@attrs.frozen
class Weibull:
    """Ageing with minimal repair: a hazard that follows the clock, and that repairs do not reset.

    At time t it is (shape / scale) ((age + t) / scale)^(shape - 1).
    """

    shape: float
    scale: float
    age: float = 0.0

    def __attrs_post_init__(self) -> None:
        checks.settle(
            self,
            shape=checks.positive("Weibull", "shape", self.shape),
            scale=checks.positive("Weibull", "scale", self.scale),
            age=checks.non_negative("Weibull", "age", self.age),
        )

    def __call__(self, time: float) -> float:
        """The hazard."""
        try:
            return self.shape / self.scale * ((self.age + time) / self.scale) ** (self.shape - 1)
        except (ZeroDivisionError, OverflowError):
            return math.inf

    @property
    def mean(self) -> float:
        """The mean time to the first failure of a new unit."""
        return self.scale * math.gamma(1 + 1 / self.shape)


@attrs.frozen
class Fixed:
    """A time that never varies. Only `simulate` takes it."""

    duration: float

    def __attrs_post_init__(self) -> None:
        checks.settle(self, duration=checks.positive("Fixed", "duration", self.duration))


@attrs.frozen
class PhaseType:
    """The time until a small Markov chain ends.

    It starts in a phase drawn from `initial`. `generator` holds the rates between phases, and what
    a row lacks of summing to zero is the rate of ending.
    """

    initial: Any
    generator: Any

    def __attrs_post_init__(self) -> None:
        matrix = matrices.square(_OWNER, "the generator", self.generator).toarray()
        start = matrices.distribution(_OWNER, "initial", self.initial, len(matrix))
        checks.settle(
            self, initial=tuple(start.tolist()), generator=tuple(map(tuple, matrix.tolist()))
        )
        moves, _ = self._rates()
        if (
            bad := (moves < 0).any(axis=1) | (matrix.sum(axis=1) > -1e-9 * matrix.diagonal())
        ).any():
            raise ModelError(
                f"{_OWNER}: row {bad.argmax()} of the generator is {matrix[bad.argmax()]}. "
                "Its rates off the diagonal cannot be negative, and it must sum to at most zero."
            )
        if not (ends := Chain.of(moves).reachable(self._rates()[1] > 0, backward=True)).all():
            raise ModelError(
                f"{_OWNER}: from phase {ends.argmin()} the time never ends. "
                "Let some row that it leads to sum to less than zero."
            )

    def _rates(self) -> tuple[Array, Array]:
        """The rates between phases, and of ending."""
        matrix = np.array(self.generator)
        ending = -matrix.sum(axis=1)
        real = ending > -1e-12 * matrix.diagonal()
        return matrix - np.diag(matrix.diagonal()), np.where(real, ending, 0.0)

    def moment(self, order: int) -> float:
        """The raw moment of an order."""
        matrix, values = -np.array(self.generator), np.ones(len(self.initial))
        for k in range(1, checks.whole(_OWNER, "order", order) + 1):
            values = k * np.linalg.solve(matrix, values)
        return float(self.initial @ values)

    @property
    def mean(self) -> float:
        """The mean."""
        return self.moment(1)

    @property
    def cv(self) -> float:
        """The coefficient of variation."""
        return math.sqrt(self.moment(2) / self.mean**2 - 1)

    @classmethod
    def erlang(cls, phases: int, mean: float) -> Self:
        """Equal exponential stages in series."""
        phases = _phases(phases)
        return cls(0, _stages(phases, phases / checks.positive(_OWNER, "mean", mean)))

    @classmethod
    def hyperexponential(cls, probabilities: Sequence[float], means: Sequence[float]) -> Self:
        """One of several exponential times."""
        rates = [1 / checks.positive(_OWNER, "each mean", mean) for mean in means]
        return cls(
            matrices.distribution(_OWNER, "probabilities", probabilities, len(rates)),
            -np.diag(rates),
        )

    @classmethod
    def fit(cls, mean: float, cv: float) -> Self:
        """A time with this mean and coefficient of variation, in the fewest phases.

        Below 1 it is an Erlang time that may skip its first stage. Above 1 it is one of two
        exponential times, which contribute equally to the mean.
        """
        mean = checks.positive(_OWNER, "mean", mean)
        square = (
            checks.positive(_OWNER, "cv", cv, "A fixed time needs simulate, and hy.Fixed.") ** 2
        )
        if square > 1 + 1e-12:
            rare = 1 / (square + 1) / (1 + math.sqrt((square - 1) / (square + 1)))
            return cls.hyperexponential([1 - rare, rare], [mean / 2 / (1 - rare), mean / 2 / rare])
        phases = _phases(math.ceil(min(1 / max(square, 1e-300), 1e9) - 1e-9))
        root = math.sqrt(max(phases * (1 + square - phases * square), 0))
        skip = (phases * square - root) / (1 + square)
        if skip < 1e-9:
            return cls.erlang(phases, mean)
        return cls([1 - skip, skip] + [0] * (phases - 2), _stages(phases, (phases - skip) / mean))

    @classmethod
    def from_durations(cls, durations: ArrayLike, *, max_phases: int = 20) -> Self:
        """A fit to observed times, such as those of a downtime log.

        It matches three moments, by a mixture of two Erlang times of one order (Johnson and
        Taaffe), if that takes at most `max_phases`. Otherwise it matches the mean and cv.
        """
        times = checks.array(_OWNER, "durations", durations)
        if times.ndim != 1 or len(times) < 2 or times.min() < 0 or not np.ptp(times):
            raise ModelError(
                f"{_OWNER}: durations must be a list of at least two different times, none of them "
                "negative. For a time that never varies, use PhaseType.erlang or hy.Fixed."
            )
        mean, most = times.mean(), checks.whole(_OWNER, "max_phases", max_phases, 1)
        orders = np.arange(1, 4)
        moments = ((times[:, None] / mean) ** orders).mean(axis=0)
        for stages in range(1, most // 2 + 1):
            # The moments of the stages' mean length, which is to take two values.
            a, b, c = moments / special.poch(stages, orders)
            if b - a * a > 1e-9 * b and a * c - b * b > 1e-9 * a * c:
                short, long = np.sort(np.roots([b - a * a, a * b - c, a * c - b * b]).real)
                start = np.zeros(2 * stages)
                start[::stages] = np.array([long - a, a - short]) / (long - short)
                branches = (_stages(stages, 1 / (mean * length)) for length in (short, long))
                return cls(start, linalg.block_diag(*branches))
        cv = times.std() / mean
        if (needed := max(math.ceil(1 / cv**2 - 1e-9), 1 + (cv > 1))) > most:
            raise ModelError(
                f"{_OWNER}: durations with a cv of {cv:.3g} need {needed} phases. Raise max_phases "
                f"or settle for PhaseType.erlang({most}, {mean:.4g})."
            )
        return cls.fit(mean, cv)


def _phases(count: Any) -> int:
    if checks.whole(_OWNER, "phases", count, 1) > _MOST_PHASES:
        raise ModelError(
            f"{_OWNER}: that takes {count:,} phases, and the most is {_MOST_PHASES:,}. "
            "Use a larger cv, or simulate with hy.Fixed."
        )
    return int(count)


def _stages(count: int, rate: float) -> Array:
    return rate * (np.eye(count, k=1) - np.eye(count))


def phases(time: float | PhaseType) -> tuple[Array, Array, Array]:
    """The initial probabilities, the rates between phases, and the rates of ending."""
    if isinstance(time, PhaseType):
        return np.array(time.initial), *time._rates()
    return np.ones(1), np.zeros((1, 1)), np.array([1 / time])
