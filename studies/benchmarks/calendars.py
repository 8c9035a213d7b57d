"""What a calendar costs on the two-cell plant, against the same plant without one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs

import hierarchy as hy
from studies.benchmarks.timing import agree, alternating, ratio, show
from studies.models import cellular

MONTH, YEAR, RUNS = 720, 8760, 20_000
SHIFTS = hy.Shifts("Mon-Fri 06:00-22:00")
PLAIN = cellular.plant(2)
STOPPED = attrs.evolve(PLAIN, shifts=SHIFTS)
DAY_CREW = attrs.evolve(STOPPED, crews=hy.Shifts({"Mon-Fri 06:00-14:00": 2}))


def main() -> None:
    plain, stopped, day = (hy.compose(p, cellular.network) for p in (PLAIN, STOPPED, DAY_CREW))
    lot = round(stopped.accumulated(MONTH).reward_mean.item())
    dates = [partial(model.completion, lot, probability=0.9) for model in (plain, stopped, day)]
    hours, date, late = (each().due_date.item() for each in dates)
    scheduled = hy.forecast(STOPPED, lambda up: {"throughput": 1}, time=date).ideal_output.item()
    agree("The due date in scheduled hours", scheduled - hours, 1e-3)
    runs = hy.simulate(DAY_CREW, cellular.network, time=MONTH, lot=lot, probability=0.9, runs=RUNS)
    agree("The day crew's due date", runs.due_date.item() - late, 4 * runs.due_date_stderr.item())
    without, on_shifts, by_day = alternating(*dates)
    ten, one = alternating(*(partial(day.accumulated, k * YEAR, 1) for k in (10, 1)))

    def simulation(plant: hy.Plant, time: float) -> Callable[[], Any]:
        """With a Flow, so that no call of Python hides what the calendar costs."""
        stages = {"carry": {"conveyor": 20}, "load": {"robot1": 10, "robot2": 10}}
        stages["cut"] = {name: 5 for cell in cellular.CELLS.values() for name in cell.machines}
        return partial(hy.simulate, plant, hy.Flow(stages), time=time, runs=RUNS // 4, n_jobs=1)

    worked = 52 * 80
    works = simulation(PLAIN, worked), simulation(STOPPED, 52 * 168), simulation(DAY_CREW, 52 * 168)
    free, on_a_clock, timetabled = alternating(*works)
    whole_year = alternating(simulation(PLAIN, 52 * 168))[0]
    rows = [
        ratio("a month's due date: on shifts / without", on_shifts, without, most=1.5),
        ratio("the same: with a day crew / without shifts", by_day, without, most=10),
        ratio("the mean with a day crew: ten years / one", ten, one, most=3),
        ratio("simulating as many working hours: without / on shifts", free, on_a_clock, least=0.5),
        ratio("the same: without / with a day crew", free, timetabled, least=0.5),
        ratio("simulating a calendar year: without / with a day crew", whole_year, timetabled),
    ]
    show("Calendars", rows)


if __name__ == "__main__":
    main()
