"""The characteristic function at horizons too long to step through."""

from math import log2

import numpy as np
from scipy import special

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.evolution import squaring
from hierarchy.markov.evolution.equations import System
from hierarchy.markov.evolution.steady_detection import logarithm
from hierarchy.markov.evolution.uniformisation import poisson_weights


def from_cumulants(central: Array, frequencies: Array, negligible: float) -> Array | None:
    """The transform of Y less its mean, if Y is so nearly normal that its cumulant series ends."""
    orders = np.arange(len(central))
    if len(orders) < 9 or not (deviation := np.sqrt(max(central[2], 0))):
        return None
    logs = logarithm(central / deviation**orders / special.factorial(orders))
    terms = logs * (1j * deviation * frequencies[:, None]) ** orders
    exponent, doubt = terms.sum(axis=1), np.abs(terms[:, -2:]).sum(axis=1)
    if doubt.max() > 0.5 or exponent.real.max() > 0:
        return None
    return np.exp(exponent) if (np.exp(exponent.real) * doubt).max() < negligible else None


def cost(size: int, modes: int, steps: float) -> float:
    """That of `by_squaring`, in sparse multiplications."""
    return (
        np.inf if size > 1500 else (log2(steps + 1) + 25) * modes * (size**3 / 2.5 + 30 * size**2)
    )


def by_squaring(
    chain: Chain, initial: Array, reward: Reward, diagonal: Array, frequencies: Array, times: Array
) -> Array:
    """The transform, of shape (times, frequencies), where `diagonal` is (states, frequencies).

    What a frequency changes in the transition matrix is squared apart from the matrix itself. It
    starts far below that matrix's rounding, and would otherwise be lost in it.
    """
    size = len(chain)
    change = diagonal.T[:, :, None] * np.eye(size)
    if reward.impulses is not None:
        events = reward.impulses(0.0)
        for k, frequency in enumerate(frequencies):
            change[k] += events.matrix(np.expm1(1j * frequency * events.amount), size).toarray()
    length = squaring.short_step(chain.exit.max() + np.abs(change).sum(axis=2).max())
    jump, change = (
        np.eye(size) + length * (chain.rates.toarray() - np.diag(chain.exit)),
        length * change,
    )
    terms = np.arange(squaring.TERMS + 8)
    weights = poisson_weights(np.append(times % length / length, 1), terms)
    power, difference = np.eye(size), np.zeros_like(change)
    extra, x = np.zeros_like(change), np.zeros((len(frequencies), len(times), size), complex)
    for column in weights.T:
        x += column[:-1, None] * (initial @ (power + difference))[:, None]
        extra += column[-1] * difference
        power, difference = jump @ power, jump @ difference + change @ (power + difference)
    leap, counts = (
        squaring.first_leap(System(chain, False), length, occupation=False),
        times // length,
    )
    while counts.any():
        whole, chosen = leap.blocks[0] + extra, counts % 2 == 1
        x[:, chosen] = x[:, chosen] @ whole
        extra, counts = leap.blocks[0] @ extra + extra @ whole, counts // 2
        leap.double()
    return x.sum(axis=2).T
