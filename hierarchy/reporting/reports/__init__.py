"""A result in the plant's own words: a page, a workbook, or a few lines of text.

Start with `report`. It reads the result as a `case`, or as several `designs`. The `answer`, the
`causes` and the `basis` then become sections of `content`, which `page` and `workbook` lay out.
"""
