"""The tests pass on the least versions that are declared, and on the newest Python at hand."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def pythons():
    """Each on the path or in pyenv, by its version."""
    found = {sys.version_info[:2]: sys.executable}
    pyenv = (
        Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser().glob("versions/3*/bin/python")
    )
    for python in (*pyenv, *filter(None, (shutil.which(f"python3.{k}") for k in range(11, 30)))):
        said = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
        if version := re.fullmatch(r"Python 3\.(\d+)\.\d+\s*", said):
            found.setdefault((3, int(version[1])), python)
    return found


def check(python, pins, tmp_path):
    copy = tmp_path / "project"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    subprocess.run([python, "-m", "venv", copy / ".venv"], check=True)
    install = [copy / ".venv/bin/python", "-m", "pip", "install", "--quiet", "--editable", ".[dev]"]
    subprocess.run([*install, *pins], cwd=copy, check=True)
    (copy / ".venv/.dev").touch()
    subprocess.run(["make", "test"], cwd=copy, check=True)


def test_the_least_versions(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("plot", "io", "dask"))
    needs = [*project["dependencies"], *(each for extra in extras for each in extra)]
    oldest = min(version for version in pythons() if version >= (3, 11))
    check(
        pythons()[oldest], [each.partition(",")[0].replace(">=", "==") for each in needs], tmp_path
    )


def test_the_newest_python(tmp_path):
    check(pythons()[max(pythons())], [], tmp_path)
