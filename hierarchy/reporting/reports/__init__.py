"""Reports of a result for a plant manager, as an HTML page or an Excel workbook.

Start with `report`. A report is made in three steps.

1. `result_view` gives uniform access to the result of one design.
2. `output_sections`, `loss_sections`, `method_sections` and, for a sweep, `comparison` build the
   sections, from the records in `content`. `formatting` turns their numbers into text.
3. `html_page` or `workbook` lays the sections out.

A *design* is one point of a sweep, or the only plant of any other result. A *headline* is one of
the key figures with which a report opens. A *lot* is an amount of output that is to be completed.
The *promise* is a low quantile of the output, which is therefore reached with a high probability.
"""
