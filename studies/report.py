"""The studies' output: printed tables, figures and netCDF datasets."""

import os
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr


def output(name: str) -> Path:
    """Return the path for a file in `results/`, or in the folder that STUDY_RESULTS names."""
    folder = Path(os.environ.get("STUDY_RESULTS", "results"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 4
) -> None:
    """Print a table, with the first column aligned left and the others aligned right."""

    def text(value: Any) -> str:
        value = value.item() if hasattr(value, "item") else value
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    lines = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for first, *others in lines:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]))


@contextmanager
def figure(name: str, title: str, columns: int = 1, rows: int = 1) -> Iterator[Any]:
    """Yield axes to draw on. Afterwards, add grids and legends, and save the figure as PNG."""
    from matplotlib.figure import Figure

    fig = Figure(figsize=(1 + 5 * columns, 0.5 + 3.7 * rows), layout="constrained")
    axes = fig.subplots(rows, columns)
    yield axes
    for ax in fig.axes:
        if ax.lines:
            ax.grid(alpha=0.3)
        if ax.get_legend_handles_labels()[0] and ax.get_legend() is None:
            ax.legend()
    fig.suptitle(title)
    fig.savefig(path := output(f"{name}.png"), dpi=110)
    print(f"wrote {path}")


def save(name: str, result: xr.Dataset) -> None:
    """Write a result as netCDF."""
    result.to_netcdf(path := output(f"{name}.nc"))
    print(f"wrote {path}")


def stack(name: str, results: dict[Any, xr.Dataset]) -> xr.Dataset:
    """Concatenate results along a new dimension `name`, whose labels are their keys."""
    joined = xr.concat(list(results.values()), name, data_vars="all", join="outer")
    return joined.assign_coords({name: (name, list(results), {"units": "1", "long_name": name})})


def curves(name: str, title: str, result: xr.Dataset, by: str, *variables: str) -> None:
    """Save a figure with a panel for each variable, and a line for each value of `by`."""
    rows = (len(variables) + 1) // 2
    with figure(name, title, min(2, len(variables)), rows) as axes:
        for ax, variable in zip(np.ravel(axes), variables, strict=True):
            for value in result[by].values:
                line = result[variable].sel({by: value})
                ax.plot(x := line[line.dims[0]], line, label=f"{by}: {value}")
            ax.set(xlabel=_label(x), ylabel=textwrap.fill(_label(line), 40))


def _label(values: xr.DataArray) -> str:
    """Return an axis label with the variable's long name and unit."""
    return values.long_name + ("" if values.units == "1" else f" ({values.units})")
