"""The transform of a timetabled chain, forward from boundary to boundary.

A piece is crossed by sparse Taylor steps, until it has cost as much as its own dense matrices.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from math import ceil

import attrs
import numpy as np
from scipy import special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.distributions.transforms import adaptive_ode as by_ode, constant_pieces as by_pieces, dense_squaring as by_squaring, taylor
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution import ageing_series
from hierarchy.markov.evolution.uniformisation import poisson_weights
from hierarchy.markov.evolution.walk import Stretch, Walk

_DENSE_BYTES = 2**27  # of the matrices that one batch of columns keeps
_MOST_TERMS = 250  # of a Taylor step over which the transform is integrated
_KEPT_STEPS = 50
_LIKELY_CYCLES = 20  # that are followed before the rest are taken at once
_CONSTANT, _SERIES, _ADAPTIVE = 2e-14, 5e-13, 2e-11  # a transform's relative error, by its solver
_NOTHING = 1e-40
_CALL = 1e5  # multiplications that take as long as the Python around one piece


def batch(chain: Timetabled) -> int:
    """The columns to carry together. A large chain takes few, since high ones soon die out."""
    return int(np.clip(2**18 // max(map(len, chain.members)) ** 2, 32, 2048))


def _local(total: Total, piece: Piece) -> Total:
    """One piece's problem, without a start."""
    chain = total.chain
    assert isinstance(chain, Timetabled)
    members, reward = chain.members[piece.mode], chain.reward_in(piece, total.reward)
    return Total(chain.block(piece), np.zeros(len(members)), reward, total.final[members])


def _own_waves(total: Total, local: Total, waves: Waves) -> Waves:
    return waves._replace(phases=waves.phases[np.isin(total.amounts, local.amounts)])


class _Steps:
    """Taylor steps across a piece at constant rates. `making` is its matrices' cost."""

    def __init__(self, local: Total, waves: Waves, length: float, order: int) -> None:
        assert isinstance(local.chain, Chain)
        self._local, self._waves, self._length, self._orders = (
            local,
            waves,
            length,
            np.arange(order),
        )
        self._exponents, self._turn = taylor.unturned(local, waves)
        self._is_frozen = not (local.chain.exit.any() or self._exponents.any() or self._turn.any())
        self.cost, self.making = _CALL, np.inf
        if not self._is_frozen:
            self._plan = taylor.plan(
                local, self._exponents, length, _MOST_TERMS if order else np.inf
            )
            self.cost += taylor.cost_of(self._plan, local, len(waves.frequencies))
            self.making = by_squaring.cost(local, waves, local.chain.exit.max(), np.array([length]))

    @cached_property
    def _taylor(self) -> taylor.Taylor:
        problem = self._local, self._waves, self._exponents, self._plan, self._length
        return taylor.Taylor(*problem, forward=True)

    def _mixer(self, into: Array) -> Callable[[Array], Array]:
        """From what is seen of a step's terms to the transform at some times into the step."""
        terms = poisson_weights(self._plan.pace * into, np.arange(self._plan.terms))
        turns = np.exp(np.outer(into, self._turn))
        return lambda seen: (terms @ seen.view(float)).view(complex) * turns

    @cached_property
    def _quadrature(self) -> tuple[Callable[[Array], Array], Array]:
        """The transform at Gauss's nodes in a step, and their weights for each t^j / j!."""
        length = self._taylor.length
        radians = (self._plan.pace + np.abs(self._turn).max()) * length
        nodes, weights = special.roots_legendre(ceil(radians / 2 + 4 * radians ** (1 / 3) + 10))
        times = (nodes + 1) * length / 2
        powers = times[:, None] ** self._orders / special.factorial(self._orders)
        return self._mixer(times), weights[:, None] * length / 2 * powers

    def __call__(self, x: Array, offsets: Array) -> tuple[Array, Array, Array]:
        """The columns afterwards, the transform at `offsets` within, and its integrals."""
        order = len(self._orders)
        if self._is_frozen:
            seen, powers = self._local.final @ x, by_pieces.delay(self._length, order + 1)[0, 1:]
            return x, np.tile(seen, (len(offsets), 1)), np.outer(seen, powers)
        length, found = self._taylor.length, np.zeros((len(offsets), x.shape[1]), complex)
        step_of = np.minimum(offsets // length, self._plan.steps - 1)
        integrals = np.zeros((x.shape[1], order), complex)
        for step in range(self._plan.steps):
            x, seen = self._taylor.step(x)
            x *= np.exp(self._turn * length)
            if (inside := step_of == step).any():
                found[inside] = self._mixer(offsets[inside] - step * length)(seen)
            if order:
                at_nodes, weights = self._quadrature
                own = at_nodes(seen).T @ weights
                integrals += own @ by_pieces.delay(step * length, order) if step else own
            if step < self._plan.steps - 1 and np.abs(x).max() < _NOTHING:
                break
        return x, found, integrals


class _AgeingSteps:
    """The same for the pieces of a mode that ages."""

    def __init__(self, total: Total, waves: Waves, piece: Piece) -> None:
        assert isinstance(total.chain, Timetabled)
        local = _local(total, piece)
        self._total, self._waves, self._final = total, waves, local.final
        exponents, self._turn = taylor.unturned(local, _own_waves(total, local, waves))
        maps = {
            label: (self._map(edges, earned, None if label else exponents[local.kind]), edges)
            for label, (edges, earned) in total.chain.split_by_label(
                piece.mode, total.reward
            ).items()
        }
        self._series = ageing_series.of(total.chain, maps, float(np.abs(exponents).max()))
        self._each = ageing_series.CALL + 30 * len(maps) * len(local.final) * len(waves.frequencies)

    def _map(
        self, edges: Chain, earned: Reward | None, diagonal: Array | None
    ) -> Callable[[Array], Array]:
        assert earned is not None
        own, move = (
            Total(edges, self._final, earned, self._final),
            Product(edges.incoming, -edges.exit),
        )
        earnings = taylor.earnings(own, _own_waves(self._total, own, self._waves), forward=True)

        def apply(x: Array) -> Array:
            change = move(x)
            if diagonal is not None:
                change += diagonal * x
            for events, turn in earnings:
                change += events(x) * turn
            return change

        return apply

    def cost(self, piece: Piece, length: float) -> float:
        """A rough count of the multiplications; infinite if the piece is too stiff."""
        if not self._series.suits(piece.ages, length):
            return np.inf
        return self._series.terms(piece.ages, length) * self._each

    def __call__(
        self, piece: Piece, x: Array, offsets: Array, order: int
    ) -> ageing_series.Followed:
        def see(terms: Array, scaled: list[Array]) -> Array:
            return self._final @ terms

        return self._series.follow(x, piece.ages, offsets, see, order, self._turn)


def cost(total: Total, waves: Waves, times: Array) -> float:
    """A rough count of the multiplications."""
    chain = total.chain
    assert isinstance(chain, Timetabled)
    table, horizon = chain.table, float(times.max())
    if table.count:
        horizon = min(
            horizon, table.start(table.lead) + (_LIKELY_CYCLES + len(times)) * table.period
        )
    edges, index = table.until(horizon)
    spent, lengths = 0.0, np.diff(edges)
    for mode in np.unique(table.modes[index]).tolist():
        own = np.flatnonzero((table.modes[index] == mode) & (lengths > 0))
        if not len(own) or not len(chain.members[mode]):
            continue
        piece = table.piece(int(index[own[0]]))._replace(length=float(lengths[own].mean()))
        local, crossings = _local(total, piece), len(own) + len(times) / chain.n_modes
        if not isinstance(local.chain, Chain):
            piece = table.piece(int(index[own[len(own) // 2]]))._replace(length=piece.length)
            each = _AgeingSteps(total, waves, piece).cost(piece, piece.length)
            own_waves = _own_waves(total, local, waves)
            spent += crossings * (
                each if each < np.inf else by_ode.cost(local, own_waves, piece.length)
            )
            continue
        steps = _Steps(local, _own_waves(total, local, waves), piece.length, 0)
        kinds = len(np.unique(table.lengths[index[own]])) + crossings - len(own)
        using = len(waves.frequencies) * 5 * len(local.chain) ** 2 + _CALL
        spent += min(crossings * steps.cost, 2 * kinds * steps.making + crossings * using)
    return spent


class Columns:
    """Carries the transform. Its totals are the integrals of t^j / j! times it, for j < `order`."""

    def __init__(self, total: Total, waves: Waves, negligible: float, order: int = 0) -> None:
        assert isinstance(total.chain, Timetabled)
        self._total, self._waves, self._negligible, self._order = total, waves, negligible, order
        self._chain, self._period = total.chain, total.chain.table.period
        self.nothing = np.zeros((len(waves.frequencies), order), complex)
        self._constant: dict[int, tuple[Total, Waves]] = {}
        self._spent: dict[tuple[int, float], float] = defaultdict(float)
        self._ageing: dict[int, _AgeingSteps | None] = {}
        self.rounding = _CONSTANT
        self._steps: dict[tuple[int, float], _Steps] = {}
        self._leaps: dict[tuple[int, float], tuple[Array, Array]] = {}
        self._bytes, self.work = 0, 0.0
        start = total.initial[self._chain.members[0], None] + np.zeros(len(self.nothing), complex)
        self.walk = Walk(self._chain, self, start)

    def _problem(self, piece: Piece) -> tuple[Total, Waves]:
        if piece.mode in self._constant:
            return self._constant[piece.mode]
        local = _local(self._total, piece)
        problem = local, _own_waves(self._total, local, self._waves)
        if isinstance(local.chain, Chain):
            self._constant[piece.mode] = problem
        return problem

    def _spend(self, work: float) -> None:
        self.work += work
        remedy = f"Ask for an earlier time or a smaller lot, {OR_SIMULATE}"
        limits.check("work", self.work, "The distribution on this calendar", remedy)

    def _aged(
        self, piece: Piece, x: Array, offsets: Array, order: int
    ) -> ageing_series.Followed | None:
        """None if the piece does not age, or is too stiff."""
        if piece.mode not in self._ageing:
            is_constant = isinstance(self._chain.block(piece), Chain)
            self._ageing[piece.mode] = (
                None if is_constant else _AgeingSteps(self._total, self._waves, piece)
            )
        if (steps := self._ageing[piece.mode]) is None or (
            work := steps.cost(piece, offsets.max())
        ) == np.inf:
            return None
        self._spend(work)
        self.rounding = max(self.rounding, _SERIES)
        return steps(piece, x, offsets, order)

    def cross(self, piece: Piece, x: Array) -> Stretch:
        if aged := self._aged(piece, x, np.array([piece.length]), self._order):
            return Stretch(aged.x, aged.integrals[0].T)
        local, waves = self._problem(piece)
        if not isinstance(local.chain, Chain):
            self._spend(by_ode.cost(local, waves, piece.length))
            self.rounding = _ADAPTIVE
            return Stretch(
                *by_ode.across(attrs.evolve(local, initial=x), waves, piece.length, self._order)
            )
        if (key := piece[:2]) not in self._leaps:
            if key not in self._steps:
                if len(self._steps) > _KEPT_STEPS:
                    self._steps.clear()
                self._steps[key] = _Steps(local, waves, piece.length, self._order)
            steps, held = self._steps[key], x.nbytes * len(x)
            self._spent[key] += steps.cost - held / 4
            if self._spent[key] < steps.making or self._bytes + held > _DENSE_BYTES:
                self._spend(steps.cost)
                after, _, integrals = steps(x, np.empty(0))
                return Stretch(after, integrals)
            self._spend(steps.making)
            self._bytes += held
            self._leaps[key] = by_pieces.leap(
                local, waves, local.chain, 0.0, piece.length, self._order
            )
        (matrices, integrals), rows = self._leaps[key], np.ascontiguousarray(x.T[:, None])
        self._spend(matrices.size * 5 + _CALL)
        return Stretch(np.ascontiguousarray((rows @ matrices)[:, 0].T), (rows @ integrals)[:, 0])

    def _inside(self, piece: Piece, x: Array, offsets: Array) -> Array:
        if not offsets.any():
            return np.tile(
                self._total.final[self._chain.members[piece.mode]] @ x, (len(offsets), 1)
            )
        if aged := self._aged(piece, x, offsets, 0):
            return aged.seen
        local, waves = self._problem(piece)
        if not isinstance(local.chain, Chain):
            return by_ode.by_ode(attrs.evolve(local, initial=x), waves, offsets, by_ode.FINEST)
        steps = _Steps(local, waves, offsets.max(), 0)
        self._spend(min(steps.cost, steps.making))
        if steps.making < steps.cost:
            return by_squaring.by_squaring(attrs.evolve(local, initial=x), waves, offsets, 0.0)
        return steps(x, offsets)[1]

    def at(self, times: Array) -> Array:
        """The transform, of shape (times, columns)."""
        found = np.zeros((len(times), len(self.nothing)), complex)
        for number, rows, offsets in self.walk.visits(times):
            if not self.is_spent(x := self.walk.state(number).x):
                found[rows] = self._inside(self._chain.table.piece(number), x, offsets)
        return found

    def delayed(self, total: Array, time: float) -> Array:
        return total @ by_pieces.delay(time, self._order) if self._order else total

    def is_spent(self, x: Array) -> bool:
        return bool(np.abs(x).sum(axis=0).max() <= self._negligible)

    def repeated(self, before: Array, cycle: Stretch, count: int) -> Stretch | None:
        size = np.maximum((np.abs(before) ** 2).sum(axis=0), np.finfo(float).tiny)
        ratio = (cycle.x * before.conj()).sum(axis=0) / size
        ratio /= np.maximum(np.abs(ratio), 1)
        misfit = np.abs(cycle.x - ratio * before).sum(axis=0) - 1e-14 * np.abs(cycle.x).sum(axis=0)
        if (misfit / np.maximum(1 - np.abs(ratio), 1 / count)).max() > self._negligible:
            return None
        # By the binary digits of the count: `block` is the total of `length` cycles from here.
        x, total, done, scale = cycle.x, self.nothing, 0, np.ones(len(ratio), complex)
        block, length = ratio[:, None] * cycle.total, 1
        while length <= count:
            if count & length:
                total = total + scale[:, None] * self.delayed(block, done * self._period)
                scale, done = scale * ratio, done + length
            block = block + ratio[:, None] * self.delayed(block, length * self._period)
            ratio, length = ratio**2, 2 * length
        return Stretch(x * scale, total)


def by_timetable(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """The transform, of shape (times, columns)."""
    values = Columns(total, waves._replace(centre=0.0), negligible).at(times)
    return values * np.exp(-1j * waves.centre * np.outer(times, waves.frequencies))
