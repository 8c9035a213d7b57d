"""The last sections of a report: the inputs, the assumptions, and the method with its error."""

import json
from contextlib import suppress
from typing import Any

import xarray as xr

from hierarchy.reporting.reports.content import Column, Section, Table
from hierarchy.rewards.results import INPUTS

_EQUIPMENT = 45  # rows that a page shows at first


def _described(result: xr.Dataset) -> dict[str, Any]:
    with suppress(ValueError, TypeError):  # the attribute may be a user's own
        if isinstance(found := json.loads(result.attrs.get(INPUTS, "")), dict):
            return found if found.keys() >= {"tables", "assumptions"} else {}
    return {}


def inputs(result: xr.Dataset) -> Section:
    """The settings, and the equipment."""
    if not (given := _described(result)):
        lead = "This result does not carry its plant. The result of one forecast does."
        return Section("Inputs", "Inputs", lead)
    tables = [
        Table([Column(*each) for each in table["columns"]], table["rows"], _EQUIPMENT)
        for table in given["tables"]
    ]
    return Section("Inputs", "Inputs", tables=tables)


def assumptions(result: xr.Dataset) -> Section:
    """Those of its plant, or else those of any."""
    general = ["Machines fail independently of each other, and as their stated times say."]
    notes = list(_described(result).get("assumptions", general))
    if result.attrs.get("reward", "throughput") == "throughput":
        notes.append(
            "Output varies with the stops, and with the randomness of processing itself."
            if "processing noise" in str(result.attrs.get("method"))
            else "Output varies only with the stops. Between them it comes at a steady rate."
        )
    return Section("Assumptions", "Assumptions", notes=notes)


def method(result: xr.Dataset) -> Section:
    """How the figures were found, and how far they can be off."""
    facts, notes = result.attrs, []
    if "Monte Carlo" in (methods := str(facts.get("method", ""))):
        runs = f" {facts['runs']:,} times" if "runs" in facts else ""
        lead = f"The plant was simulated{runs}" + (
            f", with seed {facts['seed']}." if "seed" in facts else "."
        )
    elif methods not in ("", "sweep"):
        lead = "The figures were solved exactly, from all the states in which the plant can be."
    else:
        lead = "The figures are those that the study gave."
    errors = (x for name, x in result.data_vars.items() if str(name).endswith("_stderr"))
    if is_sampled := any((each > 0).any() for each in errors):
        notes.append(
            "A figure after ± is one standard error. The true value is within two of them about "
            "19 times in 20."
        )
    if "precision" in facts:
        notes.append(
            f"The standard error of the expected total, the promise and the due date is at most "
            f"{100 * facts['precision']:.2g}% of their value."
        )
    if "error" in facts and methods != "sweep" and not is_sampled:
        notes.append(f"No figure should be off by more than {facts['error']:.0e} of its scale.")
    if "settling_ratio" in facts:
        notes.append(
            f"Work in progress settles in {facts['settling_ratio']:.2g} of the time between two "
            "changes of the output."
        )
    notes.append(
        "These errors are those of the calculation. Wrong inputs or assumptions can cost far more."
    )
    version = facts.get("performability_version")
    notes += [
        f"Methods: {methods}." + f" Made by performability {version}." * bool(version)
    ] * bool(methods)
    return Section("Method and error", "Method", lead, notes=notes)
