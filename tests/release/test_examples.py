"""The examples that each release documented still print what they showed.

Their code is never edited. A figure is edited only if the correction of a wrong result moves it.
"""

import doctest
import re
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.test_examples import check

HERE = Path(__file__).parent
PAGES = sorted(HERE.glob("v*/examples/*.md"))
_, *SECTIONS = re.split(r"(?m)^## (.*)$", (HERE / "v0_2_0/docstring-examples.txt").read_text())
DOCSTRINGS = dict(zip(SECTIONS[::2], SECTIONS[1::2], strict=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_a_page_of_a_released_manual_prints_what_it_did(page, tmp_path):
    check(page, sys.executable, tmp_path)


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_released_docstring_prints_what_it_did(name, tmp_path, monkeypatch):
    """An error must keep its class, but its message may be reworded."""
    monkeypatch.chdir(tmp_path)
    namespace, report = {"__name__": "__main__"}, []
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], namespace, name, None, None)
    options = doctest.ELLIPSIS | doctest.IGNORE_EXCEPTION_DETAIL
    outcome = doctest.DocTestRunner(verbose=False, optionflags=options).run(
        examples, out=report.append
    )
    pyplot.close("all")
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
