"""The records of the equipment layer, and `Equipment`, which holds a table of each.

Most things have two records. The one with the plain name holds parameters, which no run changes.
The one whose name ends in `State` is cleared at the start of each run; `ElementState` is the
exception, and holds parameters. A record refers to another by its index in that record's table.

A `key` identifies a random stream by its owner's name, and a `stream` is that stream's position in
the present run. A `distribution` is the number of a table in `SamplingArrays`, and each draw from
it is multiplied by a `scale`. A unit's level is its class of priority in a queue of `unit_sets`.
The package `hierarchy.simulation` defines `up`, load, settle and null event.
"""

from enum import IntEnum, auto
from typing import NamedTuple

from hierarchy.base.random_numbers import TabulatedDistribution
from hierarchy.base.records import Int32, Record, Table, Word
from hierarchy.simulation.equipment.statistics import ComponentStatistics, PoolStatistics
from hierarchy.simulation.equipment.unit_sets import PriorityQueue, UnitSets
from hierarchy.simulation.events.queue import EventQueue, Timer

NONE = -1  # This stands for no pool, no stock or no further instance.
UNLIMITED_CREWS = -2  # As a unit's pool, this lets every repair begin at once.


class UnitStatus(IntEnum):
    """What a unit is doing. Maintenance by the calendar does not change it."""

    WORKING = auto()
    SPARE = auto()
    WAITING_FOR_PART = auto()
    WAITING_FOR_CREW = auto()  # A unit that is never repaired keeps this status.
    INTERRUPTED = auto()  # Its repair has begun, and waits for a crew to resume it.
    IN_REPAIR = auto()


class HazardForm(IntEnum):
    """How a life depends on the age, which repairs do not reset."""

    NONE = 0  # Repair is perfect: each life is a new draw from the distribution.
    WEIBULL = 1  # Repair is minimal, and the cumulative hazard is a power of the age.
    TABULATED = 2  # Repair is minimal, and the cumulative hazard is linear between knots.


class FactorTarget(IntEnum):
    """The kind of time that a random factor scales."""

    LIFE = 0
    REPAIR = 1
    MAINTENANCE = 2
    LEAD_TIME = 3


class ComponentParameters(Record):
    """A name in the results: a component or an element, in all the copies of its group."""

    first_instance: Int32  # its first instance, from which `next_copy` leads to the others
    failure_reward: float  # what each failure adds, if the reward is a count of events
    repair_reward: float  # what each repair adds
    maintenance_reward: float  # what each unit's maintenance adds


class Instance(Record):
    """A component or an element in one copy of its group. It is one entry of `up`."""

    key: Word  # the stream that chooses among its spares, or an element's initial state
    component: Int32  # the component of which it is an instance
    next_copy: Int32  # its instance in the next copy of the group, or NONE
    positions: Int32  # the number of units that work at once; 0 for an element
    first_unit: Int32  # the first of its units
    end_unit: Int32  # the unit after its last
    spares: Int32  # the set of its spare units, or NONE if it has no spares
    first_state: Int32  # the first of an element's states
    first_transition: Int32  # the first of an element's transitions
    end_transition: Int32  # the transition after its last
    usage_clock: Int32  # the clock whose overall speed is its load
    is_maintained: bool  # whether it has maintenance of any kind


class InstanceState(Record):
    """The state of an instance. `up` and `capacity` are published for the material layer."""

    stream: Word  # the position of its random stream
    working: Int32  # the number of filled positions, or an element's state
    open_maintenances: Int32  # the number of its calendar maintenances that are under way
    has_changed: bool  # whether it is listed in `changed_instances`
    up: Int32  # its entry of `up` when the equipment last settled
    capacity: float  # the units that could work then, or the element's performance


class Life(Record):
    """A random time that runs down with wear: a time to failure, or to an element's transition."""

    key: Word  # the stream from which it is drawn
    scale: float  # the scale of its distribution, or of the age in its hazard
    timer: Timer  # the timer of the event that ends it
    distribution: Int32  # that of the time; under minimal repair, of the hazard until failure
    first_distribution: Int32  # that of the life which is under way at time 0
    hazard: Int32  # a `HazardForm`
    first_knot: Int32  # the first knot of a tabulated hazard
    end_knot: Int32  # the knot after its last
    shape: float  # the shape of a Weibull hazard
    initial_age: float  # the age in the hazard at time 0
    mean: float  # the mean life when new


class LifeState(Record):
    """The state of a life."""

    stream: Word  # the position of its random stream
    scale: float  # its scale, times the present factors of an uncertain time
    past_scale: float  # its scale before time 0, if its unit `has_past`
    remaining: float  # the time or cumulative hazard that was left when its timer was last set
    age_offset: float  # the age in the hazard, less the operating time
    distribution: Int32  # the distribution of the next draw


class HazardKnot(Record):
    """A knot of a tabulated cumulative hazard."""

    age: float  # the age, at the scale 1
    hazard: float  # the cumulative hazard at that age


class Unit(Record):
    """One machine of a component."""

    instance: Int32  # the instance to which it belongs
    component: Int32  # the component of that instance
    life: Int32  # its time to failure
    pool: Int32  # the pool that serves it, UNLIMITED_CREWS, or NONE if no crew ever comes
    rank: Int32  # the rank of its priority in the pool, where 0 is the most urgent
    waiting_level: Int32  # its level among the units that wait for a crew
    resuming_level: Int32  # that level after its crew has gone off duty
    interruption_level: Int32  # its level among the repairs that can be interrupted
    stock: Int32  # the stock from which its repairs take a part, or NONE
    part_rank: Int32  # the rank of its priority among the units that wait for that part
    repair_timer: Timer  # the timer of the end of its repair or its maintenance by age
    repair_distribution: Int32  # the distribution of its repair time
    first_repair_distribution: Int32  # that of a repair which is under way at time 0
    maintenance_distribution: Int32  # the distribution of the time of a maintenance by age
    age_timer: Timer  # the timer of its maintenance by age
    age_limit: float  # the work after which that maintenance is due; 0 if there is none
    initial_age: float  # the work that counts towards that limit at time 0
    time_since_maintenance: float  # on shift, from the last one by the calendar; or infinite
    standby: float  # its rate of wear as a spare, relative to that of a working unit
    repair_scale: float  # the scale of its repair time
    maintenance_scale: float  # the scale of the time of a maintenance by age
    mean_repair: float  # its mean repair time; infinite if it is never repaired
    is_repairable: bool  # whether it has a repair time
    starts_failed: bool  # whether it is down at time 0
    has_past: bool  # whether each run draws its age at time 0; see `starting_ages`


class UnitState(Record):
    """The state of a unit."""

    repair_stream: Word  # the position of the stream of its repair and maintenance times
    repair_scale: float  # the scale of its repair time, times the present factors
    maintenance_scale: float  # the same for a maintenance by age
    repair_left: float  # the time that an interrupted repair still needs
    down_since: float  # the operating time at which it last went down
    earlier_work: float  # its initial age, until its first failure or maintenance
    status: Int32  # a `UnitStatus`
    repair_distribution: Int32  # the distribution of its next repair
    is_due_by_age: bool  # whether it is down for maintenance by age, and not for a failure
    is_parked: bool  # whether its proposed failures are suspended, because it has no load
    next_parked: Int32  # the unit that was parked before it, or NONE


class ElementState(Record):
    """The parameters of one state of a multi-state element."""

    performance: float  # the element's output in this state
    initial_cdf: float  # the probability of starting in this state or an earlier one
    is_up: bool  # whether the element counts as working


class ElementTransition(Record):
    """A transition of a multi-state element."""

    instance: Int32  # the element's instance
    source: Int32  # the state that it leaves
    target: Int32  # the state that it enters
    life: Int32  # the time until it takes place


class CrewPool(Record):
    """A pool of repair crews."""

    key: Word  # the stream that breaks ties between units of equal priority
    size: Int32  # the number of crews, unless a schedule changes it
    waiting: PriorityQueue  # the units that wait for a crew, the most urgent first
    in_repair: PriorityQueue  # the units in repair, the least urgent first
    can_interrupt: bool  # whether repairs can be interrupted; otherwise `in_repair` is not kept


class CrewPoolState(Record):
    """The state of a pool of crews."""

    stream: Word  # the position of its random stream
    on_duty: Int32  # the crews on duty
    busy: Int32  # the crews at work
    sole_arrival: Int32  # the only unit that waits, if it came at this moment; otherwise NONE
    is_pending: bool  # whether it is listed in `pending_pools`


class PartStock(Record):
    """A stock of spare parts under a base-stock policy: each failure orders one part."""

    key: Word  # the stream that breaks ties between units of equal priority
    lead_time_scale: float  # the scale of the lead time
    mean_lead_time: float  # the mean lead time
    lead_time_distribution: Int32  # the distribution of the lead time
    level: Int32  # the parts on the shelf when no order is open
    first_order: Int32  # the first of its orders
    end_order: Int32  # the order after its last
    waiting: PriorityQueue  # the units that wait for a part, the most urgent first


class PartStockState(Record):
    """The state of a stock."""

    stream: Word  # the position of its random stream
    lead_time_scale: float  # the scale of the lead time, times the present factors
    on_shelf: Int32  # the parts that are available
    open_orders: Int32  # the number of parts on order


class PartOrder(Record):
    """An order for one part. A stock has as many as can be open at once, and reuses them."""

    stock: Int32  # the stock that places it
    timer: Timer  # the timer of its delivery


class CalendarSchedule(Record):
    """A list of calendar times with a value for each. Its last part repeats for ever."""

    period: float  # the period with which that part repeats
    timer: Timer  # the timer of its next entry, whose kind says what the values mean
    target: Int32  # the pool, the component or the first factor that it changes
    first_entry: Int32  # its first entry
    first_repeated: Int32  # the first entry that repeats
    end_entry: Int32  # the entry after its last


class CalendarScheduleState(Record):
    """The state of a schedule."""

    entry: Int32  # the entry that comes next
    periods: int  # the number of times that the repeating part has been completed


class ScheduleEntry(Record):
    """An entry of a schedule."""

    time: float  # its calendar time, in the first period
    value: int  # the value that holds from then on


class RandomFactor(Record):
    """A lognormal factor of mean 1 on an uncertain time of some units, or of a stock's orders."""

    key: Word  # the stream from which it is drawn
    sigma: float  # the standard deviation of its logarithm
    every: float  # the calendar time between draws; infinite if it is drawn once a run
    target: Int32  # a `FactorTarget`
    first: Int32  # the first unit or order that it scales
    end: Int32  # the unit or order after the last


class RandomFactorState(Record):
    """The state of a random factor."""

    stream: Word  # the position of its random stream
    logarithm: float  # the logarithm of its present value


class EquipmentParameters(Record):
    """The parameters of the equipment as a whole."""

    is_preemptive: bool  # whether an urgent repair interrupts a less urgent one
    has_loads: bool  # whether any unit fails by operation
    has_pasts: bool  # whether any unit `has_past`
    is_detailed: bool  # whether the statistics of components are kept
    counts_events: bool  # whether the reward is a count of events


class EquipmentState(Record):
    """The state of the equipment as a whole."""

    event_reward: float  # the reward of the events that the run has not yet collected
    null_events: int  # the null events so far, which `experiment.stalls` discounts
    events_without_change: int  # `events_handled` at the last settling, plus the parkings since
    last_parked: Int32  # the unit that was parked last, or NONE
    changed_instances: Int32  # the number of entries in use in `Equipment.changed_instances`
    pending_pools: Int32  # the number of entries in use in `Equipment.pending_pools`
    has_parts_to_issue: bool  # whether a part has been asked for or delivered at this moment
    has_begun_maintenance: bool  # whether one began just now; a stop then counts as no stoppage


class SamplingArrays(NamedTuple):
    """The tables of the distributions. They can be large, so all threads share them."""

    distributions: Table[TabulatedDistribution]
    numbers: Table[float]
    indices: Table[int]
    hazard_knots: Table[HazardKnot]


class Equipment(NamedTuple):
    """The equipment of a plant, with its state and statistics in one run."""

    queue: EventQueue
    sampling: SamplingArrays
    sets: UnitSets
    parameters: EquipmentParameters
    state: EquipmentState
    components: Table[ComponentParameters]
    component_statistics: Table[ComponentStatistics]
    instances: Table[Instance]
    instance_states: Table[InstanceState]
    changed_instances: Table[int]  # the instances that this moment's events have touched
    units: Table[Unit]
    unit_states: Table[UnitState]
    lives: Table[Life]
    life_states: Table[LifeState]
    element_states: Table[ElementState]
    transitions: Table[ElementTransition]
    pools: Table[CrewPool]
    pool_states: Table[CrewPoolState]
    pool_statistics: Table[PoolStatistics]
    pending_pools: Table[int]  # the pools whose crews may have to be assigned anew
    stocks: Table[PartStock]
    stock_states: Table[PartStockState]
    orders: Table[PartOrder]
    unused_orders: Table[int]  # for each stock, a stack of the orders that are not open
    schedules: Table[CalendarSchedule]
    schedule_states: Table[CalendarScheduleState]
    schedule_entries: Table[ScheduleEntry]
    factors: Table[RandomFactor]
    factor_states: Table[RandomFactorState]
