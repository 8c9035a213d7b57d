"""Find the cheapest interval of preventive maintenance for a mill with a Weibull life.

The study compares two classical policies. Periodic maintenance with minimal repair is solved
exactly, and age replacement is simulated.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report

SHAPE, SCALE = 2.5, 1000  # of the Weibull life, in hours
REPAIR_TIME, MAINTENANCE_TIME = 8, 2  # hours
COSTS = {"failures": 5000, "maintenances": 1000}  # per event
DOWNTIME_COST = 120  # per hour
FLOW = hy.Flow({"milling": {"mill": 1}})


def periodic_cost(interval: float) -> float:
    """Return the cost per hour of periodic maintenance. A repair leaves the age unchanged."""
    plan = hy.Maintenance(every=interval, duration=MAINTENANCE_TIME)
    mill = hy.Component("mill", mttf=hy.Weibull(SHAPE, SCALE), mttr=REPAIR_TIME, maintenance=plan)
    model = hy.compose(hy.Plant([mill]), FLOW).with_reward(
        "cost", COSTS | {"uptime": -DOWNTIME_COST}
    )
    return DOWNTIME_COST + model.steady_state(reward="cost").steady_rate.item()


def age_replacement_cost(interval: float, hours: float = 1e7) -> float:
    """Return the cost per hour of age replacement. A repair renews the mill and resets its age."""
    plan = hy.Maintenance(after=interval, duration=MAINTENANCE_TIME)
    life = stats.weibull_min(SHAPE, scale=SCALE)
    mill = hy.Component("mill", mttf=life, mttr=REPAIR_TIME, maintenance=plan)
    run = hy.forecast(hy.Plant([mill]), FLOW, time=hours, probability=None)
    spent = COSTS["failures"] * run.failure_count + COSTS["maintenances"] * run.maintenance_count
    return float((spent + DOWNTIME_COST * run.downtime).item() / hours)


def main() -> None:
    intervals = np.arange(250, 851, 50.0)
    policies = {"by the calendar": periodic_cost, "by age": age_replacement_cost}
    result = hy.sweep(
        lambda policy, interval: policy(interval), {"policy": policies, "interval": intervals}
    )
    cost: xr.DataArray = result.value.assign_attrs(long_name="cost per hour")
    best = zip(cost.policy, cost.idxmin("interval"), cost.min("interval"), strict=True)
    report.table("The cheapest interval", ("policy", "interval (h)", "cost per hour"), best, 2)
    print()
    with report.figure("maintenance_interval", "Maintenance against failures") as ax:
        hy.plot.sweep(cost.to_dataset(name="cost"), ax=ax, x="interval").set_xlabel("interval (h)")
    report.save("maintenance_interval", result)


if __name__ == "__main__":
    main()
