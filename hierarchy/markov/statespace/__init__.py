"""State-space generation: finds the states that a model can reach, and the transitions among them.

Start with `search`, the breadth-first search that plants, Petri nets and lines share. It numbers
the states in the bit-packed hash table of `state_table`, and collects the transitions in
`edge_buffers`.

A state is a vector of whole numbers, its fields, and its key is that vector packed into 64-bit
words. An edge is a transition. Its label is a number by which the model says which event caused it.
"""
