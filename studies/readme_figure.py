"""Draw the README's picture, which is one of those in the report on its plant."""

import sys
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).parents[1]))

import hierarchy as hy
from hierarchy.reporting.reports import causes, page
from hierarchy.reporting.reports.case import Case

if __name__ == "__main__":
    result = hy.forecast(*hy.read_plant(ROOT / "studies/gear_plant.csv"), time=672, lot=15_000)
    section = causes.losses(Case(result))
    assert section is not None
    (ROOT / "docs/images/losses.png").write_bytes(page.drawn(section.charts[0], 7, "png"))
