"""Multi-state elements, and their combination by the Lz-transform."""
