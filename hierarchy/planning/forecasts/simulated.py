"""A forecast from runs."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.composition.flow_binding import Binding
from hierarchy.model.flow import Flow
from hierarchy.simulation import answers
from hierarchy.simulation.answers import Asked
from hierarchy.simulation.met import Met
from hierarchy.simulation.sampling import Sample
from hierarchy.structure.roster import Roster

IN_BUFFERS = "in buffers"  # as a component: what has passed the slowest stage, but not the last


def answer(sample: Sample, asked: Asked, precision: float) -> xr.Dataset:
    """Adds runs until they are enough."""
    reached = sample.add_until(precision, asked.distinct("probability"), alike=False)
    result = sample.qualified(partial(_dataset, asked=asked))
    return result.assign_attrs(precision=reached)


def _dataset(sample: Sample, asked: Asked) -> xr.Dataset:
    plant, configure = sample.job.plant, sample.job.configure
    names = Roster(plant.components).names
    labels: dict[str, Any] = {"pool": list(sample.job.policy.crews)}
    if isinstance(configure, Flow):
        ideal = Binding(configure, plant).ideal.output.item()
        labels["stage"] = list(configure.stages)
        if configure.buffers:
            names.append(_free(IN_BUFFERS, names))
    else:
        ideal = Met(sample.job).shapley.ideal
    labels = {axis: np.array(x, str) for axis, x in {"component": names, **labels}.items() if x}
    figures = answers.figures(sample, asked) | answers.details(sample)
    hours = sample.job.policy.calendar.scheduled(sample.times)
    figures["ideal_output"] = ("time",), ideal * hours, np.zeros(len(hours))
    return answers.dataset(sample, asked, figures, labels)


def _free(name: str, taken: list[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name
