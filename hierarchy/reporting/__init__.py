"""Figures, reports and tables, made from the result Datasets of the analyses.

- `figures` holds the Matplotlib figures that `hy.plot` offers.
- `reports` writes a result as an HTML page or an Excel workbook.
- `tidy_table` converts a result to a long-format DataFrame.
- `table_files` writes tables as CSV, TSV and xlsx files.
- `full_forecast` runs the analyses that the command's report needs. It is the only module here that
  solves a model; the others only read Datasets.
"""
