"""Draw the losses of the plant that `performability example` writes, for the first tutorial."""

import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

import hierarchy as hy

IMAGE = Path(__file__).parents[2] / "docs/images/example-plant-losses.png"


def main() -> None:
    """Forecast the example plant for the tutorial's four weeks, and save its chart of losses."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "hierarchy", "example", folder], check=True)
        plant, flow = hy.read_plant(Path(folder, "plant.xlsx"))
    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    hy.plot.losses(hy.forecast(plant, flow, time="4 weeks", lot=25_000), ax, top=8)
    figure.savefig(IMAGE)
    pyplot.close(figure)
