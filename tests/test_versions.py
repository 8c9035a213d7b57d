"""The tests pass with the oldest declared dependencies, and on the newest Python installed."""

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


def installed_pythons():
    """Return the interpreters on the path and in pyenv, by their (major, minor) version."""
    found = {sys.version_info[:2]: sys.executable}
    pyenv_root = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    on_path = filter(None, (shutil.which(f"python3.{minor}") for minor in range(11, 30)))
    for python in (*pyenv_root.glob("versions/3*/bin/python"), *on_path):
        banner = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
        if version := re.fullmatch(r"Python 3\.(\d+)\.\d+\s*", banner):
            found.setdefault((3, int(version[1])), python)
    return found


def run_test_suite(python, pins, tmp_path):
    """Install a copy of the project with these pinned versions, and run `make test` in it."""
    copy = tmp_path / "project"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    subprocess.run([python, "-m", "venv", copy / ".venv"], check=True)
    install = [copy / ".venv/bin/python", "-m", "pip", "install", "--quiet", "--editable", ".[dev]"]
    subprocess.run([*install, *pins], cwd=copy, check=True)
    (copy / ".venv/.dev").touch()  # The Makefile then takes the environment as installed.
    subprocess.run(["make", "test"], cwd=copy, check=True)


def test_the_suite_passes_with_the_oldest_python_and_dependencies(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("plot", "io", "dask"))
    requirements = [*project["dependencies"], *(each for extra in extras for each in extra)]
    pins = [requirement.partition(",")[0].replace(">=", "==") for requirement in requirements]
    pythons = installed_pythons()
    oldest = min(version for version in pythons if version >= (3, 11))
    run_test_suite(pythons[oldest], pins, tmp_path)


def test_the_suite_passes_on_the_newest_python(tmp_path):
    pythons = installed_pythons()
    run_test_suite(pythons[max(pythons)], [], tmp_path)
