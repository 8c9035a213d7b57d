"""Compare two investments for four mills: a night crew, and a second spare spindle.

The mills run on three shifts, and today have a day crew and one spare spindle.
"""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report

DAYS, NIGHTS = "Mon-Fri 06:00-14:00", "Mon-Fri 22:00-06:00"
FLOW, ORDER = hy.Flow({"milling": {"mill": 5}}), 6000


def plant(crews: str, spindles: int) -> hy.Plant:
    """Return the plant with a crew on duty during the hours `crews`, and this stock of spindles."""
    stock = hy.Stock("spindle", level=spindles, lead_time=pd.Timedelta(days=5))
    weekly = hy.Maintenance(every=168, duration=3, first=56)
    mills = hy.Component("mill", mttf=200, mttr=8, count=4, stock=stock, maintenance=weekly)
    shifts = hy.Shifts("Mon 06:00 - Sat 06:00", closed=["2027-03-26"])
    return hy.Plant([mills], shifts=shifts, crews=hy.Shifts(crews), start="2027-03-01")


def main() -> None:
    designs = {
        "as it is": plant(DAYS, 1),
        "a night crew": plant(f"{DAYS}; {NIGHTS}", 1),
        "a second spindle": plant(DAYS, 2),
        "both": plant(f"{DAYS}; {NIGHTS}", 2),
    }
    days = pd.date_range("2027-03-01", "2027-04-01", freq="12h")
    result = hy.sweep(
        lambda design: hy.forecast(design, FLOW, time=days, lot=ORDER), {"design": designs}
    )

    march = result.isel(time=-1).squeeze(["lot", "component"])
    due = pd.to_datetime(march.due_at.sel(probability=0.9).values).strftime("%a %d %b %H:%M")
    columns = march.design, march.reward_mean, march.waiting_time, due
    header = "design", "mean (parts)", "waiting (h)", f"{ORDER:,} by, 9 in 10"
    report.table("March 2027", header, zip(*columns, strict=True), 0)
    print()
    with report.figure("night_crew_or_spare", "March, as it is and with each remedy", 2) as axes:
        hy.plot.fan(result.sel(design="as it is"), axes[0])
        hy.plot.completion(result.squeeze("lot", drop=True), axes[1])
    report.save("night_crew_or_spare", result)


if __name__ == "__main__":
    main()
