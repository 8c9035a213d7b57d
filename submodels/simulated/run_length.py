"""One long run of a submodel: its warm-up, and when it stops.

A moment is all that happens at one time. A run that may be periodic is first traced moment by
moment, and if it is, one period gives the answer. Any other is cut into batches of equally many
moments, which grow with it. Its first twentieth is the warm-up. It stops when the batches no longer
depend on each other in any column, nothing slow is left unseen, and the errors are small enough.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from hierarchy import ConvergenceError
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from submodels.simulated.batch_means import FEWEST, NOISE, Batches, Period, paired

PRECISION = 0.002
TOGETHER = 1e-9  # of the shortest mean time: within it two times are one moment
GRAIN = 1e-6 * math.pi  # of the same, to which a trace rounds; no round time lies on an edge
Seen = Batches | Period

_WARM_UP = 0.05
_TRACES = 2**8, 2**11, 2**14, 2**17, 2**19  # moments
_MOST_HASHED = 2**26  # moments times the size of the state
_REPEATS, _REPEATS_BY_CHANCE = 4, 64  # periods that are seen, without and with random choices
_MOMENT = 5000  # multiplications that a moment is charged, so that a hopeless run ends in a minute
_SPELL = 2**22  # moments between two returns to Python, which can then be interrupted
_MOST_CELLS = 2**21  # of the batches
_VARIANCE = 15  # the variance rate's relative error that is aimed at, over the precision
_QUICK = 2**18  # moments, beyond which a large model may miss that by a factor of 2
_FOR_VARIANCE = 2**23  # moments, beyond which it is not pursued at all
_FOR_DRIFT = 2**24  # the same for the columns that may drift
_FOR_A_TAIL = 25  # draws for each unit of squared skewness, by the rule of Cochran
_LIGHT = 100  # a kurtosis, up to which the batches show the tail soon enough by themselves
_REGULAR = 1e-3  # of a Poisson count's variance: a smaller error does not matter
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.2, 64, 1.1


class Unseen(NamedTuple):
    """What has happened too seldom for its effect to be known."""

    growth: float  # of the run, that it would take at least
    words: str


class Drawn(NamedTuple):
    """A time: how often it has been drawn, the square of its skewness, and its kurtosis."""

    subject: str
    times: float
    skew: float
    kurtosis: float


class Simulator(Protocol):
    """A submodel in mid-run. Its `columns` are the time, some `counts`, and integrals over time."""

    owner: str
    columns: int
    counts: slice
    controls: int  # the last so many columns, whose rates are known to be 0
    size: int  # of its state, which it takes that many steps to visit
    may_repeat: bool
    may_drift: slice  # the columns whose drift, if it is very slow, cannot mislead about the rest

    @property
    def draws(self) -> int:
        """The random choices so far."""

    def advance(self, moments: int, rows: Array, trace: Array) -> None:
        """Add so many moments to each row. Any `trace` gets a hash of the state after each."""

    def aims(self, seen: Seen) -> Sequence[Array]:
        """The weights of each sum of columns that is to be precise. The first is the output."""

    def unseen(self) -> Unseen | None:
        """The rarest such thing, if there is one."""

    def drawn(self) -> Iterable[Drawn]:
        """Each of its times that may have a long tail."""

    def check_growth(self, rows: Array) -> None:
        """Refuse a run that has not settled because it never will."""


def checked(owner: str, precision: Any, seed: Any) -> tuple[float, int]:
    """The user's."""
    return checks.precision(f"{owner}: ", precision), checks.seed(f"{owner}: ", seed)


def stream_of(seed: int, replication: int = 0) -> np.uint64:
    """Where a run's random numbers begin."""
    return np.random.SeedSequence([seed, replication]).generate_state(1, np.uint64)[0]


def long_run(simulator: Simulator, precision: float) -> Seen:
    """What it has seen when it stops."""
    if simulator.may_repeat and (period := _period(simulator)):
        return period
    seen = _until_precise(simulator, precision)
    # A variance rests on its few largest terms, and a run that lacks them cannot tell.
    tails = (x.kurtosis / x.times for x in simulator.drawn() if x.kurtosis > _LIGHT and x.times)
    seen.doubt = math.sqrt(max(tails, default=0))
    if simulator.may_repeat and not simulator.draws:  # what looks like noise may be slow beats
        seen.doubt = 1.0
    return seen


def _unseen(simulator: Simulator) -> Unseen | None:
    """The rarest of what the simulator knows of, and of the long times in a tail."""
    found = [
        Unseen(growth, f"{each.subject} has too long a tail for {each.times:,.0f} draws")
        for each in simulator.drawn()
        if each.kurtosis > _LIGHT
        and each.times
        and (growth := _FOR_A_TAIL * each.skew / each.times) > 1
    ]
    return max(filter(None, [simulator.unseen(), *found]), default=None)


def _rows(simulator: Simulator, count: int, moments: int) -> Array:
    rows, no_trace = np.zeros((count, simulator.columns)), np.empty(0, np.uint64)
    together = max(_SPELL // moments, 1)
    for first in range(0, count, together):
        simulator.advance(moments, rows[first : first + together], no_trace)
    return rows


def _period(simulator: Simulator) -> Period | None:
    """Without random choices a state that comes again proves it; with them, many are asked for."""
    for length in (length for length in _TRACES if length * simulator.size <= _MOST_HASHED):
        trace, drawn = np.zeros(length, np.uint64), simulator.draws
        simulator.advance(length, np.zeros((1, simulator.columns)), trace)
        is_by_chance = simulator.draws > drawn
        if not len(again := np.flatnonzero(trace[:-1] == trace[-1])):
            continue
        moments = length - 1 - int(again[-1])
        tail = trace[length // 2 :]
        repeats = len(tail) >= moments * (_REPEATS_BY_CHANCE if is_by_chance else _REPEATS)
        repeats = repeats and bool((tail[moments:] == tail[:-moments]).all())
        if repeats and not (is_by_chance and simulator.unseen()):
            return Period(_rows(simulator, 1, moments)[0])
    return None


def _until_precise(simulator: Simulator, precision: float) -> Batches:
    variance_aim = min(max(_VARIANCE * precision, 0.02), 0.15)
    count = min(NOISE / variance_aim**2 / (1 - _WARM_UP), _MOST_CELLS / simulator.columns)
    count, moments = max(math.ceil(count), 2 * FEWEST), max(2 * simulator.size, 32)
    limits.check("memory", 64 * count * simulator.columns, simulator.owner, "Make it smaller.")
    first = int(np.clip(_QUICK / moments, max(count / 3, 2 * FEWEST), count))
    rows, most = _rows(simulator, first, moments), limits.current().work / _MOMENT
    while True:
        seen, done = (
            Batches(rows[int(_WARM_UP * len(rows)) :], precision, simulator.controls),
            len(rows) * moments,
        )
        aims = simulator.aims(seen)
        reached = max(_relative(seen, weights) for weights in aims)
        growth = _MARGIN * (reached / precision) ** 2 * (reached > precision)
        drifting = seen.drifting.copy()
        drifting[simulator.may_drift] &= done < _FOR_DRIFT
        if drifting.any():
            simulator.check_growth(rows)
            growth = 2
        if (unseen := _unseen(simulator)) or growth:
            growth = max(growth, 2 * bool(unseen))
        elif 2 * done <= min(_FOR_VARIANCE, most):
            growth = _for_the_variance(simulator, seen, aims[0], variance_aim)
        if not growth:
            return seen
        if done * max(_LEAST_GROWTH, unseen.growth / 2 if unseen else 0) > most:
            _stop(simulator.owner, done, unseen, math.inf if drifting.any() else reached)
            return seen
        wanted = min(done * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH), most)
        while wanted > 2 * count * moments:
            rows, moments = paired(rows), 2 * moments
        more = _rows(simulator, math.ceil(wanted / moments) - len(rows), moments)
        rows = np.concatenate([rows, more])


def _relative(seen: Batches, weights: Array) -> float:
    """A sum's standard error over its size; or over that of its terms, where they nearly cancel."""
    size = max(abs(weights @ seen.rates), 0.1 * np.abs(weights * seen.rates).sum())
    return seen.stderr(weights) / float(size) if size else 0.0


def _for_the_variance(simulator: Simulator, seen: Batches, weights: Array, aim: float) -> float:
    """The growth that its rate needs; 0 unless it is well short of its aim."""
    variance, error = seen.variance_rate(weights)
    poisson = (weights**2 * seen.rates)[simulator.counts].sum()
    allowed = float(max(2 * aim * variance, _REGULAR * poisson))
    return 0 if error <= allowed else min(2 * (error / allowed) ** 2, 4) if allowed else 4


def _stop(owner: str, done: int, unseen: Unseen | None, reached: float) -> None:
    """Warn if only the precision is missed, and otherwise refuse."""
    stop = f"{owner}: the limit `work` stopped the simulation after {done:,} events"
    further = "To go further, run inside `with hy.limits(work=...):`."
    if unseen:
        raise ConvergenceError(
            f"{stop}, and {unseen.words}. Move what is so rare to the structure layer. {further}"
        )
    if reached == math.inf:
        raise ConvergenceError(
            f"{stop}, before it had settled. It may have no long run, or very many parts between "
            f"equally slow steps. {further}"
        )
    checks.warn(f"{stop}, when its precision was only {reached:.2g}. {further}")


def with_errors(seen: Seen, measures: dict[str, tuple[Any, Array]]) -> dict[str, float]:
    """From each measure's value, and its derivatives by the columns' rates."""
    values = {name: float(value) for name, (value, _) in measures.items()}
    return values | {f"stderr.{name}": seen.stderr(by) for name, (_, by) in measures.items()}
