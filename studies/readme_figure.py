"""Draw the README's picture: the chart of losses from the report on the README's plant."""

import sys
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).parents[1]))

import hierarchy as hy
from hierarchy.reporting.reports import loss_sections
from hierarchy.reporting.reports.html_page import render_chart
from hierarchy.reporting.reports.result_view import ResultView

if __name__ == "__main__":
    result = hy.forecast(*hy.read_plant(ROOT / "studies/gear_plant.csv"), time=672, lot=15_000)
    section = loss_sections.losses(ResultView(result))
    assert section is not None
    image = render_chart(section.charts[0], width=7, file_format="png")
    (ROOT / "docs/images/losses.png").write_bytes(image)
