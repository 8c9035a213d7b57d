"""Reading and fitting a log grow linearly with its rows, up to a million."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hierarchy as hy

MACHINES = 40
SPELLINGS = {"ISO": "%Y-%m-%dT%H:%M:%S+01:00", "local": "%d/%m/%Y %I:%M:%S %p"}


def stops(rows: int) -> pd.DataFrame:
    """Of machines that run for an hour and stop for six minutes, on average."""
    hours = np.random.default_rng(0).exponential([1, 0.1], (MACHINES, rows // MACHINES, 2))
    seconds = (3600 * hours.reshape(MACHINES, -1).cumsum(axis=1)).astype("timedelta64[s]")
    frame = pd.DataFrame(np.datetime64("2027-03-01") + seconds.reshape(-1, 2))
    frame.insert(0, "machine", np.repeat(range(MACHINES), rows // MACHINES))
    return frame.set_axis(["machine", "start", "end"], axis=1)


def seconds(rows: int, spelling: str) -> tuple[float, float]:
    """To read so many rows, and to fit them."""
    frame = stops(rows)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "stops.csv"), index=False, date_format=spelling)
        began = time.perf_counter()
        log = hy.read_log(path)
    read = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        hy.fit(log)
    assert (log["end"] - log["start"]).sum() == (frame["end"] - frame["start"]).sum()
    return read - began, time.perf_counter() - read


def main() -> None:
    """Print the times, and their ratios."""
    for name, spelling in SPELLINGS.items():
        small, large = seconds(100_000, spelling), seconds(1_000_000, spelling)
        for step, few, many in zip(("read", "fit"), small, large, strict=True):
            print(f"{name}, {step}: a million rows {many:.1f} s, {many / few:.1f} times 100,000")


if __name__ == "__main__":
    main()
