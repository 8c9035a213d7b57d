"""Sweep stores that a release wrote open whole, and resume under their unchanged script."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hierarchy as hy
from hierarchy.parallel.fingerprint import fingerprint
from hierarchy.sweeps import first_digest
from tests.release.v0_1_0 import stored_studies
from tests.release.v0_2_0 import stored_studies as calendar_studies
from tests.release.v0_2_0.objects import objects

HERE = Path(__file__).parent
STORES, CALENDAR_STORES = HERE / "v0_1_0/stores", HERE / "v0_2_0/stores"


def test_the_stores_of_0_1_0_open():
    stored = hy.open_sweep(STORES / "from-parts").sel(crews=1, repair="steady")
    fresh = stored_studies.from_parts(1, hy.PhaseType.erlang(3, 3))
    assert set(stored) == set(fresh)
    for name, values in fresh.items():
        assert stored[name].values == pytest.approx(values.values, rel=1e-10)
    stored = hy.open_sweep(STORES / "from-a-model")
    assert stored.value.item() == pytest.approx(stored_studies.from_a_model(1), rel=1e-10)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="they know their study by bytecode")
def test_the_stores_of_0_1_0_resume(tmp_path):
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
def test_a_simulated_store_resumes_although_the_streams_have_changed(tmp_path):
    folder = shutil.copytree(STORES, tmp_path / "stores")
    command = [
        sys.executable,
        HERE / "v0_1_0/simulated_study.py",
        folder,
        "1",
        "2",
        "3",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["computed 2", "computed 3"], "")
    before, after = (hy.open_sweep(each / "simulated").reward_mean for each in (STORES, folder))
    assert after.sel(crews=[1, 2]).values.tolist() == before.values.tolist()


def test_the_stores_of_0_2_0_open():
    stored = hy.open_sweep(CALENDAR_STORES / "exact").sel(crews=1)
    fresh = calendar_studies.exact(1)
    assert set(stored) <= set(fresh)
    for name, values in stored.items():
        assert values.values == pytest.approx(fresh[name].values, rel=1e-8)
    stored = hy.open_sweep(CALENDAR_STORES / "simulated").sel(crews=1, flow="buffered")
    fresh = calendar_studies.simulated(1, calendar_studies.FLOWS["buffered"])
    assert set(stored) <= set(fresh)
    errors = stored.reward_mean_stderr.item() + fresh.reward_mean_stderr.item()
    assert stored.reward_mean.item() == pytest.approx(fresh.reward_mean.item(), abs=3 * errors)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="they know their study by bytecode")
def test_stores_with_a_flow_shifts_and_maintenance_resume(tmp_path):
    folder = shutil.copytree(CALENDAR_STORES, tmp_path / "stores")
    command = [sys.executable, calendar_studies.__file__, folder, "1", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    checked_and_new = [f"computed {name} {k}" for name in ("exact", "simulated") for k in (1, 2)]
    assert (done.stdout.splitlines(), done.stderr) == (checked_and_new, "")
    for name in ("exact", "simulated"):
        before, after = (hy.open_sweep(each / name) for each in (CALENDAR_STORES, folder))
        assert after.reward_mean.sel(crews=[1]).equals(before.reward_mean)


def test_every_public_kind_of_object_keeps_its_digests():
    """A store refuses to resume if the digest of an object that its study refers to changes.

    After renaming a class, a function or a field, give it its old name with `identified_as`.
    """
    released = json.loads((HERE / "v0_2_0/digests.json").read_text())
    today = {
        name: [fingerprint(each), first_digest.fingerprint(each)]
        for name, each in objects().items()
    }
    assert [name for name in released if today[name] != released[name]] == []
