"""The section IV analysis as a whole process, against importing the dependencies alone."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from studies.benchmarks.timing import alternating, ratio, show, timed

IMPORTS = "import attrs, joblib, numba, numpy, scipy.sparse.linalg, scipy.special, tqdm, xarray"
ANALYSIS = """
import hierarchy as hy
from studies.models import cellular
for crews in range(4):
    hy.compose(cellular.plant(crews), cellular.network, n_jobs={}).evaluate(range(97))
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as kernels:

        def run(code: str) -> None:
            # An installed package has its bytecode cached, as the dependencies do.
            environment = os.environ | {"NUMBA_CACHE_DIR": kernels, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

        codes = IMPORTS, ANALYSIS.format(1), ANALYSIS.format(-1)
        first, _ = timed(partial(run, codes[1]), 1)
        imports, serial, parallel = alternating(*(partial(run, c) for c in codes), repeats=9)
    rows = [
        ratio("cached kernels / imports", serial, imports, most=2),
        ratio("first run / imports", first, imports, most=20),
        ratio("n_jobs=-1 / n_jobs=1 (5% is noise)", parallel, serial, most=1.05),
    ]
    show("Start-up", rows)


if __name__ == "__main__":
    main()
