"""Each study runs as a script, prints a known value, and writes a figure and a dataset."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

STUDIES = Path(__file__).parents[2] / "studies"


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("command", "expected_text"),
    [
        ("flexible_cell.py", "377.0081"),
        ("cellular_plant.py", "1046.8612"),
        ("cellular_plant.py --submodel net --structure net", "1046.8612"),
        ("hedging_point.py", "129.50"),
        ("standby_spares.py", "4.965046978"),
        ("ageing_fms.py", "15.353487"),
        ("plant_design.py", "cheapest"),
        ("decomposition_error.py", "29.69218"),
        slow("hundred_units.py", "100 distinct units"),
        slow("twenty_machines.py", "The bottleneck is"),
        slow("maintenance_interval.py", "by the calendar"),
        slow("night_crew_or_spare.py", "a second spindle"),
        slow("machine_shop.py", "94 distinct shops"),
        slow("large_plant.py", "102,106 states and 65 distinct"),
        ("parallel_machines.py", "0.27717172"),
        slow("degrading_line.py", "2793.7298"),
        ("repair_variability.py", "skewness"),
        ("batch_line.py", "182.5127"),
        ("reversed_line.py", "2.4421387"),
        slow("six_machine_line.py", "1423.5953"),
    ],
)
@pytest.mark.sampled(1)
def test_a_study_prints_draws_and_saves(command, expected_text, tmp_path):
    script, *options = command.split()
    process = subprocess.run(
        [sys.executable, STUDIES / script, *options],
        cwd=tmp_path,
        env=os.environ | {"STUDY_RESULTS": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    assert expected_text in process.stdout
    assert list(tmp_path.glob("*.png"))
    assert xr.load_dataset(next(tmp_path.glob("*.nc"))).data_vars
