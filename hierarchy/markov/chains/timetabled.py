"""A chain on a timetable: it moves by its rates within a piece, and jumps at each boundary.

Every state belongs to one mode, and only a jump leads to another mode's. So a reward is still one
rate for each state, and a piece involves only the block of its own mode.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Always, Impulses, Reward
from hierarchy.markov.chains.timetable import NO_JUMP, Piece, Timetable
from hierarchy.markov.chains.varying import Modulated


@attrs.frozen(eq=False, slots=False)
class Timetabled:
    """An edge's rate is multiplied by the factor of its label, which is 1 for label 0.

    That of label k + 1 is shapes[k] (age / scales[k])^(shapes[k] - 1).

    Target -1 leaks. `jumps` are matrices over all states, and `switches` has the modes that each
    leads from and to. `regular` is the timetable for the long run.
    """

    mode: Array
    source: Array
    target: Array
    rate: Array
    label: Array
    jumps: Sequence[Sparse]
    switches: Sequence[tuple[int, int]]
    table: Timetable
    regular: Timetable
    shapes: Array
    scales: Array
    n_modes: int

    def __len__(self) -> int:
        return len(self.mode)

    @cached_property
    def members(self) -> list[Array]:
        """The states of each mode."""
        return [np.flatnonzero(self.mode == mode) for mode in range(self.n_modes)]

    @cached_property
    def _local(self) -> Array:
        """Each state's number in its block, and -1 for a leak."""
        number = np.full(len(self) + 1, -1)
        for members in self.members:
            number[members] = np.arange(len(members))
        return number

    @cached_property
    def _blocks(self) -> list[Chain | Modulated]:
        blocks: list[Chain | Modulated] = []
        labels, origin = 1 + self.table.ages.shape[1], self.mode[self.source]
        for mode, members in enumerate(self.members):
            own = origin == mode
            ends = self._local[self.source[own]], self._local[self.target[own]]
            edges = *ends, self.rate[own], self.label[own]
            block = Modulated(len(members), *edges, partial(_ones, labels), labels, True)
            blocks.append(block if block.label.any() else block.at(1.0))
        return blocks

    def factors(self, ages: tuple[float, ...], time: float) -> Array:
        """By label, that long into a piece with these ages."""
        with np.errstate(divide="ignore"):
            return np.append(
                1, self.shapes * (np.add(ages, time) / self.scales) ** (self.shapes - 1)
            )

    def by_label(self, mode: int, reward: Reward | None) -> dict[int, tuple[Chain, Reward | None]]:
        """A block that ages, as the edges and impulses of each label. Label 0 has the rates."""
        block, parts = self._blocks[mode], {}
        assert isinstance(block, Modulated)
        own = reward and self._reward_of(mode, reward)
        for label in np.union1d(0, block.label).tolist():
            chain = attrs.evolve(block, rate=block.rate * (block.label == label)).at(1.0)
            earned = own if not label or own is None else Reward(0 * own.rate)
            if earned is not None and own is not None and own.impulses is not None:
                events = own.impulses(0.0)
                earned = attrs.evolve(earned, impulses=Always(events.only(events.label == label)))
            parts[label] = chain, earned
        return parts

    @property
    def ages(self) -> bool:
        """Whether any rate varies within a piece."""
        return bool(self.label.any())

    def block(self, piece: Piece) -> Chain | Modulated:
        """A piece's chain, with time from the piece's start."""
        block = self._blocks[piece.mode]
        if isinstance(block, Chain):
            return block
        return attrs.evolve(block, factors=partial(self.factors, piece.ages))

    def at(self, time: float) -> Chain:
        """The rates of all modes, with the factors of one time."""
        (number,), (offset,) = self.table.locate(np.array([time]))
        factors = self.factors(self.table.piece(number).ages, offset)
        entries = self.rate * factors[self.label], (self.source, self.target)
        return Chain.of(sparse.csr_array(entries, (len(self),) * 2))

    def _reward_of(self, mode: int, reward: Reward) -> Reward:
        """On a block, with every factor at 1."""
        members, impulses = self.members[mode], None
        if reward.impulses is not None:
            number = np.where(self.mode == mode, self._local[:-1], -1)
            impulses = Always(reward.impulses(0.0).renumbered(number))
        return Reward(
            reward.rate[members], impulses, None if reward.noise is None else reward.noise[members]
        )

    def reward_in(self, piece: Piece, reward: Reward) -> Reward:
        """On the same block and time."""
        own = self._reward_of(piece.mode, reward)
        if own.impulses is None or isinstance(self._blocks[piece.mode], Chain):
            return own
        events = own.impulses(0.0)

        def aged(time: float) -> Impulses:
            factors = self.factors(piece.ages, time)[events.label]
            return attrs.evolve(events, rate=events.rate * factors)

        return attrs.evolve(own, impulses=aged)

    @cached_property
    def _entries(self) -> list[Sparse]:
        pairs = zip(self.jumps, self.switches, strict=True)
        return [jump[self.members[a]][:, self.members[b]].T.tocsr() for jump, (a, b) in pairs]

    def jumped(self, entry: int, x: Array) -> Array:
        """Columns on the block before a jump, as they are on the block after it."""
        return x if entry == NO_JUMP else np.ascontiguousarray(self._entries[entry] @ x)

    @cached_property
    def joined(self) -> Chain:
        """A chain with every edge and every jump. Its jumps come at the timetable's mean pace."""
        inner, pace = self.target >= 0, len(self.table.modes) / self.table.starts[-1]
        entries = self.rate[inner], (self.source[inner], self.target[inner])
        return Chain.of(
            sum((pace * x for x in self.jumps), sparse.csr_array(entries, (len(self),) * 2))
        )

    def onset(self) -> float:
        """The p, at most 1, with which the chance of a jump of a new unit grows like t^p."""
        return float(self.shapes.min(initial=1))

    def extremes(self, reward: Reward, times: Array, negligible: float) -> tuple[Array, Array]:
        """As `Reward.extremes`, by the least and the greatest rate of each mode."""
        low, high = attrs.evolve(reward, rate=0 * reward.rate).extremes(times, negligible)
        rates = [reward.rate[members] if len(members) else np.zeros(1) for members in self.members]
        least, most = (np.array([*map(pick, rates)]) for pick in (np.min, np.max))
        return low + self.table.total(least, times), high + self.table.total(most, times)

    def without(self, edges: Array) -> Self:
        """With the edges of a mask leaking instead."""
        return attrs.evolve(self, target=np.where(edges, -1, self.target))

    def _merged(self, keep: Array, number: Array, mode: Array) -> Self:
        """The edges out of the mask `keep`, between new numbers. `mode` is by new number."""
        led_to = np.flatnonzero(number >= 0)
        shape = len(self), len(mode)
        merge = sparse.csr_array((np.ones(len(led_to)), (led_to, number[led_to])), shape)
        own = keep[self.source]
        return attrs.evolve(
            self,
            mode=mode,
            source=number[self.source[own]],
            target=np.append(number, -1)[self.target[own]],
            rate=self.rate[own],
            label=self.label[own],
            jumps=[jump[keep] @ merge for jump in self.jumps],
        )

    def within(self, keep: Array) -> Self:
        """The chain on the states of the mask `keep`; what leaves them leaks."""
        return self._merged(keep, np.where(keep, np.cumsum(keep) - 1, -1), self.mode[keep])

    def with_cemetery(self, keep: Array) -> Self:
        """The same, but what leaves them stays for ever in further states: one for each mode."""
        size, mode = int(keep.sum()), np.append(self.mode[keep], np.arange(self.n_modes))
        merged = self._merged(keep, np.where(keep, np.cumsum(keep) - 1, size + self.mode), mode)
        jumps = []
        for jump, (before, after) in zip(merged.jumps, self.switches, strict=True):
            onward = sparse.csr_array(
                ([1.0], ([before], [size + after])), (self.n_modes, len(mode))
            )
            jumps.append(sparse.vstack([jump, onward], "csr"))
        return attrs.evolve(merged, jumps=jumps)


def _ones(count: int, time: float) -> Array:
    return np.ones(count)
