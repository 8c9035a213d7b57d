"""The examples of the README and the manual print what they show, and the links are valid."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hierarchy as hy
import submodels as sm

ROOT = Path(__file__).parents[1]
# A block of Python, and the block of text after it that shows its output, if there is one.
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text())
]


def check(page, python, folder):
    """Run a page's Python blocks as one script in `folder`, and compare what each one prints."""
    blocks = BLOCK.findall(page.read_text())
    (folder / "example.py").write_text("\nprint('<next>')\n".join(code for code, _ in blocks))
    process = subprocess.run([python, "example.py"], cwd=folder, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    for (_, shown), output in zip(blocks, process.stdout.split("<next>\n"), strict=True):
        assert output.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path):
    check(page, sys.executable, tmp_path)


def test_the_readme_shows_what_its_command_prints(tmp_path):
    text = (ROOT / "README.md").read_text()
    table = re.search(r"```csv\n(.*?)```", text, re.DOTALL)[1]
    # The README's picture is drawn from this file.
    assert table == (ROOT / "studies/gear_plant.csv").read_text()
    (tmp_path / "plant.csv").write_text(table)
    session = re.search(r"```console\n\$ performability (.*?)\n(.*?)```", text, re.DOTALL)
    arguments, shown = session.groups()
    command = [sys.executable, "-m", "hierarchy", *shlex.split(arguments)]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout == shown


@pytest.mark.slow
def test_the_site_builds_and_has_every_public_name():
    subprocess.run(["make", "docs"], cwd=ROOT, check=True)
    for package in (hy, sm):
        page = (ROOT / f"site/reference/{package.__name__}.html").read_text()
        names = set(package.__all__) - {"__version__", "plot"}
        assert [name for name in names if not re.search(rf'id="[\w.]+\.{name}"', page)] == []


def test_every_link_has_a_target_and_the_index_lists_every_page():
    index, linked = ROOT / "docs/README.md", set()
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = (page.parent / path).resolve() if path else page
            if target.suffix == ".png" and target.exists():
                continue
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
            assert not anchor or anchor in slugs, f"{page.name} links to {path}#{anchor}"
            if page == index:
                linked.add(target)
    assert linked == {page.resolve() for page in ROOT.glob("docs/*/*.md")}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_example_runs_once_installed(source, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip = [tmp_path / "env/bin/python", "-m", "pip", "--quiet"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
        target = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", target], check=True)
    (tmp_path / "empty").mkdir()
    check(ROOT / "README.md", pip[0], tmp_path / "empty")
