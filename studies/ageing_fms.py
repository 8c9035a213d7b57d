"""Reproduce the study of ageing CNC machines with set-ups by Zeng and others.

Each machine is a multi-state element with Weibull failure rates. The Lz-transform combines the
machines into the system's output and its availability for a given demand.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import ageing


def main() -> None:
    hours, demands = np.arange(0, 5001, 10), [18, 16, 12, 10]
    machines = {start: ageing.machine(1, initial=start) for start in ("A1", "B1")}
    one_machine = report.stack(
        "start", {s: m.reward_model().transient(hours) for s, m in machines.items()}
    )
    failures = machines["A1"].failures(hours)
    rules = {"least output": ageing.system(), "synchronised": ageing.system(synchronised=True)}
    system = report.stack("rule", {rule: s.evaluate(hours, demands) for rule, s in rules.items()})

    series = {
        f"interval availability, from {s}": one_machine.interval_availability.sel(start=s)
        for s in machines
    }
    series |= {
        f"criticality of {s}": failures.failure_criticality.sel(state=s)
        for s in failures.state.values
    }
    for rule in rules:
        series[f"output (parts/h), {rule}"] = system.expected_rate.sel(rule=rule)
        for demand in (18, 12):
            series[f"availability at {demand}, {rule}"] = system.availability.sel(
                rule=rule, demand=demand
            )
    rows = [(name, *values.sel(time=[500, 2500, 5000])) for name, values in series.items()]
    report.table("A station-1 machine, and the system", ("hours", "500", "2500", "5000"), rows, 6)
    print("\nThe paper prints curves only. Its equation (8), integrated forward, runs the ageing")
    print("backward; equations (27), (28) and (32) drop and repeat terms. These use neither.\n")

    report.curves(
        "ageing_figure_4", "Figure 4: one machine", one_machine, "start", "interval_availability"
    )
    report.curves(
        "ageing_figure_5", "Figure 5: one machine", failures, "state", "failure_criticality"
    )
    report.curves("ageing_figure_6", "Figure 6: one machine", one_machine, "start", "expected_rate")
    report.curves("ageing_figure_7", "Figure 7: the system", system, "rule", "expected_rate")
    with report.figure("ageing_figure_8", "Figure 8: the system's availability", 2) as axes:
        for ax, rule in zip(axes, rules, strict=True):
            for demand in demands:
                ax.plot(
                    hours,
                    system.availability.sel(rule=rule, demand=demand),
                    label=f"{demand} parts/h",
                )
            ax.set(title=rule, xlabel="time (h)", ylabel="probability of meeting the demand")
    report.save("ageing_fms", system.fillna(0))


if __name__ == "__main__":
    main()
