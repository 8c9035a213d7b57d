"""Against Storm and LINE. Each row runs both sides three times, and checks their answers."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict

from studies import report
from studies.benchmarks import prism
from studies.benchmarks.sides import Phases
from studies.benchmarks.timing import agree, ratio, show, timed

ROUNDS = 3
PROGRAMS = {
    "kanban5": prism.kanban_program(5),
    "named": prism.plant_program(5, counted=False),
    "kanban4": prism.kanban_program(4),
    "group": prism.plant_program(5, counted=True),
    "patrol": prism.patrol_program(13),
    "patrol5": prism.patrol_program(13),
}
PEERS = dict.fromkeys(PROGRAMS, "storm") | {"types": "line", "small": "line"}
ROWS = [  # the work, its case, the peer's phase and ours, the target, and the agreement asked for
    ("generate Kanban t=5", "kanban5", "generate", "generate", 10, 0),
    ("generate five named cells", "named", "generate", "generate", 17, 0),
    ("Kanban t=4, reward to time 100", "kanban4", "solve", "solve", 6, 1e-5),
    ("Kanban t=5, steady state", "kanban5", "solve", "solve", 15, 1e-5),
    ("  against the unsound mode", "kanban5", "unsound", "solve", 1, 1e-3),
    ("five identical cells", "group", "solve", "solve", 50, 1e-5),
    ("generate the patrol", "patrol", "generate", "generate", 1, 0),
    ("the patrol, reward to time 5", "patrol5", "solve", "solve", 1, 1e-5),
    ("the patrol, steady state", "patrol", "solve", "solve", 1, 1e-5),
    ("network of 3 types", "types", "solve", "solve", 100, 1e-9),
    ("network of 7 stations", "small", "solve", "solve", 20, 1e-9),
]


def run(side: str, case: str, threads: int, **settings: str) -> Phases:
    """One side of one case, in a fresh process."""
    settings |= dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, "-m", "studies.benchmarks.sides", side, case]
    done = subprocess.run(
        command,
        input=PROGRAMS.get(case, ""),
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        cold, warm = (
            timed(lambda: run("ours", "kanban2", 2, NUMBA_CACHE_DIR=empty), 1)[0] for _ in range(2)
        )
    print(f"\nCompiling the kernels for plants, nets and their solvers, once: {cold - warm:.1f} s")
    for case in ("kanban4", "patrol"):  # compiles the kernels for large chains
        run("ours", case, 2)
    runs: dict[tuple[str, int], list[Phases]] = defaultdict(list)  # 0 threads stands for the peer
    for case, peer in PEERS.items():
        for _ in range(ROUNDS):
            for threads in (0, 1, 2):
                runs[case, threads].append(run("ours" if threads else peer, case, threads or 1))

    def median(case: str, threads: int, phase: str, entry: int) -> float:
        return statistics.median(each[phase][entry] for each in runs[case, threads])  # type: ignore[type-var, return-value]

    rows = []
    for title, case, theirs, own, target, allowed in ROWS:
        for threads in (1, 2):
            for a, b in zip(
                runs[case, 0][0][theirs][1], runs[case, threads][0][own][1], strict=True
            ):
                agree(title, a / b - 1, allowed)
        seconds = [median(case, 0, theirs, 0), median(case, 1, own, 0), median(case, 2, own, 0)]
        ratios = [
            statistics.median(
                p[theirs][0] / o[own][0] for p, o in zip(runs[case, 0], runs[case, k], strict=True)
            )
            for k in (1, 2)
        ]
        memory = f"{median(case, 0, theirs, 2):.2f} / {median(case, 2, own, 2):.2f}"
        verdict = f">= {target}: {'met' if ratios[1] >= target else 'MISSED'}"
        rows.append((title, PEERS[case], *(f"{s:.3g}" for s in seconds), *ratios, verdict, memory))
    header = (
        "work",
        "peer",
        "its s",
        "ours, 1 thread",
        "2 threads",
        "ratio, 1",
        "ratio, 2",
        "target",
        "GB, peer / ours",
    )
    report.table("Against the peers", header, rows, digits=1)
    peaks = median("kanban5", 2, "solve", 2), median("kanban5", 0, "solve", 2)
    show("Memory", [ratio("Kanban t=5, steady state: ours / Storm", *peaks, most=0.5, unit="GB")])


if __name__ == "__main__":
    main()
