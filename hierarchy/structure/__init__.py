"""The slow layer: components and crews, and the chain that they generate.

Start with `component`, `upkeep` and `plant`. `policy` is a plant as both engines read it, and
`roster` lists its equipment. `rule_tables` turns that into tables, and `generate` runs
`rule_kernels` over them from the `outcomes` of time 0. `schedule` cuts the calendar into pieces,
and `timing` puts the chain on them. `utilization` scales wear by load, and `census` counts who is
down. `protocol` is what any other slow layer must offer. `times` are those of equipment, and
`pools` those of crews, positions and parts.
"""
