"""The last sections of a report: the inputs, the assumptions, and the method with its error."""

import json
from contextlib import suppress
from typing import Any

import xarray as xr

from hierarchy.reporting.reports.content import ReportColumn, ReportSection, ReportTable
from hierarchy.rewards.results import INPUTS_ATTRIBUTE

_VISIBLE_INPUT_ROWS = 45  # An HTML page folds the further rows away.


def _plant_description(result: xr.Dataset) -> dict[str, Any]:
    """Return the tables and assumptions that `forecast` stores as JSON, or {} if there are none."""
    with suppress(ValueError, TypeError):  # A user may have set an attribute of the same name.
        description = json.loads(result.attrs.get(INPUTS_ATTRIBUTE, ""))
        if isinstance(description, dict) and description.keys() >= {"tables", "assumptions"}:
            return description
    return {}


def inputs(result: xr.Dataset) -> ReportSection:
    """Return the section with the plant's settings and equipment."""
    if not (description := _plant_description(result)):
        summary = "This result does not carry its plant. The result of one forecast does."
        return ReportSection("Inputs", sheet="Inputs", summary=summary)
    tables = [
        ReportTable(
            [ReportColumn(*column) for column in table["columns"]],
            table["rows"],
            _VISIBLE_INPUT_ROWS,
        )
        for table in description["tables"]
    ]
    return ReportSection("Inputs", sheet="Inputs", tables=tables)


def assumptions(result: xr.Dataset) -> ReportSection:
    """Return the section with the plant's assumptions, or with general ones if it is not known."""
    general = ["Machines fail independently of each other, and as their stated times say."]
    notes = list(_plant_description(result).get("assumptions", general))
    if result.attrs.get("reward", "throughput") == "throughput":
        notes.append(
            "Output varies with the stops, and with the randomness of processing itself."
            if "processing noise" in str(result.attrs.get("method"))
            else "Output varies only with the stops. Between them it comes at a steady rate."
        )
    return ReportSection("Assumptions", sheet="Assumptions", notes=notes)


def method(result: xr.Dataset) -> ReportSection:
    """Return the section that says how the result was computed, and how large its error is."""
    attrs = result.attrs
    methods = str(attrs.get("method", ""))
    if "Monte Carlo" in methods:
        runs = f" {attrs['runs']:,} times" if "runs" in attrs else ""
        seed = f", with seed {attrs['seed']}" if "seed" in attrs else ""
        summary = f"The plant was simulated{runs}{seed}."
    elif methods not in ("", "sweep"):
        summary = "The figures were solved exactly, from all the states in which the plant can be."
    else:
        summary = "The figures are those that the study gave."
    notes = []
    has_standard_errors = any(
        (values > 0).any() for name, values in result.items() if str(name).endswith("_stderr")
    )
    if has_standard_errors:
        notes.append(
            "A figure after ± is one standard error. The true value is within two of them about "
            "19 times in 20."
        )
    if "precision" in attrs:
        notes.append(
            f"The standard error of the expected total, the promise and the due date is at most "
            f"{100 * attrs['precision']:.2g}% of their value."
        )
    if "note" in attrs:
        notes.append(str(attrs["note"]))
    if "error" in attrs and methods != "sweep" and not has_standard_errors:
        notes.append(f"No figure should be off by more than {attrs['error']:.0e} of its scale.")
    if "settling_ratio" in attrs:
        notes.append(
            f"Work in progress settles in {attrs['settling_ratio']:.2g} of the time between two "
            "changes of the output."
        )
    notes.append(
        "These errors are those of the calculation. Wrong inputs or assumptions can cost far more."
    )
    if methods:
        version = attrs.get("performability_version")
        credit = f" Made by performability {version}." if version else ""
        notes.append(f"Methods: {methods}.{credit}")
    return ReportSection("Method and error", sheet="Method", summary=summary, notes=notes)
