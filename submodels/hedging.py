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
from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Always, Impulses, Reward
from hierarchy.markov.linear.solver import Solver
from hierarchy.markov.measures.variance import Earnings, variance_rate
from hierarchy.rewards.analyses.steady import steady_table
from hierarchy.rewards.model import model_of
from hierarchy.rewards.process import Process, Ready

_OWNER = "HedgingQueue"


@attrs.frozen(kw_only=True)
class Costs:
    """The money that a `HedgingQueue` earns and pays. Each amount is at least 0.

    Parameters
    ----------
    price : float, default 0
        Earned per part sold, that is, per order accepted.
    inventory : float, default 0
        Paid per part in stock and unit of time.
    backlog : float, default 0
        Paid per waiting order and unit of time.
    rejection : float, default 0
        Paid per order refused.
    operation : float, default 0
        Paid per machine that is up and unit of time.
    repair : float, default 0
        Paid per busy crew and unit of time.

    Examples
    --------
    >>> import submodels as sm
    >>> queue = sm.HedgingQueue(
    ...     machines=1, demand_rate=1, production_rate=1, failure_rate=0, hedging_point=1,
    ...     costs=sm.Costs(price=10, inventory=2),
    ... )
    >>> round(queue.solve()["profit"], 3)
    4.0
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
    """Unreliable machines that produce to stock while it is below a hedging point.

    Poisson demand draws the stock down, one part at a time. All times are exponential.

    Parameters
    ----------
    machines : int
        The number of identical machines.
    crews : int, default 1
        How many of them can be under repair at once.
    demand_rate : float
        Orders per unit of time.
    production_rate : float
        Parts per unit of time from each machine that is up, while the stock is below the point.
    failure_rate : float
        Of each machine that is up, producing or not. With 0 the machines never fail, as befits a
        submodel under a plant.
    repair_rate : float, default 0
        Of each busy crew. It must be positive if machines fail and there are crews.
    hedging_point : int
        The stock at which production stops.
    backlog : int, default 0
        The most orders that wait. Further ones are refused.
    costs : Costs, optional
        Adds the measures `cost` and `profit`.

    Examples
    --------
    >>> import submodels as sm
    >>> queue = sm.HedgingQueue(
    ...     machines=4, demand_rate=3, production_rate=1, failure_rate=0.01, repair_rate=1,
    ...     hedging_point=5,
    ... )
    >>> round(queue.solve()["throughput"], 3)
    2.774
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
        """Its sales, stock and money in the long run.

        Returns
        -------
        dict of str to float
            - `throughput`, `rejection`: orders accepted and refused, per unit of time.
            - `inventory`, `backlog`: the mean parts in stock, and the mean orders waiting.
            - `idle`: the probability of being at the hedging point.
            - `machines_up`, `crews_busy`: their mean numbers.
            - `utilization.machine`: the mean share of the machines that is producing.
            - `cost`, `profit`: per unit of time, if there are `costs`.

        Raises
        ------
        ModelError
            If there is no machine, or machines fail and there is no crew.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> measures = queue.solve()
        >>> round(measures["throughput"], 3), round(measures["inventory"], 3)
        (0.857, 1.429)
        """
        states = _States(self)
        return {name: float(states.stationary @ rate) for name, rate in states.rates.items()}

    def variance_rate(self) -> float:
        """How much its sales vary in the long run, for processing noise.

        Returns
        -------
        float
            The limit of Var(orders accepted by t) / t.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> round(queue.variance_rate(), 3)
        0.577
        """
        states = _States(self)
        return variance_rate(states.solver, Earnings.of(states.sales)).value

    def distribution(self) -> xr.Dataset:
        """The long-run probability of each number of machines up and level of inventory.

        Returns
        -------
        xarray.Dataset
            `probability` (machines, inventory). A backlog is negative inventory.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> queue.distribution().probability.sel(machines=1).values.round(3).tolist()
        [0.143, 0.286, 0.571]
        """
        states = _States(self)
        table = np.zeros((self.machines + 1, self.backlog + self.hedging_point + 1))
        table[states.up, states.stock + self.backlog] = states.stationary
        return steady_table(
            table,
            {"machines": np.arange(len(table)), "inventory": np.unique(states.stock)},
            Accuracy("block GTH elimination", states.solver.accuracy.error),
        )

    def best_hedging_point(self, capacity: int | None = None) -> int:
        """The hedging point from which one more part no longer pays.

        Near the best point profits can agree to 16 digits, so this bisects on the sign of their
        difference: the flow into the extra level, times the difference that it makes to the bias.
        It takes profit to have a single peak.

        Parameters
        ----------
        capacity : int, optional
            The highest point allowed.

        Returns
        -------
        int
            The best point, whatever the queue's own `hedging_point` is.

        Raises
        ------
        ModelError
            If there are no `costs`, or neither an inventory cost above 0 nor a capacity.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=1, failure_rate=0, hedging_point=1,
        ...     costs=sm.Costs(price=12, inventory=1),
        ... )
        >>> queue.best_hedging_point(), queue.best_hedging_point(capacity=2)
        (4, 2)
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
            bias = high.solver.bias(profit - high.stationary @ profit)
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
        """The queue on its own, open to every analysis.

        Parameters
        ----------
        inventory : int, default 0
            The stock at time 0, from minus `backlog` to `hedging_point`. All machines start up.

        Returns
        -------
        RewardModel
            Its rewards are the measures of `solve`. Orders, and the money that goes with them,
            count one by one. It works while a machine is up.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> round(queue.reward_model(inventory=2).accumulated(10).reward_mean.item(), 2)
        8.69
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
