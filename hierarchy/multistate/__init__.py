"""Multi-state elements, and their combination by the Lz-transform.

Start with `element`; `cnc` builds a ready-made one. `systems` joins elements, `lz_transform` does
the arithmetic, and `multi_state` turns it into a Dataset.
"""
