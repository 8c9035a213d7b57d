"""`HedgingQueue`: a make-to-stock queue with unreliable machines, under a hedging point policy.

The model is that of Ching, "A model for FMS of unreliable machines". Its CTMC is a finite
quasi-birth-death process, whose level is the inventory and whose phase is the number of machines
up. The generator is therefore block tridiagonal. GTH elimination stays inside a band as wide as the
number of machines, and costs the same for each level.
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
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses, Reward
from hierarchy.markov.linear.solver import LinearSolver
from hierarchy.markov.measures.variance import RewardMomentRates, variance_rate
from hierarchy.rewards.analyses.steady import stationary_dataset
from hierarchy.rewards.model import model_from_process
from hierarchy.rewards.reward_process import PrecomputedReward, RewardProcess

_OWNER = "HedgingQueue"


@attrs.frozen(kw_only=True)
class Costs:
    """The price and the costs of a `HedgingQueue`. Each amount is at least 0.

    Parameters
    ----------
    price : float, default 0
        The revenue per part sold, that is, per order accepted.
    inventory : float, default 0
        The cost per part in stock and unit of time.
    backlog : float, default 0
        The cost per waiting order and unit of time.
    rejection : float, default 0
        The cost per order refused.
    operation : float, default 0
        The cost per machine that is up and unit of time.
    repair : float, default 0
        The cost per busy crew and unit of time.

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
        amounts = attrs.asdict(self).items()
        checks.set_fields(
            self, **{name: checks.non_negative("Costs", name, x) for name, x in amounts}
        )


@attrs.frozen(kw_only=True)
class HedgingQueue:
    """Unreliable machines that produce to stock while it is below a hedging point.

    Poisson demand draws the stock down, one part at a time. All times are exponential.

    Parameters
    ----------
    machines : int
        The number of identical machines.
    crews : int, default 1
        The number of machines that can be under repair at once.
    demand_rate : float
        The mean number of orders per unit of time.
    production_rate : float
        The parts per unit of time that each machine makes while it is up and the stock is below the
        hedging point.
    failure_rate : float
        The failure rate of each machine that is up, whether or not it is producing. With 0 the
        machines never fail, which suits a submodel whose plant supplies the failures.
    repair_rate : float, default 0
        The repair rate of each busy crew. It must be positive if machines fail and there are crews.
    hedging_point : int
        The stock at which production stops.
    backlog : int, default 0
        The largest number of orders that can wait. Further ones are refused.
    costs : Costs, optional
        The price and the costs, which add the measures `cost` and `profit`.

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
            checks.set_fields(self, **{f: check(_OWNER, f, getattr(self, f)) for f in fields})
        if self.failure_rate and self.crews and not self.repair_rate:
            raise ModelError(f"{_OWNER}: machines fail, so repair_rate must be positive, got 0.")
        if self.costs is not None and not isinstance(self.costs, Costs):
            raise ModelError(f"{_OWNER}: costs must be sm.Costs(...), got {self.costs!r}.")

    def solve(self) -> dict[str, float]:
        """Return the queue's sales, inventory and profit in steady state.

        Returns
        -------
        dict of str to float
            - `throughput`, `rejection`: orders accepted and refused, per unit of time.
            - `inventory`, `backlog`: the mean parts in stock, and the mean orders waiting.
            - `idle`: the probability of being at the hedging point.
            - `machines_up`, `crews_busy`: the mean numbers of machines up and of busy crews.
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
        states = _HedgingChain(self)
        return {name: float(states.stationary @ rate) for name, rate in states.rates.items()}

    def variance_rate(self) -> float:
        """Return the asymptotic variance rate of the sales, which gives the processing noise.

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
        states = _HedgingChain(self)
        return variance_rate(states.solver, RewardMomentRates.of(states.sales)).value

    def distribution(self) -> xr.Dataset:
        """Return the stationary distribution of the number of machines up and the inventory.

        Returns
        -------
        xarray.Dataset
            The variable `probability` (machines, inventory). A backlog is negative inventory.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> queue.distribution().probability.sel(machines=1).values.round(3).tolist()
        [0.143, 0.286, 0.571]
        """
        states = _HedgingChain(self)
        table = np.zeros((self.machines + 1, self.backlog + self.hedging_point + 1))
        table[states.up, states.stock + self.backlog] = states.stationary
        return stationary_dataset(
            table,
            {"machines": np.arange(len(table)), "inventory": np.unique(states.stock)},
            Accuracy("block GTH elimination", states.solver.accuracy.error),
        )

    def best_hedging_point(self, capacity: int | None = None) -> int:
        """Return the hedging point that maximises the long-run profit.

        Near the best point, the profits of neighbouring points can agree to 16 digits. The search
        therefore bisects on the sign of their difference, which it computes directly and not by
        subtracting them. It assumes that the profit has a single peak.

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
        highest = np.inf if capacity is None else checks.whole(_OWNER, "capacity", capacity)

        def should_raise(point: int) -> bool:
            return point < highest and self._profit_rises_after(point)

        # Bracket the best point in (below, above] by doubling, and then bisect.
        below, above = -1, 0
        while should_raise(above):
            below, above = above, 2 * above + 1
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (middle, above) if should_raise(middle) else (below, middle)
        return above

    def _profit_rises_after(self, point: int) -> bool:
        """Return whether the hedging point `point + 1` gives a higher profit than `point`.

        The two policies differ only in whether the machines produce at the level `point`. By the
        performance difference formula, the gain is the probability flow that this production adds,
        times the change that it makes to the bias (the relative value) of the higher policy.
        """
        lower = _HedgingChain(attrs.evolve(self, hedging_point=point))
        higher = _HedgingChain(attrs.evolve(self, hedging_point=point + 1))
        profit, phases = higher.rates["profit"], higher.phase_count
        bias = higher.solver.bias(profit - higher.stationary @ profit)
        bias_change = bias[-phases:] - bias[-2 * phases : -phases]
        added_flow = (lower.stationary * lower.up)[-phases:]  # in units of the production rate
        return bool(added_flow @ bias_change > 0)

    def reward_model(self, inventory: int = 0) -> RewardModel:
        """Return the queue as a Markov reward model, to which every analysis applies.

        Parameters
        ----------
        inventory : int, default 0
            The stock at time 0, from minus `backlog` to `hedging_point`. All machines start up.

        Returns
        -------
        RewardModel
            A model whose rewards are the measures of `solve`. Orders, and the money that goes with
            them, are impulse rewards. The model is working while a machine is up.

        Examples
        --------
        >>> import submodels as sm
        >>> queue = sm.HedgingQueue(
        ...     machines=1, demand_rate=1, production_rate=2, failure_rate=0, hedging_point=2
        ... )
        >>> round(queue.reward_model(inventory=2).accumulated(10).reward_mean.item(), 2)
        8.69
        """
        states = _HedgingChain(self)
        has_inventory = states.stock == checks.whole(_OWNER, "inventory", inventory, least=None)
        if not has_inventory.any():
            raise ModelError(
                f"{_OWNER}: inventory must be from {-self.backlog} to {self.hedging_point}, "
                f"got {inventory}."
            )
        rewards = {name: PrecomputedReward(Reward(rate)) for name, rate in states.rates.items()}
        rewards["throughput"] = PrecomputedReward(states.sales)
        rewards["rejection"] = PrecomputedReward(states.order_reward(refused=1))
        if (costs := self.costs) is not None:
            cost_rate = states.running_cost
            rewards["cost"] = PrecomputedReward(
                states.order_reward(refused=costs.rejection, rate=cost_rate)
            )
            rewards["profit"] = PrecomputedReward(
                states.order_reward(accepted=costs.price, refused=-costs.rejection, rate=-cost_rate)
            )
        initial = (has_inventory & (states.up == self.machines)).astype(float)
        return model_from_process(
            RewardModel, RewardProcess(states.chain, initial, states.up > 0, rewards)
        )


class _HedgingChain:
    """The CTMC of a `HedgingQueue`, and its rewards.

    The states are ordered by level, from the largest backlog up to the hedging point, and within a
    level by the number of machines up. `stock` and `up` hold these two numbers for each state. A
    level has `phase_count` states: one more than there are machines, or 1 if they never fail.
    """

    def __init__(self, queue: HedgingQueue) -> None:
        self._queue = queue
        self.phase_count = phases = queue.machines + 1 if queue.failure_rate else 1
        size = phases * (queue.backlog + queue.hedging_point + 1)
        limits.check("states", size, _OWNER, "Count the stock in larger batches.")
        level, phase = np.divmod(np.arange(size), phases)
        self.stock = level - queue.backlog
        self.up = phase + queue.machines + 1 - phases  # With a single phase, all are up.
        self._repairing = np.minimum(queue.machines - self.up, queue.crews)
        self._producing = self.up * (self.stock < queue.hedging_point)
        # Each kind of event fills one diagonal. Its rates are given by source state.
        rates_by_offset = {
            -phases: np.full(size, queue.demand_rate),
            phases: queue.production_rate * self._producing,
        }
        if phases > 1:
            rates_by_offset[-1] = queue.failure_rate * self.up
            rates_by_offset[1] = queue.repair_rate * self._repairing
        diagonals = [
            rates[-k:] if k < 0 else rates[: size - k] for k, rates in rates_by_offset.items()
        ]
        self.chain = Chain.from_matrix(
            sparse.diags_array(diagonals, offsets=list(rates_by_offset), shape=(size, size))
        )

    @cached_property
    def solver(self) -> LinearSolver:
        """The banded solver for the stationary distribution and the bias."""
        queue = self._queue
        if not queue.machines or (queue.failure_rate and not queue.crews):
            raise ModelError(
                f"{_OWNER}: with no machine, or no crew to repair them, nothing is made in the "
                "long run. Return None from configure, or study the run-down by reward_model()."
            )
        return LinearSolver(self.chain, DEFAULT_TOLERANCE, banded=True)

    @cached_property
    def stationary(self) -> Array:
        """The stationary distribution."""
        return self.solver.stationary()

    @property
    def sales(self) -> Reward:
        """The reward that counts the accepted orders."""
        return self.order_reward(accepted=1)

    def order_reward(
        self, accepted: float = 0, refused: float = 0, rate: Array | float = 0
    ) -> Reward:
        """Return a reward with an impulse at each accepted or refused order, and a rate."""
        sources = np.arange(len(self.chain))
        is_accepted = sources >= self.phase_count  # Only the lowest level refuses orders.
        targets = sources - self.phase_count * is_accepted
        order_rates = np.full(len(sources), self._queue.demand_rate)
        amounts = np.where(is_accepted, accepted, refused).astype(float)
        impulses = Impulses(
            *(column[amounts != 0] for column in (sources, targets, order_rates, amounts))
        )
        return Reward(
            np.zeros(len(sources)) + rate, ConstantImpulses(impulses) if amounts.any() else None
        )

    @cached_property
    def running_cost(self) -> Array:
        """The cost per unit of time in each state, without the cost of refused orders."""
        costs = self._queue.costs or Costs()
        return (
            costs.inventory * np.maximum(self.stock, 0)
            + costs.backlog * np.maximum(-self.stock, 0)
            + costs.operation * self.up
            + costs.repair * self._repairing
        )

    @cached_property
    def rates(self) -> dict[str, Array]:
        """Each measure's value in each state, by equations (8) to (11) of Ching's paper."""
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
            rates["cost"] = self.running_cost + costs.rejection * rates["rejection"]
            rates["profit"] = costs.price * rates["throughput"] - rates["cost"]
        return {name: values.astype(float) for name, values in rates.items()}
