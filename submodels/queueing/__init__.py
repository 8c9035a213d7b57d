"""Closed product-form queueing networks, solved by the convolution algorithm.

Start with `station` and `closed`. `cells` adds cells of finite capacity, with blocking. Both
networks get their normalising constants from `convolution`, and report the same `measures`.
`routing` turns a routing matrix into visit ratios. `net_builder` translates a network into a Petri
net, whose Markov chain gives the variance of the output.
"""
