"""Draw the pictures of the design study, and of the guides to submodels, levels and sweeps.

Each picture is drawn from the variables that the Python blocks of its page define.
"""

import contextlib
import re
import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

import hierarchy as hy
import submodels as sm

DOCS = Path(__file__).parents[2] / "docs"


def run_page(page: str) -> dict[str, Any]:
    """Run the Python blocks of a page in a temporary folder, and return their variables."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("example.py").write_text("\n".join(blocks))
        return runpy.run_path("example.py", run_name="__main__")


@contextlib.contextmanager
def picture(name: str, height: float = 3.8) -> Iterator[Axes]:
    """Yield the axes of a new figure, and then save it among the manual's images."""
    figure = Figure(figsize=(6.4, height), layout="constrained")
    yield figure.subplots()
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)


def design_study() -> None:
    page = run_page("tutorials/design-study.md")
    with picture("design-study-sweep") as ax:
        hy.plot.sweep(page["designs"], "service_level", ax, x="pallets")
        ax.axhline(0.9, color="black", linestyle=":")
        ax.text(2, 0.91, "target")
        ax.set(title="Service level for 1,000 parts in 80 h", ylabel="service level")
    with picture("design-study-tornado", height=3) as ax:
        hy.plot.tornado(page["ranking"], ax)


def multi_state() -> None:
    system = run_page("guides/multi-state.md")["system"]
    with picture("multi-state-availability") as ax:
        hy.plot.availability(system.evaluate(range(0, 1001, 10), demand=[14, 21, 24]), ax)


def queueing_networks() -> None:
    page = run_page("guides/queueing-networks.md")
    load, mill = page["stations"]

    def throughput(mills: int, pallets: int) -> dict[str, float]:
        stations = [load, attrs.evolve(mill, servers=mills)]
        return sm.ClosedNetwork(stations, population=pallets, routing=page["rework"]).solve()

    result = hy.sweep(throughput, {"mills": [2, 1], "pallets": range(1, 10)})
    with picture("queueing-networks-pallets") as ax:
        hy.plot.sweep(result, "throughput", ax, x="pallets")
        ax.set(title="Throughput by pallets", ylabel="throughput (parts/h)", ylim=(0, 6.5))


def shops() -> None:
    model = run_page("guides/shops.md")["model"]
    result = model.distribution("80 h", range(700, 1121, 4), processing_noise=True)
    with picture("shops-service-level") as ax:
        hy.plot.service_level(result, ax)


def petri_nets() -> None:
    """Draw the page's first net, with its immediate transitions as filled bars."""
    with picture("petri-nets-example", height=2.8) as ax:
        ax.set(xlim=(-1, 7), ylim=(-1.75, 1.75), aspect="equal")
        ax.set_axis_off()
        raw, made, make, ship, scrap = (0, 0), (6, 0), (3, 0), (3, 1.1), (3, -1.1)  # the centres
        shapes = {
            raw: Circle(raw, 0.4, fill=False),
            made: Circle(made, 0.4, fill=False),
            make: Rectangle((2.85, -0.3), 0.3, 0.6, fill=False),
            ship: Rectangle((2.96, 0.85), 0.08, 0.5, color="black"),
            scrap: Rectangle((2.96, -1.35), 0.08, 0.5, color="black"),
        }
        for shape in shapes.values():
            ax.add_patch(shape)
        arcs = (raw, make), (make, made), (made, ship), (made, scrap), (ship, raw), (scrap, raw)
        for source, target in arcs:
            ends = {"patchA": shapes[source], "patchB": shapes[target]}
            ax.annotate("", target, source, arrowprops={"arrowstyle": "-|>", "fc": "k", **ends})
        ax.plot([-0.14, 0.14, 0], [-0.09, -0.09, 0.15], "ko")
        for x, y, label in (
            (0, -0.65, "raw"),
            (6, -0.65, "made"),
            (3, 0.5, "make (rate 2, 2 servers)"),
            (3, 1.55, "ship (weight 9)"),
            (3, -1.55, "scrap (weight 1)"),
        ):
            ax.text(x, y, label, ha="center", va="center")


def hedging_queue() -> None:
    queue = run_page("guides/hedging-queue.md")["queue"]
    result = hy.sweep(
        lambda point: attrs.evolve(queue, hedging_point=point).solve(), {"point": range(1, 13)}
    )
    with picture("hedging-queue-profit", height=3.4) as ax:
        hy.plot.sweep(result, "profit", ax)
        ax.lines[0].set_marker("o")
        ax.set(title="Profit by hedging point", xlabel="hedging point (parts)")
        ax.set(ylabel="profit per unit of time")


def lines() -> None:
    model = run_page("guides/lines.md")["line"].reward_model()
    with picture("lines-completion") as ax:
        hy.plot.completion(model.completion(lot=150, time=range(130, 321)), ax)


def compare_noise(name: str, model: hy.ComposedModel, time: float, amounts: Any) -> None:
    """Draw the service level of a model without and with processing noise."""
    with picture(name) as ax:
        for noise, label in (False, "without"), (True, "with"):
            result = model.distribution(time, amounts, processing_noise=noise)
            ax.plot(amounts, result.service_level[0], label=f"{label} processing noise")
        ax.set(title=f"Service level by {time} h", xlabel="production (parts)")
        ax.set(ylabel="probability of at least the amount")
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.grid(alpha=0.3)
        ax.legend(loc="lower left")


def levels() -> None:
    model = run_page("guides/levels.md")["model"]
    compare_noise("levels-service-level", model, 720, np.linspace(45_000, 70_000, 500))


def processing_noise() -> None:
    model = run_page("guides/processing-noise.md")["model"]
    compare_noise("processing-noise-service-level", model, 8, np.linspace(40, 110, 701))


def writing_a_submodel() -> None:
    model = run_page("guides/writing-a-submodel.md")["model"]
    with picture("writing-a-submodel-time-share") as ax:
        hy.plot.time_share(model.evaluate(720), ax, top=6)


def sweeps() -> None:
    result = run_page("guides/sweeps.md")["result"]
    with picture("sweeps-crews") as ax:
        hy.plot.sweep(result, "steady_rate", ax, x="mttr")
        ax.set_xlabel("mean time to repair (h)")


def main() -> None:
    design_study()
    multi_state()
    queueing_networks()
    shops()
    petri_nets()
    hedging_queue()
    lines()
    levels()
    processing_noise()
    writing_a_submodel()
    sweeps()
