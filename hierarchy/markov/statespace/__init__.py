"""Finding the states that a model can reach.

Start with `search`, the one breadth-first search that plants, nets and lines share. It numbers
states in the bit-packed `state_table`, and keeps the graph in `edges`.
"""
