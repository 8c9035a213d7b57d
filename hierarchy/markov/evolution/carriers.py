"""Probabilities and moments across the pieces of a timetable, by the solvers for one piece."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.compute.sparse_product import Step
from hierarchy.markov.evolution import ageing_series, rational_chebyshev as implicit, ode, squaring, piecewise_constant as stepwise
from hierarchy.markov.evolution.ageing_series import AgeingSeries
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.evolve import QUICK, evolve
from hierarchy.markov.evolution.walk import Stretch, Walk

_AGEING_CALL = (
    2e8  # multiplications that take as long as integrating a stiff piece of a small chain
)


def _applied(step: Step, x: Array) -> Array:
    step(x, out := np.empty_like(x))
    return out


class _Pieces:
    """Solves the equations of one order. A piece gets its own matrices once they have paid."""

    def __init__(
        self, chain: Timetabled, reward: Reward | None, order: int, tolerance: float
    ) -> None:
        self.chain, self._reward, self._order = chain, reward, order
        self.tolerance = tolerance
        self._each = stepwise.piece_tolerance(tolerance, 1 / stepwise.SHARES)
        self.accuracy = Accuracy("piece by piece")
        self._systems: dict[tuple[int, float], System] = {}
        self._ageing: dict[tuple[int, float], tuple[AgeingSeries, list[int]]] = {}
        self._leaps: dict[tuple[int, float, float], tuple[squaring.Leap, float]] = {}
        self._spent: dict[tuple[int, float, float], float] = defaultdict(float)
        self._every = [sparse.eye_array(len(own), format="csr") for own in chain.members]
        self._work = self._bytes = 0.0

    def _earned(self, piece: Piece, centre: float) -> Reward | None:
        return self._reward and self.chain.reward_in(piece, self._reward).less(centre)

    def _system(self, piece: Piece, block: Chain, centre: float) -> System:
        if (key := (piece.mode, centre)) not in self._systems:
            if len(self._systems) > 4 * self.chain.n_modes + 16:
                self._systems.clear()
            self._systems[key] = System(block, True, self._earned(piece, centre), self._order)
        return self._systems[key]

    def _spend(self, work: float) -> None:
        self._work += work
        subject = f"Following {len(self.chain):,} states through the calendar"
        limits.check("work", self._work, subject, f"Ask for a shorter horizon, {OR_SIMULATE}")

    def _series(self, mode: int, centre: float) -> tuple[AgeingSeries, list[int]]:
        """For a block that ages, with the labels of its hazards."""
        if (key := (mode, centre)) not in self._ageing:
            if len(self._ageing) > 4 * self.chain.n_modes + 16:
                self._ageing.clear()
            parts, maps = self.chain.split_by_label(mode, self._reward), {}
            for label, (chain, earned) in parts.items():
                earned = earned.less(centre) if earned and not label else earned
                maps[label] = (
                    partial(_applied, System(chain, True, earned, self._order).stepper(1.0, 0.0)),
                    chain,
                )
            self._ageing[key] = ageing_series.of(self.chain, maps), list(parts)[1:]
        return self._ageing[key]

    def _aged(
        self, piece: Piece, x: Array, observers: Sequence[Sparse], offsets: Array, centre: float
    ) -> tuple[Array, Path] | None:
        """The solution at the last offset, and the path; None if the piece is too stiff."""
        series, labels = self._series(piece.mode, centre)
        if not series.suits(piece.ages, offsets.max()):
            return None

        def see(terms: Array, scaled: list[Array]) -> Array:
            pairs = [(0, terms), *zip(labels, scaled, strict=True)]
            columns = (
                (observers[k], each.transpose(1, 0, 2).reshape(len(x), -1))
                for k, each in pairs
                if k < len(observers)
            )
            total = np.sum([seer @ each for seer, each in columns], axis=0)
            return total.reshape(len(total), len(terms), x.shape[1]).transpose(1, 0, 2)

        each = ageing_series.CALL + x.size * 30 * (1 + len(labels))
        self._spend(series.terms(piece.ages, offsets.max() or 1.0) * each)
        found = series.follow(x, piece.ages, offsets, see, 1)
        accuracy = Accuracy("Taylor series", ageing_series.STEP_ERROR * found.steps)
        self.accuracy |= Accuracy(accuracy.method)
        return found.x, Path(found.seen, found.integrals[:, 0, :, 0], accuracy)

    def solve(
        self, piece: Piece, x: Array, observers: Sequence[Sparse], offsets: Array, centre: float
    ) -> Path:
        """Observer k counts by the factor of label k."""
        block = self.chain.block(piece)
        if isinstance(block, Chain):
            path = evolve(self._system(piece, block, centre), x, observers[0], offsets, self._each)
        elif aged := self._aged(piece, x, observers, offsets, centre):
            path = aged[1]
        else:

            def observe(time: float, x: Array) -> Array:
                pairs = zip(block.factors(time), observers, strict=False)
                return np.sum([factor * (each @ x) for factor, each in pairs], axis=0)

            self._spend(_AGEING_CALL + 1000 * len(block.rate) * x.shape[1])
            path = ode.solve(block, x, observe, offsets, self._each, self._earned(piece, centre))
        self.accuracy |= Accuracy(path.accuracy.method)
        return path

    def cross(self, piece: Piece, x: Array, observers: Sequence[Sparse], centre: float) -> Stretch:
        """The total is the observers' integral."""
        block, size, end = self.chain.block(piece), len(x), np.array([piece.length])
        every = self._every[piece.mode]
        if not isinstance(block, Chain) and (aged := self._aged(piece, x, observers, end, centre)):
            return Stretch(aged[0], aged[1].integrals[0], aged[1].accuracy.error)
        if not isinstance(block, Chain):
            first, *others = observers
            stacked = [sparse.vstack([every, first], "csr")]
            stacked += [sparse.vstack([0 * every, each], "csr") for each in others]
            path = self.solve(piece, x, stacked, end, centre)
            return Stretch(path.values[0, :size], path.integrals[0, size:], path.accuracy.error)
        if leap := self._leap(piece, self._system(piece, block, centre), centre):
            after, occupied = leap[0].applied(x)
            return Stretch(after, observers[0] @ occupied, leap[1])
        path = self.solve(piece, x, [every], end, centre)
        return Stretch(path.values[0], observers[0] @ path.integrals[0], path.accuracy.error)

    def _leap(
        self, piece: Piece, system: System, centre: float
    ) -> tuple[squaring.Leap, float] | None:
        size, steps, key = len(system.chain), system.pace * piece.length, (*piece[:2], centre)
        held = 8 * size**2 * (self._order + 2)
        if key in self._leaps:
            self._spend(held / 8 + 1e5)
            return self._leaps[key]
        once = squaring.cost(size, self._order, steps, 1)
        each = min((steps + 30) * system.step_cost, once) + stepwise.CALL
        if each > QUICK:
            each = min(each, system.resolvent_cost(implicit.TERMS))
        self._spend(each)
        self._spent[key] += each - held / 8
        if self._spent[key] < once or self._bytes + held > stepwise.LEAP_BYTES:
            return None
        self._bytes += held
        self.accuracy |= Accuracy("scaling and squaring")
        self._leaps[key] = stepwise.leap_across(system, piece.length)
        return self._leaps[key]


class Chances:
    """Carries probabilities, and adds up the integrals of what the observers see.

    There is one matrix of observers, or one for each label.
    """

    def __init__(self, chain: Timetabled, observers: Sequence[Sparse], tolerance: float) -> None:
        self.pieces, self.nothing = (
            _Pieces(chain, None, 0, tolerance),
            np.zeros(observers[0].shape[0]),
        )
        columns = [each.tocsc() for each in observers]
        self.observers = [[each[:, own].tocsr() for each in columns] for own in chain.members]

    def cross(self, piece: Piece, x: Array) -> Stretch:
        return self.pieces.cross(piece, x, self.observers[piece.mode], 0.0)

    def delayed(self, total: Array, time: float) -> Array:
        return total

    def is_spent(self, x: Array) -> bool:
        return not x.any()

    def repeated(self, before: Array, cycle: Stretch, count: int) -> Stretch | None:
        mass = before.sum()
        ratio = min(cycle.x.sum() / mass, 1.0)
        ratio = 1.0 if ratio > 1 - cycle.error else ratio
        misfit = np.abs(cycle.x - ratio * before).sum()
        if count * misfit > max(self.pieces.tolerance / 10, count * cycle.error * mass):
            return None
        with np.errstate(divide="ignore"):
            later = -np.expm1(count * np.log(ratio)) / (1 - ratio) if ratio < 1 else count
        error = min(count, later + 1) * (misfit + cycle.error * mass)
        return Stretch(cycle.x * ratio**count, cycle.total * ratio * later, error)


def observe(
    chain: Timetabled, initial: Array, observers: Sequence[Sparse], times: Array, tolerance: float
) -> Path:
    """What the observers see at each time, and its integral."""
    carrier = Chances(chain, observers, tolerance)
    walk, error = Walk(chain, carrier, initial[chain.members[0], None]), ROUNDING
    values = np.zeros((len(times), len(carrier.nothing), 1))
    integrals = np.zeros(values.shape[:2])
    for number, rows, offsets in walk.visits(times):
        state, piece = walk.state(number), chain.table.piece(number)
        integrals[rows], error = state.total, max(error, state.error)
        if state.x.any():
            path = carrier.pieces.solve(piece, state.x, carrier.observers[piece.mode], offsets, 0.0)
            values[rows], error = path.values, max(error, state.error + path.accuracy.error)
            integrals[rows] += path.integrals
    return Path(values, integrals, carrier.pieces.accuracy | Accuracy("", error))


def by_label(chain: Timetabled, rewards: Sequence[Reward]) -> list[Sparse]:
    """The observers of the rewards' mean rates."""
    labels = 1 + chain.table.ages.shape[1]
    rows = []
    for reward in rewards:
        own = np.zeros((labels if reward.impulses else 1, len(chain)))
        own[0] = reward.rate
        if reward.impulses is not None:
            events = reward.impulses(0.0)
            label = np.zeros(len(events.rate), int) if events.label is None else events.label
            np.add.at(own, (label, events.source), events.rate * events.amount)
        rows.append(sparse.csr_array(own))
    nothing = sparse.csr_array((1, len(chain)))
    return [
        sparse.vstack([own[[k]] if k < own.shape[0] else nothing for own in rows], "csr")
        for k in range(max(own.shape[0] for own in rows))
    ]


def _product(x: Array, series: Array) -> Array:
    """Of power series along the last axis, to the same order."""
    steps = np.arange(len(series)) - np.arange(len(series))[:, None]
    return x @ np.triu(series[np.abs(steps)])


def _shift(amount: float, order: int) -> Array:
    """The series by which adding an amount multiplies moments over their factorials."""
    return amount ** np.arange(order + 1) / special.factorial(np.arange(order + 1))


class Moments:
    """Carries moments over their factorials, about the mean so far. That mean is its total."""

    nothing = np.zeros(1)

    def __init__(self, chain: Timetabled, reward: Reward, order: int, tolerance: float) -> None:
        self.pieces, self._order = _Pieces(chain, reward, order, tolerance), order
        self._means = Chances(chain, by_label(chain, [reward]), 1e-6)
        self._centres: dict[tuple[int, float], float] = {}

    def centre(self, piece: Piece, x: Array) -> float:
        """The mean rate on the first visit to such a piece. About it, little cancels within."""
        if (key := piece[:2]) not in self._centres:
            gained = self._means.cross(piece, x[:, :1].copy()).total[0]
            self._centres[key] = gained / piece.length / x[:, 0].sum()
        return self._centres[key]

    def cross(self, piece: Piece, x: Array) -> Stretch:
        centre, unobserved = self.centre(piece, x), [sparse.csr_array((0, len(x)))]
        after, _, error = self.pieces.cross(piece, x, unobserved, centre)
        drift = after[:, 1].sum() / after[:, 0].sum()
        gained = np.array([centre * piece.length + drift])
        return Stretch(_product(after, _shift(-drift, self._order)), gained, error)

    def delayed(self, total: Array, time: float) -> Array:
        return total

    def is_spent(self, x: Array) -> bool:
        return not x.any()

    def repeated(self, before: Array, cycle: Stretch, count: int) -> Stretch | None:
        old, new = before.sum(axis=0), cycle.x.sum(axis=0)
        ratio = np.zeros(len(old))
        for k in range(len(old)):  # the quotient of the two series
            ratio[k] = (new[k] - ratio[:k] @ old[k:0:-1]) / old[0]
        sizes = np.abs(cycle.x).sum(axis=0)
        sizes[1:-1] = np.maximum(sizes[1:-1], np.sqrt(sizes[:-2] * sizes[2:]))
        misfits = np.abs(cycle.x - _product(before, ratio)).sum(axis=0)
        misfit = float(np.max(misfits / np.maximum(sizes, np.finfo(float).tiny)))
        if count * misfit > max(self.pieces.tolerance / 10, count * (cycle.error + 100 * EPSILON)):
            return None
        x, left = cycle.x, count
        ratio[:2] = 1, 0  # no probability is lost, and the total has all of the mean
        while left:
            x, ratio, left = (
                _product(x, ratio) if left % 2 else x,
                _product(ratio, ratio),
                left // 2,
            )
        return Stretch(x, count * cycle.total, count * (misfit + cycle.error))


def moments(
    chain: Timetabled,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    observers: Sparse,
) -> tuple[Array, Array, Accuracy]:
    """A pivot for each time, and the observed moments about it, over their factorials."""
    carrier, start = Moments(chain, reward, order, tolerance), np.zeros((len(chain), order + 1))
    start[:, 0] = initial
    walk, error = Walk(chain, carrier, start[chain.members[0]]), ROUNDING
    pivots, values = np.empty(len(times)), np.empty((len(times), observers.shape[0], order + 1))
    by_mode = [observers[:, own] for own in chain.members]
    for number, rows, offsets in walk.visits(times):
        state, piece = walk.state(number), chain.table.piece(number)
        centre = (
            carrier.centre(piece._replace(length=offsets.max()), state.x) if offsets.any() else 0
        )
        path = carrier.pieces.solve(piece, state.x, [by_mode[piece.mode]], offsets, centre)
        pivots[rows], values[rows] = state.total[0] + centre * offsets, path.values
        error = max(error, state.error + path.accuracy.error)
    return pivots, values, carrier.pieces.accuracy | Accuracy("", error)
