"""The examples of release 0.1.0's manual, with the output that it showed. They are never edited."""

import sys
from pathlib import Path

import pytest

from tests.test_examples import check

PAGES = sorted(Path(__file__).with_name("examples").glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_released_example_prints_what_it_did(page, tmp_path):
    check(page, sys.executable, tmp_path)
