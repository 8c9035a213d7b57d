"""Multi-state elements, and systems of independent elements analysed by the Lz-transform.

- `element` defines `Element`, a Markov chain with a performance level in each state. Start there.
- `cnc` builds one ready-made element, a CNC machine with set-ups.
- `systems` joins elements in parallel, in series, or by any structure function.
- `lz_transform` computes the probability of each level of a system's performance.
- `multi_state` defines the analyses that elements and systems share, and builds their Datasets.
"""
