"""What a plant really produces when its machines fail and get repaired.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from hierarchy import plot
from hierarchy.composition.compose import ComposedModel, compose
from hierarchy.composition.sensitivity import sensitivity
from hierarchy.composition.submodel import Submodel
from hierarchy.discrete import DiscreteRewardModel
from hierarchy.equipment.reader import read_equipment
from hierarchy.export import tidy
from hierarchy.markov.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.markov.limits import limits
from hierarchy.model import RewardModel
from hierarchy.multistate.cnc import cnc_machine
from hierarchy.multistate.element import Element
from hierarchy.multistate.part import MultiState
from hierarchy.multistate.systems import combine, parallel, series
from hierarchy.simulation.simulate import simulate
from hierarchy.structure.component import Component, Group
from hierarchy.structure.lifetimes import Fixed, PhaseType, Weibull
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
    "Fixed",
    "Group",
    "ModelError",
    "MultiState",
    "PhaseType",
    "Plant",
    "RewardModel",
    "Structure",
    "StructureChain",
    "Submodel",
    "TooLargeError",
    "Weibull",
    "__version__",
    "cnc_machine",
    "combine",
    "compose",
    "limits",
    "open_sweep",
    "parallel",
    "plot",
    "read_equipment",
    "sensitivity",
    "series",
    "simulate",
    "sweep",
    "tidy",
]
