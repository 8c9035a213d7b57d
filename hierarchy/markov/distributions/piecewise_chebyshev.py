"""Adaptive piecewise Chebyshev interpolation of a function of time, for its integrals."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError

# Chebyshev points of the first kind lie inside a panel, so a jump at its edge does no harm.
_NODES = chebyshev.chebpts1(20)
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(32)
_MAX_PENDING_PANELS = 5000
_MIN_WIDTH = 1e-12  # the share of the whole interval below which a panel is not split


class PiecewiseChebyshev:
    """A function approximated by one Chebyshev series on each panel from `low` to `high`.

    `function` maps an array of times to their values, and `edges` are the edges of the first
    panels. A panel is split in three until its last three coefficients are within `tolerance()`.
    The tolerance is a function because it may depend on the error of the values computed so far.
    `error` is the largest such coefficient on a panel that met the tolerance.
    """

    def __init__(
        self, function: Callable[[Array], Array], edges: Array, tolerance: Callable[[], float]
    ) -> None:
        low, high, span = edges[:-1], edges[1:], edges[-1] - edges[0]
        accepted: list[tuple[Array, Array, Array]] = []
        self.error = 0.0
        while len(low):
            if len(low) > _MAX_PENDING_PANELS:
                raise ConvergenceError(
                    "A function of time is too rough to integrate. Pass a larger tolerance."
                )
            times = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _NODES
            series = function(times.ravel()).reshape(times.shape) @ _VALUES_TO_SERIES.T
            errors = np.abs(series[:, -3:]).max(axis=1)
            fits = errors <= tolerance()
            done = fits | (high - low < _MIN_WIDTH * span)
            accepted.append((low[done], high[done], series[done]))
            self.error = max(self.error, errors[fits].max(initial=0))
            cuts = np.linspace(low[~done], high[~done], 4)
            low, high = cuts[:-1].ravel(), cuts[1:].ravel()
        low, high, series = map(np.concatenate, zip(*accepted, strict=True))
        order = np.argsort(low)
        self.low, self.high, self._series = low[order], high[order], series[order]

    def _evaluate(self, series: Array, times: Array) -> tuple[Array, Array]:
        """Return the values of `series`, which has a row for each panel, and each time's panel."""
        panel = np.searchsorted(self.low, times, side="right").clip(1, len(self.low)) - 1
        x = 2 * (times - self.low[panel]) / (self.high - self.low)[panel] - 1
        return chebyshev.chebval(x, np.moveaxis(series[panel], -1, 0), tensor=False), panel

    def __call__(self, times: Array) -> Array:
        """Return the interpolated values at `times`."""
        return self._evaluate(self._series, times)[0]

    def errors(self, times: Array) -> Array:
        """Estimate the interpolation error at `times`, by their panels' last three coefficients."""
        return self._evaluate(np.abs(self._series[:, -3:]).sum(axis=1, keepdims=True), times)[0]

    def integral(self, times: Array) -> Array:
        """Return the integral of the function from the first edge to each time."""
        series = chebyshev.chebint(self._series, lbnd=-1, axis=1)
        series *= (self.high - self.low)[:, None] / 2
        within_panel, panel = self._evaluate(series, times)
        # Every Chebyshev polynomial is 1 at a panel's end, so a row's sum is the panel's integral.
        return within_panel + np.append(0, np.cumsum(series.sum(axis=1)))[panel]

    def quadrature(self) -> tuple[Array, Array]:
        """Return Gauss-Legendre times and weights, to integrate the function times a polynomial."""
        half = (self.high - self.low)[:, None] / 2
        times = self.low[:, None] + half * (1 + _GAUSS_NODES)
        return times.ravel(), (half * _GAUSS_WEIGHTS).ravel()
