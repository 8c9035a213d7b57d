"""Time whole processes, with and without compiled kernels in the cache.

The analysis of the two-cell plant is set against importing the dependencies alone, and the first
run of the README's example against later runs.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from studies.benchmarks.timing import print_ratios, ratio, time_interleaved, timed

IMPORTS = "import attrs, joblib, numba, numpy, scipy.sparse.linalg, scipy.special, tqdm, xarray"
# A plain install has no Dask. Where it is there, as for the tests, xarray imports it on first use.
NO_DASK = "import sys; sys.modules['dask'] = None\n"
ANALYSIS = """
import hierarchy as hy
from studies.models import cellular
for crews in range(4):
    hy.compose(cellular.plant(crews), cellular.network, n_jobs={}).evaluate(range(97))
"""


def run_process(kernel_cache: str, code: str) -> None:
    """Run `code` in a new process, with the folder `kernel_cache` as Numba's cache.

    Bytecode caching is switched on, since an installed package has its bytecode cached.
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": kernel_cache, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", code]
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)


def main() -> None:
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    example = readme.split("```python\n")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as kernel_cache:
        cold, warm = (
            timed(partial(run_process, kernel_cache, example), count)[0] for count in (1, 5)
        )
    with tempfile.TemporaryDirectory() as kernel_cache:
        without_dask = [
            timed(partial(run_process, kernel_cache, NO_DASK + example), n)[0] for n in (1, 5)
        ]
    with tempfile.TemporaryDirectory() as kernel_cache:
        run = partial(run_process, kernel_cache)
        codes = IMPORTS, ANALYSIS.format(1), ANALYSIS.format(-1), NO_DASK + ANALYSIS.format(1)
        first, _ = timed(partial(run, codes[1]), 1)
        imports, serial, parallel, serial_without_dask = time_interleaved(
            *(partial(run, c) for c in codes), repeats=9
        )
    rows = [
        ratio("cached kernels / imports", serial, imports, most=2),
        ratio("  without Dask", serial_without_dask, imports, most=2),
        ratio("first run / imports", first, imports, most=20),
        ratio("n_jobs=-1 / n_jobs=1 (5% is noise)", parallel, serial, most=1.05),
        ratio("the README's example: first use / later runs", cold, warm, most=5),
        ratio("  without Dask", *without_dask, most=5),
    ]
    print_ratios("Start-up", rows)


if __name__ == "__main__":
    main()
