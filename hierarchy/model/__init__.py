"""`Flow`: a plant's stages, which stand in for a `configure`.

Start with `flow`, the description. `binding` checks it against a plant, and `evaluation` gives its
output, loads and losses in many configurations at once.
"""
