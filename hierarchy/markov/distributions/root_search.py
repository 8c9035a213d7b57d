"""Root finding on a distribution function, for quantiles and due dates.

`bisect_first_true` is plain bisection, for a function that is cheap to evaluate. `QuantileSearch`
is inverse interpolation safeguarded by bisection, for a function that is expensive.
"""

from collections.abc import Callable
from math import inf

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

_BISECTIONS = 56  # enough to reach the precision of a double
_SATURATED = 1e-9  # A probability this close to 0 or 1 tells only on which side the root lies.
_MAX_INTERPOLATION_POINTS = 4
# The offsets of several points that are proposed at once, as multiples of the length of the step.
_OFFSETS = np.array([0, -0.05, 0.05, -0.3, 0.3, -1, 1])


def bisect_first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return the least point of each interval [low, high] at which a monotone condition holds."""
    high = np.where(holds(low), low, high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_true = holds(middle)
        low, high = np.where(is_true, low, middle), np.where(is_true, middle, high)
    return high


class QuantileSearch:
    """A search for the least x in [low, high] at which a distribution function reaches `level`.

    The caller evaluates the function, so that several searches can share one evaluation: it calls
    `propose` and `record` in turn until `root` is set. The search interpolates x as a function of
    the probability's normal score (its probit), which is a straight line for a normal
    distribution, and bisects whenever that stalls. `scale` is the slope of that line near `guess`.
    `high` may be infinite.
    """

    def __init__(self, level: float, low: float, high: float, guess: float, scale: float) -> None:
        self.level = level
        self.root: float | None = None
        self.residual = 0.0  # the distance from `level` of the probability at the root
        self._target_score = float(special.ndtri(level))
        self._bounds = low, high
        self._is_on_jump = False
        self._reset(guess, scale)

    def _reset(self, guess: float, scale: float) -> None:
        self._low, self._high = self._bounds
        self._guess, self._scale = guess, scale
        self._scores: dict[float, float] = {}  # the normal score at each point evaluated
        # For each round: the bracket's width, and the least distance of a score from the target.
        self._history: list[tuple[float, float]] = []

    def record_jump(self, x: float, before: float, after: float) -> None:
        """Record that the function jumps from `before` to `after` at `x`, before searching."""
        low, high = self._bounds
        if before < self.level <= after + 1e-14:  # The 1e-14 allows for rounding.
            self.root, self._is_on_jump = x, True
        self._bounds = (max(low, x), high) if after < self.level else (low, min(high, x))
        self._low, self._high = self._bounds

    def restart(self) -> None:
        """Discard the values, since more accurate ones will follow, and use the root as a guess."""
        if self.root is not None and not self._is_on_jump:
            nearest = self._nearest_points()[:2]
            rise = np.ptp([self._scores[x] for x in nearest]) if nearest else 0
            self._reset(guess=self.root, scale=np.ptp(nearest) / rise if rise else self._scale)
            self.root = None

    def record(self, points: Array, values: Array, tolerance: float) -> None:
        """Record the function's values, and set `root` if one is within `tolerance` of `level`."""
        for x, value in zip(points.tolist(), values.tolist(), strict=True):
            if self._low <= x <= self._high:
                self._low, self._high = (x, self._high) if value < self.level else (self._low, x)
            if _SATURATED < value < 1 - _SATURATED:
                self._scores[x] = float(special.ndtri(value))
        residuals = np.abs(values - self.level)
        if residuals.min() <= tolerance:
            self.root, self.residual = float(points[residuals.argmin()]), float(residuals.min())
        elif self._high < inf and self._high - self._low <= 1e-15 * max(-self._low, self._high):
            self.root, self.residual = self._high, 0.0  # The bracket has closed on a jump.
        distances = (abs(score - self._target_score) for score in self._scores.values())
        self._history.append((self._high - self._low, min(distances, default=inf)))

    def propose(self, *, several: bool) -> Array:
        """Return the next point to evaluate, followed by some points around it if `several`."""
        x = self._next_point()
        if not several:
            return np.array([x])
        step = min((abs(x - known) for known in self._scores), default=self._scale)
        points = x + min(step, self._high - self._low) * _OFFSETS
        return points[((points > self._low) & (points < self._high)) | (_OFFSETS == 0)]

    def _next_point(self) -> float:
        x = None if self._has_stalled() else self._interpolate()
        # The longest step that is allowed triples with each round. These limits are heuristic.
        max_step = self._scale * 3.0 ** len(self._history)
        if self._high == inf:  # Then x is a time. A later one costs more, so steps stay short.
            furthest = self._low + min(max_step, 3 * self._low) if self._history else inf
            return min(furthest if x is None else x, furthest, self._guess + 1e6 * max_step)
        if x is not None:
            return x
        # Until the guess is shown to be far off, step away from it instead of bisecting.
        middle = (self._low + self._high) / 2
        start = min(max(self._guess, self._low), self._high)
        return min(max(middle, start - max_step), start + max_step)

    def _nearest_points(self) -> list[float]:
        """Return the points evaluated so far, those with scores nearest the target first."""
        return sorted(self._scores, key=lambda x: abs(self._scores[x] - self._target_score))

    def _interpolate(self) -> float | None:
        """Return the Lagrange estimate of the highest degree that lies in the bracket, if any.

        Through one point the estimate follows the slope `scale`, and with no point it is the guess.
        """
        points = self._nearest_points()[:_MAX_INTERPOLATION_POINTS]
        while len(points) > 1:
            scores = [self._scores[x] - self._target_score for x in points]
            if len(set(scores)) == len(scores):
                weights = [np.prod([b / (b - a) for b in scores if b != a]) for a in scores]
                x = points[0] + float(np.dot(weights, np.array(points) - points[0]))
                if self._low < x < self._high:
                    return x
            points = points[:-1]
        x = self._guess
        if points:
            x = points[0] + self._scale * (self._target_score - self._scores[points[0]])
        return x if self._low < x < self._high else None

    def _has_stalled(self) -> bool:
        """Return whether two rounds have neither halved the bracket nor come five times nearer."""
        if len(self._history) < 3:
            return False
        (old_width, old_distance), _, (width, distance) = self._history[-3:]
        return not (width < old_width / 2 or distance < old_distance / 5)
