"""Where a rising probability reaches a level, when each of its values is dear."""

from math import inf

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

_SATURATED = 1e-9  # nearer than this to 0 or 1, a value says only on which side the crossing is
_MOST_POINTS = 4  # of one interpolation
_SPREAD = np.array([0, -0.05, 0.05, -0.3, 0.3, -1, 1])  # of a round's points, in last moves


class Crossing:
    """The least x from `low` to `high` at which the probability is at least `level`.

    It interpolates x as a function of the probability's normal score, which is a straight line for
    a normal distribution, and halves the bracket whenever that stalls. `scale` is the slope of that
    line near the `guess`. `high` may be infinite.
    """

    def __init__(self, level: float, low: float, high: float, guess: float, scale: float) -> None:
        self.level, self._bounds, self._score = level, (low, high), float(special.ndtri(level))
        self.answer: float | None = None
        self.miss = 0.0  # by which the probability at the answer differs from the level
        self._on_jump = False
        self._begin(guess, scale)

    def _begin(self, guess: float, scale: float) -> None:
        self._low, self._high = self._bounds
        self._guess, self._scale = guess, scale
        self._scores: dict[float, float] = {}
        self._progress: list[tuple[float, float]] = []  # each round's bracket and least distance

    def at_jump(self, x: float, before: float, at: float) -> None:
        """Tell it of an exact jump from `before` to `at`, before the search begins."""
        low, high = self._bounds
        if before < self.level <= at + 1e-14:
            self.answer, self._on_jump = x, True
        self._bounds = (max(low, x), high) if at < self.level else (low, min(high, x))
        self._low, self._high = self._bounds

    def start_again(self) -> None:
        """Forget the values, since better ones are to come, and begin from where they led."""
        if self.answer is not None and not self._on_jump:
            nearest = self._nearest()[:2]
            rise = np.ptp([self._scores[x] for x in nearest]) if nearest else 0
            self._begin(self.answer, np.ptp(nearest) / rise if rise else self._scale)
            self.answer = None

    def record(self, points: Array, values: Array, tolerance: float) -> None:
        """Take in one round's values."""
        for x, value in zip(points.tolist(), values.tolist(), strict=True):
            if self._low <= x <= self._high:
                self._low, self._high = (x, self._high) if value < self.level else (self._low, x)
            if _SATURATED < value < 1 - _SATURATED:
                self._scores[x] = float(special.ndtri(value))
        misses = np.abs(values - self.level)
        if misses.min() <= tolerance:
            self.answer, self.miss = float(points[misses.argmin()]), float(misses.min())
        elif self._high < inf and self._high - self._low <= 1e-15 * max(-self._low, self._high):
            self.answer, self.miss = self._high, 0.0  # a jump
        distance = min((abs(score - self._score) for score in self._scores.values()), default=inf)
        self._progress.append((self._high - self._low, distance))

    def _nearest(self) -> list[float]:
        return sorted(self._scores, key=lambda x: abs(self._scores[x] - self._score))

    def _interpolated(self) -> float | None:
        """By the highest degree that stays inside the bracket."""
        points = self._nearest()[:_MOST_POINTS]
        while len(points) > 1:
            scores = [self._scores[x] - self._score for x in points]
            if len(set(scores)) == len(scores):
                weights = [np.prod([b / (b - a) for b in scores if b != a]) for a in scores]
                x = points[0] + float(np.dot(weights, np.array(points) - points[0]))
                if self._low < x < self._high:
                    return x
            points = points[:-1]
        x = self._guess
        if points:
            x = points[0] + self._scale * (self._score - self._scores[points[0]])
        return x if self._low < x < self._high else None

    def _has_stalled(self) -> bool:
        """Whether two rounds have neither halved the bracket nor come much nearer."""
        if len(self._progress) < 3:
            return False
        (old_width, old_distance), _, (width, distance) = self._progress[-3:]
        return not (width < old_width / 2 or distance < old_distance / 5)

    def _next(self) -> float:
        x = None if self._has_stalled() else self._interpolated()
        reach = self._scale * 3.0 ** len(self._progress)
        if self._high == inf:  # never far ahead, since a later time costs more
            furthest = self._low + min(reach, 3 * self._low) if self._progress else inf
            return min(furthest if x is None else x, furthest, self._guess + 1e6 * reach)
        if x is not None:
            return x
        # Until the guess is shown to be far off, step away from it instead of halving.
        middle = (self._low + self._high) / 2
        start = min(max(self._guess, self._low), self._high)
        return min(max(middle, start - reach), start + reach)

    def proposal(self, *, several: bool) -> Array:
        """The next point to ask about; if `several`, with some around it."""
        x = self._next()
        if not several:
            return np.array([x])
        move = min((abs(x - known) for known in self._scores), default=self._scale)
        points = x + min(move, self._high - self._low) * _SPREAD
        return points[((points > self._low) & (points < self._high)) | (_SPREAD == 0)]
