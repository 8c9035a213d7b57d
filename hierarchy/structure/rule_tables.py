"""The state vector of a plant's CTMC, and the tables of rules by which it changes.

A state is a vector of counts, like the marking of a generalised stochastic Petri net. Each entry,
called a field, counts the units of one component that are in one condition: working or spare in
some phase of life, waiting for a part or a crew, or in some phase of repair. A timed move takes one
unit from one field to another. Resource pools then fill their free capacity at once: positions take
spares, a stock serves units with parts, and crews take failed units. If the plant has a timetable,
the state also holds the calendar's mode: the number of the current `plant_timetable.CalendarMode`.

`phases` gives an exponential or phase-type time as three arrays: `initial[j]` is the probability of
starting in phase j, `between[j, k]` is the rate from j to k, and `ending[j]` is the rate of ending
from j.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.component import Component, starting_age, why_no_chain
from hierarchy.model.distributions import Weibull, phases
from hierarchy.model.maintenance import Stock
from hierarchy.multistate.element import Element
from hierarchy.rewards.transitions import TransitionLabel
from hierarchy.structure.equipment_index import EquipmentColumn
from hierarchy.structure.operating_policy import SHARED_POOL, OperatingPolicy
from hierarchy.structure.resource_pools import (
    NONE,
    UNLIMITED,
    CrewPools,
    PoolAdmission,
    PoolOccupant,
    ResourcePool,
    integer_table,
    pool_tables,
)

MODE_FIELD = 0  # the field that holds the calendar's mode, if the plant has a timetable
_MODE_BOUND = 15  # a first guess at that field's largest value; see `StateLayout.bounds`


class RuleTables(NamedTuple):
    """The arrays that `rule_kernels` reads. A range is a first index and an index past the last."""

    moves: Array  # the first six items of each `_TimedMove`, and its range of `triggered_pools`
    rates: Array  # the rate of each move, per unit in its source
    triggered_pools: Array  # the pools that act after each move, in turn
    pools: Array  # capacity, whether preemptive, range of `admissions`, range of `occupants`
    admissions: Array  # the first three items of each `PoolAdmission`
    admission_probabilities: Array
    occupants: Array  # the items of each `PoolOccupant`
    groups: Array  # first field, number of fields in a copy, number of copies
    multiplicities: Array  # work space: the number of identical copies that each copy stands for


class ColumnFields(NamedTuple):
    """The fields that count the units of one column: a component or an element, in one copy."""

    working: Sequence[int]  # by phase of life, or by state of an element
    spare: Sequence[int] = ()  # by phase of life
    failed: int = NONE  # where a unit goes when it fails
    new_phases: Array = np.ones(1)  # the distribution of a new unit's phase of life
    in_repair: Sequence[int] = ()  # by phase of repair
    unplaced_orders: int = NONE  # the field of its stock to which a failure adds an order


class _TimedMove(NamedTuple):
    """An exponentially timed move of one unit from the field `source` to the field `target`."""

    source: int
    target: int  # NONE for the delivery of a part
    label: int  # the number of its event in `StateLayout.events`
    rate_factor: int  # the index of the rate factor that multiplies its rate; see `StateLayout`
    copy: int  # the copy of a group to which it belongs, numbered through all the groups
    incremented: int  # a further field that gains one: a failure adds to its stock's orders
    rate: float
    pools: Sequence[int]  # the pools that act after it, in turn


class _StockPools(NamedTuple):
    """The field and the resource pools that represent a stock."""

    unplaced_orders: int
    ordering_pool: int  # it admits each new order to the first phase of its lead time
    parts_pool: int  # it gives parts to failed units
    after_delivery: list[int]  # the pools that act when a part arrives


def _life_phases(part: Component) -> tuple[Array, Array, Array, Weibull | None]:
    """Return the three arrays of `phases` for a life, and any hazard that multiplies its rates."""
    life: Any = part.mttf
    if not isinstance(life, Weibull):
        return *phases(life), None
    if life.shape == 1:
        return *phases(life.scale), None
    # An ageing unit has one phase with the rate 1, which the hazard then multiplies.
    return *phases(1.0), attrs.evolve(life, age=starting_age(part))


class StateLayout:
    """The fields, timed moves and resource pools of a plant.

    During the search, each state has a row of rate factors, by which the rates of moves are
    multiplied. Entry k scales the wear of equipment column k: it is 0 off shift and during
    maintenance, and otherwise the load of a unit that fails by operation, or 1. The last entry is 1
    while the plant is on shift and 0 otherwise. `chain_generation` computes them.
    """

    def __init__(self, policy: OperatingPolicy) -> None:
        for part in policy.components.values():
            has_crews = policy.pool_sizes.get(part.crew or SHARED_POOL) != 0
            if reason := why_no_chain(part, has_crews=has_crews):
                raise ModelError(reason)
        self.policy, self.equipment, self.has_modes = policy, policy.equipment, policy.has_timetable
        # The largest count that each field is expected to hold. The state table widens if needed.
        self.bounds: list[int] = [_MODE_BOUND] if self.has_modes else []
        self.events: dict[TransitionLabel, int] = {}  # the label of each event
        self.column_fields: list[ColumnFields] = []
        self.pools: list[ResourcePool] = []
        self._moves: list[_TimedMove] = []
        columns = self.equipment.columns
        self._on_shift_factor = len(columns) if self.has_modes else NONE
        copies = dict.fromkeys((c.group.name, c.copy) for c in columns if c.group)
        self._copy_numbers = {copy: number for number, copy in enumerate(copies)}
        self._priorities = sorted({part.priority for part in policy.components.values()})
        self._stocks = {name: self._add_stock(stock) for name, stock in policy.stocks.items()}
        self.crews = {name: self._add_crews(name) for name in policy.crews}
        first_fields = [len(self.bounds)]
        for column in columns:
            if isinstance(column.part, Element):
                self.column_fields.append(self._add_element(column, column.part))
            else:
                self.column_fields.append(self._add_component(column, column.part))
            first_fields.append(len(self.bounds))
        self._groups = [
            (first_fields[first], first_fields[first + width] - first_fields[first], n_copies)
            for first, width, n_copies in self.equipment.groups
        ]
        # A state times this matrix is each component's working units, and each element's state.
        self._projection = np.zeros((len(self.bounds), len(columns)), np.float32)
        for k, (column, fields) in enumerate(zip(columns, self.column_fields, strict=True)):
            is_element = isinstance(column.part, Element)
            self._projection[fields.working, k] = range(len(fields.working)) if is_element else 1

    def _add_fields(self, count: int, bound: int) -> list[int]:
        """Append `count` fields to the state, and return their indices."""
        self.bounds += [bound] * count
        return list(range(len(self.bounds) - count, len(self.bounds)))

    def _add_pool(self, pool: ResourcePool) -> int:
        self.pools.append(pool)
        return len(self.pools) - 1

    def _move_adder(
        self,
        column: EquipmentColumn | None,
        event: TransitionLabel,
        rate_factor: int = NONE,
        pools: Sequence[int] = (),
        incremented: int = NONE,
    ) -> Callable[[int, int, float], None]:
        """Return a function `add(source, target, rate)` that adds a move with these properties."""
        copy = NONE
        if column is not None and column.group is not None:
            copy = self._copy_numbers[column.group.name, column.copy]

        def add(source: int, target: int, rate: float) -> None:
            if rate > 0:
                label = self.events.setdefault(event, len(self.events))
                move = _TimedMove(
                    source, target, label, rate_factor, copy, incremented, rate, pools
                )
                self._moves.append(move)

        return add

    def _add_stock(self, stock: Stock) -> _StockPools:
        """Add a stock, with a field of outstanding orders for each phase of its lead time.

        The parts in stock are the level, less the orders, plus the units that wait for a part. So
        each order occupies the parts pool, and each waiting unit does so with the weight -1.
        """
        initial, between, ending = phases(stock.lead_time)
        (unplaced_orders,) = self._add_fields(1, bound=1)
        orders = self._add_fields(len(initial), stock.level + 1)
        ordering, parts = ResourcePool(UNLIMITED), ResourcePool(stock.level)
        ordering.admissions = [
            PoolAdmission(unplaced_orders, priority=0, target=orders[j], probability=initial[j])
            for j in np.flatnonzero(initial)
        ]
        parts.occupants = [PoolOccupant(field, priority=0) for field in orders]
        ordering_pool, parts_pool = self._add_pool(ordering), self._add_pool(parts)
        after_delivery = [parts_pool]  # each component that uses the stock appends its crews
        event = TransitionLabel(component="", parameter="", kind="")  # It has no component.
        add_delivery = self._move_adder(None, event, pools=after_delivery)
        add_progress = self._move_adder(None, event)
        for j, field in enumerate(orders):
            add_delivery(field, NONE, ending[j])
            for k in np.flatnonzero(between[j]):
                add_progress(field, orders[k], between[j, k])
        return _StockPools(unplaced_orders, ordering_pool, parts_pool, after_delivery)

    def _add_crews(self, name: str) -> CrewPools:
        """Add a pool of crews, with an off-duty pool if the number on duty varies.

        A crew that is off duty occupies both pools, at a priority that no repair can preempt.
        """
        size = self.policy.pool_sizes[name]
        if not size:
            return CrewPools(NONE)
        repair = ResourcePool(size, preemptive=self.policy.is_preemptive)
        if not (self.has_modes and np.ptp(self.policy.crew_calendar(name).counts)):
            return CrewPools(self._add_pool(repair))
        leaving, absent = self._add_fields(2, bound=size)
        off_duty = ResourcePool(size, preemptive=True)
        off_duty.admissions = [PoolAdmission(leaving, priority=UNLIMITED, target=absent)]
        for pool in (repair, off_duty):
            pool.occupants = [PoolOccupant(absent, priority=UNLIMITED)]
        return CrewPools(self._add_pool(repair), self._add_pool(off_duty), leaving, absent)

    def _crews_of(self, part: Component) -> CrewPools:
        """Return a component's crews. If the plant sets no limit on crews, add one per unit."""
        if part.mttr is None:
            return CrewPools(NONE)
        if not self.crews:
            return CrewPools(self._add_pool(ResourcePool(part.units)))
        return self.crews[part.crew or SHARED_POOL]

    def _add_element(self, column: EquipmentColumn, element: Element) -> ColumnFields:
        """Add one field for each state of an element, of which exactly one holds a count of 1."""
        fields = self._add_fields(len(element.states), bound=1)
        for source, target, rate, hazard, kind in element.edges():
            event = TransitionLabel(column.name, parameter="", kind=kind, hazard=hazard)
            add_transition = self._move_adder(column, event, self._on_shift_factor)
            add_transition(fields[source], fields[target], rate)
        return ColumnFields(fields)

    def _add_positions(self, count: int, working: list[int], spare: list[int]) -> list[int]:
        """Add the pool in which spares take over. Return it in a list, empty without spares."""
        if not spare:
            return []
        pool = ResourcePool(count)
        pool.admissions = [
            PoolAdmission(idle, priority=0, target=busy)
            for idle, busy in zip(spare, working, strict=True)
        ]
        pool.occupants = [PoolOccupant(busy, priority=0) for busy in working]
        return [self._add_pool(pool)]

    def _add_component(self, column: EquipmentColumn, part: Component) -> ColumnFields:
        """Add the fields of a component, and its moves of wear, failure and repair."""
        initial, between, ending, hazard = _life_phases(part)
        working = self._add_fields(len(initial), part.count)
        spare = self._add_fields(len(initial) if part.spares else 0, part.spares)
        (waiting,) = self._add_fields(1, bound=part.units)  # for a crew, or for ever without one
        crews = self._crews_of(part)
        position_pools = self._add_positions(part.count, working, spare)
        crew_pools = [] if crews.repair_pool == NONE else [crews.repair_pool]
        fields, stock_pools = ColumnFields(working, spare, waiting, initial), []
        if part.stock is not None:
            stock = self._stocks[part.stock.name]
            (needs_part,) = self._add_fields(1, bound=part.units)
            parts = self.pools[stock.parts_pool]
            parts.admissions.append(PoolAdmission(needs_part, part.priority, waiting))
            parts.occupants.append(PoolOccupant(needs_part, priority=0, weight=-1))
            stock.after_delivery.extend(p for p in crew_pools if p not in stock.after_delivery)
            fields = fields._replace(failed=needs_part, unplaced_orders=stock.unplaced_orders)
            stock_pools = [stock.ordering_pool, stock.parts_pool]
        is_wear_scaled = part.fails == "operation" or self.has_modes
        wear_factor = len(self.column_fields) if is_wear_scaled else NONE
        add_wear = self._move_adder(
            column, TransitionLabel(column.name, "mttf", kind="", hazard=hazard), wear_factor
        )
        add_failure = self._move_adder(
            column,
            TransitionLabel(column.name, "mttf", "failure", hazard),
            wear_factor,
            position_pools + stock_pools + crew_pools,
            fields.unplaced_orders,
        )
        for phase_fields, wear_rate in ((working, 1.0), (spare, part.standby)):
            for j, field in enumerate(phase_fields):
                add_failure(field, fields.failed, wear_rate * ending[j])
                for k in np.flatnonzero(between[j]):
                    add_wear(field, phase_fields[k], wear_rate * between[j, k])
        if not crew_pools:
            return fields
        in_repair = self._add_repair(column, fields, waiting, crews, position_pools + crew_pools)
        return fields._replace(in_repair=in_repair)

    def _add_repair(
        self,
        column: EquipmentColumn,
        fields: ColumnFields,
        waiting: int,
        crews: CrewPools,
        pools: list[int],
    ) -> list[int]:
        """Add the repair of the units in the field `waiting`, and return its fields by phase.

        `pools` are those that act when a repair ends.
        """
        part: Any = column.part
        initial, between, ending = phases(part.mttr)
        pool = self.pools[crews.repair_pool]
        # The priorities are renumbered as the ranks 0, 2, 4 and so on. A repair that is under way
        # has the odd rank above, so only a strictly higher priority preempts it.
        rank = 2 * self._priorities.index(part.priority)
        busy = self._add_fields(len(initial), min(part.units, pool.capacity))
        # A preempted repair keeps its phase. With one phase, that is the same as waiting.
        paused = self._add_fields(len(busy), bound=1) if pool.preemptive and len(busy) > 1 else []
        for j in np.flatnonzero(initial).tolist():
            pool.admissions.append(PoolAdmission(waiting, rank, busy[j], initial[j]))
        pool.admissions += [PoolAdmission(field, rank, busy[j]) for j, field in enumerate(paused)]
        for j, field in enumerate(busy):
            pool.occupants.append(PoolOccupant(field, rank + 1, paused[j] if paused else waiting))
        if crews.off_duty_pool != NONE:
            # A repair whose crew has left resumes ahead of new ones of its own priority. Without
            # preemption it resumes ahead of all new ones, so it is ranked above them all.
            resuming_rank = rank + (1 if pool.preemptive else 2 * len(self._priorities))
            off_duty = self.pools[crews.off_duty_pool]
            for field, unattended in zip(busy, self._add_fields(len(busy), bound=1), strict=True):
                pool.admissions.append(PoolAdmission(unattended, resuming_rank, field))
                off_duty.occupants.append(PoolOccupant(field, rank, unattended))
        # Crews keep their own hours. If the plant sets no limit on crews, repairs keep its hours.
        factor = NONE if self.crews else self._on_shift_factor
        add_progress = self._move_adder(
            column, TransitionLabel(column.name, "mttr", kind=""), factor
        )
        add_finish = self._move_adder(
            column, TransitionLabel(column.name, "mttr", "repair"), factor, pools
        )
        # A repaired unit joins any spares, and the pool of positions then takes it if it can.
        targets = fields.spare or fields.working
        for j, field in enumerate(busy):
            for target, probability in zip(targets, fields.new_phases, strict=True):
                add_finish(field, target, ending[j] * probability)
            for k in np.flatnonzero(between[j]):
                add_progress(field, busy[k], between[j, k])
        return busy

    def tables(self) -> RuleTables:
        """Return the rules as arrays for the kernels."""
        ends = np.cumsum([0, *(len(move.pools) for move in self._moves)]).tolist()
        moves = [(*move[:6], ends[k], ends[k + 1]) for k, move in enumerate(self._moves)]
        return RuleTables(
            integer_table(moves, width=8),
            np.array([move.rate for move in self._moves], float),
            np.array([pool for move in self._moves for pool in move.pools], np.int32),
            *pool_tables(self.pools),
            integer_table(self._groups, width=3),
            np.empty(sum(n_copies for _, _, n_copies in self._groups), np.int32),
        )

    @property
    def most_successors(self) -> int:
        """An upper bound on the number of successors of a state.

        A move has at most the product of the outcomes of the pools that act after it.
        """
        total = 0
        for move in self._moves:
            first, *others = [self.pools[pool].most_outcomes for pool in move.pools] or [1]
            # A delivered part goes to one unit, so only one of the pools of crews can then act.
            is_delivery = move.target == NONE
            total += first * (max(others, default=1) if is_delivery else prod(others))
        return total

    def configuration_rows(self, states: Array) -> Array:
        """Return a row for each state: each component's working units, and each element's state.

        The copies of a group are not sorted, and maintenance is ignored.
        """
        return (states.astype(np.float32) @ self._projection).astype(np.int32)
