"""Measure the error of time-scale decomposition, and how much of it processing noise removes.

The decomposition replaces each submodel by its mean rate. The exact model is one CTMC over both
failures and parts, for two machines and an automated guided vehicle (AGV) with four pallets. The
parameter `pace` multiplies all failure and repair rates, and so narrows the gap between the time
scales.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
import submodels as sm
from studies import report

PALLETS = 4
AGV_RATE, MACHINING_RATE = 40, 10  # service rates, in parts per hour


def decomposed_model(pace: float = 1) -> hy.ComposedModel:
    """Return the decomposed model, with failure and repair rates multiplied by `pace`."""
    equipment = [
        hy.Component("agv", mttf=24 / pace, mttr=2 / pace, crew="agv"),
        hy.Component("machine", mttf=16 / pace, mttr=3 / pace, count=2, crew="machines"),
    ]

    def configure(up: Mapping[str, int]) -> sm.ClosedNetwork | None:
        if not (up["agv"] and up["machine"]):
            return None
        machines = sm.Station("machine", service_time=1 / MACHINING_RATE, servers=up["machine"])
        return sm.ClosedNetwork(
            [sm.Station("agv", service_time=1 / AGV_RATE), machines], population=PALLETS
        )

    return hy.compose(hy.Plant(equipment, crews={"agv": 1, "machines": 1}), configure)


def exact_model(pace: float = 1) -> hy.RewardModel:
    """Return the joint CTMC of failures and parts, with an impulse reward for each finished part.

    The parts stand still while the plant is down. They start from their stationary distribution
    with all equipment up.
    """
    shape = 2, 3, PALLETS + 1  # A state is (AGV up, machines up, parts at the machines).
    rates, finishes = np.zeros((2, *shape, *shape))
    for agv, machines, parts in np.ndindex(shape):
        row, works = rates[agv, machines, parts], agv and machines
        row[1 - agv, machines, parts] = pace / (24 if agv else 2)
        # Where an index wraps around, the rate that is added is 0.
        row[agv, machines - 1, parts] += pace * machines / 16
        row[agv, (machines + 1) % 3, parts] += pace * (machines < 2) / 3
        if works and parts < PALLETS:
            row[agv, machines, parts + 1] = AGV_RATE
        if works and parts:
            row[agv, machines, parts - 1] = MACHINING_RATE * min(parts, machines)
            finishes[agv, machines, parts, agv, machines, parts - 1] = 1
    start = np.zeros(shape)
    start[1, 2] = np.cumprod(
        [1, *(AGV_RATE / MACHINING_RATE / min(n, 2) for n in range(1, PALLETS + 1))]
    )
    rates, finishes = (each.reshape(start.size, -1) for each in (rates, finishes))
    generator, initial = rates - np.diag(rates.sum(axis=1)), start.ravel() / start.sum()
    return hy.RewardModel(generator, {}, initial=initial, impulses={"throughput": finishes})


def compare_moments(pace: float, hours: list[float]) -> xr.Dataset:
    """Return the moments of the output in the exact and the decomposed model, and with noise."""
    model = decomposed_model(pace)
    results = (
        exact_model(pace).accumulated(hours),
        model.accumulated(hours),
        model.accumulated(hours, processing_noise=True),
    )
    return report.stack(
        "model", dict(zip(("exact", "decomposed", "with noise"), results, strict=True))
    )


def main() -> None:
    paces = np.logspace(-1, 2, 7).round(2).tolist()
    result = report.stack("pace", {pace: compare_moments(pace, [1, 8, 24]) for pace in paces})

    example = result.sel(pace=1)
    rows = [
        (f"{t:g}", *example.reward_mean.sel(time=t)[:2], *example.reward_std.sel(time=t))
        for t in example.time.values
    ]
    header = "hours", "exact mean", "decomposed", "exact std", "decomposed", "with noise"
    report.table("Production, in parts", header, rows, digits=5)
    shift = result.sel(time=8)
    errors = 100 * (shift[["reward_mean", "reward_std"]] / shift.sel(model="exact") - 1)
    rows = []
    for pace in paces:
        error = errors.sel(pace=pace)
        separation = 2 / pace * MACHINING_RATE  # the AGV's mean repair time, in machining times
        rows.append((f"{pace:g}", f"{separation:.3g}", error.reward_mean[1], *error.reward_std[1:]))
    titles = "pace", "AGV repair / machining time", "mean", "std", "with noise"
    report.table("Error over 8 h (%), as failures and repairs speed up", titles, rows, digits=2)
    print()

    amounts = np.arange(60, 201)
    with report.figure(
        "decomposition_error", "The decomposition against the exact model", 2
    ) as axes:
        for name in ("decomposed", "with noise"):
            axes[0].semilogx(paces, errors.reward_std.sel(model=name), "o-", label=name)
            # A count of n parts stands for the continuous amounts from n - 1/2 on.
            distribution = decomposed_model().distribution(
                8, amounts - 0.5, processing_noise=name == "with noise"
            )
            axes[1].plot(amounts, distribution.service_level[0], label=name)
        axes[1].plot(
            amounts, exact_model().distribution(8, amounts).service_level[0], "k:", label="exact"
        )
        axes[0].set(xlabel="pace of failures and repairs", ylabel="error in the std over 8 h (%)")
        axes[1].set(xlabel="production in 8 h (parts)", ylabel="probability of at least that")
    report.save("decomposition_error", result)


if __name__ == "__main__":
    main()
