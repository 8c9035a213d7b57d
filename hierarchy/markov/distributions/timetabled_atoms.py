"""The atoms of the distribution of accumulated reward on a timetable.

An atom is a value that the accumulated reward Y(t) takes with positive probability. It comes from
the runs (sample paths) whose reward rate, or level, changes only at the boundaries between the
pieces of a `chains.timetable`. The totals of these runs are enumerated exactly, one piece after
another.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions.method import group_indices
from hierarchy.markov.distributions.point_masses import ATOM_TOLERANCE, PointMasses, snap_at_times
from hierarchy.markov.evolution.timetable_propagators import ProbabilityPropagator, observe

_MAX_ATOMS = 2000
_MAX_DROPPED = 1e4  # An atom is dropped if its mass is at most `negligible` divided by this.


class _BoundaryAtoms(NamedTuple):
    """The atoms at the start of a piece."""

    totals: Array
    joint: Array  # the probability of each state and total: (states of the piece's mode, totals)


class TimetabledAtoms:
    """The atoms of Y(t) on a timetable, whose masses have a total error of at most `negligible`.

    Atoms that reach `ceiling` are discarded. `chain` is the given chain restricted to the runs that
    make atoms: it has only the states of the mask `noiseless`, and it leaks (loses its probability)
    at every transition that changes the reward rate or earns an impulse. `initial` is its initial
    distribution.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        initial: Array,
        reward: Reward,
        negligible: float,
        ceiling: float = np.inf,
    ) -> None:
        self._reward, self._negligible, self._ceiling = reward, negligible, ceiling
        self.levels, level = merged_levels(reward.rate)
        self.noiseless = np.ones(len(chain), bool) if reward.noise is None else reward.noise == 0
        self._level_of_state, self.initial = level[self.noiseless], initial[self.noiseless]
        changes_rate = level[chain.source] != level[chain.target]
        self._chain_with_impulses = chain.with_leaking_edges(changes_rate).restricted_to(
            self.noiseless
        )
        self.chain = self._chain_with_impulses
        if reward.impulses is not None:
            impulses, size = reward.impulses_within(self.noiseless).impulses, len(self.chain)
            assert impulses is not None
            events = impulses(0.0)  # Only their edges are needed, so any time will do.
            # Each pair of a source and a target is encoded as one integer.
            edge_keys = self.chain.source.astype(int) * size + self.chain.target
            event_keys = events.source.astype(int) * size + events.target
            self.chain = self.chain.with_leaking_edges(np.isin(edge_keys, event_keys))
        # In the interface of `atoms.AtomFinder`, `rates` lists each r for which Y(t) has an atom at
        # r t. On a timetable the atoms are not proportional to t, so the list is empty.
        self.rates = np.empty(0)
        self._boundaries = [
            _BoundaryAtoms(np.zeros(1), self.initial[self.chain.mode_states[0], None])
        ]
        self._cache: dict[float, PointMasses] = {}

    @cached_property
    def _propagator(self) -> ProbabilityPropagator:
        """The propagator of the state probabilities, which also reports their sum at each level."""
        size = len(self.chain)
        entries = np.ones(size), (self._level_of_state, np.arange(size))
        by_level = sparse.csr_array(entries, (len(self.levels), size))
        return ProbabilityPropagator(self.chain, [by_level], self._negligible / 10)

    def _cross_piece(self, number: int, start: _BoundaryAtoms) -> _BoundaryAtoms:
        """Return the atoms at the start of the next piece, from those at the start of this one."""
        table = self.chain.table
        piece, totals, columns = table.piece(number), [], []
        level = self._level_of_state[self.chain.mode_states[piece.mode]]
        for total, column in zip(start.totals.tolist(), start.joint.T, strict=True):
            if piece.length and column.size:
                column = self._propagator.cross(piece, column[:, None].copy()).x[:, 0]
            masses = np.bincount(level, column, len(self.levels))
            for k in np.flatnonzero(masses > self._negligible / _MAX_DROPPED):
                new_total = total + self.levels[k] * piece.length
                if new_total < self._ceiling * (1 - ATOM_TOLERANCE):
                    totals.append(new_total)
                    columns.append(column * (level == k))
        # Totals that differ only by rounding are merged.
        order = np.argsort(totals)
        ordered = np.array(totals)[order]
        is_new = np.diff(ordered, prepend=-np.inf) > ATOM_TOLERANCE / 10 * np.abs(ordered)
        firsts = np.flatnonzero(is_new)
        if len(firsts) > _MAX_ATOMS:
            raise ConvergenceError(
                f"By time {table.start(number):g} this calendar gives the total more than "
                f"{_MAX_ATOMS:,} values that each have a positive probability. Ask for an earlier "
                f"time, {OR_SIMULATE}"
            )
        if not len(firsts):
            return _BoundaryAtoms(ordered, np.empty((0, 0)))
        merged = np.add.reduceat(np.transpose(columns)[:, order], firsts, axis=1)
        return _BoundaryAtoms(
            ordered[firsts], self.chain.apply_jump(table.entry_jump(number + 1), merged)
        )

    def at_boundary(self, number: int) -> _BoundaryAtoms:
        """Return the atoms at the start of a piece. Once none is left, later pieces have none."""
        boundaries = self._boundaries
        while len(boundaries) <= number and len(boundaries[-1].totals):
            boundaries.append(self._cross_piece(len(boundaries) - 1, boundaries[-1]))
        return boundaries[min(number, len(boundaries) - 1)]

    def in_piece(self, number: int, offsets: Array) -> tuple[Array, Array]:
        """Return the atoms' totals and masses at `offsets` into a piece, as (offsets, atoms)."""
        start, piece = self.at_boundary(number), self.chain.table.piece(number)
        masses = np.zeros((len(offsets), len(start.totals), len(self.levels)))
        for k, column in enumerate(start.joint.T):
            if column.any():
                observers, x = self._propagator.observers[piece.mode], column[:, None].copy()
                path = self._propagator.piece_solver.solve(piece, x, observers, offsets, centre=0.0)
                masses[:, k] = path.values[:, :, 0]
        totals = start.totals[:, None] + offsets[:, None, None] * self.levels
        occurs = masses.max(axis=0) > 0
        return totals[:, occurs], masses[:, occurs]

    def at(self, times: Array) -> list[PointMasses]:
        """Return the atoms at each time."""
        if len(new := np.array(sorted(set(times.tolist()) - set(self._cache)))):
            numbers, offsets = self.chain.table.locate(new)
            for number, rows in group_indices(numbers):
                totals, masses = self.in_piece(int(number), offsets[rows])
                atoms = map(PointMasses.from_unsorted, totals, masses)
                self._cache |= zip(new[rows].tolist(), atoms, strict=True)
            if self._reward.impulses is not None:
                self._refuse_impulse_atoms(new)
        return [self._cache[time] for time in times.tolist()]

    def _refuse_impulse_atoms(self, times: Array) -> None:
        """Raise ConvergenceError if runs that earn impulses but keep their rate are likely.

        Their atoms are not enumerated, and would be mistaken for part of the smooth distribution.
        """
        ones = [sparse.csr_array(np.ones((1, len(self.chain))))]
        path = observe(self._chain_with_impulses, self.initial, ones, times, self._negligible)
        # This is the mass of all the runs that keep their rate, less that of the enumerated atoms.
        # The factor of 10 is a margin for the errors of the two.
        missing = path.values[:, 0, 0] - [self._cache[time].masses.sum() for time in times.tolist()]
        if missing.max() > 10 * self._negligible:
            raise ConvergenceError(
                "On a calendar, the distribution of a reward that mixes rates with counts needs "
                "each counted event to change the rate, or a later time. Its mean and standard "
                "deviation are in accumulated()."
            )

    def snap(self, times: Array, amounts: Array) -> Array:
        """Return the amounts, each moved onto the atom that it differs from only by rounding."""
        return snap_at_times(self.at, times, amounts)
