"""The transform of a small chain at any horizon, by squaring dense matrices."""

from collections.abc import Iterator
from math import log2

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution import squaring
from hierarchy.markov.evolution.equations import System
from hierarchy.markov.evolution.uniformisation import poisson_weights

_MOST_STATES = 1500
TERMS = np.arange(squaring.TERMS + 8)


def cost(total: Total, waves: Waves, pace: float, times: Array) -> float:
    """For rates up to `pace`, in sparse multiplications; infinite if the chain is too large."""
    if (size := len(total.chain)) > _MOST_STATES:
        return np.inf
    pace += np.abs(total.exponents(waves)).max()
    each = size**3 / 2.5 + 30 * size**2 + 10 * size * len(times) + 600
    return (log2(pace * times.max() + 1) + 25) * (len(waves.frequencies) * each + 1e5)


class Leaps:
    """Each column's transition matrix over a short step, and then over twice as long, and so on.

    What a frequency changes in the transition matrix is squared apart from the matrix itself. It
    starts far below that matrix's rounding, and would otherwise be lost in it.
    """

    def __init__(self, total: Total, waves: Waves, chain: Chain, time: float, span: float) -> None:
        """For the rates of `chain`, as they stand at `time`. The step is span over a power of 2."""
        size, exponents = len(chain), total.exponents(waves)
        change = exponents[total.kind].T[:, :, None] * np.eye(size)
        if total.reward.impulses is not None:
            events = total.reward.impulses(time)
            for amount, turn in zip(total.amounts, total.turns(waves), strict=True):
                rates = events.matrix(events.amount == amount, size).toarray()
                change += turn[:, None, None] * rates
        pace = chain.exit.max() + np.abs(change).sum(axis=2).max()
        self.length = span * min(squaring.short_step(pace * span), 1)
        self._jump = np.eye(size) + self.length * (chain.rates.toarray() - np.diag(chain.exit))
        self._change = self.length * change
        self._plain = squaring.first_leap(System(chain, False), self.length, occupation=False)
        self._extra = np.zeros_like(change)
        # Once a damped matrix has shrunk, only its own square keeps its relative accuracy.
        self._damping = -exponents[:, 0].real.min() if np.iscomplexobj(waves.frequencies) else 0
        self.matrices = self._extra

    def terms(self) -> Iterator[Array]:
        """The powers that the first step mixes with Poisson weights. Take all before doubling."""
        power, difference = np.eye(len(self._jump)), np.zeros_like(self._change)
        for weight in poisson_weights(np.ones(1), TERMS)[0]:
            yield (whole := power + difference)
            self._extra += weight * difference
            power, difference = self._jump @ power, self._jump @ difference + self._change @ whole
        self.matrices = self._plain.blocks[0] + self._extra

    def double(self) -> None:
        """Become the step of twice the length."""
        if self._damping * self.length > 1:
            self.matrices = self.matrices @ self.matrices
        else:
            self._extra = self._plain.blocks[0] @ self._extra + self._extra @ self.matrices
            self._plain.double()
            self.matrices = self._plain.blocks[0] + self._extra
        self.length *= 2


def by_squaring(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """The transform, of shape (times, columns)."""
    assert isinstance(total.chain, Chain)
    leaps = Leaps(total, waves, total.chain, 0.0, 1 / squaring.short_step(times.max()))
    counts, remainders = np.divmod(times, leaps.length)
    x = np.zeros((len(waves.frequencies), len(times), len(total.chain)), complex)
    weights = poisson_weights(remainders / leaps.length, TERMS)
    for term, weight in zip(leaps.terms(), weights.T, strict=True):
        x += weight[:, None] * (total.initial.T[..., None, :] @ term)
    while counts.any():
        chosen = counts % 2 == 1
        x[:, chosen] = x[:, chosen] @ leaps.matrices
        counts //= 2
        leaps.double()
    return (x @ total.final).T
