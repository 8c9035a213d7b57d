"""`HedgingQueue`: unreliable machines that produce to stock, up to a hedging point.

The model is that of Ching, "A model for FMS of unreliable machines". With states ordered by
inventory level the generator is block tridiagonal, so elimination stays inside a band as wide as
the number of machines, and costs the same for each level.
"""

from functools import cached_property

import attrs
import numpy as np
import xarray as xr
from scipy import sparse

from hierarchy import ModelError, RewardModel
from hierarchy.base import checks
from hierarchy.markov import limits
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Always, Impulses, Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.linear.solver import Solver
from hierarchy.markov.measures.long_run import variance_rate
from hierarchy.rewards.analyses.steady import steady_table
from hierarchy.rewards.model import model_of
from hierarchy.rewards.process import Process, Ready

_OWNER = "HedgingQueue"


@attrs.frozen(kw_only=True)
class Costs:
    """Money per part sold (`price`) or refused (`rejection`); the others per unit and unit of time.

    `operation` is paid for each machine that is up, and `repair` for each busy crew.
    """

    price: float = 0.0
    inventory: float = 0.0
    backlog: float = 0.0
    rejection: float = 0.0
    operation: float = 0.0
    repair: float = 0.0

    def __attrs_post_init__(self) -> None:
        given = attrs.asdict(self).items()
        checks.settle(self, **{name: checks.non_negative("Costs", name, x) for name, x in given})


@attrs.frozen(kw_only=True)
class HedgingQueue:
    """Machines that each produce at `production_rate` while the stock is below `hedging_point`.

    Demand arrives at `demand_rate`. Up to `backlog` orders wait, and further ones are refused.
    With `failure_rate=0` the machines never fail, as befits a submodel under a plant.
    """

    machines: int
    crews: int = 1
    demand_rate: float
    production_rate: float
    failure_rate: float
    repair_rate: float = 0.0
    hedging_point: int
    backlog: int = 0
    costs: Costs | None = None

    def __attrs_post_init__(self) -> None:
        for check, fields in (
            (checks.whole, ("machines", "crews", "hedging_point", "backlog")),
            (checks.positive, ("demand_rate", "production_rate")),
            (checks.non_negative, ("failure_rate", "repair_rate")),
        ):
            checks.settle(self, **{f: check(_OWNER, f, getattr(self, f)) for f in fields})
        if self.failure_rate and self.crews and not self.repair_rate:
            raise ModelError(f"{_OWNER}: machines fail, so repair_rate must be positive, got 0.")
        if self.costs is not None and not isinstance(self.costs, Costs):
            raise ModelError(f"{_OWNER}: costs must be sm.Costs(...), got {self.costs!r}.")

    def solve(self) -> dict[str, float]:
        """`throughput`, `inventory`, `backlog`, `idle` and more; with costs, `profit`."""
        states = _States(self)
        return {name: float(states.stationary @ rate) for name, rate in states.rates.items()}

    def variance_rate(self) -> float:
        """The limit of Var(orders accepted by t) / t."""
        states = _States(self)
        sales = states.sales
        excess = sales.mean_rate() - states.stationary @ sales.mean_rate()
        bias = states.solver.bias(states.stationary, excess)
        return variance_rate(sales, states.stationary, excess, bias)

    def distribution(self) -> xr.Dataset:
        """The long-run `probability` of each number of `machines` up and `inventory` level."""
        states = _States(self)
        table = np.zeros((self.machines + 1, self.backlog + self.hedging_point + 1))
        table[states.up, states.stock + self.backlog] = states.stationary
        return steady_table(
            table,
            {"machines": np.arange(len(table)), "inventory": np.unique(states.stock)},
            Accuracy("block GTH elimination", ROUNDING),
        )

    def best_hedging_point(self, capacity: int | None = None) -> int:
        """The hedging point, at most `capacity`, from which one more part no longer pays.

        Near the best point profits can agree to 16 digits, so this bisects on the sign of their
        difference: the flow into the extra level, times the difference that it makes to the bias.
        """
        if self.costs is None or (capacity is None and not self.costs.inventory):
            raise ModelError(
                f"{_OWNER}: the best hedging point needs costs=Costs(...), and either an inventory "
                "cost above 0 or a capacity."
            )
        most = np.inf if capacity is None else checks.whole(_OWNER, "capacity", capacity)

        def pays(point: int) -> bool:
            if point >= most:
                return False
            low, high = (_States(attrs.evolve(self, hedging_point=point + k)) for k in (0, 1))
            profit, width = high.rates["profit"], high.width
            bias = high.solver.bias(high.stationary, profit - high.stationary @ profit)
            gain = bias[-width:] - bias[-2 * width : -width]
            return bool((low.stationary * low.up)[-width:] @ gain > 0)

        below, above = -1, 0
        while pays(above):
            below, above = above, 2 * above + 1
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (middle, above) if pays(middle) else (below, middle)
        return above

    def reward_model(self, inventory: int = 0) -> RewardModel:
        """The queue on its own, from `inventory` parts and all machines up.

        Orders, and the money that goes with them, count one by one. It works while a machine is up.
        """
        states = _States(self)
        start = states.stock == checks.whole(_OWNER, "inventory", inventory, None)
        if not start.any():
            raise ModelError(
                f"{_OWNER}: inventory must be from {-self.backlog} to {self.hedging_point}, "
                f"got {inventory}."
            )
        rewards = {name: Ready(Reward(rate)) for name, rate in states.rates.items()}
        rewards["throughput"] = Ready(states.sales)
        rewards["rejection"] = Ready(states.orders(refused=1))
        if (costs := self.costs) is not None:
            rewards["cost"] = Ready(states.orders(refused=costs.rejection, rate=states.upkeep))
            rewards["profit"] = Ready(states.orders(costs.price, -costs.rejection, -states.upkeep))
        initial = (start & (states.up == self.machines)).astype(float)
        return model_of(RewardModel, Process(states.chain, initial, states.up > 0, rewards))


class _States:
    """The queue's chain. `stock` and `up` describe each state; `width` states make a level."""

    def __init__(self, queue: HedgingQueue) -> None:
        self._queue = queue
        self.width = queue.machines + 1 if queue.failure_rate else 1
        size = self.width * (queue.backlog + queue.hedging_point + 1)
        limits.check("states", size, _OWNER, "Count the stock in larger batches.")
        level, place = np.divmod(np.arange(size), self.width)
        self.stock, self.up = level - queue.backlog, place + queue.machines + 1 - self.width
        self._repairing = np.minimum(queue.machines - self.up, queue.crews)
        self._producing = self.up * (self.stock < queue.hedging_point)
        bands = {-self.width: np.full(size, queue.demand_rate)}
        bands[self.width] = queue.production_rate * self._producing
        if self.width > 1:
            bands |= {-1: queue.failure_rate * self.up, 1: queue.repair_rate * self._repairing}
        diagonals = [rates[-k:] if k < 0 else rates[: size - k] for k, rates in bands.items()]
        self.chain = Chain.of(
            sparse.diags_array(diagonals, offsets=list(bands), shape=(size, size))
        )

    @cached_property
    def solver(self) -> Solver:
        queue = self._queue
        if not queue.machines or (queue.failure_rate and not queue.crews):
            raise ModelError(
                f"{_OWNER}: with no machine, or no crew to repair them, nothing is made in the "
                "long run. Return None from configure, or study the run-down by reward_model()."
            )
        return Solver(self.chain, DEFAULT_TOLERANCE, banded=True)

    @cached_property
    def stationary(self) -> Array:
        return self.solver.stationary()

    @property
    def sales(self) -> Reward:
        return self.orders(accepted=1)

    def orders(self, accepted: float = 0, refused: float = 0, rate: Array | float = 0) -> Reward:
        """An amount at each order, on top of a rate in each state."""
        states = np.arange(len(self.chain))
        served = states >= self.width
        amount = np.where(served, accepted, refused).astype(float)
        demand = np.full(len(states), self._queue.demand_rate)
        fields = states, states - self.width * served, demand, amount
        events = Impulses(*(field[amount != 0] for field in fields))
        return Reward(np.zeros(len(states)) + rate, Always(events) if amount.any() else None)

    @cached_property
    def upkeep(self) -> Array:
        """The costs that are paid by the unit of time."""
        costs = self._queue.costs or Costs()
        return (
            costs.inventory * np.maximum(self.stock, 0)
            + costs.backlog * np.maximum(-self.stock, 0)
            + costs.operation * self.up
            + costs.repair * self._repairing
        )

    @cached_property
    def rates(self) -> dict[str, Array]:
        """Each measure's value in each state: equations (8) to (11) of the paper."""
        queue, costs = self._queue, self._queue.costs
        refusing = self.stock == -queue.backlog
        rates = {
            "throughput": queue.demand_rate * ~refusing,
            "inventory": np.maximum(self.stock, 0),
            "backlog": np.maximum(-self.stock, 0),
            "idle": self.stock == queue.hedging_point,
            "rejection": queue.demand_rate * refusing,
            "machines_up": self.up,
            "crews_busy": self._repairing,
            "utilization.machine": self._producing / max(queue.machines, 1),
        }
        if costs is not None:
            rates["cost"] = self.upkeep + costs.rejection * rates["rejection"]
            rates["profit"] = costs.price * rates["throughput"] - rates["cost"]
        return {name: values.astype(float) for name, values in rates.items()}
