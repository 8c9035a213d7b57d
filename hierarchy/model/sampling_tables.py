"""Any distribution of times as a table, from which compiled code draws."""

import sys
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.random_numbers import EXPONENTIAL, FIXED, LAW
from hierarchy.model.distributions import Fixed, PhaseType, phases
from hierarchy.model.fitted import Fitted, knots

_TAIL = 2.0**-40  # the chance beyond the outermost knots
_RELATIVE = 1e-6  # by which a straight line between two knots may miss the quantile
_WEIGHTLESS = 1e-11  # or that miss times the chance between them, over the median
_MOST_KNOTS = 200_000
_PROBE = 0.382  # where a line is tested; not the middle, which even steps can hit
_NEGATIVE = 1e-4  # the chance of a negative time that is taken for 0, as with a narrow normal one
_SAMPLE = 2**20  # draws that stand for a distribution without a quantile function


@attrs.frozen
class Shaped:
    """A gamma or a Weibull time, without the cost of importing SciPy's distributions."""

    family: str
    shape: float
    scale: float

    def ppf(self, chances: Array) -> Array:
        """Its quantiles."""
        if self.family == "gamma":
            return self.scale * special.gammaincinv(self.shape, chances)
        return self.scale * (-np.log1p(-chances)) ** (1 / self.shape)


class Laws:
    """Collects tables. Distributions that differ only in scale share one.

    More `guides` make a draw quicker, and a table larger.
    """

    def __init__(self, guides: int = 256) -> None:
        self._each = guides
        self._known: dict[Hashable, int] = {}
        self._rows: list[tuple[int, int, int, int, bool]] = []
        self._numbers: list[Array] = []
        self._tables: list[Array] = []
        self._indices: list[Array] = []
        self._length = self._guides = 0
        self.means: list[float] = []  # of each table, with infinite times cut to the largest other

    def add_numbers(self, numbers: Array) -> int:
        """Where they begin."""
        self._numbers.append(numbers)
        self._length += len(numbers)
        return self._length - len(numbers)

    def of(self, time: Any, subject: str) -> tuple[int, float]:
        """The number of its law, and its scale."""
        if isinstance(time, float):
            return EXPONENTIAL, time
        if isinstance(time, Fixed):
            return FIXED, time.duration
        if isinstance(time, Fitted):
            return self._fitted(time, is_under_way=False), time.mean
        if isinstance(time, Shaped) and time.scale != 1:
            return self.of(attrs.evolve(time, scale=1.0), subject)[0], time.scale
        key, scale = (time, 1.0) if isinstance(time, PhaseType | Shaped) else family_of(time)
        if key not in self._known:
            self._known[key] = len(self._rows)
            if isinstance(time, PhaseType):
                self._add(*_ladders(time), time.mean, is_phases=True)
            else:  # one that is known by its identity alone may have been changed since
                table = _Tabulated.table if key == id(time) else _remembered
                self._add(
                    *table(_Tabulated(key, scale, time, subject), self._each), is_phases=False
                )
        return self._known[key], scale

    def under_way(self, time: Any, subject: str) -> int:
        """The law of a time that is under way at time 0. Any but a fitted one begins then."""
        if isinstance(time, Fitted):
            return self._fitted(time, is_under_way=True)
        return self.of(time, subject)[0]

    def _fitted(self, time: Fitted, *, is_under_way: bool) -> int:
        if (key := (Fitted, time.family, time.shape, is_under_way)) not in self._known:
            self._known[key], own = len(self._rows), knots(time.family, time.shape)
            chances = own.remaining if is_under_way else own.chances
            self._add(*_guided(chances, own.times, 1.0, self._each), is_phases=False)
        return self._known[key]

    def _add(self, numbers: Array, indices: Array, mean: float, *, is_phases: bool) -> None:
        first = self.add_numbers(numbers)
        self._rows.append((first, len(numbers) // 2, self._guides, self._each, is_phases))
        self._tables.append(numbers)
        self._indices.append(indices)
        self._guides += len(indices)
        self.means.append(mean)

    def shape(self, law: int) -> tuple[float, float]:
        """The square of a law's skewness, and its kurtosis. Both are 0 if it never varies."""
        if law < 0:
            return (4.0, 9.0) if law == EXPONENTIAL else (0.0, 0.0)
        time = next(key for key, number in self._known.items() if number == law)
        if isinstance(time, PhaseType):
            first, second, third, fourth = (time.moment(k) / time.mean**k for k in range(1, 5))
            central = [second - first, third - 3 * second + 2, fourth - 4 * third + 6 * second - 3]
        else:
            chances, times = self._tables[law].reshape(2, -1)
            nodes, weights = np.polynomial.legendre.leggauss(3)
            gaps = times[:-1, None] + np.diff(times)[:, None] * (nodes + 1) / 2 - self.means[law]
            gaps /= self.means[law]
            central = [float(np.diff(chances) @ gaps**k @ weights) / 2 for k in (2, 3, 4)]
        if not central[0] > _RELATIVE**2:
            return 0.0, 0.0
        return float(central[1] ** 2 / central[0] ** 3), float(central[2] / central[0] ** 2)

    def arrays(self) -> tuple[Array, Array, Array]:
        """The laws, the numbers and the indices, as `draws.duration` reads them."""
        indices = np.concatenate([[], *self._indices]).astype(np.int64)
        return np.array(self._rows, LAW), np.concatenate([[], *self._numbers]), indices


@attrs.frozen
class _Tabulated:
    """A distribution, equal to the others of its family and scale."""

    family: Hashable
    scale: float
    law: Any = attrs.field(eq=False)
    subject: str = attrs.field(eq=False)

    def table(self, guides: int) -> tuple[Array, Array, float]:
        return _guided(*_knots(self.law, self.subject), self.scale, guides)


_remembered = lru_cache(64)(_Tabulated.table)


def family_of(law: Any) -> tuple[Hashable, float]:
    """What a frozen distribution of SciPy's own is apart from its scale, and that scale.

    Any other is known by its identity.
    """
    if (stats := sys.modules.get("scipy.stats")) is None:  # which is slow to import
        return id(law), 1.0
    own = getattr(stats, str(getattr(getattr(law, "dist", None), "name", "")), None)
    if not isinstance(own, stats.rv_continuous) or type(own) is not type(law.dist):
        return id(law), 1.0
    family = law.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    if any(map(np.ndim, given.values())) or not given["scale"] > 0:
        return id(law), 1.0
    scale = float(given.pop("scale"))
    given["loc"] /= scale
    return (family.name, *sorted((name, float(x)) for name, x in given.items())), scale


def _ladders(time: PhaseType) -> tuple[Array, Array]:
    """A row for the start and for each phase, and beside each chance the row that it leads to."""
    start, between, ending = phases(time)
    rates = np.vstack([np.append(start, 0), np.column_stack([between, ending])])
    places = np.append(0, np.cumsum(1 + np.count_nonzero(rates, axis=1)))
    leads_to, numbers, indices = np.append(places[1:-1], -1), [], []
    for k, row in enumerate(rates):
        ways = np.flatnonzero(row)
        numbers += [(k > 0) / row.sum(), *np.cumsum(row[ways[:-1]]) / row.sum(), 1]
        indices += [0, *leads_to[ways]]
    return np.array(numbers), np.array(indices)


def _knots(law: Any, subject: str) -> tuple[Array, Array]:
    """Rising chances from 0 to 1, and the times between which its quantile is a straight line."""
    try:
        quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
        with np.errstate(all="ignore"):
            chances, times = _refined(quantile) if quantile else _sampled(law)
    except Exception as error:
        raise ModelError(
            f"{subject} cannot be sampled: {error!r}. Give it its parameters."
        ) from error
    if np.isnan(times).any() or np.interp(_NEGATIVE, chances, times) < 0 or not times.max() > 0:
        raise ModelError(
            f"{subject} can be {times.min():g}. Use a distribution of positive times, such as a "
            "truncated one."
        )
    return chances, np.maximum.accumulate(times.clip(0))


def _refined(quantile: Callable[[Array], Any]) -> tuple[Array, Array]:
    def at(chances: Array) -> Array:
        return np.asarray(quantile(chances), float).reshape(len(chances))

    tail = np.geomspace(_TAIL, 1 / 64, 35)[:-1]
    chances = np.concatenate([tail, np.arange(1, 64) / 64, 1 - tail[::-1]])
    times, is_open = at(chances), np.ones(len(chances) - 1, bool)
    typical = np.median(times[(times > 0) & (times < np.inf)]) if (times > 0).any() else 0
    while is_open.any() and len(chances) < _MOST_KNOTS:
        left = np.flatnonzero(is_open)
        width, rise = np.diff(chances)[left], np.diff(times)[left]
        probed = at(probes := chances[left] + _PROBE * width)
        miss = np.abs(probed - times[left] - _PROBE * rise)
        is_off = (miss > _RELATIVE * np.abs(probed)) & (miss * width > _WEIGHTLESS * typical)
        is_open[left] = is_off = is_off & (width > 1e-14)
        chances, times = np.insert(chances, left + 1, probes), np.insert(times, left + 1, probed)
        is_open = np.insert(is_open, left + 1, is_off)
    return np.concatenate([[0], chances, [1]]), np.pad(times, 1, "edge")


def _sampled(law: Any) -> tuple[Array, Array]:
    """Steps through a large sample."""
    times = np.asarray(law.rvs(size=_SAMPLE, random_state=np.random.default_rng(0)), float)
    values, counts = np.unique(times.reshape(_SAMPLE), return_counts=True)
    return np.repeat(np.append(0, np.cumsum(counts)) / _SAMPLE, 2)[1:-1], np.repeat(values, 2)


def _guided(chances: Array, times: Array, scale: float, guides: int) -> tuple[Array, Array, float]:
    """The numbers; for each range of chance the last knot at or before its start; and the mean."""
    guide = np.searchsorted(chances, np.arange(guides + 1) / guides, side="right") - 1
    finite = np.minimum(times, times[times < np.inf].max(initial=1.0)) / scale
    mean = float(np.trapezoid(finite, chances))
    return np.append(chances, times / scale), guide.clip(0, len(chances) - 2), mean
