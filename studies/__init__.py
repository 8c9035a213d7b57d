"""One short script for each question or paper. Run one with `python studies/<name>.py`."""
