"""Run the benchmarks that are named, or all of them, each in a process of its own."""

import os
import subprocess
import sys

NAMES = [
    "start_up",
    "parallel_nets",
    "hedging",
    "distribution",
    "ordinary_questions",
    "quantiles",
    "line",
    "lz",
    "sweeps",
    "sensitivities",
    "simulation",
    "shop",
    "calendars",
    "logs",
    "scaling",
    "peers",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Unknown benchmark {unknown.pop()!r}. Use some of: {' '.join(NAMES)}")
    # Some designs are timed although their time scales are too close for the decomposition.
    os.environ["PYTHONWARNINGS"] = "ignore:The submodels settle too slowly"
    for name in sys.argv[1:] or NAMES:
        subprocess.run([sys.executable, "-m", f"studies.benchmarks.{name}"], check=True)
