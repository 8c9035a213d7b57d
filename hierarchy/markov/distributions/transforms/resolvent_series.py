"""The transform of a stiff chain, by one sparse factorisation for each frequency.

The Laguerre series must cover every oscillation that matters. Totals within a window turn a column
by at most its frequency times the window's width, however many jumps the chain makes.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.distributions.transforms.condensed import PLANNING, Condenser
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.distributions.transforms.windows import Window, Windows
from hierarchy.markov.evolution import laguerre

_MOST_AMOUNTS = 8  # that each get a window of their own
_MOST_TERMS = 20_000
_LEAST_ERROR = 1e-12
_SAFETY = 1.2  # on half a window's width


class Resolvents:
    """For a chain with constant rates. The `windows` may be those of a chain that contains it."""

    def __init__(self, total: Total, windows: Windows) -> None:
        assert isinstance(total.chain, Chain)
        self._total, self._windows = total, windows
        self._condensed = Condenser(total.chain, total.initial, total.reward)

    def _turning(self, waves: Waves, time: float) -> tuple[Array, Array]:
        """For each column, the middle of the angles by which totals turn it, and their reach."""
        at, amounts = np.array([time]), self._total.amounts
        parts: list[tuple[Array, Window]] = []
        if len(amounts) > _MOST_AMOUNTS:
            parts.append((waves.frequencies, self._windows.of_total(at)[0]))
        else:
            parts.append((waves.frequencies, self._windows.of_rates(at)[0]))
            for amount, phases in zip(amounts.tolist(), waves.phases, strict=True):
                least = (phases + np.pi) % (2 * np.pi) - np.pi  # whole turns change nothing
                parts.append((least, self._windows.of_count(amount, at)[0]))
        middle = sum(speed * (window.low + window.high) / 2 for speed, window in parts)
        reach = sum(np.abs(speed) * window.width / 2 for speed, window in parts)
        return np.asarray(middle), _SAFETY * np.asarray(reach)

    def cost(self, waves: Waves, times: Array, negligible: float, rival: float) -> float:
        """A rough count of the multiplications; infinite if it cannot apply, or beat a `rival`."""
        if negligible < _LEAST_ERROR or np.iscomplexobj(waves.frequencies):
            return np.inf
        if PLANNING * self._condensed.work > rival:
            return np.inf
        part = self._condensed(times.max(), negligible / 2)
        if part is None or part.likely_slope == np.inf:
            return np.inf
        reach = self._turning(waves, times.max())[1]
        terms = laguerre.length(part.likely_slope, reach.mean(), negligible)
        if part.slope_cost + part.systems.cost(len(reach), terms) > rival or part.slope == np.inf:
            return np.inf
        terms = laguerre.length(part.slope, reach.mean(), negligible)
        if laguerre.length(part.slope, reach.max(), negligible) > _MOST_TERMS:
            return np.inf
        return len(times) * (part.systems.cost(len(reach), terms) + 1e7)

    def __call__(self, total: Total, waves: Waves, times: Array, negligible: float) -> Array:
        """The transform, of shape (times, columns)."""
        self._windows.of_rates(times)  # all in one run
        return np.array([self._at(waves, time, negligible) for time in times.tolist()])

    def _at(self, waves: Waves, time: float, negligible: float) -> Array:
        result = np.full(len(waves.frequencies), self._total.initial.sum(), complex)
        if not time:
            return result
        part = self._condensed(time, negligible / 2)
        assert part is not None
        middle, reach = self._turning(waves, time)
        own = Total(part.chain, part.initial, part.reward, np.ones(len(part.chain)))
        kept = waves._replace(phases=waves.phases[np.isin(self._total.amounts, own.amounts)])
        middle -= waves.frequencies * waves.centre * time
        order = np.argsort(reach)
        most_terms = laguerre.length(part.slope, reach.max(), negligible)
        for batch in part.systems.batches(len(order), most_terms):
            some = order[batch]
            series = laguerre.series(part.slope, float(reach[some].max()), negligible / 2)
            turns = own.turns(kept.part(some))
            gains = own.exponents(kept.part(some))[own.kind] + part.event_rates @ turns
            leaks = series.pole + 1j * middle[some] + time * (part.chain.leak[:, None] - gains)
            factors = part.systems.factorised(time * np.vstack([np.ones(len(some)), turns]), leaks)
            seen = factors.reflections(part.initial, 2 * series.pole, len(series.weights))
            result[some] = series.weights @ seen * np.exp(1j * middle[some])
        return result
