"""Choosing how to take a transform, by what each method would cost."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.threads import each_of
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.transforms import (
    adaptive_ode as by_ode,
    constant_pieces as by_pieces,
    dense_squaring as by_squaring,
    by_steps,
    by_timetable,
)
from hierarchy.markov.distributions.transforms.resolvent_series import Resolvents
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.distributions.transforms.windows import Windows

_QUICK = 3e8  # multiplications, below which it does not pay to plan a factorisation
_IN_CACHE = 2**18  # entries of the columns that are stepped together
_SIDE_BY_SIDE = 2**15  # states; with more, the threads share the rows of one batch
_DENSE_ENTRIES = 2**21  # of the matrices that are squared together


class _Method(NamedTuple):
    cost: float
    solve: Callable[..., Array]  # of a total, waves, times, and what is negligible
    batch: int
    is_open_ended: bool = False  # it steps until it settles, and checks the work as it goes

    def in_batches(self, total: Total, waves: Waves, times: Array, negligible: float) -> Array:
        """Open-ended ones share the limit on work, and on a small chain run side by side."""
        parts = waves.parts(self.batch)
        shared = {"batches": len(parts)} if self.is_open_ended else {}
        tasks = [partial(self.solve, total, part, times, negligible, **shared) for part in parts]
        if self.is_open_ended and len(total.chain) < _SIDE_BY_SIDE:
            # The highest frequencies take longest, so they go first.
            return np.hstack(each_of(tasks[::-1], self.cost)[::-1])
        return np.hstack([task() for task in tasks])


class Transform:
    """E exp(i w Y(t)), to an error of `negligible`."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, windows: Windows, negligible: float
    ) -> None:
        self._total = Total(chain, initial, reward, np.ones(len(chain)))
        self._windows, self._negligible = windows, negligible

    @cached_property
    def _resolvents(self) -> Resolvents:
        return Resolvents(self._total, self._windows)

    def _waves(self, frequencies: Array, phases: Array | None, horizon: float) -> Waves:
        chain, rate = self._total.chain, self._total.reward.rate
        centre = (rate.min() + rate.max()) / 2  # which halves the fastest oscillation
        if isinstance(chain, VaryingChain) and by_ode.is_stiff(chain, horizon):
            # An implicit method need follow only the slow part, and about the mean that is still.
            centre = self._windows.of_rates(np.array([horizon]))[0].mean / horizon
        if phases is None:
            phases = np.outer(self._total.amounts, frequencies)
        return Waves(frequencies, phases, centre)

    def _cheapest(self, waves: Waves, times: Array) -> _Method:
        method = _method(self._total, waves, times)
        if method.cost <= _QUICK or isinstance(
            self._total.chain, SlotChain | VaryingChain | Timetabled
        ):
            return method
        cost = self._resolvents.cost(waves, times, self._negligible, method.cost)
        return (
            _Method(cost, self._resolvents, len(waves.frequencies))
            if cost < method.cost
            else method
        )

    def cost(self, frequencies: Array, times: Array, phases: Array | None = None) -> float:
        """A rough count of the multiplications."""
        return self._cheapest(self._waves(frequencies, phases, times.max()), times).cost

    def plain_cost(self, frequencies: Array, times: Array) -> float:
        """The same for the methods that need no windows."""
        waves = Waves(frequencies, np.outer(self._total.amounts, frequencies))
        return _method(self._total, waves, times).cost

    def __call__(self, frequencies: Array, times: Array, phases: Array | None = None) -> Array:
        """Of shape (times, frequencies). `phases` replaces frequency times amount; see `Waves`."""
        waves = self._waves(frequencies, phases, times.max())
        values = self._cheapest(waves, times).in_batches(
            self._total, waves, times, self._negligible
        )
        return values * np.exp(1j * waves.centre * np.outer(times, frequencies))


def damped(total: Total, damping: float, times: Array, negligible: float) -> Array:
    """E exp(-damping * Y(t)) over the runs that are then in the `final` states."""
    waves = Waves(np.array([1j * damping]), 1j * damping * total.amounts[:, None])
    return _method(total, waves, times).solve(total, waves, times, negligible)[:, 0].real


def integrated(total: Total, waves: Waves, horizon: float, order: int) -> tuple[Array, Array]:
    """With rates that vary: the transform at the horizon, outside the `final` states.

    And until then, over all states, its integrals times k t^(k-1) for k from 1 to `order`.
    """
    _, solve, batch, _ = _method(total, waves, np.array([horizon]))
    if solve is by_ode.by_ode:
        return by_ode.integrated(total, waves, horizon, order)
    parts = [by_pieces.integrated(total, part, horizon, order) for part in waves.parts(batch)]
    stopped, integrals = zip(*parts, strict=True)
    return np.hstack(stopped), np.hstack(integrals)


def _method(total: Total, waves: Waves, times: Array) -> _Method:
    """The cheapest of the methods that need no windows."""
    chain, size, horizon = total.chain, len(total.chain), float(times.max())
    stepped = int(np.clip(_IN_CACHE // size, 16, 2048))
    squared = max(1, _DENSE_ENTRIES // (size * (size + len(times))))
    if isinstance(chain, SlotChain):
        return _Method(by_steps.cost(total, waves, horizon), by_steps.in_slots, stepped)
    if isinstance(chain, Timetabled):
        cost = by_timetable.cost(total, waves, times)
        return _Method(cost, by_timetable.by_timetable, by_timetable.batch(chain))
    if isinstance(chain, VaryingChain):
        methods = [
            _Method(by_ode.cost(total, waves, horizon), by_ode.by_ode, max(stepped // 8, 8)),
            _Method(by_pieces.cost(total, waves, times), by_pieces.by_pieces, squared // 8 + 1),
        ]
    else:
        in_cache = 4 * int(np.clip(_IN_CACHE // (16 * size), 1, 512))
        squaring = by_squaring.cost(total, waves, chain.exit.max(), times)
        methods = [
            _Method(
                by_steps.cost(total, waves, horizon),
                by_steps.by_taylor,
                in_cache,
                is_open_ended=True,
            ),
            _Method(squaring, by_squaring.by_squaring, squared),
        ]
    return min(methods, key=lambda method: method.cost)
