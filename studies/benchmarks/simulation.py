"""Time the simulator against RePyability and SimPy, against its own size, and on two threads."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

import hierarchy as hy
from studies.benchmarks.part_by_part import output_of_line
from studies.benchmarks.timing import (
    Row,
    check_agreement,
    print_ratios,
    ratio,
    time_interleaved,
    timed,
)
from studies.models.whole_plants import buffered_line, stages_of_five

YEAR = 8760
FORECAST = """
import hierarchy as hy
from studies.benchmarks.timing import peak_memory
from studies.models.whole_plants import parallel_stages
result = hy.forecast(*parallel_stages(1000, 30), time=8760)
assert result.precision <= 0.001
print(peak_memory())
"""


def distinct_units(units: int) -> tuple[hy.Plant, hy.Flow]:
    """Return a plant of distinct units.

    Their priorities all differ, since the two simulators break ties differently.
    """
    machines = [
        hy.Component(f"m{k}", mttf=200 + 400 * k / units, mttr=6 + 6 * k / units, priority=-k)
        for k in range(units)
    ]
    return hy.Plant(machines, crews=3 * units // 100), stages_of_five(machines)


def block_diagram(plant: hy.Plant, flow: hy.Flow) -> Any:
    """Return the plant as a reliability block diagram for RePyability."""
    from repyability import RepairableRBD
    from surpyval import Exponential

    layers = [["start"], *map(list, flow.stages.values()), ["end"]]
    edges = [edge for pair in pairwise(layers) for edge in product(*pair)]
    units: Any = plant.components
    nodes = {
        unit.name: {
            "reliability": Exponential.from_params([1 / unit.mttf]),
            "repairability": Exponential.from_params([1 / unit.mttr]),
            "priority": unit.priority,
        }
        for unit in units
    }
    return RepairableRBD(edges, nodes, repair_crews=plant.crews)


def against_repyability(runs: int = 2000) -> list[Row]:
    """Time both simulators on 100 units, after checking that their up times agree."""
    model = distinct_units(100)
    options = {"mc_samples": runs, "seed": 1, "engine": "numba", "curve_points": 1}
    theirs = partial(block_diagram(*model).availability, YEAR, **options)
    ours = partial(hy.simulate, *model, time=YEAR, runs=runs, n_jobs=1)
    shares, result = np.asarray(theirs().uptimes) / YEAR, ours()
    error = np.hypot(shares.std() / runs**0.5, result.interval_availability_stderr.item())
    check_agreement("Up time", shares.mean() - result.interval_availability.item(), 4 * error)
    peer_seconds, our_seconds = time_interleaved(theirs, ours)
    return [ratio("100 units for a year: RePyability / ours", peer_seconds, our_seconds, least=2)]


def against_size() -> list[Row]:
    """Compare the time per event for 1,000 units and for 100."""
    simulations, events = [], []
    for units in (1000, 100):
        model, runs = distinct_units(units), 200_000 // units
        failures = hy.forecast(*model, time=YEAR, precision=0.01).failure_count.sum().item()
        simulations.append(partial(hy.simulate, *model, time=YEAR, runs=runs, n_jobs=1))
        events.append(2 * failures * runs)
    large, small = 1e9 * np.divide(time_interleaved(*simulations), events)
    return [ratio("an event: 1,000 units / 100", large, small, most=2, unit="ns")]


def against_threads() -> list[Row]:
    """Time one thread and two, after checking that their results are identical."""
    run = partial(hy.simulate, *distinct_units(100), time=YEAR, runs=5000)
    if not run(n_jobs=1).identical(run(n_jobs=2)):
        raise SystemExit("Two threads give another result than one.")
    one, two = time_interleaved(partial(run, n_jobs=1), partial(run, n_jobs=2), repeats=7)
    return [ratio("one thread / two", one, two, least=1.8)]


def against_simpy(hours: float = 80, peer_runs: int = 100, our_runs: int = 30_000) -> list[Row]:
    """Time a buffered line against SimPy.

    In SimPy each machine holds a part, unlike in continuous flow, so the outputs agree only to 1%.
    """
    model = buffered_line(10, 20)
    peer_seconds, outputs = timed(
        lambda: [output_of_line(*model, hours, k) for k in range(peer_runs)], 1
    )
    our_seconds, result = timed(partial(hy.simulate, *model, time=hours, runs=our_runs, n_jobs=1))
    error, mean = np.std(outputs) / peer_runs**0.5, result.reward_mean.item()
    print(f"Whole parts make {np.mean(outputs):.0f} ± {error:.0f}, and continuous flow {mean:.0f}.")
    check_agreement("Output", np.mean(outputs) - mean, 0.01 * mean + 3 * error)
    label = "a week of ten buffered machines: SimPy / ours"
    return [
        ratio(
            label,
            1e3 * peer_seconds / peer_runs,
            1e3 * our_seconds / our_runs,
            least=300,
            unit="ms",
        )
    ]


def against_the_import() -> list[Row]:
    """Time a whole process that forecasts 1,000 units, against importing the library.

    That process imports SciPy's distributions too.
    """

    def process(code: str) -> Callable[[], Any]:
        return partial(subprocess.check_output, [sys.executable, "-c", code])

    process(FORECAST)()  # This compiles the kernels.
    memory = 1000 * float(process(FORECAST)())
    whole, importing = time_interleaved(process(FORECAST), process("import hierarchy"), repeats=3)
    return [
        ratio("forecast of a year for 1,000 units / import", whole, importing, most=10),
        ratio("its peak memory / 500 MB", memory, 500, most=1, unit="MB"),
    ]


def main() -> None:
    # The import comes first, since a child process starts with its parent's peak of memory.
    comparisons = (
        against_the_import,
        against_repyability,
        against_size,
        against_threads,
        against_simpy,
    )
    print_ratios("Simulation", [row for comparison in comparisons for row in comparison()])


if __name__ == "__main__":
    main()
