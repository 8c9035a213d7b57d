"""How often should a wearing mill be maintained? By the calendar, and by age."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report

SHAPE, SCALE, REPAIR, SERVICE = 2.5, 1000, 8, 2  # hours
COSTS = {"failures": 5000, "maintenances": 1000}
HOUR_LOST = 120
FLOW = hy.Flow({"milling": {"mill": 1}})


def by_the_calendar(interval: float) -> float:
    """A repair leaves the mill as old as it was."""
    plan = hy.Maintenance(every=interval, duration=SERVICE)
    mill = hy.Component("mill", mttf=hy.Weibull(SHAPE, SCALE), mttr=REPAIR, maintenance=plan)
    model = hy.compose(hy.Plant([mill]), FLOW).with_reward("cost", COSTS | {"uptime": -HOUR_LOST})
    return HOUR_LOST + model.steady_state(reward="cost").steady_rate.item()


def by_age(interval: float, hours: float = 1e7) -> float:
    """A repair makes it as good as new, and puts the next maintenance off."""
    plan, life = (
        hy.Maintenance(after=interval, duration=SERVICE),
        stats.weibull_min(SHAPE, scale=SCALE),
    )
    mill = hy.Component("mill", mttf=life, mttr=REPAIR, maintenance=plan)
    run = hy.forecast(hy.Plant([mill]), FLOW, time=hours, probability=None)
    spent = COSTS["failures"] * run.failure_count + COSTS["maintenances"] * run.maintenance_count
    return float((spent + HOUR_LOST * run.downtime).item() / hours)


def main() -> None:
    intervals = np.arange(250, 851, 50.0)
    policies = {"by the calendar": by_the_calendar, "by age": by_age}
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
