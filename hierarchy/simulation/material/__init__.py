"""The material layer: how the output arises from the capacities of the equipment.

`interface` declares what the layer does. It has three forms, and each is compiled separately:

- `configurations` looks up the output of each working configuration in a table. It serves any
  `configure`, and `configuration_builder` makes its tables.
- `unbuffered_flow` evaluates a `Flow` without buffers on the tree of `capacity_tree`.
- `buffered_flow` is a continuous-flow model of a line with buffers, on the same tree. Its parts
  are `buffered_records`, `buffered_rates` and `transfers`.

`flow_builder` turns a `Flow` into the tables of the last two, in the units that `flow_scaling`
chooses. `statistics` has what all forms report of losses and stages.

`hierarchy.simulation` defines instance, configuration, load, mark and the other shared terms. A
flow's *stages* work in series, and each adds up its members: components, or *branches* that are
flows themselves. A *need* is a component of which enough units must be up for the flow to run. The
*demand* caps the output. *Lost output* is the shortfall from the output with everything up.
"""
