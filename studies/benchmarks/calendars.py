"""Time the two-cell plant with shift calendars, against the same plant without one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs

import hierarchy as hy
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, time_interleaved
from studies.models import cellular

MONTH, YEAR, RUNS = 720, 8760, 20_000
SHIFTS = hy.Shifts("Mon-Fri 06:00-22:00")
NO_SHIFTS = cellular.plant(2)
ON_SHIFTS = attrs.evolve(NO_SHIFTS, shifts=SHIFTS)
DAY_CREW = attrs.evolve(ON_SHIFTS, crews=hy.Shifts({"Mon-Fri 06:00-14:00": 2}))


def main() -> None:
    no_shifts, shifts, day_crew = (
        hy.compose(p, cellular.network) for p in (NO_SHIFTS, ON_SHIFTS, DAY_CREW)
    )
    lot = round(shifts.accumulated(MONTH).reward_mean.item())
    due_dates = [
        partial(model.completion, lot, probability=0.9) for model in (no_shifts, shifts, day_crew)
    ]
    hours, date, day_crew_date = (each().due_date.item() for each in due_dates)
    scheduled = hy.forecast(ON_SHIFTS, lambda up: {"throughput": 1}, time=date).ideal_output.item()
    check_agreement("The due date in scheduled hours", scheduled - hours, 1e-3)
    runs = hy.simulate(DAY_CREW, cellular.network, time=MONTH, lot=lot, probability=0.9, runs=RUNS)
    check_agreement(
        "The day crew's due date",
        runs.due_date.item() - day_crew_date,
        4 * runs.due_date_stderr.item(),
    )
    without, on_shifts, with_day_crew = time_interleaved(*due_dates)
    ten_years, one_year = time_interleaved(
        *(partial(day_crew.accumulated, k * YEAR, 1) for k in (10, 1))
    )

    def simulation(plant: hy.Plant, time: float) -> Callable[[], Any]:
        """Return a simulation to time. With a Flow, no Python call hides the calendar's cost."""
        stages = {"carry": {"conveyor": 20}, "load": {"robot1": 10, "robot2": 10}}
        stages["cut"] = {name: 5 for cell in cellular.CELLS.values() for name in cell.machines}
        return partial(hy.simulate, plant, hy.Flow(stages), time=time, runs=RUNS // 4, n_jobs=1)

    worked = 52 * 80  # the scheduled hours in a year of these shifts
    simulations = (
        simulation(NO_SHIFTS, worked),
        simulation(ON_SHIFTS, 52 * 168),
        simulation(DAY_CREW, 52 * 168),
    )
    sim_no_shifts, sim_shifts, sim_day_crew = time_interleaved(*simulations)
    whole_year = time_interleaved(simulation(NO_SHIFTS, 52 * 168))[0]
    rows = [
        ratio("a month's due date: on shifts / without", on_shifts, without, most=1.5),
        ratio("the same: with a day crew / without shifts", with_day_crew, without, most=10),
        ratio("the mean with a day crew: ten years / one", ten_years, one_year, most=3),
        ratio(
            "simulating as many working hours: without / on shifts",
            sim_no_shifts,
            sim_shifts,
            least=0.5,
        ),
        ratio("the same: without / with a day crew", sim_no_shifts, sim_day_crew, least=0.5),
        ratio("simulating a calendar year: without / with a day crew", whole_year, sim_day_crew),
    ]
    print_ratios("Calendars", rows)


if __name__ == "__main__":
    main()
