"""Run-length control for a steady-state simulation: period detection, warm-up and stopping rule.

A run is measured in epochs. An epoch is one instant of simulated time, with all its events.

If all times are deterministic, the state is first hashed after each epoch to look for a period, and
one period then gives the exact answer. Any other run is cut into batches of equally many epochs,
which are merged as the run grows, and its first 5% is discarded as the warm-up. The sequential
stopping rule ends the run when the batch means are uncorrelated in every column, no rare event or
heavy tail is undersampled, and the standard errors are small enough. Those errors include what the
events that the run has seen seldom or never could contribute, which `rare_events` describes.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from hierarchy import ConvergenceError
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from submodels.simulated.batch_means import (
    MIN_BATCHES,
    VARIANCE_ERROR_FACTOR,
    BatchMeans,
    PeriodicMeans,
    merge_pairs,
)
from submodels.simulated.rare_events import MAX_UNSEEN_COUNT, RareEvent, error_in_total

LongRunMeans = BatchMeans | PeriodicMeans

DEFAULT_PRECISION = 0.002
# Events belong to one epoch if they are within this share of the model's shortest mean time.
SIMULTANEITY_TOLERANCE = 1e-9
# A hash rounds times to multiples of this share of the shortest mean time. The share is irrational,
# so that a time with few decimals never falls halfway between two multiples, where round-off would
# change its hash.
HASH_RESOLUTION = 1e-6 * math.pi

_TRACE_LENGTHS = 2**8, 2**11, 2**14, 2**17, 2**19  # the epochs in each search for a period
_MAX_HASH_WORK = 2**26  # the most that a trace's length times the size of the state may be
_MIN_PERIODS = 4  # how often a period must be seen in a trace without random choices
_MIN_PERIODS_IF_RANDOM = 64  # how often it must be seen in a trace with random choices

_WARM_UP_SHARE = 0.05
_WORK_PER_EPOCH = 5000  # the charge against the limit `work`, so a hopeless run ends in a minute
_CHUNK_EPOCHS = 2**22  # The kernel returns to Python this often, so that it can be interrupted.
_MAX_CELLS = 2**21  # the most that the target number of batches times the columns may be
_BYTES_PER_CELL = 64  # the charge against the limit `memory`, which allows for working copies
# The first step aims at this length, but makes at least a third of the target number of batches.
_PILOT_EPOCHS = 2**18
_MIN_BATCH_EPOCHS = 32  # A batch also has at least twice as many epochs as `state_size`.
_MIN_GROWTH, _MAX_GROWTH = 1.2, 64  # the factors by which one step may lengthen the run
_SAFETY_FACTOR = 1.1  # on the length that is predicted to reach the precision
_MAX_EPOCHS_FOR_SLOW_COLUMNS = 2**24  # After this, `slow_columns` may stay correlated.

# The variance rate is the limit of Var(output by t) / t.
_VARIANCE_ERROR_RATIO = 15  # Its target relative error is this many times the precision.
_MIN_VARIANCE_ERROR, _MAX_VARIANCE_ERROR = 0.02, 0.15  # the range to which that target is clipped
_MAX_EPOCHS_FOR_VARIANCE = 2**23  # A run of over half this is not extended for the variance rate.
_NEGLIGIBLE_DISPERSION = 1e-3  # An error below this share of a Poisson variance does not matter.

_DRAWS_PER_SQUARED_SKEWNESS = 25  # Cochran's rule for a mean that is nearly normal
_LIGHT_TAIL_KURTOSIS = 100  # Up to this kurtosis, the batches themselves show a tail soon enough.
# A time or a transition is prominent if it takes, or is enabled for, this share of the run.
PROMINENT_SHARE = 0.01

_MAX_GROWTH_FOR_RARE_EVENTS = 4  # Their errors fall irregularly, so the steps are short.
# If rare events may move the output by more than this share, no result is given.
_MAX_RARE_EVENT_ERROR = 0.25

_STOPPED = "{owner}: the limit `work` stopped the simulation after {epochs:,} events"
_MORE_WORK = "To go further, run inside `with hy.limits(work=...):`."


class SampledTime(NamedTuple):
    """A distribution that a run samples, with the shape that tells how heavy its tail is."""

    subject: str  # its name in error messages
    draws: float  # how often it has been sampled
    squared_skewness: float
    kurtosis: float

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether the time has been sampled, and has a tail that the batches may not show."""
        return self.kurtosis > _LIGHT_TAIL_KURTOSIS and self.draws > 0


class SubmodelSimulator(Protocol):
    """A simulation in progress, which adds its observations to the columns of a batch.

    Column 0 is the elapsed time. The others are counts of events, integrals over time and control
    variates.
    """

    owner: str  # the model's name in messages
    columns: int  # the number of columns
    counts: slice  # the columns that count events
    n_controls: int  # how many of the last columns are control variates, whose rates are 0
    state_size: int  # roughly the length of the state vector
    may_be_periodic: bool  # whether all times are deterministic
    # These columns may relax very slowly without biasing the rest, as the lengths of queues can.
    slow_columns: slice

    @property
    def random_choices(self) -> int:
        """The number of random choices between transitions or events so far."""

    def advance(self, epochs: int, batches: Array, trace: Array) -> None:
        """Simulate `epochs` epochs for each row of `batches`, and add the observations to it.

        Unless `trace` is empty, it receives a hash of the state after each epoch.
        """

    def precision_targets(self, means: LongRunMeans) -> Sequence[Array]:
        """Return the weights of each sum of columns that must be precise, with the output first."""

    def growths_for_seldom_events(self) -> Iterable[float]:
        """Return the factors by which the run must grow to see each seldom event often enough.

        The run does grow for these, whatever they cost, if the limit `work` allows it.
        """

    def has_unseen_choices(self) -> bool:
        """Return whether a random choice may have an outcome that the run has seldom seen."""

    def rare_events(self, batches: Array, batch_epochs: int, means: BatchMeans) -> list[RareEvent]:
        """Return the events that are too rare for `batches`, those after the warm-up, to show."""

    def sampled_times(self) -> Iterable[SampledTime]:
        """Return the prominent distributions, which may have heavy tails."""

    def check_bounded(self, batches: Array) -> None:
        """Raise an error if the batches are correlated because the state grows without bound."""


def check_precision_and_seed(owner: str, precision: Any, seed: Any) -> tuple[float, int]:
    """Return the user's `precision` and `seed`, or raise a `ModelError` that names `owner`."""
    return checks.precision(f"{owner}: ", precision), checks.seed(f"{owner}: ", seed)


def initial_stream(seed: int, replication: int = 0) -> np.uint64:
    """Return the starting position of a replication's stream of random numbers."""
    return np.random.SeedSequence([seed, replication]).generate_state(1, np.uint64)[0]


def simulate_long_run(simulator: SubmodelSimulator, precision: float) -> LongRunMeans:
    """Run until a period is found or the stopping rule is met, and return the estimates."""
    if simulator.may_be_periodic and (period := _find_period(simulator)):
        return period
    means = _run_until_precise(simulator, precision)
    # A heavy-tailed variance depends on a few extreme draws, which the batches may have missed. A
    # sample variance has a squared relative error of about kurtosis / draws, so that is added.
    squared_errors = (time.kurtosis / time.draws for time in _heavy_tailed_times(simulator))
    means.extra_variance_error = math.sqrt(max(squared_errors, default=0))
    if simulator.may_be_periodic and not simulator.random_choices:
        # The run is deterministic, so what looks like noise may be a slow oscillation. The variance
        # rate therefore gets a further relative error of 100%.
        means.extra_variance_error = 1.0
    return means


def with_standard_errors(
    means: LongRunMeans, measures: dict[str, tuple[Any, Array]]
) -> dict[str, float]:
    """Return each measure's value, and under `stderr.<name>` its error by the delta method.

    `measures` maps each name to the value and its gradient with respect to the columns' rates.
    """
    values = {name: float(value) for name, (value, _) in measures.items()}
    errors = {f"stderr.{name}": means.stderr(gradient) for name, (_, gradient) in measures.items()}
    return values | errors


def _heavy_tailed_times(simulator: SubmodelSimulator) -> list[SampledTime]:
    return [time for time in simulator.sampled_times() if time.is_heavy_tailed]


def _is_undersampled(simulator: SubmodelSimulator, epochs: int, max_growth: float) -> bool:
    """Return whether a heavy tail or an event needs a longer run, of at most `max_growth` times.

    Raise a `ConvergenceError` if that is not even half of what a heavy tail needs.
    """
    tails = []
    for time in _heavy_tailed_times(simulator):
        growth = _DRAWS_PER_SQUARED_SKEWNESS * time.squared_skewness / time.draws
        if growth > 1:
            description = f"{time.subject} has too long a tail for {time.draws:,.0f} draws"
            tails.append((growth, description))
    if not tails:
        return any(growth < max_growth for growth in simulator.growths_for_seldom_events())
    growth, description = max(tails)
    if max(_MIN_GROWTH, growth / 2) > max_growth:
        raise _rare_event_error(simulator.owner, epochs, description)
    return True


def _simulate_batches(simulator: SubmodelSimulator, count: int, epochs: int) -> Array:
    """Return `count` further batches of `epochs` epochs each."""
    batches, no_trace = np.zeros((count, simulator.columns)), np.empty(0, np.uint64)
    per_chunk = max(_CHUNK_EPOCHS // epochs, 1)
    for first in range(0, count, per_chunk):
        simulator.advance(epochs, batches[first : first + per_chunk], no_trace)
    return batches


def _find_period(simulator: SubmodelSimulator) -> PeriodicMeans | None:
    """Return the rates over one period, or None if no trace is periodic in its second half.

    Without random choices, a state that recurs proves periodicity. With them a state may recur by
    chance, so many more periods are required.
    """
    for length in _TRACE_LENGTHS:
        if length * simulator.state_size > _MAX_HASH_WORK:
            break
        trace, choices_before = np.zeros(length, np.uint64), simulator.random_choices
        simulator.advance(length, np.zeros((1, simulator.columns)), trace)
        is_random = simulator.random_choices > choices_before
        earlier_visits = np.flatnonzero(trace[:-1] == trace[-1])
        if not len(earlier_visits):
            continue
        period, tail = length - 1 - int(earlier_visits[-1]), trace[length // 2 :]
        is_long_enough = len(tail) >= period * (
            _MIN_PERIODS_IF_RANDOM if is_random else _MIN_PERIODS
        )
        is_periodic = is_long_enough and bool((tail[period:] == tail[:-period]).all())
        if is_periodic and not (is_random and simulator.has_unseen_choices()):
            return PeriodicMeans(_simulate_batches(simulator, count=1, epochs=period)[0])
    return None


def _run_until_precise(simulator: SubmodelSimulator, precision: float) -> BatchMeans:
    """Lengthen the run in steps until the stopping rule is met or the limit `work` is reached."""
    variance_precision = min(
        max(_VARIANCE_ERROR_RATIO * precision, _MIN_VARIANCE_ERROR), _MAX_VARIANCE_ERROR
    )
    # The target is the number of batches that gives the variance rate that precision. Pairs of
    # batches are merged whenever the run would otherwise have more than twice as many.
    needed = VARIANCE_ERROR_FACTOR / variance_precision**2 / (1 - _WARM_UP_SHARE)
    target_batches = max(math.ceil(min(needed, _MAX_CELLS / simulator.columns)), 2 * MIN_BATCHES)
    batch_epochs = max(2 * simulator.state_size, _MIN_BATCH_EPOCHS)
    memory = _BYTES_PER_CELL * target_batches * simulator.columns
    limits.check("memory", memory, simulator.owner, "Make it smaller.")
    fewest = max(target_batches / 3, 2 * MIN_BATCHES)
    pilot_batches = int(np.clip(_PILOT_EPOCHS / batch_epochs, fewest, target_batches))
    batches = _simulate_batches(simulator, pilot_batches, batch_epochs)
    max_epochs = limits.current().work / _WORK_PER_EPOCH
    while True:
        epochs, warm_up = len(batches) * batch_epochs, int(_WARM_UP_SHARE * len(batches))
        means = BatchMeans(batches[warm_up:], precision, simulator.n_controls)
        # A rate that has not varied may still have missed a few events of ordinary length.
        means.min_relative_error = MAX_UNSEEN_COUNT / epochs
        targets = simulator.precision_targets(means)
        error = max(_relative_error(means, weights) for weights in targets)
        # `growth` is the factor by which the run should be lengthened, or 0 if it can stop.
        # Correlated batches give no valid error to predict that from, so the run is then doubled.
        growth = _SAFETY_FACTOR * (error / precision) ** 2 if error > precision else 0
        is_correlated = means.is_correlated.copy()
        is_correlated[simulator.slow_columns] &= epochs < _MAX_EPOCHS_FOR_SLOW_COLUMNS
        if is_correlated.any():
            simulator.check_bounded(batches)
            growth, error = 2, math.inf
        max_growth = max_epochs / epochs
        if _is_undersampled(simulator, epochs, max_growth):
            growth = max(growth, 2)
        if not growth and 2 * epochs <= min(_MAX_EPOCHS_FOR_VARIANCE, max_epochs):
            growth = _growth_for_variance(simulator, means, targets[0], variance_precision)
        if not growth or max_growth < _MIN_GROWTH:
            # Rare events are examined only when the run would otherwise end, since that takes time.
            means.rare_events = simulator.rare_events(batches[warm_up:], batch_epochs, means)
            if means.rare_events:
                error = max(error, *(_relative_error(means, weights) for weights in targets))
            if error <= precision:
                return means
            lasting = _lasting_error(means, targets, max_growth)
            if max_growth < _MIN_GROWTH or _SAFETY_FACTOR * lasting > precision:
                _report_work_limit(simulator.owner, epochs, means, targets, error)
                return means
            growth = min(_SAFETY_FACTOR * (error / precision) ** 2, _MAX_GROWTH_FOR_RARE_EVENTS)
        wanted = min(epochs * min(max(growth, _MIN_GROWTH), _MAX_GROWTH), max_epochs)
        while wanted > 2 * target_batches * batch_epochs:
            batches, batch_epochs = merge_pairs(batches), 2 * batch_epochs
        missing = math.ceil(wanted / batch_epochs) - len(batches)
        batches = np.concatenate([batches, _simulate_batches(simulator, missing, batch_epochs)])


def _relative_error(means: BatchMeans, weights: Array, error: float | None = None) -> float:
    """Return an error in a weighted sum of the rates, relative to the sum's size.

    The error is by default the standard error. The terms may cancel, so the size is taken as at
    least a tenth of the sum of their magnitudes.
    """
    error = means.stderr(weights) if error is None else error
    size = max(abs(weights @ means.rates), 0.1 * np.abs(weights * means.rates).sum())
    return error / float(size) if size else math.inf if error == math.inf else 0.0


def _error_from(events: Sequence[RareEvent], means: BatchMeans, targets: Sequence[Array]) -> float:
    """Return the largest relative standard error that these rare events add to any target."""
    return max(
        _relative_error(means, weights, error_in_total(events, weights) / means.time)
        for weights in targets
    )


def _lasting_error(means: BatchMeans, targets: Sequence[Array], max_growth: float) -> float:
    """Return the relative error from the events that even the longest run might never see."""
    events = [
        event
        for event in means.rare_events
        if event.is_bias and event.count_error * max_growth < MAX_UNSEEN_COUNT
    ]
    return _error_from(events, means, targets)


def _growth_for_variance(
    simulator: SubmodelSimulator, means: BatchMeans, weights: Array, precision: float
) -> float:
    """Return the growth, of at most 4, that brings a variance rate to the relative `precision`.

    Return 0 if its error is within twice that target already, or is negligible.
    """
    variance, error = means.variance_rate(weights)
    poisson_variance = (weights**2 * means.rates)[simulator.counts].sum()
    allowed = float(max(2 * precision * variance, _NEGLIGIBLE_DISPERSION * poisson_variance))
    if error <= allowed:
        return 0
    # The error falls as the square root of the run's length, and the factor 2 is a margin.
    return min(2 * (error / allowed) ** 2, 4) if allowed else 4


def _report_work_limit(
    owner: str, epochs: int, means: BatchMeans, targets: Sequence[Array], error: float
) -> None:
    """Warn if only the precision was missed, and otherwise raise a `ConvergenceError`.

    `error` is the relative error that was reached, or infinity if the batches are correlated.
    """
    stopped, cause = _STOPPED.format(owner=owner, epochs=epochs), ""
    if means.rare_events:
        costliest = max(means.rare_events, key=lambda event: _error_from([event], means, targets))
        rare_error = _error_from(means.rare_events, means, targets)
        if rare_error > _MAX_RARE_EVENT_ERROR:
            raise _rare_event_error(owner, epochs, costliest.description)
        if rare_error > error / 2:
            cause = f", because {costliest.description}. The standard errors allow for that"
    if error == math.inf:
        raise ConvergenceError(
            f"{stopped}, before it had reached a steady state. The model may have none, or may "
            f"have a very large buffer between equally fast stations. {_MORE_WORK}"
        )
    checks.warn(f"{stopped}, when its precision was only {error:.2g}{cause}. {_MORE_WORK}")


def _rare_event_error(owner: str, epochs: int, description: str) -> ConvergenceError:
    return ConvergenceError(
        f"{_STOPPED.format(owner=owner, epochs=epochs)}, and {description}. Move so rare an event "
        f"to the structure layer. {_MORE_WORK}"
    )
