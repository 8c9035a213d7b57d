"""Draw the pictures of the pages whose Python examples make their own figures.

A page's Python blocks are run as one script. The figures that they open are saved, in order, as the
images that the page shows, so a picture always matches the code above it.
"""

import contextlib
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [
    "tutorials/from-a-log.md",
    "tutorials/first-plant.md",
    "guides/whole-plants.md",
    "guides/plants.md",
    "guides/calendars.md",
    "guides/lifetimes.md",
    "guides/fitting.md",
    "guides/service-levels.md",
    "guides/simulation.md",
    "guides/results.md",
    "guides/reports.md",
]
FIGURE_INCHES = 7, 4


def draw_page(page: Path) -> None:
    """Run a page's examples in an empty folder, and save their figures as the page's images."""
    text = page.read_text("utf-8")
    script = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    images = re.findall(r"!\[[^]]*\]\(([^)]+)\)", text)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pyplot.rc_context({"figure.figsize": FIGURE_INCHES}),
    ):
        exec(compile(script, page.name, "exec"), {"__name__": "__main__"})
    for number, image in zip(pyplot.get_fignums(), images, strict=True):
        pyplot.figure(number).savefig(page.parent / image)
    pyplot.close("all")


def main() -> None:
    """Draw the pictures of all the pages."""
    for name in PAGES:
        draw_page(DOCS / name)
