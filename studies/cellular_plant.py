"""Viswanadham and Ram, section IV: how many crews does a two-cell plant need for a 96-hour week?"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models import cellular

PRINTED_STATES = [128, 449, 680, 589]  # table IV
PRINTED_CV = {16: 0.28, 32: 0.36, 48: 0.45}  # for three crews


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--submodel", choices=["product-form", "net"], default="product-form")
    parser.add_argument("--structure", choices=["plant", "net"], default="plant")
    options = parser.parse_args()
    configure = cellular.parts_net if options.submodel == "net" else cellular.network
    structure = cellular.structure_net if options.structure == "net" else cellular.plant

    models = {crews: hy.compose(structure(crews), configure, n_jobs=-1) for crews in range(4)}
    hours = np.arange(97)
    result = report.stack("crews", {crews: each.evaluate(hours) for crews, each in models.items()})

    week = result.sel(time=96)
    rows = [
        ("structure states", *(model.n_states for model in models.values())),
        ("  printed", *PRINTED_STATES),
        ("submodels solved", *(model.n_submodels for model in models.values())),
        ("  printed", *[15] * 4),
        ("mean production (parts)", *week.reward_mean),
        ("its deviation", *week.reward_std),
        ("reliability", *week.reliability),
        ("steady availability", *week.steady_availability),
        ("steady throughput (parts/h)", *week.steady_rate),
        ("mean time to failure (h)", *week.mttf),
    ]
    report.table("The two-cell plant over 96 hours", ("crews", *map(str, models)), rows)
    report.table(
        "Coefficient of variation with three crews",
        ("hours", "computed", "printed"),
        [(t, result.reward_cv.sel(crews=3, time=t), f"{cv}") for t, cv in PRINTED_CV.items()],
    )
    print("\nThe printed coefficients do not follow from the paper's parameters.\n")

    for number, variable, label in (
        (11, "reward_mean", "expected production (parts)"),
        (12, "reward_cv", "coefficient of variation"),
    ):
        with report.figure(f"cellular_figure_{number}", f"Figure {number}: {label}") as ax:
            for crews in models:
                ax.plot(hours, result[variable].sel(crews=crews), label=f"crews: {crews}")
            ax.set(xlabel="time (h)", ylabel=label)
    report.save("cellular_plant", result)


if __name__ == "__main__":
    main()
