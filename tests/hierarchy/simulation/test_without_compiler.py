"""With `NUMBA_DISABLE_JIT=1` the simulator runs as plain Python, and gives the same numbers."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import hierarchy as hy
from tests.oracles.simulated_plants import random_plant_and_configure

ROOT = Path(__file__).parents[3]
SCRIPT = """
import pickle, sys
from tests.hierarchy.simulation.test_without_compiler import results
from hierarchy.simulation.events.loop import run_events
assert not hasattr(run_events, "py_func")
sys.stdout.buffer.write(pickle.dumps([results(int(seed)) for seed in sys.argv[1:]]))
"""


def results(seed):
    """Return each run's output and a count of its events, and the statistics by component."""
    plant, configure = random_plant_and_configure(seed)
    options = {"time": [0, 30, 61], "runs": 3, "seed": seed, "samples": True, "n_jobs": 1}
    count = ["failures", "repairs", "stoppages", "maintenances"][seed % 4]
    return (
        hy.forecast(plant, configure, method="simulation", **options),
        hy.simulate(plant, configure, reward=count, **options),
    )


@pytest.mark.sampled(1)
@pytest.mark.parametrize("seeds", [range(18), range(18, 150)], ids=["few", "many"])
def test_every_number_is_identical_to_the_last_bit(seeds):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT, *map(str, seeds)]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    interpreted = pickle.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
    for seed, plain in zip(seeds, interpreted, strict=True):
        for compiled, expected in zip(results(seed), plain, strict=True):
            assert compiled.identical(expected), seed
    assert any(result.lost_output.max() > 0 for result, _ in interpreted)
