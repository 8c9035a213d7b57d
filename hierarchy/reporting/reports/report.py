"""`report`."""

import os
from pathlib import Path

import xarray as xr

from hierarchy.base import checks, files
from hierarchy.base.errors import ModelError
from hierarchy.reporting.reports import output_sections as answer, method_sections as basis, loss_sections as causes, comparison as designs
from hierarchy.reporting.reports.result_view import Case
from hierarchy.reporting.reports.content import Section
from hierarchy.reporting.reports.html_page import page
from hierarchy.reporting.reports.workbook import workbook

ENDINGS = ".html", ".htm", ".xlsx"
_QUESTIONS = (
    answer.answer,
    answer.over_time,
    answer.due_dates,
    answer.service_levels,
    causes.losses,
    causes.stages,
    causes.crews,
    causes.changes,
)


def report(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    changes: xr.Dataset | None = None,
    title: str | None = None,
) -> None:
    """Save a result in the plant's own words, as a page or as a workbook.

    It opens with the answer: the expected output, what can be promised nine times in ten, and the
    due date. Then come the output over time, where output is lost, the stages, the crews and the
    changes that would gain most, as far as the result has them. It ends with the inputs, the
    assumptions, and the method with its error.

    Parameters
    ----------
    result : xarray.Dataset
        From `forecast`, or from any analysis of what is made. Of a `sweep`, the designs are
        compared, and the best one is then shown in full.
    path : str or path
        Ends in .html, for one file that loads nothing and needs the `plot` extra; or in .xlsx, for
        a sheet for each question, which needs `io`. A file that exists is replaced in one step.
    changes : xarray.Dataset, optional
        From `sensitivity` on the same plant, for the changes that would gain most.
    title : str, optional
        Of the page.

    Raises
    ------
    ModelError
        If the result says nothing of what is made, or the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("saw", mttf=90, mttr=10)], start="2027-03-01")
    >>> march = hy.forecast(plant, hy.Flow({"cut": {"saw": 50}}), time="2027-04-01")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hy.report(march, path := Path(folder, "march.html"))
    ...     print("Can be promised nine times in ten" in path.read_text("utf-8"))
    True
    """
    if not isinstance(result, xr.Dataset) or not isinstance(path, str | os.PathLike):
        raise ModelError(
            "report takes a result first, such as that of forecast, and then the path."
        )
    checks.choice("report", "the file's ending", ending := Path(path).suffix.lower(), ENDINGS)
    found = sections(result if changes is None else with_changes(result, changes))
    if title is None:
        title = (
            "A comparison of designs" if designs.parameters(result) else "What the plant will make"
        )
    files.save(path, workbook(found) if ending == ".xlsx" else page(title, found))


def with_changes(result: xr.Dataset, changes: xr.Dataset) -> xr.Dataset:
    """With the elasticities at their last time, along `candidate`."""
    if not isinstance(changes, xr.Dataset) or "elasticity" not in changes:
        raise ModelError("report: changes= must be the result of sensitivity.")
    last = Case(changes).last
    own = last[[name for name in ("elasticity", "elasticity_stderr") if name in last]]
    return result.assign(own.reset_coords(drop=True).rename(component="candidate").data_vars)


def sections(result: xr.Dataset) -> list[Section]:
    """In their order."""
    found, one = [], result
    if names := designs.parameters(result):
        comparison, best = designs.compared(result, names)
        found, one = [comparison], xr.Dataset() if best is None else result.isel(best.places)
    case = Case(one)
    own = [section for question in _QUESTIONS if (section := question(case)) is not None]
    if not (own or found):
        raise ModelError(
            "report: this result says nothing of what is made. Pass that of forecast, or of a "
            "sweep; write_table saves any other."
        )
    if names and best is not None and own:
        own[0] = own[0]._replace(title=f"The first design in full: {best.name}")
    return [*found, *own, basis.inputs(result), basis.assumptions(result), basis.method(result)]
