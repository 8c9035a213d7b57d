"""The six-state CNC machine with set-ups, after figure 1 of Zeng and others."""

from collections.abc import Sequence
from typing import Any

from hierarchy.base import units
from hierarchy.base.errors import ModelError
from hierarchy.model.distributions import Weibull
from hierarchy.multistate.element import Element


def cnc_machine(
    name: str,
    *,
    output: Sequence[float],
    mttf: Sequence[float | Weibull],
    mttr: float,
    run_time: Sequence[float],
    setup_time: Sequence[float],
    by_product: bool = False,
    initial: str = "A1",
) -> Element:
    """A machine that makes product A or B, with states A1, A2, S_AB, B1, B2 and S_BA.

    It works in A1 and B1, is under repair in A2 and B2, and changes over in the others. Each pair
    is for A and for B, and each number for a time is the mean of an exponential one.

    Parameters
    ----------
    name : str
        The element's name.
    output : pair of float
        The rate of production while it works.
    mttf : pair of float or Weibull
        The time to failure while it works.
    mttr : float
        The time to repair, for both products.
    run_time : pair of float
        The time of work before it leaves that product.
    setup_time : pair of float
        The length of the changeover from that product.
    by_product : bool, default False
        Make its performance a vector, with one entry for A and one for B.
    initial : str, default "A1"
        The state at time 0.

    Returns
    -------
    Element
        The machine, for the Lz-transform or for a `Plant`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> lathe = hy.cnc_machine(
    ...     "lathe", output=(10, 6), mttf=(40, 40), mttr=5, run_time=(8, 8), setup_time=(1, 1)
    ... )
    >>> round(lathe.reward_model().steady_state().steady_rate.item(), 3)
    6.4
    """
    owner = f"cnc_machine {name!r}"
    pairs = {"output": output, "mttf": mttf, "run_time": run_time, "setup_time": setup_time}
    for field, pair in pairs.items():
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ModelError(f"{owner}: {field} must be a pair, for A and for B; got {pair!r}.")

    def rate(field: str, time: Any) -> Any:
        ages = field == "mttf" and isinstance(time, Weibull)
        if ages:
            return time
        mean = units.duration(owner, field, time)
        return units.PerHour(1 / mean) if isinstance(mean, units.Hours) else 1 / mean

    rates = {}
    performance: dict[str, Any] = {}
    for k, (own, other) in enumerate([("A", "B"), ("B", "A")]):
        work, repair, setup = f"{own}1", f"{own}2", f"S_{own}{other}"
        rates[work, repair], rates[repair, work] = rate("mttf", mttf[k]), rate("mttr", mttr)
        rates[work, setup] = rate("run_time", run_time[k])
        rates[setup, f"{other}1"] = rate("setup_time", setup_time[k])
        level = [output[k] * (j == k) for j in range(2)] if by_product else output[k]
        performance |= {work: level, repair: 0, setup: 0}
    return Element(name, rates, performance, initial=initial)
