"""The slow layer: components and crews, and the chain that they generate.

Start with `component` and `plant`. `roster` lists a plant's equipment, `rule_tables` turns it into
tables, and `generate` runs `rule_kernels` over them from the `initial_states`. `utilization` scales
the wear of units that fail by operation. `protocol` is what any other slow layer must offer.
"""
