"""Random changes of state that take no time: the start at time 0, and a calendar boundary.

Their results are the initial distribution of a plant's CTMC, and the rows of the stochastic matrix
by which the chain jumps when crews change shifts or a maintenance begins. A state is a vector of
counts, called fields, which `rule_tables` lays out. A resource pool, such as a stock or a pool of
crews, admits waiting units at once while it has capacity, and may choose among them at random.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.model.component import Component, maintenances_by_calendar
from hierarchy.model.distributions import PhaseType
from hierarchy.model.phase_type_survival import survival_and_phases
from hierarchy.multistate.element import Element
from hierarchy.structure import rule_kernels
from hierarchy.structure.plant_timetable import CalendarMode
from hierarchy.structure.resource_pools import NONE
from hierarchy.structure.rule_tables import MODE_FIELD, ColumnFields, RuleTables, StateLayout

# Two further fields follow each state: the index of the state that it came from, and the number of
# units that have yet to be distributed.
_ORIGIN, _UNDISTRIBUTED = -2, -1


class OutcomeDistribution:
    """For each of some original states, the distribution of the state that it has become.

    Outcome k is `states[k]`, which is reached from the original state `origins[k]` with
    `probabilities[k]`. Equal outcomes of one origin are merged as they arise.
    """

    def __init__(self, layout: StateLayout, tables: RuleTables, states: Array) -> None:
        self._layout, self._tables = layout, tables
        further_fields = np.arange(len(states)), np.zeros(len(states))
        self._rows: Array = np.column_stack([states, *further_fields]).astype(np.int32)
        self.probabilities: Array = np.ones(len(states))

    @property
    def states(self) -> Array:
        """The state of each outcome."""
        return np.ascontiguousarray(self._rows[:, :_ORIGIN])

    @property
    def origins(self) -> Array:
        """The index of the original state from which each outcome came."""
        return self._rows[:, _ORIGIN]

    def start(self, starts: Sequence[Any], mode: CalendarMode | None) -> None:
        """Turn a state of zeros into the distribution at time 0.

        `starts` has an entry for each column: the number of a component's units that have just
        failed, or an element's initial distribution. `mode` is None unless there is a timetable.
        """
        layout = self._layout
        columns = zip(layout.equipment.columns, layout.column_fields, starts, strict=True)
        # A group's copies are lumped by sorting them into a canonical order. Doing that after each
        # copy merges equal outcomes early. The copies are filled from the last, because the order
        # keeps those that are still all zeros in front.
        for column, fields, start in reversed(list(columns)):
            part = column.part
            if isinstance(part, Element):
                self._distribute(units=1, fields=fields.working, probabilities=start)
            else:
                self._start_component(part, fields, start)
            if column.group is not None and part is column.group.components[0]:
                self._sort_copies()
        if mode is not None:
            self._set_crews_on_duty(mode)
        for pool in range(len(layout.pools)):
            self._run_pool(pool)
        self._sort_copies()

    def _start_component(self, part: Component, fields: ColumnFields, n_failed: int) -> None:
        self._rows[:, fields.failed] += n_failed
        # If the component has a stock, each failed unit orders a part.
        if fields.unplaced_orders != NONE:
            self._rows[:, fields.unplaced_orders] += n_failed
        phases = _phases_at_time_0(part, fields)
        self._distribute(min(part.count, part.units - n_failed), fields.working, phases)
        self._distribute(max(0, part.spares - n_failed), fields.spare, phases)

    def switch(self, number: int, mode: CalendarMode, renewed: frozenset[str]) -> None:
        """Enter `mode`, which has this `number`, and renew the components named in `renewed`."""
        layout = self._layout
        self._rows[:, MODE_FIELD] = number
        for column, fields in zip(layout.equipment.columns, layout.column_fields, strict=True):
            # Renewal changes nothing if a life has only one phase.
            if column.name in renewed and len(fields.new_phases) > 1:
                self._renew(fields)
        self._set_crews_on_duty(mode)
        for crews in layout.crews.values():
            if crews.off_duty_pool != NONE:
                self._run_pool(crews.repair_pool)
        self._sort_copies()

    def _renew(self, fields: ColumnFields) -> None:
        """Give every working or spare unit of a column the phase of life of a new unit."""
        for phase_fields in filter(None, (fields.working, fields.spare)):
            units = self._rows[:, phase_fields].sum(axis=1)
            self._rows[:, phase_fields] = 0
            self._distribute(units, phase_fields, fields.new_phases)

    def _set_crews_on_duty(self, mode: CalendarMode) -> None:
        """Send crews off duty, or bring them back, until each pool has the mode's number."""
        for crews, on_duty in zip(self._layout.crews.values(), mode.crews, strict=True):
            if crews.off_duty_pool != NONE:
                off_duty = self._layout.pools[crews.repair_pool].capacity - on_duty
                # All the rows come from one mode, so they have the same number of absent crews.
                change = off_duty - self._rows[0, crews.absent]
                # Crews that leave are entered as jobs that may take a crew away from its repair.
                # Crews that return are simply subtracted from the absent ones.
                self._rows[:, crews.leaving if change > 0 else crews.absent] += change
                self._run_pool(crews.off_duty_pool)

    def _distribute(self, units: Array | int, fields: Sequence[int], probabilities: Array) -> None:
        """Add `units` to each row, spread over `fields` by a multinomial distribution."""
        if not np.any(units):
            return
        possible_fields = np.array(fields)[probabilities > 0]
        probabilities = probabilities[probabilities > 0]
        if len(possible_fields) == 1:
            self._rows[:, possible_fields[0]] += units
            return
        self._rows[:, _UNDISTRIBUTED] = units
        # Each pass places one unit, so that merging keeps the number of rows small.
        while (is_pending := self._rows[:, _UNDISTRIBUTED] > 0).any():
            self._check_memory(len(self._rows) * len(possible_fields))
            rows = np.repeat(self._rows[is_pending], len(possible_fields), axis=0)
            rows[np.arange(len(rows)), np.tile(possible_fields, is_pending.sum())] += 1
            rows[:, _UNDISTRIBUTED] -= 1
            weights = np.outer(self.probabilities[is_pending], probabilities).ravel()
            self._set_merged(
                np.vstack([self._rows[~is_pending], rows]),
                np.append(self.probabilities[~is_pending], weights),
            )

    def _run_pool(self, number: int) -> None:
        """Let a resource pool act in every row until it has nothing left to do."""
        pool = self._layout.pools[number]
        waiting_fields = [admission.source for admission in pool.admissions]
        while self._rows[:, waiting_fields].any():
            count = len(self._rows)
            most_rows = count * (len(pool.admissions) + len(pool.occupants))
            self._check_memory(most_rows)
            rows, weights = (
                np.empty((most_rows, self._rows.shape[1]), np.int32),
                np.empty(most_rows),
            )
            rows[:count], weights[:count] = self._rows, self.probabilities
            count = rule_kernels.step_pool_in_all_rows(self._tables, number, rows, weights, count)
            if count < 0:  # units are waiting, but the pool can admit none of them
                return
            self._set_merged(rows[:count], weights[:count])

    def _sort_copies(self) -> None:
        if len(self._tables.groups):
            rule_kernels.sort_copies_in_all_rows(self._tables, self._rows)
            self._set_merged(self._rows, self.probabilities)

    def _set_merged(self, rows: Array, probabilities: Array) -> None:
        """Replace the outcomes by the distinct `rows`, adding the probabilities of equal ones."""
        # Each row is viewed as one string of bytes, so that `unique` compares whole rows.
        as_bytes = np.ascontiguousarray(rows).view(np.dtype((np.void, rows[0].nbytes))).ravel()
        _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
        self._rows, self.probabilities = rows[first], np.bincount(inverse, probabilities)
        # The outcomes at time 0 all have the origin 0, and their order becomes the numbering of the
        # first states. It is made lexicographic in the counts, and not in their bytes.
        if not self.origins.any() and len(first) > 1:
            order = np.lexsort(self._rows.T[::-1])
            self._rows, self.probabilities = self._rows[order], self.probabilities[order]

    def _check_memory(self, n_rows: int) -> None:
        n_bytes = 3 * n_rows * self._rows[0].nbytes  # merging holds about three copies
        remedy = f"Use fewer phases, {OR_SIMULATE}"
        limits.check("memory", n_bytes, "The list of states at one moment", remedy)


def _phases_at_time_0(part: Component, fields: ColumnFields) -> Array:
    """Return the distribution of a unit's phase of life, given that it has reached its age."""
    is_renewed_at_once = any(plan.first == 0 for plan in maintenances_by_calendar(part))
    if not part.age or is_renewed_at_once or not isinstance(part.mttf, PhaseType):
        return fields.new_phases
    return survival_and_phases(part.mttf, np.array([part.age])).phases[0]
