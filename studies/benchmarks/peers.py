"""Time the library against two peers: the model checker Storm, and the queueing solver LINE.

Each row runs both sides three times, and checks that their answers agree.
"""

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
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, timed

ROUNDS = 3
SECONDS, MEMORY = 0, 2  # their positions in the tuple of a phase
PEER = 0  # In place of our number of threads, this stands for the peer.
PROGRAMS = {
    "kanban5": prism.kanban_program(5),
    "named": prism.plant_program(5, counted=False),
    "kanban4": prism.kanban_program(4),
    "group": prism.plant_program(5, counted=True),
    "patrol": prism.patrol_program(13),
    "patrol5": prism.patrol_program(13),
}
PEERS = dict.fromkeys(PROGRAMS, "storm") | {"types": "line", "small": "line"}
ROWS = [  # title, case, the peer's phase, our phase, target speed-up, and relative tolerance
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
    """Run one side of one case in a fresh process, with `settings` as environment variables."""
    settings |= dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, "-m", "studies.benchmarks.sides", side, case]
    process = subprocess.run(
        command,
        input=PROGRAMS.get(case, ""),
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(process.stdout.splitlines()[-1])


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        cold, warm = (
            timed(lambda: run("ours", "kanban2", 2, NUMBA_CACHE_DIR=empty), 1)[0] for _ in range(2)
        )
    print(f"\nCompiling the kernels for plants, nets and their solvers, once: {cold - warm:.1f} s")
    for case in ("kanban4", "patrol"):  # This compiles the kernels for large chains.
        run("ours", case, 2)
    runs: dict[tuple[str, int], list[Phases]] = defaultdict(list)  # by case and threads
    for case, peer in PEERS.items():
        for _ in range(ROUNDS):
            runs[case, PEER].append(run(peer, case, 1))
            for threads in (1, 2):
                runs[case, threads].append(run("ours", case, threads))

    def median(case: str, threads: int, phase: str, entry: int) -> float:
        return statistics.median(each[phase][entry] for each in runs[case, threads])  # type: ignore[type-var, return-value]

    rows = []
    for title, case, peer_phase, our_phase, target, tolerance in ROWS:
        peer_runs = [each[peer_phase] for each in runs[case, PEER]]
        seconds, ratios = [median(case, PEER, peer_phase, SECONDS)], []
        for threads in (1, 2):
            our_runs = [each[our_phase] for each in runs[case, threads]]
            (_, peer_answers, _), (_, our_answers, _) = peer_runs[0], our_runs[0]
            for theirs, ours in zip(peer_answers, our_answers, strict=True):
                check_agreement(title, theirs / ours - 1, tolerance)
            seconds.append(median(case, threads, our_phase, SECONDS))
            pairs = zip(peer_runs, our_runs, strict=True)
            ratios.append(statistics.median(theirs / ours for (theirs, *_), (ours, *_) in pairs))
        peer_memory = median(case, PEER, peer_phase, MEMORY)
        memory = f"{peer_memory:.2f} / {median(case, 2, our_phase, MEMORY):.2f}"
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
    peaks = median("kanban5", 2, "solve", MEMORY), median("kanban5", PEER, "solve", MEMORY)
    print_ratios(
        "Memory", [ratio("Kanban t=5, steady state: ours / Storm", *peaks, most=0.5, unit="GB")]
    )


if __name__ == "__main__":
    main()
