"""A CTMC on a timetable, as in a phased-mission model.

A `timetable` divides time into pieces, each of which has a mode, such as a shift. Within a piece
the chain moves by its rates, and at each boundary it takes an instantaneous jump. Every state
belongs to one mode, and only a jump leads to another mode. A reward is therefore still one rate for
each state, and a piece involves only its own mode's *block*: the chain on that mode's states.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import ClassVar, Literal, Self

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.identifiers import identified_as
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.protocol import MarkovChain
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses, Reward
from hierarchy.markov.chains.timetable import NO_JUMP, Piece, Timetable
from hierarchy.markov.chains.varying import ModulatedChain


@identified_as("Timetabled")
@attrs.frozen(eq=False, slots=False)
class TimetabledChain(MarkovChain):
    """A chain that follows a timetable, and whose rates may age.

    Each edge has an integer label, and its rate is multiplied by that label's factor. The factor of
    label 0 is 1. That of label k + 1 is shapes[k] * (age / scales[k])^(shapes[k] - 1), where the
    timetable gives the age of Weibull hazard k.
    """

    has_constant_rates: ClassVar[Literal[False]] = False
    is_discrete: ClassVar[Literal[False]] = False
    has_varying_rates: ClassVar[Literal[False]] = False
    is_timetabled: ClassVar[Literal[True]] = True

    mode: Array  # the mode of each state
    source: Array  # This array and the next three have one entry for each edge.
    target: Array  # An edge whose target is -1 leaks: it leaves the chain for good.
    rate: Array
    label: Array
    jumps: Sequence[Sparse]  # the transition matrix of each jump, over all the states
    switches: Sequence[tuple[int, int]]  # the modes before and after each jump
    table: Timetable
    regular: Timetable  # `table` without one-off closures such as holidays, for the long run
    shapes: Array
    scales: Array
    n_modes: int

    def __len__(self) -> int:
        return len(self.mode)

    @property
    def has_steady_state(self) -> bool:
        return not self.regular.aperiodic_reason

    @property
    def has_ageing(self) -> bool:
        """Whether any rate varies within a piece."""
        return bool(self.label.any())

    @cached_property
    def mode_states(self) -> list[Array]:
        """The indices of the states of each mode."""
        return [np.flatnonzero(self.mode == mode) for mode in range(self.n_modes)]

    @cached_property
    def _index_in_block(self) -> Array:
        """Each state's index within its block. A last entry maps a target of -1 to itself."""
        index = np.full(len(self) + 1, -1)
        for members in self.mode_states:
            index[members] = np.arange(len(members))
        return index

    @cached_property
    def _blocks(self) -> list[Chain | ModulatedChain]:
        """The chain of each mode, with every factor at 1."""
        blocks: list[Chain | ModulatedChain] = []
        n_labels, edge_mode = 1 + self.table.ages.shape[1], self.mode[self.source]
        for mode, members in enumerate(self.mode_states):
            edges = edge_mode == mode
            block = ModulatedChain(
                size=len(members),
                source=self._index_in_block[self.source[edges]],
                target=self._index_in_block[self.target[edges]],
                rate=self.rate[edges],
                label=self.label[edges],
                factors=partial(_unit_factors, n_labels),
                n_labels=n_labels,
                is_smooth=True,
            )
            # The factors are constant here, so `at` gives the same chain at any time.
            blocks.append(block if block.label.any() else block.at(1.0))
        return blocks

    def factors(self, ages: tuple[float, ...], time: float) -> Array:
        """Return each label's factor at `time` into a piece that begins with these ages."""
        with np.errstate(divide="ignore"):
            weibull = self.shapes * (np.add(ages, time) / self.scales) ** (self.shapes - 1)
        return np.append(1, weibull)

    def split_by_label(
        self, mode: int, reward: Reward | None
    ) -> dict[int, tuple[Chain, Reward | None]]:
        """Return, for each label of an ageing mode, the chain of its edges and their impulses.

        Every factor is 1, so the time passed to `at` is arbitrary. The reward's rates and noise go
        with label 0.
        """
        block, parts = self._blocks[mode], {}
        assert block.has_varying_rates
        # If `reward` is None, so are `whole` and the reward of each part.
        whole = reward and self._block_reward(mode, reward)
        for label in np.union1d(0, block.label).tolist():
            chain = attrs.evolve(block, rate=block.rate * (block.label == label)).at(1.0)
            parts[label] = chain, whole and _reward_of_label(whole, label)
        return parts

    def block(self, piece: Piece) -> Chain | ModulatedChain:
        """Return the chain within a piece, with time counted from the piece's start."""
        block = self._blocks[piece.mode]
        if block.has_constant_rates:
            return block
        return attrs.evolve(block, factors=partial(self.factors, piece.ages))

    def at(self, time: float) -> Chain:
        """Return the rates of all the modes, with the factors of one time. No edge may leak."""
        (number,), (offset,) = self.table.locate(np.array([time]))
        factors = self.factors(self.table.piece(number).ages, offset)
        entries = self.rate * factors[self.label], (self.source, self.target)
        return Chain.from_matrix(sparse.csr_array(entries, (len(self),) * 2))

    def _block_reward(self, mode: int, reward: Reward) -> Reward:
        """Return the reward on the states of one mode, with every factor at 1."""
        members, impulses = self.mode_states[mode], None
        if reward.impulses is not None:
            number = np.where(self.mode == mode, self._index_in_block[:-1], -1)
            impulses = ConstantImpulses(reward.impulses(0.0).renumbered(number))
        noise = None if reward.noise is None else reward.noise[members]
        return Reward(reward.rate[members], impulses, noise)

    def reward_in(self, piece: Piece, reward: Reward) -> Reward:
        """Return the reward within a piece, with the states and times of `block(piece)`."""
        local = self._block_reward(piece.mode, reward)
        if local.impulses is None or self._blocks[piece.mode].has_constant_rates:
            return local
        events = local.impulses(0.0)

        def aged(time: float) -> Impulses:
            factors = self.factors(piece.ages, time)[events.label]
            return attrs.evolve(events, rate=events.rate * factors)

        return attrs.evolve(local, impulses=aged)

    @cached_property
    def _block_jumps(self) -> list[Sparse]:
        """Each jump's transposed matrix, from the block before it to the block after it."""
        return [
            jump[self.mode_states[before]][:, self.mode_states[after]].T.tocsr()
            for jump, (before, after) in zip(self.jumps, self.switches, strict=True)
        ]

    def apply_jump(self, jump: int, x: Array) -> Array:
        """Map columns on the block before a jump to the block after it."""
        return x if jump == NO_JUMP else np.ascontiguousarray(self._block_jumps[jump] @ x)

    @cached_property
    def joined(self) -> Chain:
        """One CTMC with the jumps and the edges of all the modes, except the edges that leak.

        Every factor is 1, and each jump occurs at the mean rate at which pieces end.
        """
        stays, boundary_rate = self.target >= 0, len(self.table.modes) / self.table.starts[-1]
        entries = self.rate[stays], (self.source[stays], self.target[stays])
        edges = sparse.csr_array(entries, (len(self),) * 2)
        return Chain.from_matrix(sum((boundary_rate * jump for jump in self.jumps), edges))

    def transition_graph(self, time: float = 0.0) -> Chain:
        return self.joined

    def onset_exponent(self) -> float:
        return float(self.shapes.min(initial=1))

    def reward_bounds(
        self, reward: Reward, times: Array, negligible: float = 0.0
    ) -> tuple[Array, Array]:
        """Return bounds on the accumulated reward, from each mode's least and greatest rate."""
        # With the rates at 0, these bounds cover only the impulses and the noise.
        low, high = attrs.evolve(reward, rate=0 * reward.rate).bounds(times, negligible)
        rates = [
            reward.rate[members] if len(members) else np.zeros(1) for members in self.mode_states
        ]
        least = np.array([each.min() for each in rates])
        greatest = np.array([each.max() for each in rates])
        return low + self.table.integral(least, times), high + self.table.integral(greatest, times)

    def with_leaking_edges(self, edges: Array) -> Self:
        """Return a copy in which the edges of a mask leak instead of reaching their targets."""
        return attrs.evolve(self, target=np.where(edges, -1, self.target))

    def _renumbered(self, keep: Array, number: Array, mode: Array) -> Self:
        """Return the chain of the edges and jumps that leave the states of the mask `keep`.

        `number` is each state's new index, or -1 to make it leak. `mode` is each new state's mode.
        """
        mapped = np.flatnonzero(number >= 0)
        shape = len(self), len(mode)
        merge = sparse.csr_array((np.ones(len(mapped)), (mapped, number[mapped])), shape)
        edges = keep[self.source]
        return attrs.evolve(
            self,
            mode=mode,
            source=number[self.source[edges]],
            target=np.append(number, -1)[self.target[edges]],
            rate=self.rate[edges],
            label=self.label[edges],
            jumps=[jump[keep] @ merge for jump in self.jumps],
        )

    def restricted_to(self, keep: Array) -> Self:
        return self._renumbered(keep, np.where(keep, np.cumsum(keep) - 1, -1), self.mode[keep])

    def with_cemetery(self, keep: Array) -> Self:
        """Return the chain on the mask `keep`, followed by one cemetery state for each mode.

        Probability that leaves the mask stays in the cemetery states for ever.
        """
        size, mode = int(keep.sum()), np.append(self.mode[keep], np.arange(self.n_modes))
        chain = self._renumbered(keep, np.where(keep, np.cumsum(keep) - 1, size + self.mode), mode)
        jumps, shape = [], (self.n_modes, len(mode))
        for jump, (before, after) in zip(chain.jumps, self.switches, strict=True):
            between_cemeteries = sparse.csr_array(([1.0], ([before], [size + after])), shape)
            jumps.append(sparse.vstack([jump, between_cemeteries], "csr"))
        return attrs.evolve(chain, jumps=jumps)


def _unit_factors(count: int, time: float) -> Array:
    return np.ones(count)


def _reward_of_label(reward: Reward, label: int) -> Reward:
    """Return the impulses of one label. Only label 0 also keeps the rates and the noise."""
    part = Reward(0 * reward.rate) if label else reward
    if reward.impulses is None:
        return part
    events = reward.impulses(0.0)
    return attrs.evolve(
        part, impulses=ConstantImpulses(events.select(np.asarray(events.label == label)))
    )
