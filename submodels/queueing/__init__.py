"""Closed product-form queueing networks, solved by the convolution algorithm.

Start with `station` and `closed`. `cells` adds cells of finite capacity, with blocking. Both
networks get their normalising constants from `convolution`, and report the same `measures`.
`routing` turns a routing matrix into visit ratios. `net_builder` translates a network into a Petri
net, whose Markov chain gives the variance of the output.

A pallet is a customer of the network, and carries one part at a time. A part type is a customer
class. A delay is an infinite-server station. A station's demand is its visits per part times its
mean service time. A series is an array of the logarithms of normalising constants, by population,
and a station's complement is the series of the network without that station.
"""
