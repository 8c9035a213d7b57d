"""The structure layer: a plant's equipment and crews, and the CTMC of its failures and repairs.

This is the slow layer of the hierarchy. The description of a plant serves both engines:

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
"""
