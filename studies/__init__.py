"""Worked studies, one short script for each question or paper.

Run one with `python studies/<name>.py`. It prints its tables, and writes its figures and datasets
through `report`. `models` holds the plants that the studies share with the tests, and `benchmarks`
measures speed and memory.
"""
