"""The fast-time models: what a plant produces while a given set of units works.

Each model follows the protocol `hierarchy.Submodel`. Its `solve()` returns its measures, which are
long-run values by name. Its `variance_rate()` gives the processing noise: the variance of the
output while the same units keep working. Some have `canonical()`, by which equivalent models are
solved only once.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from submodels.hedging import Costs, HedgingQueue
from submodels.line.line import Line
from submodels.line.machine import Machine
from submodels.petri.formats.files import read_net, write_net
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed
from submodels.queueing.cells import Cell, CellNetwork
from submodels.queueing.closed import ClosedNetwork
from submodels.queueing.station import Station
from submodels.shop.shop import Shop

__all__ = [
    "Cell",
    "CellNetwork",
    "ClosedNetwork",
    "Costs",
    "HedgingQueue",
    "Immediate",
    "Line",
    "Machine",
    "PetriNet",
    "Shop",
    "Station",
    "Timed",
    "read_net",
    "write_net",
]
