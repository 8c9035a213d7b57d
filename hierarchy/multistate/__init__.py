"""Multi-state elements, and systems of independent elements analysed by the Lz-transform.

- `element` defines `Element`, a Markov chain with a performance level in each state. Start there.
- `cnc` builds one ready-made element, a CNC machine with set-ups.
- `systems` joins elements in parallel, in series, or by any structure function.
- `lz_transform` computes the probability of each level of a system's performance.
- `multi_state` defines the analyses that elements and systems share, and builds their Datasets.

An element's *performance* is its rate of output in a state: one number, or one for each *product*.
A *level* is one of the distinct values that the performance of an element or a system can take. An
element differs from a `Component`, which is a count of identical units that are each up or down.

"Zeng and others" is the paper "Lz-Transform Method and Markov Reward Approach for Flexible
Manufacturing System Performance Evaluation".
"""
