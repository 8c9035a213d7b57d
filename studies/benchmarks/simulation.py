"""The simulation against RePyability and SimPy, against its own size, and on two threads."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

import hierarchy as hy
from studies.benchmarks.part_by_part import output_of_line
from studies.benchmarks.timing import Row, agree, alternating, ratio, show, timed
from studies.models.whole_plants import in_fives, line

YEAR = 8760
FORECAST = """
import hierarchy as hy
from studies.benchmarks.timing import peak_memory
from studies.models.whole_plants import banks
result = hy.forecast(*banks(1000, 30), time=8760)
assert result.precision <= 0.001
print(peak_memory())
"""


def distinct(units: int) -> tuple[hy.Plant, hy.Flow]:
    """No two priorities are equal, since the two simulators break ties differently."""
    machines = [
        hy.Component(f"m{k}", mttf=200 + 400 * k / units, mttr=6 + 6 * k / units, priority=-k)
        for k in range(units)
    ]
    return hy.Plant(machines, crews=3 * units // 100), in_fives(machines)


def block_diagram(plant: hy.Plant, flow: hy.Flow) -> Any:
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
    model = distinct(100)
    options = {"mc_samples": runs, "seed": 1, "engine": "numba", "curve_points": 1}
    theirs = partial(block_diagram(*model).availability, YEAR, **options)
    ours = partial(hy.simulate, *model, time=YEAR, runs=runs, n_jobs=1)
    shares, result = np.asarray(theirs().uptimes) / YEAR, ours()
    error = np.hypot(shares.std() / runs**0.5, result.interval_availability_stderr.item())
    agree("Up time", shares.mean() - result.interval_availability.item(), 4 * error)
    peer, own = alternating(theirs, ours)
    return [ratio("100 units for a year: RePyability / ours", peer, own, least=2)]


def against_size() -> list[Row]:
    works, events = [], []
    for units in (1000, 100):
        model, runs = distinct(units), 200_000 // units
        failures = hy.forecast(*model, time=YEAR, precision=0.01).failure_count.sum().item()
        works.append(partial(hy.simulate, *model, time=YEAR, runs=runs, n_jobs=1))
        events.append(2 * failures * runs)
    large, small = 1e9 * np.divide(alternating(*works), events)
    return [ratio("an event: 1,000 units / 100", large, small, most=2, unit="ns")]


def against_threads() -> list[Row]:
    run = partial(hy.simulate, *distinct(100), time=YEAR, runs=5000)
    if not run(n_jobs=1).identical(run(n_jobs=2)):
        raise SystemExit("Two threads give another result than one.")
    one, two = alternating(partial(run, n_jobs=1), partial(run, n_jobs=2), repeats=7)
    return [ratio("one thread / two", one, two, least=1.8)]


def against_simpy(hours: float = 80, few: int = 100, many: int = 30_000) -> list[Row]:
    """A machine holds a part, which continuous flow lacks, so the answers agree only to 1%."""
    model = line(10, 20)
    peer, outputs = timed(lambda: [output_of_line(*model, hours, k) for k in range(few)], 1)
    own, result = timed(partial(hy.simulate, *model, time=hours, runs=many, n_jobs=1))
    error, mean = np.std(outputs) / few**0.5, result.reward_mean.item()
    print(f"Whole parts make {np.mean(outputs):.0f} ± {error:.0f}, and continuous flow {mean:.0f}.")
    agree("Output", np.mean(outputs) - mean, 0.01 * mean + 3 * error)
    what = "a week of ten buffered machines: SimPy / ours"
    return [ratio(what, 1e3 * peer / few, 1e3 * own / many, least=300, unit="ms")]


def against_the_import() -> list[Row]:
    """The process imports the library, and SciPy's distributions, too."""

    def process(code: str) -> Callable[[], Any]:
        return partial(subprocess.check_output, [sys.executable, "-c", code])

    process(FORECAST)()  # compiles
    memory = 1000 * float(process(FORECAST)())
    whole, importing = alternating(process(FORECAST), process("import hierarchy"), repeats=3)
    return [
        ratio("forecast of a year for 1,000 units / import", whole, importing, most=10),
        ratio("its peak memory / 500 MB", memory, 500, most=1, unit="MB"),
    ]


def main() -> None:
    # The import comes first, since a child process starts with its parent's peak of memory.
    parts = against_the_import, against_repyability, against_size, against_threads, against_simpy
    show("Simulation", [row for part in parts for row in part()])


if __name__ == "__main__":
    main()
