"""Find the cheapest plant that ships 1,000 parts in a 96-hour week with probability 2/3.

A sweep covers the crews, the pallets and the cells' capacity. A sensitivity analysis then ranks the
components of the chosen design.
"""

import sys
from functools import partial
from pathlib import Path

import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models import cellular

EQUIPMENT = hy.read_equipment(Path(__file__).with_name("equipment.csv"))
GRID = {"crews": [1, 2, 3], "pallets": [6, 8, 10, 12, 14], "capacity": [3, 5, 7]}
WEEK, ORDER, TARGET = 96, 1000, 2 / 3
COSTS = {"crews": 4000, "pallets": 150, "capacity": 2 * 100}  # invented weekly costs


def design(crews: int, pallets: int, capacity: int) -> xr.Dataset:
    """Return one design's service level, and the mean and standard deviation of its output."""
    configure = partial(cellular.network, pallets=pallets, capacity=capacity)
    model = hy.compose(hy.Plant(EQUIPMENT, crews=crews), configure)
    week = model.distribution(WEEK, ORDER).assign(
        model.accumulated(WEEK)[["reward_mean", "reward_std"]]
    )
    return week.squeeze()


def main() -> None:
    designs = hy.sweep(design, GRID, n_jobs=-1)
    cost = sum((price * designs[name] for name, price in COSTS.items()), xr.DataArray(0))
    designs["cost"] = cost.assign_attrs(units="1", long_name="weekly cost")

    table = designs.to_dataframe().reset_index()
    best = table[table.service_level >= TARGET].nsmallest(5, "cost")
    columns = [*GRID, "cost", "service_level", "reward_mean"]
    title = f"The cheapest designs with a service level of at least {TARGET:.3f}"
    report.table(title, columns, best[columns].itertuples(index=False))

    crews, pallets, capacity = best[list(GRID)].values[0].tolist()
    configure = partial(cellular.network, pallets=pallets, capacity=capacity)
    ranking = hy.sensitivity(hy.Plant(EQUIPMENT, crews=crews), configure, time=WEEK)
    ranked = ranking.elasticity.sortby(-abs(ranking.elasticity).max("parameter"))
    rows = [(row.component, *row) for row in ranked]
    report.table("Change in production (%), for a time 1% longer", ("", "MTTF", "MTTR"), rows)
    print()

    with report.figure("plant_design", "Choosing a design", 3) as axes:
        hy.plot.sweep(designs.sel(capacity=capacity), "service_level", axes[0], x="pallets")
        hy.plot.sweep(
            designs.sel(crews=crews), "service_level", axes[1], x="pallets", kind="heatmap"
        )
        hy.plot.tornado(ranking, axes[2])
        axes[0].set_title(f"capacity {capacity}")
        axes[1].set_title(f"{crews} crews")
    report.save("plant_design", designs)
    report.save("plant_design_sensitivity", ranking)
    hy.write_table(designs, path := report.output("plant_design.csv"))
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
