"""The `TimeDistribution` of an object from SciPy, or of any object that behaves like one.

SciPy has two interfaces: frozen distributions with `rvs`, `ppf` and `logsf`, and the newer random
variables with `sample`, `icdf` and `logccdf`. An object needs no more than `rvs`. Whatever it does
not offer is computed from knots: the points (probability, time) of a piecewise linear quantile
function.
"""

import math
import sys
from collections.abc import Hashable
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.quantile_knots import QuantileKnots, tabulate
from hierarchy.model.time_distribution import TimeDistribution, with_accurate_tail

# An exponential tail replaces the knots below these survival probabilities. The first applies if
# the object has a quantile function. The second applies if it is sampled, and leaves about a
# thousand draws to determine the tail.
_QUANTILE_TAIL, _SAMPLE_TAIL = 2.0**-30, 2.0**-10


def is_foreign(value: Any) -> bool:
    """Return whether `value` is a distribution with either of SciPy's two interfaces."""
    return hasattr(value, "rvs") or (hasattr(value, "sample") and hasattr(value, "icdf"))


def scipy_scale_family(source: Any) -> tuple[Hashable, float]:
    """Return a key for a frozen SciPy distribution apart from its scale, and that scale.

    The key is the family's name, followed by sorted (parameter, value) pairs. Any other object is
    known only by its identity: its key is its `id`, and its scale is 1.
    """
    by_identity = id(source), 1.0
    stats = sys.modules.get("scipy.stats")  # slow to import, and loaded if `source` is from it
    if stats is None:
        return by_identity
    family: Any = getattr(source, "dist", None)
    builtin = getattr(stats, str(getattr(family, "name", "")), None)
    if not isinstance(builtin, stats.rv_continuous) or type(builtin) is not type(family):
        return by_identity
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    parameters = {"loc": 0, "scale": 1} | dict(zip(names, source.args, strict=False)) | source.kwds
    if any(map(np.ndim, parameters.values())) or not parameters["scale"] > 0:
        return by_identity
    scale = float(parameters.pop("scale"))
    parameters["loc"] /= scale
    return (family.name, *sorted((name, float(x)) for name, x in parameters.items())), scale


@attrs.frozen(slots=False)
class ForeignTime(TimeDistribution):
    """The distribution of the object `source`, which `subject` names in errors."""

    source: Any = attrs.field(eq=False)
    subject: str = attrs.field(eq=False)
    _scale_family: tuple[Hashable, float] = attrs.field(
        init=False,
        default=attrs.Factory(lambda self: scipy_scale_family(self.source), takes_self=True),
    )

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return self._scale_family

    @property
    def _is_known_by_identity(self) -> bool:
        return isinstance(self._scale_family[0], int)

    @property
    def sort_key(self) -> str:
        return repr(self.mean if self._is_known_by_identity else self._scale_family)

    def _method(self, *names: str) -> Any:
        """Return the first of these methods that the source has, or None."""
        return next(filter(None, (getattr(self.source, name, None) for name in names)), None)

    def _tabulate(self) -> QuantileKnots:
        return tabulate(self._method("ppf", "icdf"), self.source, self.subject)

    @cached_property
    def _knots(self) -> QuantileKnots:
        # An object that is known by its identity may change between uses, so it is not cached.
        return self._tabulate() if self._is_known_by_identity else _cached_knots(self)

    def quantile_knots(self) -> QuantileKnots:
        return QuantileKnots(self._knots.probabilities, self._knots.times / self._scale_family[1])

    @cached_property
    def mean(self) -> float:
        if not hasattr(self.source, "mean"):
            probabilities, times = self._knots
            return float(np.trapezoid(times, probabilities)) if times[-1] < np.inf else math.inf
        try:
            return float(self.source.mean() if callable(self.source.mean) else self.source.mean)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{self.subject} has no mean: {error!r}. Give it its parameters."
            ) from error

    @property
    def upper_bound(self) -> float:
        """The quantile at 1. A sampled source is bounded only if its longest draws are equal."""
        times = self._knots.times  # tabulating first reports a source that cannot be sampled
        if quantile := self._method("ppf", "icdf"):
            with np.errstate(all="ignore"):
                bound = float(np.asarray(quantile(np.ones(1))).item())
            return math.inf if math.isnan(bound) else bound
        _, _, mean_excess = self._exponential_tail
        return float(times[-1]) if mean_excess == 0 else math.inf

    def quantile(self, probabilities: Array) -> Array:
        if quantile := self._method("ppf", "icdf"):
            return np.asarray(quantile(probabilities), float)
        return np.interp(probabilities, *self._knots)

    def _log_survival(self, times: Array) -> Array:
        bound = self.upper_bound
        if log_survival := self._method("logsf", "logccdf"):
            values = np.asarray(log_survival(times), float)
            if bound == math.inf and (log_density := self._method("logpdf")):
                values = with_accurate_tail(values, times, log_density)
        else:
            start, log_survival_at_start, mean_excess = self._exponential_tail
            body = np.log1p(-np.interp(times, self._knots.times, self._knots.probabilities))
            tail = log_survival_at_start - (times - start) / mean_excess
            values = np.where(times > start, tail, body)
        return np.where(times < bound, values, -np.inf)

    @cached_property
    def _exponential_tail(self) -> tuple[float, float, float]:
        """The start of the tail, the log-survival there, and the mean time beyond it."""
        probabilities, times = self._knots
        tail_probability = _QUANTILE_TAIL if self._method("ppf", "icdf") else _SAMPLE_TAIL
        start = times[probabilities.searchsorted(1 - tail_probability)]
        last = times.searchsorted(start, "right") - 1  # the last knot at that time
        survival = 1 - probabilities[last]
        if not survival:
            return float(start), -math.inf, 0.0
        with np.errstate(invalid="ignore"):
            excess = np.trapezoid(times[last:] - start, probabilities[last:])
        return float(start), math.log(survival), float(excess / survival)


# Instances compare equal by family and scale, so equal distributions share their knots.
_cached_knots = lru_cache(64)(ForeignTime._tabulate)
