"""The library's own non-exponential times: Weibull, deterministic and phase-type.

Phase-type times are fitted by moment matching: to two moments with an Erlang mixture or a
hyperexponential distribution, and to three by the method of Johnson and Taaffe.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.continuous import Chain
from hierarchy.model import matrices

_OWNER = "PhaseType"
_MOST_PHASES = 1000
_NEARLY_FIXED = 0.01  # a cv below which even the most phases are far too variable


@attrs.frozen
class Weibull:
    """A Weibull life, by default with minimal repair: its hazard rate follows the clock.

    It serves as a component's `mttf` or as an element's rate. Repairs do not reset the hazard,
    unless the component has ``repair="perfect"``. Called with a time t, it returns the hazard rate
    (shape / scale) ((age + t) / scale)^(shape - 1).

    Parameters
    ----------
    shape : float
        Above 1 the hazard rises, and below 1 it falls. Shape 1 is the exponential time.
    scale : float, str or timedelta
        The characteristic life: the age by which a new unit expects one failure.
    age : float, str or timedelta, default 0
        The age at time 0.

    Examples
    --------
    >>> import hierarchy as hy
    >>> wear = hy.Weibull(shape=2, scale=100)
    >>> round(wear(50), 3), round(wear.mean, 1)
    (0.01, 88.6)
    """

    shape: float
    scale: Any
    age: Any = 0.0

    def __attrs_post_init__(self) -> None:
        checks.set_fields(
            self,
            shape=checks.positive("Weibull", "shape", self.shape),
            scale=units.duration("Weibull", "scale", self.scale),
            age=units.duration("Weibull", "age", self.age, check=checks.non_negative),
        )

    def __call__(self, time: float) -> float:
        """Return the hazard rate at `time`, which is measured from time 0."""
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
    """A deterministic time, as a component's `mttf` or `mttr`. It needs simulation.

    Parameters
    ----------
    duration : float, str or timedelta
        The time, above 0.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=hy.Fixed(9), mttr=hy.Fixed(1))])
    >>> result = hy.simulate(plant, lambda up: {"throughput": up["press"]}, time=25, runs=2, seed=1)
    >>> round(result.reward_mean.item(), 3)
    23.0
    """

    duration: Any

    def __attrs_post_init__(self) -> None:
        checks.set_fields(self, duration=units.duration("Fixed", "duration", self.duration))


@attrs.frozen
class PhaseType:
    """A phase-type distribution: the time until a small Markov chain is absorbed.

    It serves as a component's `mttf` or `mttr`. `erlang`, `hyperexponential`, `fit` and
    `from_durations` build the usual ones.

    Parameters
    ----------
    initial : int or array_like
        The index of the first phase, or the probability of starting in each.
    generator : array_like
        The subgenerator, which holds the rates between phases. Minus the sum of a row is the rate
        at which the time ends from that phase.

    Raises
    ------
    ModelError
        If a rate is negative, or if from some phase the time never ends.

    Examples
    --------
    >>> import hierarchy as hy
    >>> diagnose_then_mend = hy.PhaseType([1, 0], [[-2, 2], [0, -0.5]])
    >>> round(diagnose_then_mend.mean, 3)
    2.5
    """

    initial: Any
    generator: Any

    def __attrs_post_init__(self) -> None:
        matrix = matrices.square(_OWNER, "the generator", self.generator).toarray()
        start = matrices.distribution(_OWNER, "initial", self.initial, len(matrix))
        checks.set_fields(
            self, initial=tuple(start.tolist()), generator=tuple(map(tuple, matrix.tolist()))
        )
        between, ending = self._rates()
        # A row's sum may exceed zero only by rounding, relative to its diagonal entry.
        is_invalid = (between < 0).any(axis=1) | (matrix.sum(axis=1) > -1e-9 * matrix.diagonal())
        if is_invalid.any():
            row = is_invalid.argmax()
            raise ModelError(
                f"{_OWNER}: row {row} of the generator is {matrix[row]}. "
                "Its rates off the diagonal cannot be negative, and it must sum to at most zero."
            )
        can_end = Chain.from_matrix(between).reachable(ending > 0, backward=True)
        if not can_end.all():
            raise ModelError(
                f"{_OWNER}: from phase {can_end.argmin()} the time never ends. "
                "Let some row that it leads to sum to less than zero."
            )

    def _rates(self) -> tuple[Array, Array]:
        """Return the matrix of rates between phases, and the rate of ending from each phase."""
        matrix = np.array(self.generator)
        ending = -matrix.sum(axis=1)
        is_above_rounding = ending > -1e-12 * matrix.diagonal()
        return matrix - np.diag(matrix.diagonal()), np.where(is_above_rounding, ending, 0.0)

    def _in_the_unit_of(self, *times: Any) -> Self:
        """Mark this new object's rates as per hour if the `times` that made it state their unit."""
        have_units = {units.has_own_unit(time) for time in times}
        if len(have_units) > 1:
            raise ModelError(
                f"{_OWNER}: give all the times with their units, as text or timedeltas, or all as "
                "plain numbers."
            )
        if have_units == {True}:
            checks.set_fields(self, generator=units.RatesPerHour(self.generator))
        return self

    def moment(self, order: int) -> float:
        """Return a raw moment of the time.

        Parameters
        ----------
        order : int
            The order of the moment, at least 0.

        Returns
        -------
        float
            The mean of the time raised to that power.

        Examples
        --------
        >>> import hierarchy as hy
        >>> round(hy.PhaseType.erlang(2, mean=2).moment(2), 3)
        6.0
        """
        # The moment of order k is k! initial (-generator)^-k 1.
        matrix, values = -np.array(self.generator), np.ones(len(self.initial))
        for k in range(1, checks.whole(_OWNER, "order", order) + 1):
            values = k * np.linalg.solve(matrix, values)
        return float(self.initial @ values)

    @property
    def mean(self) -> float:
        """The mean of the time."""
        return self.moment(1)

    @property
    def cv(self) -> float:
        """The coefficient of variation: the standard deviation divided by the mean."""
        return math.sqrt(self.moment(2) / self.mean**2 - 1)

    @classmethod
    def erlang(cls, phases: int, mean: units.Duration) -> Self:
        """Return an Erlang time, which is a series of equal exponential stages.

        Parameters
        ----------
        phases : int
            The number of stages, from 1 to 1,000.
        mean : float, str or timedelta
            The mean of the whole time.

        Returns
        -------
        PhaseType
            A time whose coefficient of variation is 1 / sqrt(phases).

        Examples
        --------
        >>> import hierarchy as hy
        >>> round(hy.PhaseType.erlang(4, mean=3).cv, 3)
        0.5
        """
        phases, mean = _checked_phase_count(phases), units.duration(_OWNER, "mean", mean)
        generator = _erlang_generator(phases, phases / mean)
        return cls(initial=0, generator=generator)._in_the_unit_of(mean)

    @classmethod
    def hyperexponential(
        cls, probabilities: Sequence[float], means: Sequence[units.Duration]
    ) -> Self:
        """Return a hyperexponential time, which is a mixture of exponential times.

        Parameters
        ----------
        probabilities : sequence of float
            The probability of each exponential time. They sum to 1.
        means : sequence of float, str or timedelta
            The mean of each exponential time.

        Returns
        -------
        PhaseType
            A time with one phase for each mean.

        Examples
        --------
        >>> import hierarchy as hy
        >>> round(hy.PhaseType.hyperexponential([0.9, 0.1], means=[1, 11]).mean, 3)
        2.0
        """
        times = [units.duration(_OWNER, "each mean", mean) for mean in means]
        start = matrices.distribution(_OWNER, "probabilities", probabilities, len(times))
        return cls(start, -np.diag(1 / np.array(times)))._in_the_unit_of(*times)

    @classmethod
    def fit(cls, mean: units.Duration, cv: float) -> Self:
        """Return a time with this mean and coefficient of variation, in the fewest phases.

        Parameters
        ----------
        mean : float, str or timedelta
            The mean, above 0.
        cv : float
            The standard deviation over the mean, above 0.

        Returns
        -------
        PhaseType
            For a cv below 1, it is an Erlang time of 1 / cv^2 stages, rounded up, that may skip
            its first stage. Above 1, it is a hyperexponential time with two phases and balanced
            means: each contributes half of the mean.

        Raises
        ------
        ModelError
            If that takes more than 1,000 phases.

        Examples
        --------
        >>> import hierarchy as hy
        >>> repair = hy.PhaseType.fit(mean=3, cv=0.6)
        >>> len(repair.initial), round(repair.mean, 3), round(repair.cv, 3)
        (3, 3.0, 0.6)
        """
        mean = units.duration(_OWNER, "mean", mean)
        remedy = "For a fixed time, use hy.Fixed, which hy.forecast can simulate."
        square = checks.positive(_OWNER, "cv", cv, remedy) ** 2
        if square > 1 + 1e-12:  # A cv of 1, up to rounding, gives the exponential time below.
            # This is (1 - sqrt((cv^2 - 1) / (cv^2 + 1))) / 2, in a form without cancellation.
            p_long = 1 / (square + 1) / (1 + math.sqrt((square - 1) / (square + 1)))
            means = [mean / 2 / (1 - p_long), mean / 2 / p_long]
            return cls.hyperexponential([1 - p_long, p_long], means)._in_the_unit_of(mean)
        # The count is 1 / cv^2 rounded up. The constants keep it finite, and keep a rounding error
        # from adding a phase. `p_skip` then solves the quadratic equation that matches the cv.
        phases = _checked_phase_count(math.ceil(min(1 / max(square, 1e-300), 1e9) - 1e-9))
        root = math.sqrt(max(phases * (1 + square - phases * square), 0))
        p_skip = (phases * square - root) / (1 + square)
        if p_skip < 1e-9:  # It is 0 but for rounding.
            return cls.erlang(phases, mean)
        start = [1 - p_skip, p_skip] + [0] * (phases - 2)
        return cls(start, _erlang_generator(phases, (phases - p_skip) / mean))._in_the_unit_of(mean)

    @classmethod
    def from_durations(cls, durations: ArrayLike, *, max_phases: int = 20) -> Self:
        """Return a time that matches the moments of a sample, such as a log's repair times.

        Parameters
        ----------
        durations : array_like
            At least two different numbers, texts or timedeltas, none of them negative.
        max_phases : int, default 20
            The most phases that the fit may have.

        Returns
        -------
        PhaseType
            A mixture of two Erlang times of one order that matches three moments (Johnson and
            Taaffe), if that takes at most `max_phases`. Otherwise it is the `fit` to the mean and
            cv. If that also takes more, it is the Erlang time of `max_phases`, with a warning.

        Raises
        ------
        ModelError
            If the times vary by less than 1%.

        Examples
        --------
        >>> import hierarchy as hy
        >>> repair = hy.PhaseType.from_durations([0.4, 0.5, 0.7, 1.1, 1.2, 2.0, 6.5])
        >>> len(repair.initial), round(repair.mean, 3), round(repair.cv, 3)
        (4, 1.771, 1.126)
        """
        times = checks.array(
            _OWNER, "durations", units.durations_in(durations, "h", f"{_OWNER}: durations")
        )
        if times.ndim != 1 or len(times) < 2 or times.min() < 0 or not np.ptp(times):
            raise ModelError(
                f"{_OWNER}: durations must be a list of at least two different times, none of them "
                "negative. For a time that never varies, use PhaseType.erlang or hy.Fixed."
            )
        mean, max_phases = times.mean(), checks.whole(_OWNER, "max_phases", max_phases, least=1)
        given, orders = list(durations), np.arange(1, 4)  # type: ignore[arg-type]
        moments = ((times[:, None] / mean) ** orders).mean(axis=0)
        for stages in range(1, max_phases // 2 + 1):
            # The mean length of a stage is a random variable with two values, `short` and `long`.
            # Its first three moments are a, b and c, and it exists if both determinants below are
            # positive beyond rounding. The two values are then the roots of its orthogonal
            # quadratic. An Erlang time's moment k is poch(stages, k) times its stages' mean^k.
            a, b, c = moments / special.poch(stages, orders)
            if b - a * a > 1e-9 * b and a * c - b * b > 1e-9 * a * c:
                short, long = np.sort(np.roots([b - a * a, a * b - c, a * c - b * b]).real)
                start = np.zeros(2 * stages)
                start[::stages] = np.array([long - a, a - short]) / (long - short)
                branches = (
                    _erlang_generator(stages, 1 / (mean * length)) for length in (short, long)
                )
                return cls(start, linalg.block_diag(*branches))._in_the_unit_of(*given)
        cv = times.std() / mean
        if cv < _NEARLY_FIXED:
            raise ModelError(
                f"{_OWNER}: durations with a cv of {cv:.3g} are as good as fixed, whatever "
                "max_phases is. Use PhaseType.erlang; or hy.Fixed, which hy.forecast can "
                "simulate."
            )
        # `fit` takes 1 / cv^2 phases, rounded up, or two if the cv is above 1.
        if (needed := max(math.ceil(1 / cv**2 - 1e-9), 1 + (cv > 1))) <= max_phases:
            return cls.fit(mean, cv)._in_the_unit_of(*given)
        checks.warn(
            f"{_OWNER}: durations with a cv of {cv:.3g} need {needed} phases. With "
            f"max_phases={max_phases} the fit has their mean, and a cv of "
            f"{max_phases**-0.5:.3g}."
        )
        return cls.erlang(max_phases, mean)._in_the_unit_of(*given)


def _checked_phase_count(count: Any) -> int:
    if checks.whole(_OWNER, "phases", count, least=1) > _MOST_PHASES:
        raise ModelError(
            f"{_OWNER}: that takes {count:,} phases, and the most is {_MOST_PHASES:,}. "
            "Use a larger cv; or hy.Fixed, which hy.forecast can simulate."
        )
    return int(count)


def _erlang_generator(count: int, rate: float) -> Array:
    """Return the subgenerator of `count` stages in series, each with this rate."""
    return rate * (np.eye(count, k=1) - np.eye(count))


def phases(time: float | PhaseType) -> tuple[Array, Array, Array]:
    """Return the initial probabilities, the rates between phases, and the rates of ending.

    A float is the mean of an exponential time, which has one phase.
    """
    if isinstance(time, PhaseType):
        return np.array(time.initial), *time._rates()
    return np.ones(1), np.zeros((1, 1)), np.array([1 / time])
