"""The work that `peers` times for each side of a comparison: Storm, LINE and this library.

Each side runs in a process of its own, so that its peak memory can be measured. For each phase, it
prints the seconds, the answers, and the peak memory so far. Only our side imports the library.
Storm's side reads its model from standard input.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from studies.benchmarks.timing import peak_memory, timed

Phases = dict[str, tuple[float, list[float], float]]
VISITS = 0.2 + np.random.default_rng(0).random((10, 3))  # by station and part type
TIMES = 0.1 + np.arange(10) / 20


def _phase(work: Callable[[], list[float]], repeats: int = 1) -> tuple[float, list[float], float]:
    """Return the seconds, the answers and the peak memory. Repeated work gets a warm-up call."""
    if repeats > 1:
        work()
    seconds, answers = timed(work, repeats)
    return seconds, [float(answer) for answer in answers], peak_memory()


def storm(case: str) -> Phases:
    """Build and check a case with Storm. The phase "unsound" solves without error bounds."""
    import stormpy

    long_run, until = "R=? [LRA]", "R=? [C<={}]".format
    queries = {"kanban4": [until(100)], "group": [until(96), long_run], "patrol5": [until(5)]}.get(
        case, [long_run]
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.sm")).write_text(sys.stdin.read())
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties(";".join(queries), program)
    seconds, model = timed(lambda: stormpy.build_model(program, properties), 1)

    def check(environment: Any = None) -> list[float]:
        query = partial(stormpy.model_checking, only_initial_states=True, environment=environment)
        return [query(model, each)[model.initial_states[0]] for each in properties]

    phases = {"generate": (seconds, [float(model.nr_states)], peak_memory())}
    if case != "named":
        phases["solve"] = _phase(check)
    if case == "kanban5":
        phases["unsound"] = _phase(lambda: check(stormpy.Environment()))
    if case == "group":  # Our time for this case includes building the model, so Storm's does too.
        phases["solve"] = phases["solve"][0] + seconds, *phases["solve"][1:]
    return phases


def line(case: str) -> Phases:
    """Solve a closed queueing network with LINE's exact mean value analysis."""
    import line_solver as peer

    def solve(stations: int, pallets: list[int]) -> list[float]:
        model = peer.Network("plant")
        queues = [peer.Queue(model, f"s{k}", peer.SchedStrategy.PS) for k in range(stations)]
        kinds = [peer.ClosedClass(model, f"t{r}", n, queues[0]) for r, n in enumerate(pallets)]
        routing = model.initRoutingMatrix()
        for r, kind in enumerate(kinds):
            for k, queue in enumerate(queues):
                queue.setService(kind, peer.Exp(1 / (VISITS[k, r] * TIMES[k])))
                routing.set(kind, kind, queue, queues[(k + 1) % stations], 1.0)
        model.link(routing)
        solver = peer.SolverMVA(model, method="exact", verbose=False)
        return list(np.asarray(solver.getAvgTput())[0])

    return {"solve": _phase(partial(solve, *_NETWORKS[case]), 3 if case == "types" else 21)}


_NETWORKS = {"types": (10, [20, 20, 20]), "small": (7, [10])}  # stations, and pallets by type


def ours(case: str) -> Phases:
    """Build and solve a case with this library."""
    import hierarchy as hy
    import submodels as sm
    from studies.models import kanban, patrol, scaling

    def network(stations: int, pallets: list[int]) -> list[float]:
        kinds = [f"t{r}" for r in range(len(pallets))]
        queues = [
            sm.Station(
                f"s{k}", service_time=TIMES[k], visits=dict(zip(kinds, VISITS[k], strict=False))
            )
            for k in range(stations)
        ]
        measures = sm.ClosedNetwork(
            queues, population=dict(zip(kinds, pallets, strict=True))
        ).solve()
        return [measures[f"throughput.{kind}"] for kind in kinds]

    def group(cells: int) -> list[float]:
        model = hy.compose(scaling.grouped(cells), scaling.uptime_measures)
        uptime = model.accumulated(96, order=1).reward_mean.item()
        return [uptime, model.steady_state().steady_availability.item()]

    def mean_reward(model: hy.RewardModel, time: float = 100) -> list[float]:
        return [model.accumulated(time, order=1, tolerance=1e-6).reward_mean.item()]

    if case in _NETWORKS:
        return {"solve": _phase(partial(network, *_NETWORKS[case]), 101)}
    if case == "group":
        return {"solve": _phase(partial(group, 5), 5)}
    group(1), kanban.net(2).solve(), mean_reward(kanban.net(1).reward_model())  # Load the kernels.
    if case == "named":
        return {"generate": _phase(lambda: [len(scaling.named(5).unfold().configuration)])}
    if case == "kanban4":
        return {"solve": _phase(partial(mean_reward, kanban.net(4).reward_model()))}
    if case == "patrol5":
        return {"solve": _phase(partial(mean_reward, patrol.net(13).reward_model(), 5))}
    # solve() generates the state space again, and its time includes that.
    net = patrol.net(13) if case == "patrol" else kanban.net(int(case[-1]))
    phases = {"generate": _phase(lambda: [net.reward_model().n_states])}
    return phases | {"solve": _phase(lambda: [net.solve(tolerance=1e-8)["throughput"]])}


if __name__ == "__main__":
    side = {"storm": storm, "line": line, "ours": ours}[sys.argv[1]]
    print("\n" + json.dumps(side(sys.argv[2])))
