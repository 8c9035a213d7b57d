"""A forecast from runs."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.model.flow import Flow
from hierarchy.simulation.experiment import datasets
from hierarchy.simulation.experiment.configuration_cache import ConfigurationCache
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.stopping_rule import StoppingRule
from hierarchy.simulation.experiment.submodel_errors import summarise
from hierarchy.structure.equipment_index import EquipmentIndex

IN_BUFFERS = "in buffers"  # as a component: what has passed the slowest stage, but not the last


def answer(sample: Sample, asked: ForecastQuery, precision: float) -> xr.Dataset:
    """Adds runs until they are enough."""
    reached = StoppingRule(sample, precision, asked.distinct("probability")).run(
        keeps_runs_complete=False
    )
    result = summarise(sample, partial(_dataset, asked=asked))
    return result.assign_attrs(precision=reached)


def _dataset(sample: Sample, asked: ForecastQuery) -> xr.Dataset:
    plant, configure = sample.model.plant, sample.model.configure
    names = EquipmentIndex(plant.components).names
    labels: dict[str, Any] = {"pool": list(sample.model.policy.crews)}
    if isinstance(configure, Flow):
        ideal = BoundFlow(configure, plant).ideal.output.item()
        labels["stage"] = list(configure.stages)
        if configure.buffers:
            names.append(_free(IN_BUFFERS, names))
    else:
        ideal = ConfigurationCache(sample.model).shapley.ideal
    labels = {axis: np.array(x, str) for axis, x in {"component": names, **labels}.items() if x}
    figures = datasets.plant_estimates(sample, asked) | datasets.detailed_estimates(sample)
    hours = sample.model.policy.calendar.scheduled(sample.times)
    figures["ideal_output"] = datasets.EstimatedVariable(
        ("time",), ideal * hours, np.zeros(len(hours))
    )
    return datasets.to_dataset(sample, asked, figures, labels)


def _free(name: str, taken: list[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name
