"""Reports of a result for a plant manager, as an HTML page or an Excel workbook.

Start with `report`. A report is made in three steps.

1. `result_view` gives uniform access to the result of one design.
2. `output_sections`, `loss_sections`, `method_sections` and, for a sweep, `comparison` build the
   sections, from the records in `content`. `formatting` turns their numbers into text.
3. `html_page` or `workbook` lays the sections out.
"""
