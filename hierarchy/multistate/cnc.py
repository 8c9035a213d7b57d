"""A six-state CNC machine with set-ups, from figure 1 of Zeng and others (see `multistate`)."""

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
    mttf: Sequence[units.Duration | Weibull],
    mttr: units.Duration,
    run_time: Sequence[units.Duration],
    setup_time: Sequence[units.Duration],
    by_product: bool = False,
    initial: str = "A1",
) -> Element:
    """Return a machine that makes product A or B, with the states A1, A2, S_AB, B1, B2 and S_BA.

    It works in A1 and B1, is under repair in A2 and B2, and changes over in the other two states.
    Each pair holds one value for A and one for B. Each time is the mean of an exponential
    distribution, given as a number, a timedelta, or text such as "90 min". An `mttf` may also be a
    `Weibull`, whose hazard follows calendar time and is not reset by a repair (minimal repair).

    Parameters
    ----------
    name : str
        The element's name.
    output : pair of float
        The rate of production while it works.
    mttf : pair of float, str or Weibull
        The time to failure while it works.
    mttr : float or str
        The time to repair, for both products.
    run_time : pair of float or str
        The working time before it changes over from that product.
    setup_time : pair of float or str
        The length of the changeover from that product.
    by_product : bool, default False
        Whether its performance is a vector, with one entry for A and one for B.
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
        """Return the transition rate for a mean time. A Weibull life stands for its hazard."""
        if field == "mttf" and isinstance(time, Weibull):
            return time
        mean = units.duration(owner, field, time)
        # A time with a unit arrives as `Hours`. Its rate is marked too, for later conversion.
        return units.PerHour(1 / mean) if isinstance(mean, units.Hours) else 1 / mean

    rates = {}
    performance: dict[str, Any] = {}
    for k, (product, other) in enumerate([("A", "B"), ("B", "A")]):
        work, repair, setup = f"{product}1", f"{product}2", f"S_{product}{other}"
        rates[work, repair], rates[repair, work] = rate("mttf", mttf[k]), rate("mttr", mttr)
        rates[work, setup] = rate("run_time", run_time[k])
        rates[setup, f"{other}1"] = rate("setup_time", setup_time[k])
        level = [output[k] * (j == k) for j in range(2)] if by_product else output[k]
        performance |= {work: level, repair: 0, setup: 0}
    return Element(name, rates, performance, initial=initial)
