"""The characteristic function of accumulated reward, with many frequencies in each sparse pass."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy import sparse

from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array, summing_kernel
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.compute.threads import in_parts
from hierarchy.markov.distributions import long_horizons
from hierarchy.markov.evolution.ode import Run
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_GROWTH = 8.0  # the terms of one Taylor step may grow by e to this power before they cancel


class Transform:
    """E exp(i w Y(t)). Rates are taken relative to their midpoint, which halves the oscillation."""

    def __init__(self, chain: AnyChain, initial: Array, reward: Reward) -> None:
        self.chain, self.initial, self.reward = chain, initial, reward
        self._centre = (reward.rate.min() + reward.rate.max()) / 2
        noise = 0 if reward.noise is None else reward.noise
        self._kinds, self._kind = np.unique(reward.rate + 1j * noise, return_inverse=True)

    def exponents(self, frequencies: Array) -> Array:
        """What each frequency adds to the diagonal, of shape (kinds of state, frequencies)."""
        rate, noise = self._kinds.real[:, None] - self._centre, self._kinds.imag[:, None]
        return 1j * rate * frequencies - noise * frequencies**2 / 2

    def _plan(self, frequency: float, horizon: float) -> tuple[int, float, int]:
        """The cheapest number of Taylor steps, with their uniformisation rate and their terms."""
        assert isinstance(self.chain, Chain)
        exponents = self.exponents(np.array([frequency]))
        floor = self.chain.exit.max() - exponents.real.min() + 1 / horizon
        if self.reward.impulses is not None:
            floor += self.reward.impulses(0.0).matrix(np.ones(1), len(self.chain)).diagonal().max()
        swing, plans = np.abs(exponents.imag).max(), []
        for steps in {ceil(swing * horizon / _GROWTH / 1.5**k) or 1 for k in range(16)}:
            slack = _GROWTH * steps / horizon
            pace = max(floor, (swing**2 - slack**2) / (2 * slack))
            terms = poisson_limit(np.hypot(pace, swing) * horizon / steps, 1e-16) + 1
            plans.append((steps * terms, steps, pace, terms))
        return min(plans)[1:]

    def cost(self, frequencies: Array, horizon: float) -> float:
        """A rough count of the multiplications."""
        if isinstance(self.chain, SlotChain):
            return horizon * (self.chain.entries * len(frequencies) / 2 + 2e4)
        if isinstance(self.chain, VaryingChain):
            average, exponents = self.chain.average(horizon), np.abs(self.exponents(frequencies))
            evaluations = 12 * (50 + horizon * (average.exit.max() / 3 + exponents.max()))
            return evaluations * (
                (average.rates.nnz / 2 + 60 * len(average)) * len(frequencies) + 1e5
            )
        return min(self._costs(frequencies, horizon))

    def _costs(self, frequencies: Array, horizon: float) -> tuple[float, float]:
        """By Taylor steps, and by squaring."""
        assert isinstance(self.chain, Chain)
        steps, _, terms = self._plan(frequencies.max(), horizon)
        entries = self.chain.rates.nnz + 6 * len(self.chain)
        stepping = float(steps) * terms * (entries * len(frequencies) / 2 + 3e4)
        return stepping, long_horizons.cost(len(self.chain), len(frequencies), float(steps) * terms)

    def __call__(self, frequencies: Array, times: Array, negligible: float) -> Array:
        """The transform, of shape (times, frequencies). An error of `negligible` is allowed."""
        batch = int(np.clip(2**18 // len(self.chain), 16, 2048))
        solve = self._in_slots if isinstance(self.chain, SlotChain) else self._by_taylor
        if isinstance(self.chain, VaryingChain):
            solve, batch = self._by_ode, max(batch // 8, 8)
        elif isinstance(self.chain, Chain) and np.greater(*self._costs(frequencies, times.max())):
            solve, batch = (
                self._by_squaring,
                max(1, 2**21 // (len(self.chain) * (len(self.chain) + len(times)))),
            )
        parts = np.split(frequencies, range(batch, len(frequencies), batch))
        values = np.hstack([solve(part, times, negligible) for part in parts])
        return values * np.exp(1j * self._centre * np.outer(times, frequencies))

    def _in_slots(self, frequencies: Array, times: Array, negligible: float) -> Array:
        assert isinstance(self.chain, SlotChain)
        move, turns = self.chain.stepper(forward=False), np.exp(self.exponents(frequencies))
        observe = Product(sparse.csr_array(self.initial[None]))
        x, spare = np.ones((2, len(self.chain), len(frequencies)), complex)
        seen = np.zeros((int(times.max()) + 1, len(frequencies)), complex)
        alive, seen[0] = np.arange(len(frequencies)), 1
        for slot in range(1, len(seen)):
            move(x, spare)
            x, spare = spare, x
            in_parts(_turn, len(x), x.size, turns, self._kind, x)
            seen[slot, alive] = observe(x)[0]
            if slot % 64 == 0:
                ratio, doubt = _geometric(spare, x, len(seen) - slot)
                if (settled := doubt < negligible).sum() >= min(4, len(alive)):
                    ahead = ratio[settled] ** np.arange(len(seen) - slot)[:, None]
                    seen[slot:, alive[settled]] = seen[slot, alive[settled]] * ahead
                    if settled.all():
                        break
                    alive, turns, x = (
                        alive[~settled],
                        turns[:, ~settled].copy(),
                        x[:, ~settled].copy(),
                    )
                    spare = np.empty_like(x)
        return seen[times.astype(int)]

    def _jumps(
        self, frequencies: Array, time: float, *, forward: bool
    ) -> Callable[[Array], Array | float]:
        """What impulses add to the derivative: their rates times exp(i w amount) - 1."""
        if self.reward.impulses is None:
            return lambda x: 0.0
        events, terms = self.reward.impulses(time), []
        for amount in np.unique(events.amount):
            matrix = events.matrix(events.amount == amount, len(self.chain))
            matrix.eliminate_zeros()
            product = Product(matrix.T.tocsr() if forward else matrix)
            terms.append((product, np.expm1(1j * frequencies * amount)))
        return lambda x: sum(product(x) * turn for product, turn in terms)

    def _by_squaring(self, frequencies: Array, times: Array, negligible: float) -> Array:
        assert isinstance(self.chain, Chain)
        diagonal = self.exponents(frequencies)[self._kind]
        return long_horizons.by_squaring(
            self.chain, self.initial, self.reward, diagonal, frequencies, times
        )

    def _by_ode(self, frequencies: Array, times: Array, negligible: float) -> Array:
        assert isinstance(self.chain, VaryingChain)
        run, flow = Run(self.chain, times, 100 * negligible), self.chain.flow(forward=True)
        diagonal = self.exponents(frequencies)[self._kind]

        def derivative(time: float, y: Array) -> Array:
            x = y.view(complex).reshape(diagonal.shape)
            change = flow(time, x) + diagonal * x + self._jumps(frequencies, time, forward=True)(x)
            return change.view(float).ravel()

        start = (self.initial[:, None] * np.ones(diagonal.shape, complex)).view(float).ravel()
        result = np.empty((len(times), len(frequencies)), complex)
        for k, y in run.sample(run.steps(derivative, start, len(self.chain) ** -0.5), times):
            result[k] = y.view(complex).reshape(diagonal.shape).sum(axis=0)
        return result

    def _by_taylor(self, frequencies: Array, times: Array, negligible: float) -> Array:
        chain, horizon = self.chain, float(times.max())
        assert isinstance(chain, Chain)
        steps, pace, terms = self._plan(frequencies.max(), horizon)
        length, counts = horizon / steps, np.arange(terms)
        weights = poisson_weights(np.array([pace * length]), counts)[0]
        move = Product(chain.rates, 1 - chain.exit / pace, 1 / pace)
        exponents = self.exponents(frequencies) / pace
        jumps = self._jumps(frequencies, 0.0, forward=False)
        observe = Product(sparse.csr_array(self.initial[None]))
        total = np.ones((len(chain), len(frequencies)), complex)
        spare, seen = np.empty_like(total), np.empty((terms, len(frequencies)), complex)
        result = np.zeros((len(times), len(frequencies)), complex)
        step_of = np.minimum(times // length, steps - 1)
        for step in range(steps):
            x, total = total, total * weights[0]
            observe(x, seen[:1])
            for k in range(1, terms):
                move(x, spare)
                if self.reward.impulses is not None:
                    spare += jumps(x) / pace
                arrays = exponents, self._kind, x, spare, weights[k], total
                in_parts(_add_diagonal, len(x), 2 * x.size, *arrays)
                x, spare = spare, x
                observe(x, seen[k : k + 1])
            inside = step_of == step
            result[inside] = poisson_weights(pace * (times[inside] - step * length), counts) @ seen
            if np.abs(total).max() < negligible:
                break
        return result


def _geometric(before: Array, after: Array, slots: int) -> tuple[Array, Array]:
    """Each column's ratio over a slot, and the most by which repeating it can be wrong.

    A slot never enlarges a vector's largest entry, so the misfit of one slot only adds up.
    """
    sample = slice(None, None, len(before) // 1000 + 1)
    size = (np.abs(before[sample]) ** 2).sum(axis=0)
    ratio = (after[sample] * before[sample].conj()).sum(axis=0) / np.maximum(size, 1e-300)
    ratio /= np.maximum(np.abs(ratio), 1)
    misfit = np.zeros(len(ratio))
    for first in range(0, len(before), 4096):
        rows = slice(first, first + 4096)
        misfit = np.maximum(misfit, np.abs(after[rows] - ratio * before[rows]).max(axis=0))
    return ratio, misfit / np.maximum(1 - np.abs(ratio), 1 / slots)


@summing_kernel
def _turn(turns: Array, kind: Array, x: Array, first: int, last: int) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        own = np.uint64(kind[row])
        for column in range(np.uint64(x.shape[1])):
            x[row, column] *= turns[own, column]


@summing_kernel
def _add_diagonal(
    exponents: Array,
    kind: Array,
    x: Array,
    out: Array,
    weight: float,
    total: Array,
    first: int,
    last: int,
) -> None:
    """out += exponents * x, which completes a Taylor term; then total += weight * out."""
    for row in range(np.uint64(first), np.uint64(last)):
        own = np.uint64(kind[row])
        for column in range(np.uint64(x.shape[1])):
            term = out[row, column] + exponents[own, column] * x[row, column]
            out[row, column] = term
            total[row, column] += complex(weight * term.real, weight * term.imag)
