"""A flexible manufacturing system with general processing times, by discrete-event simulation.

Start with `shop`, which holds `Shop`. `layout` reduces a shop to a canonical form without names.
`simulation` turns that into arrays and estimates the measures, and `event_loop` is the compiled
kernel that moves the pallets. `rare_operations` bounds the errors from operations that seldom run.

A pallet carries one part at a time along a route, which is the list of its type's operations. An
operation's alternatives are the machines that can do it, and a machine's capabilities are the
operations that it can do. The mix gives the types' shares of the output, if they share the pallets.
`submodels.simulated` defines epochs, batches and columns. A batch is never a batch of parts.
"""
