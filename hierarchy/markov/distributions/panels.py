"""A function of time as Chebyshev panels, refined until they fit, for integrals and roots."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError

_NODES = chebyshev.chebpts1(20)  # inside the panel, so a jump at its edge does no harm
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_GAUSS = np.polynomial.legendre.leggauss(32)


class Panels:
    """`function` takes an array of times. It is smooth between `edges`, or will be split."""

    def __init__(
        self, function: Callable[[Array], Array], edges: Array, tolerance: Callable[[], float]
    ) -> None:
        low, high, span = edges[:-1], edges[1:], edges[-1] - edges[0]
        kept: list[tuple[Array, Array, Array]] = []
        self.error = 0.0
        while len(low):
            if len(low) > 5000:
                raise ConvergenceError(
                    "A function of time is too rough to integrate. Pass a larger tolerance."
                )
            times = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _NODES
            series = function(times.ravel()).reshape(times.shape) @ _FIT.T
            tail = np.abs(series[:, -3:]).max(axis=1)
            fits = tail <= tolerance()
            done = fits | (high - low < 1e-12 * span)
            kept.append((low[done], high[done], series[done]))
            self.error = max(self.error, tail[fits].max(initial=0))
            cuts = np.linspace(low[~done], high[~done], 4)
            low, high = cuts[:-1].ravel(), cuts[1:].ravel()
        low, high, series = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(low)
        self.low, self.high, self._series = low[order], high[order], series[order]

    def _on(self, series: Array, times: Array) -> tuple[Array, Array]:
        panel = np.searchsorted(self.low, times, side="right").clip(1, len(self.low)) - 1
        x = 2 * (times - self.low[panel]) / (self.high - self.low)[panel] - 1
        return chebyshev.chebval(x, np.moveaxis(series[panel], -1, 0), tensor=False), panel

    def __call__(self, times: Array) -> Array:
        """The function's values."""
        return self._on(self._series, times)[0]

    def integral(self, times: Array) -> Array:
        """Its integral from the first edge to each time."""
        series = chebyshev.chebint(self._series, lbnd=-1, axis=1)
        series *= (self.high - self.low)[:, None] / 2
        within, panel = self._on(series, times)
        return within + np.append(0, np.cumsum(series.sum(axis=1)))[panel]

    def quadrature(self) -> tuple[Array, Array]:
        """Times and weights that integrate the function times a polynomial."""
        half = (self.high - self.low)[:, None] / 2
        return (self.low[:, None] + half * (1 + _GAUSS[0])).ravel(), (half * _GAUSS[1]).ravel()


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection, the least points of [low, high] at which a monotone condition holds."""
    high = np.where(holds(low), low, high)
    for _ in range(56):
        middle = (low + high) / 2
        found = holds(middle)
        low, high = np.where(found, low, middle), np.where(found, middle, high)
    return high
