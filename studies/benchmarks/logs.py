"""Check that the time to read and to fit a log grows linearly with its rows, up to a million."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hierarchy as hy

MACHINES = 40
DATE_FORMATS = {"ISO": "%Y-%m-%dT%H:%M:%S+01:00", "local": "%d/%m/%Y %I:%M:%S %p"}


def random_log(rows: int) -> pd.DataFrame:
    """Return a log of machines that on average run for an hour and stop for six minutes."""
    hours = np.random.default_rng(0).exponential([1, 0.1], (MACHINES, rows // MACHINES, 2))
    seconds = (3600 * hours.reshape(MACHINES, -1).cumsum(axis=1)).astype("timedelta64[s]")
    frame = pd.DataFrame(np.datetime64("2027-03-01") + seconds.reshape(-1, 2))
    frame.insert(0, "machine", np.repeat(range(MACHINES), rows // MACHINES))
    return frame.set_axis(["machine", "start", "end"], axis=1)


def time_read_and_fit(rows: int, date_format: str) -> tuple[float, float]:
    """Return the seconds to read a log of this many rows, and the seconds to fit it."""
    frame = random_log(rows)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "stops.csv"), index=False, date_format=date_format)
        began = time.perf_counter()
        log = hy.read_log(path)
    read = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        hy.fit(log)
    assert (log["end"] - log["start"]).sum() == (frame["end"] - frame["start"]).sum()
    return read - began, time.perf_counter() - read


def main() -> None:
    """Print the times, and their ratios."""
    for name, date_format in DATE_FORMATS.items():
        small, large = (time_read_and_fit(rows, date_format) for rows in (100_000, 1_000_000))
        for step, few, many in zip(("read", "fit"), small, large, strict=True):
            print(f"{name}, {step}: a million rows {many:.1f} s, {many / few:.1f} times 100,000")


if __name__ == "__main__":
    main()
