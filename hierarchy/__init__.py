"""What a plant really produces when its machines fail and get repaired.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from hierarchy import plot
from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.base.limits import limits
from hierarchy.composition.compose import compose
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.composition.submodel import Submodel
from hierarchy.inputs.equipment import read_equipment
from hierarchy.inputs.fitting.backtest import backtest
from hierarchy.inputs.fitting.fit import Fit, fit
from hierarchy.inputs.logs.read import read_log
from hierarchy.inputs.plants.read import read_plant
from hierarchy.model.component import Component
from hierarchy.model.distributions import Fixed, PhaseType, Weibull
from hierarchy.model.flow import Flow
from hierarchy.model.maintenance import Maintenance, Stock
from hierarchy.model.shifts import Shifts
from hierarchy.model.times import Uncertain
from hierarchy.multistate.cnc import cnc_machine
from hierarchy.multistate.element import Element
from hierarchy.multistate.multi_state import MultiState
from hierarchy.multistate.systems import combine, parallel, series
from hierarchy.planning.allocation import allocate_buffers
from hierarchy.planning.forecasts.forecast import forecast
from hierarchy.planning.sensitivities.sensitivity import sensitivity
from hierarchy.planning.subsystem import Subsystem
from hierarchy.reporting.reports.report import report
from hierarchy.reporting.table_files import write_table
from hierarchy.reporting.tidy_table import tidy
from hierarchy.rewards.discrete import DiscreteRewardModel
from hierarchy.rewards.model import RewardModel
from hierarchy.simulation.simulate import simulate
from hierarchy.structure.group import Group
from hierarchy.structure.plant import Plant
from hierarchy.structure.protocol import Structure, StructureChain
from hierarchy.sweeps.sweep import open_sweep, sweep
from hierarchy.version import __version__

__all__ = [
    "Component",
    "ComposedModel",
    "ConvergenceError",
    "DiscreteRewardModel",
    "Element",
    "Fit",
    "Fixed",
    "Flow",
    "Group",
    "Maintenance",
    "ModelError",
    "MultiState",
    "PhaseType",
    "Plant",
    "RewardModel",
    "Shifts",
    "Stock",
    "Structure",
    "StructureChain",
    "Submodel",
    "Subsystem",
    "TooLargeError",
    "Uncertain",
    "Weibull",
    "__version__",
    "allocate_buffers",
    "backtest",
    "cnc_machine",
    "combine",
    "compose",
    "fit",
    "forecast",
    "limits",
    "open_sweep",
    "parallel",
    "plot",
    "read_equipment",
    "read_log",
    "read_plant",
    "report",
    "sensitivity",
    "series",
    "simulate",
    "sweep",
    "tidy",
    "write_table",
]
