"""Find how many crews a two-cell plant needs for a 96-hour week.

This is section IV of Viswanadham and Ram. The submodels and the model of failures and repairs can
each be replaced by the paper's Petri net, which gives the same results.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models import cellular

PRINTED_STATES = [128, 449, 680, 589]  # table IV
PRINTED_CV = {16: 0.28, 32: 0.36, 48: 0.45}  # by time in hours, for three crews


def planning_measures(model: hy.RewardModel) -> xr.Dataset:
    """Return the distributions of the week's up time and output, and due dates for 1,000 parts."""
    uptime = model.distribution(96, np.arange(97), reward="uptime").service_level
    results = [
        uptime.rename(amount="uptime").rename("uptime_level"),
        model.distribution(96, np.arange(0, 1405, 5)).service_level,
        model.lead_time(96, 0.8).lead_time_probability,
        model.completion(1000, probability=np.arange(1, 100) / 100)[
            ["completion_mean", "due_date"]
        ],
    ]
    return xr.merge(results, combine_attrs="drop_conflicts").squeeze(drop=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--submodel", choices=["product-form", "net"], default="product-form")
    parser.add_argument("--structure", choices=["plant", "net"], default="plant")
    options = parser.parse_args()
    configure = cellular.parts_net if options.submodel == "net" else cellular.network
    structure = cellular.structure_net if options.structure == "net" else cellular.plant

    models = {crews: hy.compose(structure(crews), configure, n_jobs=-1) for crews in range(4)}
    hours = np.arange(97)
    result = report.stack(
        "crews", {crews: model.evaluate(hours) for crews, model in models.items()}
    )
    planning = report.stack(
        "crews", {crews: planning_measures(model) for crews, model in models.items()}
    )

    week = result.sel(time=96)
    rows = [
        ("structure states", *(model.n_states for model in models.values())),
        ("  printed", *PRINTED_STATES),
        ("submodels solved", *(model.n_submodels for model in models.values())),
        ("  printed", *[15] * 4),
        ("mean production (parts)", *week.reward_mean),
        ("standard deviation (parts)", *week.reward_std),
        ("reliability", *week.reliability),
        ("steady availability", *week.steady_availability),
        ("steady throughput (parts/h)", *week.steady_rate),
        ("mean time to failure (h)", *week.mttf),
        ("P(up time >= 72 h)", *planning.uptime_level.sel(uptime=72)),
        ("  printed", "", "below 0.8", "above 0.8", "above 0.8"),
        ("P(production >= 1000)", *planning.service_level.sel(amount=1000)),
        ("P(mean lead time <= 0.8 h)", *planning.lead_time_probability),
        ("mean time for 1000 parts (h)", *planning.completion_mean),
        ("due date at 95% (h)", *planning.due_date.sel(probability=0.95)),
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
    with report.figure("cellular_figure_10", "Figure 10, and what the paper left open", 3) as axes:
        for crews in models:
            case, label = planning.sel(crews=crews), f"crews: {crews}"
            axes[0].plot(case.uptime, case.uptime_level, label=label)
            axes[1].plot(case.amount, case.service_level, label=label)
            axes[2].plot(case.due_date, case.probability, label=label)
        axes[0].set(xlabel="up time in 96 h (h)", ylabel="probability of at least that")
        axes[1].set(xlabel="production in 96 h (parts)", ylabel="probability of at least that")
        axes[2].set(xlabel="due date for 1,000 parts (h)", ylabel="probability of meeting it")
    report.save("cellular_plant", result.assign(planning.data_vars))


if __name__ == "__main__":
    main()
