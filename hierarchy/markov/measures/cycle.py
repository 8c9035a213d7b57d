"""The long run of a timetabled chain, from what one cycle does to it.

Cycles are repeated until two different starts have become one distribution. Where that is slow, or
never happens, the cycle's own transition matrix is formed and solved as a chain.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.evolution.carriers import Chances, Moments, by_label
from hierarchy.markov.evolution.walk import Stretch, Walk
from hierarchy.markov.measures.long_run import LongRun

_MOST_DENSE = 3000  # states of one mode
_MOST_CYCLES = 20_000
_FINE = 1e-13  # the tolerance of a cycle, whose error the long run multiplies
_SETTLED = 0.01  # of the tolerance, for the distance between the two distributions
_GONE = 1e-18  # a probability, of which no more comes
_METHOD = "cycle by cycle"


class _Rounds:
    """Cycles of one chain, which add up some rewards. `start` is where the first begins."""

    def __init__(
        self, chain: Timetabled, initial: Array, rewards: Sequence[Reward], tolerance: float
    ) -> None:
        self.chain, self._tolerance = chain, tolerance
        self.members = chain.members[chain.table.modes[chain.table.lead]]
        self._carrier = Chances(chain, by_label(chain, rewards), _FINE)
        self._walk = Walk(chain, self._carrier, initial[chain.members[0], None])
        self.lead_in = self._walk.state(chain.table.lead)
        self.start, self.cycles, self._worst = self.lead_in.x[:, 0], 1.0, 0.0
        self.taken = 0  # cycles, until the start was forgotten

    @property
    def accuracy(self) -> Accuracy:
        error = self.lead_in.error + self.cycles * self._worst + ROUNDING
        return Accuracy(_METHOD, error) | self._carrier.pieces.accuracy

    def one(self, x: Array) -> Stretch:
        lap = self._walk.cycle(x[:, None].copy())
        self._worst = max(self._worst, lap.error)
        return lap._replace(x=lap.x[:, 0])

    def settle(self, x: Array, alive: Array) -> tuple[Array, Array] | None:
        """Once its shape on the mask `alive` is fixed: the distribution, and the totals until then.

        None if forming the matrix is likely to be quicker.
        """
        other, totals = np.random.default_rng(0).random(len(x)) ** 4 * alive, self._carrier.nothing
        most = len(x) // 2 if len(x) <= _MOST_DENSE else _MOST_CYCLES
        for cycles in range(1, most + 1):
            lap, other = self.one(x), self.one(other / other.sum()).x * alive
            x, totals = lap.x * alive, totals + lap.total
            if x.sum() <= _GONE:
                return 0 * x, totals
            distance = np.abs(x / x.sum() - other / other.sum()).sum()
            if distance <= max(_SETTLED * self._tolerance, ROUNDING):
                self.taken = cycles
                self.cycles = cycles + distance / max(self._worst, ROUNDING)
                return x, totals
        if len(x) > _MOST_DENSE:
            raise ConvergenceError(
                f"After {most:,} cycles of its calendar, the plant still depends on how it began. "
                "Ask for accumulated() at the horizon that matters."
            )
        return None

    def as_chain(self, start: Array) -> tuple[LongRun, Array]:
        """The long run of the cycle's matrix, and the totals of a cycle from each state."""
        laps = [self.one(row) for row in np.eye(len(start))]
        moves = Chain.of(sparse.csr_array(np.array([lap.x for lap in laps]).clip(0)))
        self.cycles = 4  # an entry's relative error counts in both terms of a ratio, and back
        return LongRun(moves, start, self._tolerance), np.array([lap.total for lap in laps])


def _regular(chain: Timetabled) -> Timetabled:
    if chain.regular.why:
        raise ModelError(
            f"{chain.regular.why}, so it has no steady state. Ask for transient() or accumulated() "
            "at the horizon that matters."
        )
    return attrs.evolve(chain, table=chain.regular)


class CycleRun:
    """The long-run `means` of some rewards, per unit of time. Each figure adds to `accuracy`."""

    def __init__(
        self, chain: Timetabled, initial: Array, rewards: Sequence[Reward], tolerance: float
    ) -> None:
        self._chain, self._initial, self._tolerance = _regular(chain), initial, tolerance
        self._rewards, self._period = rewards, chain.regular.period
        self._rounds = rounds = _Rounds(self._chain, initial, rewards, tolerance)
        self._solved: tuple[LongRun, Array] | None = None
        recurrent, is_single = self._closed_states
        inside = recurrent[rounds.members]
        settled = rounds.settle(inside / inside.sum(), inside) if is_single else None
        if settled is None:
            self._solved = rounds.as_chain(rounds.start)
        self._x = settled[0] if settled else self._solved[0].probability  # type: ignore[index]
        self._x = self._x / self._x.sum()
        self.means: Array = rounds.one(self._x).total / self._period
        self.accuracy = rounds.accuracy
        if self._solved is not None:
            run, totals = self._solved
            if chain.ages:  # errors are then absolute, and count for as long as a start does
                spread = np.ptp(run.bias(run.excess(totals[:, 0]))) / (
                    np.abs(totals[:, 0]).max() or 1
                )
                self.accuracy |= Accuracy("", rounds.accuracy.error * spread)
            self.accuracy |= run.accuracy

    @cached_property
    def _closed_states(self) -> tuple[Array, bool]:
        """Those in a closed class that can be reached, and whether that is one class."""
        graph = self._chain.joined
        classes, is_open = graph.classes()
        recurrent = graph.reachable(self._initial > 0) & ~is_open[classes]
        return recurrent, len(np.unique(classes[recurrent])) == 1

    @property
    def probability(self) -> Array:
        """The share of a cycle in each state."""
        every = Chances(self._chain, [sparse.eye_array(len(self._chain), format="csr")], _FINE)
        return Walk(self._chain, every, self._x).cycle(self._x[:, None].copy()).total / self._period

    def variance_rate(self, number: int) -> float:
        """Of one of the rewards. It is infinite if closed classes earn at different rates."""
        walk = Walk(self._chain, Moments(self._chain, self._rewards[number], 2, _FINE), self._x)
        x = walk.cycle(np.outer(self._x, [1, 0, 0])).x
        variance = 2 * x[:, 2].sum()
        if self._solved is None:
            for _ in range(self._rounds.taken + 1):
                x[:, 2] = 0  # what is left is what one more cycle adds
                x = walk.cycle(x).x
            variance = 2 * x[:, 2].sum()
        else:
            run, totals = self._solved
            if not run.has_one_rate(run.class_means(totals[:, number])):
                return inf
            variance += 2 * x[:, 1] @ run.bias(run.excess(totals[:, number]))
            self.accuracy |= run.accuracy
        return max(float(variance), 0.0) / self._period

    def total_until_absorbed(self, number: int) -> float | None:
        """Of one of the rewards, if it earns nothing in any closed class."""
        reward, recurrent = self._rewards[number], self._closed_states[0]
        if reward.mean_rate()[recurrent].any():
            return None
        return self.total_inside(~recurrent, reward)

    def total_inside(self, inside: Array, reward: Reward) -> float:
        """The expected total until the chain first leaves a mask."""
        if not self._initial[inside].any():
            return 0.0
        chain, size = self._chain.with_cemetery(inside), int(inside.sum())
        initial, alive = (
            np.pad(self._initial[inside], (0, chain.n_modes)),
            np.arange(len(chain)) < size,
        )
        reached = chain.joined.reachable(initial > 0)
        if not chain.joined.reachable(~alive, backward=True)[reached].all():
            return inf
        rounds = _Rounds(chain, initial, [self._buried(reward, inside)], self._tolerance)
        total = rounds.lead_in.total[0] + _remaining(rounds, (alive & reached)[rounds.members])
        self.accuracy |= rounds.accuracy
        return float(total)

    def _buried(self, reward: Reward, inside: Array) -> Reward:
        """On the chain with a cemetery. Only an event's source matters to a mean."""
        rate = np.pad(reward.rate[inside], (0, self._chain.n_modes))
        if reward.impulses is None:
            return Reward(rate)
        events = reward.impulses(0.0)
        looped = attrs.evolve(reward, impulses=lambda _: attrs.evolve(events, target=events.source))
        return Reward(rate, looped.impulses_within(inside).impulses)


def _remaining(rounds: _Rounds, alive: Array) -> float:
    """The total of all the cycles. Once the shape is fixed, each loses the same share."""
    start = rounds.start * alive
    if not start.any():
        return 0.0
    if (settled := rounds.settle(start, alive)) is not None:
        x, totals = settled
        lap = rounds.one(x)
        return float(totals[0] + (lap.total[0] * x.sum() / lap.x[~alive].sum() if x.any() else 0))
    run, by_state = rounds.as_chain(start / start.sum())
    if run.recurrent[alive].any():
        return inf
    if rounds.chain.ages:
        rounds.cycles += run.occupancy.sum()
    return float(start.sum() * (run.occupancy @ by_state[:, 0]))
