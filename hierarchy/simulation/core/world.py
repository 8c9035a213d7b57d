"""A plant and its state in one run, as arrays of records.

In each record the first group of fields is fixed, and the second changes as the run goes on.
Clocks also change a pool's `crews`, and factors a unit's scales.
"""

from typing import NamedTuple

from hierarchy.base.arrays import Array
from hierarchy.base.records import record

# A unit's status. It is PAUSED by a more urgent repair, OFF_DUTY by its crew's going home, and
# SHORT of a part. The last three are no units: an element's edge, a timer of age, and an order.
WORKING, SPARE, WAITING, PAUSED, OFF_DUTY, SHORT, IN_REPAIR, EDGE, AGE, ORDER = range(10)
SHIFTS, CREWS, FACTORS, MAINTENANCE = range(4)  # the kinds of clock
LIFE, REPAIR, RENEWAL = range(3)  # the times that a factor can scale
LEAF, SUM, NEED, LEAST, CONSTANT = range(5)  # the kinds of node
NONE, NO_QUEUE = -1, -2  # as a pool: it is never repaired, or at once
BY_TABLE, BY_FLOW, BY_BUFFERS = range(3)  # where the output comes from


# A unit, or an edge of an element. It is `thinned` if its failures are proposed as at full load and
# accepted by its load; any other that wears with its load has a leaf on a `dial`.
# `timer` is that of its maintenance by age, or 0; `renewal` is the law of that maintenance.
# `first_life` and `first_repair` are the laws of what is under way at time 0.
UNIT = record(
    f8="life_scale repair_scale renewal_scale standby shape scale first_age  age left since",
    u8="key  life_stream repair_stream",
    i4="life repair renewal first_life first_repair pool stock source target  "
    "status next_life next_repair",
    u4="column name level stock_level timer dial leaf  place",
    b1="thinned is_repairable starts_failed  is_planned",
)
# An entry of `up`. `levels` is where an element's performances begin among the numbers. Whether
# each state is up follows, and then the cumulative initial distribution. `copy` has the hash of the
# copy that it is in.
COLUMN = record(
    u8="key  stream hash",
    i4="positions best first_leaf  up applied closed",
    u4="first last name bag dial levels states copy group width copies",
    b1="has_spares is_maintained  is_dirty",
)
# Crews, or after them a stock. Each of its `levels` has a bag of waiting units, and each priority
# one of those in repair. A unit waits at `stride` times its priority's rank, and `behind` that
# unless its crew has gone home.
POOL = record(
    f8=" busy_time",
    u8="key  stream",
    i4="crews  busy waiting",
    u4="bag levels stride behind slots tree size",
    b1="can_interrupt  is_dirty",
)
BAG = record(u4="first  count")
# `count` times from `first` on among the numbers, and then their values. After `lead` they repeat.
CLOCK = record(f8="period", i8="kind target first count lead  step laps")
# A lognormal factor of one of the times of the units from `first` to `last`, whose scale is `base`
# without it. A Weibull's scale is that of its cumulative hazard, which goes by a `power`.
FACTOR = record(f8="base sigma power every  logarithm", u8="key", i8="kind first last")
# A clock that turns `slope` times as fast as its parent; dial 0 is time itself.
DIAL = record(
    f8="first_slope  slope base parent_base", u4="parent depth tree size leaf", b1="has_timers"
)
# A step in the capacity of a flow. Loss due to it waits in `credit` until it is handed down.
NODE = record(
    f8="full weight required full_ties  value count ties credit given mark",
    i4="kind parent left right next_leaf stage full_pace  pace",
    u4="name stage_dial flow_dial running_dial",
)
# A stage, with the buffer after it. `before_...` are the sums of a Fenwick tree.
STAGE = record(
    f8="room first_level  level net speed supply since starving blocking capacity starved blocked "
    "able stored before_time before_output mark_time mark_output mark_running",
    u4="node dial",
    b1=" is_empty is_full is_dirty",
)
# What is counted for each component's name. A total leaves out the spells that are still open.
NAME = record(
    f8="failure_worth repair_worth maintenance_worth  failures down waiting down_time waiting_time "
    "lost maintenances maintained maintained_time planned_loss lost_mark"
)
AT = record(
    f8="scale tied ideal demand together stoppage_worth  now offset earned uptime variance rate "
    "working was_working noise failed noted_variance deviation luck next_time target running_time "
    "output idle_since idle_earned throughput",
    u8="seed  run_key hash noise_stream",
    i8="mode mask size wall wall_size first_stock root gate slowest  first_run run events idle "
    "rejected time lot dirty_columns dirty_pools dirty_stages moving number pace_first pace_last "
    "pace_ties",
    b1="is_detailed is_preemptive is_loaded has_dials has_wall is_noisy counts_uptime "
    "counts_events  is_started on_shift is_planned has_deliveries",
)


class World(NamedTuple):
    """All that the kernels read and write."""

    at: Array  # one record
    units: Array
    columns: Array
    pools: Array
    bags: Array
    clocks: Array
    factors: Array
    dials: Array
    nodes: Array
    stages: Array
    names: Array
    laws: Array
    numbers: Array  # the laws' tables, and the elements'
    indices: Array  # the laws' guides and next phases
    tree: Array  # all tournaments, end to end
    due: Array  # beside each leaf of a dial's tournament
    owners: Array  # of each such leaf: a unit; after the units a stage; and after those a dial
    items: Array  # of the bags
    work: Array  # (4, any): the columns, pools and stages to be settled, and a path of nodes


class Known(NamedTuple):
    """The configurations met so far, by a hash of who is up."""

    hashes: Array
    numbers: Array  # beside each hash; -1 where the place is free
    values: Array  # for each number, those that `configurations` names
    ends: Array  # of each number's entries in `blamed` and `losses`, after a first 0
    blamed: Array
    losses: Array


class Record(NamedTuple):
    """What is asked, in rising order, and the answers of a block of runs."""

    times: Array
    lots: Array
    earned: Array  # (runs, times)
    finished: Array  # (runs, lots)
    sums: Array  # (times, figures, 2): over the runs, of each figure and of its square
