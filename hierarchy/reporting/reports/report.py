"""The public function `report`, which assembles the sections and writes them to a file."""

import os
from pathlib import Path

import xarray as xr

from hierarchy.base import checks, files
from hierarchy.base.errors import ModelError
from hierarchy.reporting.reports import loss_sections, method_sections, output_sections
from hierarchy.reporting.reports.comparison import compare_designs, design_dimensions
from hierarchy.reporting.reports.content import ReportSection
from hierarchy.reporting.reports.html_page import render_page
from hierarchy.reporting.reports.result_view import ResultView
from hierarchy.reporting.reports.workbook import render_workbook

REPORT_SUFFIXES = ".html", ".htm", ".xlsx"
_DESIGN_SECTIONS = (  # the sections about one design, in their order in the report
    output_sections.key_figures,
    output_sections.output_over_time,
    output_sections.due_dates,
    output_sections.service_levels,
    loss_sections.losses,
    loss_sections.stages,
    loss_sections.crews,
    loss_sections.improvements,
)


def report(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    changes: xr.Dataset | None = None,
    title: str | None = None,
) -> None:
    """Save a result as a report for a plant manager, in an HTML page or an Excel workbook.

    The report opens with the answer: the expected output, what can be promised nine times in ten,
    and the due date. Then come the output over time, where output is lost, the stages, the crews
    and the changes that would gain most, as far as the result has them. It ends with the inputs,
    the assumptions, and the method with its error.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `forecast`, or of any other analysis of the output. For a `sweep`, the report
        compares the designs and then shows the best one in full.
    path : str or path
        The file to write. A name that ends in .html gives a self-contained page, and needs the
        `plot` extra. One that ends in .xlsx gives a workbook with a sheet for each question, and
        needs the `io` extra. An existing file is replaced atomically.
    changes : xarray.Dataset, optional
        The result of `sensitivity` for the same plant. It gives the changes that would gain most.
    title : str, optional
        The title of the HTML page.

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
    suffix = Path(path).suffix.lower()
    checks.choice("report", "the file's ending", suffix, REPORT_SUFFIXES)
    sections = _build_sections(result if changes is None else add_elasticities(result, changes))
    if title is None:
        title = (
            "A comparison of designs" if design_dimensions(result) else "What the plant will make"
        )
    content = render_workbook(sections) if suffix == ".xlsx" else render_page(title, sections)
    files.save(path, content)


def add_elasticities(result: xr.Dataset, changes: xr.Dataset) -> xr.Dataset:
    """Return `result` with the elasticities that the sensitivity `changes` has at its last time.

    Their dimension `component` becomes `candidate`, since they may cover only some components.
    """
    if not isinstance(changes, xr.Dataset) or "elasticity" not in changes:
        raise ModelError("report: changes= must be the result of sensitivity.")
    last = ResultView(changes).last
    elasticities = last[[name for name in ("elasticity", "elasticity_stderr") if name in last]]
    return result.assign(
        elasticities.reset_coords(drop=True).rename(component="candidate").data_vars
    )


def _build_sections(result: xr.Dataset) -> list[ReportSection]:
    """Return the sections of the report, in order."""
    if dims := design_dimensions(result):
        comparison, best = compare_designs(result, dims)
        sections = [comparison]
        if best is not None and (details := _design_sections(result.isel(best.indexer))):
            # The best design is the first in the comparison's ranking.
            title = f"The first design in full: {best.name}"
            sections += [details[0]._replace(title=title), *details[1:]]
    else:
        sections = _design_sections(result)
    if not sections:
        raise ModelError(
            "report: this result says nothing of what is made. Pass the result of forecast or of a "
            "sweep, or save this one with write_table."
        )
    return [
        *sections,
        method_sections.inputs(result),
        method_sections.assumptions(result),
        method_sections.method(result),
    ]


def _design_sections(result: xr.Dataset) -> list[ReportSection]:
    """Return those sections about a single design for which `result` has the variables."""
    view = ResultView(result)
    return [section for build in _DESIGN_SECTIONS if (section := build(view)) is not None]
