"""Taylor steps of a transform's equations, which carry four frequencies in each vector register."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.coded_rows import Rows
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_GROWTH = 8.0  # the terms of one Taylor step may grow by e to this power before they cancel


class Plan(NamedTuple):
    """Taylor steps of equal length, each uniformised at a pace and cut after so many terms."""

    steps: int
    pace: float
    terms: int


def unturned(total: Total, waves: Waves) -> tuple[Array, Array]:
    """The exponents less each column's middle rate of turning, and that rate."""
    exponents = total.exponents(waves)
    turn = 0.5j * (exponents.imag.max(axis=0) + exponents.imag.min(axis=0))
    return exponents - turn, turn


def plan(
    total: Total,
    exponents: Array,
    horizon: float,
    most_terms: float = np.inf,
    longest: float = np.inf,
) -> Plan:
    """The cheapest steps to a horizon."""
    chain = total.chain
    assert isinstance(chain, Chain)
    floor = chain.exit.max() - exponents.real.min() + 1 / horizon
    if total.reward.impulses is not None:
        floor += total.reward.impulses(0.0).matrix(np.ones(1), len(chain)).diagonal().max()
    swing, plans = np.abs(exponents.imag).max(), []
    fewest = ceil(horizon * max(np.hypot(floor, swing) / most_terms, 1 / longest)) or 1
    for steps in {max(ceil(swing * horizon / _GROWTH / 1.5**k), fewest) for k in range(16)}:
        slack = _GROWTH * steps / horizon
        pace = max(floor, (swing**2 - slack**2) / (2 * slack))
        terms = poisson_limit(np.hypot(pace, swing) * horizon / steps, 1e-16) + 1
        plans.append(Plan(steps, pace, terms))
    return min(plans, key=lambda each: (each.steps * each.terms, each))


def cost_of(plan: Plan, total: Total, columns: int) -> float:
    """A rough count of the multiplications."""
    (steps, _, terms), chain = plan, total.chain
    assert isinstance(chain, Chain)
    entries = chain.rates.nnz + 6 * len(chain) * (1 + 2 * len(total.amounts))
    return float(steps) * terms * (entries * columns / 2 + 3e4 * (1 + len(total.amounts)))


def earnings(total: Total, waves: Waves, *, forward: bool) -> list[tuple[Product, Array]]:
    """For each amount: its events' rates, and the share of them that it adds to each column."""
    if total.reward.impulses is None:
        return []
    events, terms = total.reward.impulses(0.0), []
    for amount, turn in zip(total.amounts, total.turns(waves), strict=True):
        matrix = events.matrix(events.amount == amount, len(total.chain))
        matrix.eliminate_zeros()
        terms.append((Product(matrix.T.tocsr() if forward else matrix), turn))
    return terms


def _widened(columns: Array) -> Array:
    wide = simd.aligned(*columns.shape)
    wide[:, : columns.shape[1]] = columns
    return wide


class _Map(NamedTuple):
    """I + A / pace, without the impulses, on complex columns that are laid out as doubles."""

    rates: Rows
    stay: Array
    kind: Array
    straight: Array  # by kind: the factors of a state's own entries
    crossed: Array  # and of those entries with their two parts exchanged


class Taylor:
    """Steps of the uniformised equations. Backward they observe the start, and forward the end."""

    def __init__(
        self,
        total: Total,
        waves: Waves,
        exponents: Array,
        plan: Plan,
        horizon: float,
        *,
        forward: bool,
    ) -> None:
        chain, pace = total.chain, plan.pace
        assert isinstance(chain, Chain)
        self.length, self._scale = horizon / plan.steps, 1 / pace
        self._weights = poisson_weights(np.array([pace * self.length]), np.arange(plan.terms))[0]
        self._map = _Map(
            Rows.of(chain.incoming if forward else chain.rates),
            1 - chain.exit / pace,
            total.kind,
            _widened(exponents.real / pace * (1 + 1j)).view(float),
            _widened(exponents.imag / pace * (-1 + 1j)).view(float),
        )
        self._observe = Product(sparse.csr_array((total.final if forward else total.initial)[None]))
        self._earnings = [
            (events, _widened(turn[None] / pace))
            for events, turn in earnings(total, waves, forward=forward)
        ]

    def step(self, start: Array) -> tuple[Array, Array]:
        """The columns a step later, and what is seen of each term."""
        (size, columns), adds = start.shape, bool(self._earnings)
        x, spare, reached = (_widened(start * factor) for factor in (1, 0, self._weights[0]))
        seen = np.empty((len(self._weights), x.shape[1]), complex)
        self._observe(x, seen[:1])
        work = (len(self._map.rates.indices) + 4 * size) * x.shape[1] / 2
        for k in range(1, len(seen)):
            if adds:
                spare[:] = sum(events(x) * turn for events, turn in self._earnings)
            arrays = x.view(float), spare.view(float), reached.view(float)
            in_parts(_term, size, work, self._map, self._scale, adds, self._weights[k], *arrays)
            x, spare = spare, x
            self._observe(x, seen[k : k + 1])
        return np.ascontiguousarray(reached[:, :columns]), np.ascontiguousarray(seen[:, :columns])


@kernel
def _term(
    map: _Map,
    scale: float,
    adds: bool,
    weight: float,
    x: Array,
    out: Array,
    total: Array,
    first: int,
    last: int,
) -> None:
    """out = the map of x, or that much more; then total += weight * out."""
    (indptr, indices, data, _), width = map.rates, x.shape[1]
    for row in range(first, last):
        begin, end = indptr[np.uint64(row)], indptr[np.uint64(row + 1)]
        stay, kind = map.stay[np.uint64(row)], map.kind[np.uint64(row)] * width
        for column in range(0, width, simd.WIDTH):
            moved, at = simd.zeros(), row * width + column
            for entry in range(begin, end):
                block = simd.load(x, indices[entry] * width + column)
                moved = simd.add_scaled(moved, data[entry], block)
            own = simd.load(x, at)
            term = simd.add_scaled(simd.load(out, at) if adds else simd.zeros(), stay, own)
            term = simd.add_product(term, simd.load(map.straight, kind + column), own)
            term = simd.add_product(term, simd.load(map.crossed, kind + column), simd.swapped(own))
            term = simd.add_scaled(term, scale, moved)
            simd.store(out, at, term)
            simd.store(total, at, simd.add_scaled(simd.load(total, at), weight, term))
