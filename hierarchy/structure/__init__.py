"""The structure layer: a plant's equipment and crews, and the CTMC of its failures and repairs.

This is the slow layer of the hierarchy. The description of a plant serves both the exact engine,
which solves the CTMC, and the simulator:

- `plant` and `group` are the public classes, and `protocol` is what any other structure must offer.
- `equipment_index` numbers the components, and `operating_policy` collects the crews, stocks,
  maintenance and calendar.
- `utilization` reads the loads that scale operation-dependent failures.

The exact engine generates the chain:

- `rule_tables` compiles the plant into tables of timed moves and of `resource_pools`, and
  `rule_kernels` applies them to a state.
- `chain_generation` explores the reachable states. It starts from the distribution that
  `instantaneous_changes` computes, which also handles the jumps at calendar boundaries.
- `plant_timetable` cuts the calendar into pieces, and `calendar_timing` attaches them to the chain.
- `state_counts` counts the failed units, waiting units and busy crews in each state.

The modules share these terms:

- A *component* is a number of identical units. `count` of them fill its working positions, and the
  rest are spares. An *element* is one machine with a Markov chain of its own. A *group* is a number
  of interchangeable *copies* of a cell. Each of the three is a `Part` of the plant.
- A *configuration* says what is up. Many states share one, since it omits phases and queues. Its
  *measures*, such as the throughput, come from the user's `configure` (see `composition`).
- A *column* is one component or element, in one copy of its group (see `equipment_index`).
- A *field* is one count in the state vector, and a *move* takes one unit from one field to another
  after an exponential time (see `rule_tables`).
- An *event* says whose failure, repair or change of phase a transition is. Its *label* is its
  number (see `rewards.transitions`).
- A *mode* is what the calendar prescribes for a while: whether the plant is on shift, the crews on
  duty, and what is being maintained. A *piece* is an interval of time in one mode, a *switch* is a
  kind of boundary between pieces, and a *timetable* lists the pieces (see `plant_timetable`).
- *Scheduled time* counts only the hours on shift, and *calendar time* counts all hours.
"""
