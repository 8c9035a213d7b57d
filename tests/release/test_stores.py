"""Sweep stores that release 0.1.0 wrote open whole, and resume under their unchanged script."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hierarchy as hy
from tests.release import stored_studies

STORES = Path(__file__).with_name("stores")


def test_they_open():
    stored = hy.open_sweep(STORES / "from-parts").sel(crews=1, repair="steady")
    fresh = stored_studies.from_parts(1, hy.PhaseType.erlang(3, 3))
    assert set(stored) == set(fresh)
    for name, values in fresh.items():
        assert stored[name].values == pytest.approx(values.values, rel=1e-10)
    stored = hy.open_sweep(STORES / "from-a-model")
    assert stored.value.item() == pytest.approx(stored_studies.from_a_model(1), rel=1e-10)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="they know their study by bytecode")
def test_they_resume(tmp_path):
    folder = shutil.copytree(STORES, tmp_path / "stores")
    command = [sys.executable, stored_studies.__file__, folder, "1", "2"]
    first, again = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    checked_and_new = [
        f"computed {name} {k}" for name in ("from_parts", "from_a_model") for k in (1, 2)
    ]
    assert (first.stdout.splitlines(), first.stderr) == (checked_and_new, "")
    assert (again.stdout, again.stderr) == ("", "")
    assert hy.open_sweep(folder / "from-parts").crews.values.tolist() == [1, 2]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it knows its study by bytecode")
def test_a_simulated_one_resumes_although_the_streams_have_changed(tmp_path):
    folder = shutil.copytree(STORES, tmp_path / "stores")
    command = [
        sys.executable,
        Path(__file__).with_name("simulated_study.py"),
        folder,
        "1",
        "2",
        "3",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["computed 2", "computed 3"], "")
    before, after = (hy.open_sweep(each / "simulated").reward_mean for each in (STORES, folder))
    assert after.sel(crews=[1, 2]).values.tolist() == before.values.tolist()
