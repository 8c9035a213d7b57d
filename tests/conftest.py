import gc
import os
from collections import Counter

import pytest

# The tests run in two processes, so a second BLAS thread would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test marked `sampled(n)` has only its first n cases outside the slow set."""
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("sampled"):
            seen[item.path, item.originalname] += 1
            if seen[item.path, item.originalname] > mark.args[0]:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Spare the garbage collector from scanning the imported modules again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
