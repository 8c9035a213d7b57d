"""The scripts that draw the manual's pictures into `docs/images/`.

Each module has a function `main`. `python -m studies.manual_figures` runs them all, or those that
are named after it.
"""
