"""Every size limit is documented and adjustable, and long computations can be interrupted."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest

import hierarchy as hy
import submodels as sm
from hierarchy.base.limits import Limits

ROOT = Path(__file__).parents[1]
MACHINE = hy.RewardModel([[-1, 1], [1, -1]], {"throughput": [1, 0]})
PLANT = hy.Plant([hy.Component(name, mttf=5, mttr=1) for name in "abcd"], crews=1)


def test_the_docs_state_every_limit():
    stated = dict(
        re.findall(
            r"^\| `(\w+)` \| ([^ |]+)", (ROOT / "docs/reference/limits.md").read_text(), re.M
        )
    )
    assert {name: float(x.replace(",", "")) for name, x in stated.items()} == attrs.asdict(Limits())


@pytest.mark.parametrize(
    ("limit", "work"),
    [
        ("states", lambda: PLANT.unfold()),
        ("transitions", lambda: PLANT.unfold()),
        ("configurations", lambda: PLANT.unfold()),
        ("time_points", lambda: MACHINE.transient(range(20))),
        ("order", lambda: MACHINE.accumulated(1, 20)),
        ("memory", lambda: MACHINE.probabilities(1)),
        ("work", lambda: MACHINE.transient(1)),
        (
            "population_vectors",
            lambda: sm.ClosedNetwork([sm.Station("a", service_time=1)], population=20).solve(),
        ),
        (
            "reward_levels",
            lambda: hy.RewardModel(
                np.zeros((20, 20)), {"throughput": range(20)}, initial=[0.05] * 20
            ).distribution(1, 5, method="exact"),
        ),
    ],
)
def test_each_limit_is_adjustable_and_says_what_to_do(limit, work):
    with (
        hy.limits(**{limit: 10}),
        pytest.raises(hy.TooLargeError, match=rf"`{limit}` is 10\. \w+.*hy.limits"),
    ):
        work()
    work()


def run_python(code, **options):
    """Run the code in a fresh interpreter, and return the completed process."""
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, **options
    )


def test_eighty_distinct_units_are_refused_before_memory_runs_out():
    completed = run_python("""
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import hierarchy as hy
hy.compose(hy.Plant([hy.Component(f"m{k}", mttf=90 + k, mttr=2) for k in range(80)], crews=3), dict)
""")
    assert re.search("TooLargeError.*Group.*simulate", completed.stderr)


LONG_COMPUTATIONS = {
    "a search": "with hy.limits(states=2e9, transitions=2e9): started(); "
    "sm.PetriNet({'p': 0}, [sm.Timed('t', rate=1, outputs={'p': 1})]).solve()",
    "a distribution": "m = hy.compose(cellular.plant(2), cellular.network); started(); "
    "m.distribution(4000, 4e4, method='exact')",
    "workers": "hy.sweep(lambda k: started() or time.sleep(600), {'k': range(9)}, n_jobs=2)",
    "submodels": "hy.compose(cellular.plant(0), lambda up: Slow(up), n_jobs=2)",
}
PRELUDE = """
import dataclasses, os, signal, time
import hierarchy as hy, submodels as sm
from studies.models import cellular
signal.signal(signal.SIGINT, signal.default_int_handler)
MAIN = os.getpid()
def started():
    print("started", flush=True)
@dataclasses.dataclass(frozen=True)
class Slow:
    up: object
    def solve(self):
        os.getpid() == MAIN or started()
        time.sleep(600)
"""


@pytest.mark.parametrize("case", LONG_COMPUTATIONS)
@pytest.mark.sampled(1)
def test_an_interrupt_ends_a_long_solve_and_its_workers(case):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", PRELUDE + LONG_COMPUTATIONS[case]], cwd=ROOT, **pipes
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert "KeyboardInterrupt" in errors
    _, alive = psutil.wait_procs(children, timeout=5)
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
def test_kernels_run_where_no_folder_is_writable(tmp_path):
    """A file in place of each cache folder stops even root from writing there."""
    shutil.copytree(
        ROOT / "hierarchy", tmp_path / "hierarchy", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in tmp_path.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    unwritable = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home")
    )
    code = "import hierarchy as hy; model = hy.RewardModel([[0]], {'throughput': [3]}); "
    code += "print(hy.__file__, model.transient(1).expected_rate.item())"
    completed = run_python(code, cwd=tmp_path, env=os.environ | unwritable)
    assert completed.stdout.startswith(str(tmp_path)), completed.stderr
    assert float(completed.stdout.split()[-1]) == pytest.approx(3)
