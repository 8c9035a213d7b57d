"""Solve ten identical cells (31 units, two crews) by exact lumping, and check it by simulation."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models import scaling

WEEK, ORDERS = 96, [3000, 4000, 5000]


def main() -> None:
    plant, amounts = scaling.grouped(10), np.arange(0, 7001, 100)
    model = hy.compose(plant, scaling.network, n_jobs=-1)
    print(f"{model.n_states:,} states and {model.n_submodels} distinct submodels")
    levels = model.distribution(WEEK, amounts, tolerance=1e-4)
    exact = levels.assign(model.accumulated(WEEK).data_vars).squeeze("time")
    simulated = hy.simulate(
        plant, scaling.network, time=WEEK, amount=amounts, runs=100_000, seed=1
    ).squeeze("time")

    questions: list[tuple[str, str, dict[str, int]]] = [
        ("mean production (parts)", "reward_mean", {}),
        ("standard deviation (parts)", "reward_std", {}),
    ]
    questions += [(f"P(at least {order})", "service_level", {"amount": order}) for order in ORDERS]
    rows = []
    for title, name, selection in questions:
        exact_value, estimate, error = (
            x.sel(selection).item()
            for x in (exact[name], simulated[name], simulated[f"{name}_stderr"])
        )
        rows.append(
            (title, exact_value, estimate, error, f"{(estimate - exact_value) / error:+.1f}")
        )
    header = "", "exact", "simulated", "standard error", "difference / error"
    report.table("Ten cells over 96 hours", header, rows)
    print(f"\nService levels by {levels.method}, with an estimated error of {levels.error:.1e}.\n")

    with report.figure("large_plant", "The week's service level") as ax:
        ax.plot(amounts, exact.service_level, label="exact")
        ax.plot(amounts[::2], simulated.service_level[::2], ".", label="simulated")
        ax.set(xlabel="production in 96 h (parts)", ylabel="probability of at least that")
    report.save("large_plant", exact)


if __name__ == "__main__":
    main()
