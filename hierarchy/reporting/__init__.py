"""What users get back: Datasets, figures and tables.

Start with `results`, the one route from arrays to a Dataset, which lists every variable with its
unit. `figures`, `reports` and `tidy_table` read nothing but such Datasets.
"""
