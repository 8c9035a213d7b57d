"""Compute when a six-machine line will finish 2,000 parts. This takes some minutes.

This is section 3.4.2 of Angius, Horváth and Colledani. The paper bounds the distribution of the
completion time from 20 moments. This study computes the distribution itself too.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines

LOT = 2000


def main() -> None:
    model = lines.two_state_line(5, 5, 5, 5, 5).reward_model()
    produced = model.accumulated(np.arange(2001))
    slots = np.arange(2450, 3301, 10)
    completion = model.completion(LOT, time=slots, probability=0.95, tolerance=1e-6).squeeze("lot")
    # The lot is finished exactly when the output, a whole number, exceeds LOT - 0.5.
    bounds = model.bounds(slots, LOT - 0.5, order=20).squeeze("amount")

    end = produced.sel(time=2000)
    rows = [
        ("states (printed: 497,664)", model.n_states),
        ("mean production by slot 2000", end.reward_mean),
        ("its variance", end.reward_std**2),
        ("mean slots for the lot", completion.completion_mean),
        ("their standard deviation", completion.completion_std),
        ("due date at 95%", int(completion.due_date.item())),
        ("error of the distribution", f"{completion.error:.1e}"),
    ]
    report.table("Six machines, with buffers of 5", ("", "computed"), rows)
    print()

    with report.figure("six_machine_line", "Figures 20 and 21", 3) as axes:
        axes[0].plot(produced.time, produced.reward_mean)
        axes[0].set(xlabel="time (slot)", ylabel="expected production (parts)")
        axes[1].plot(produced.time, produced.reward_dispersion)
        axes[1].set(xlabel="time (slot)", ylabel="variance over mean (parts)")
        axes[2].fill_between(
            slots,
            1 - bounds.cdf_upper,
            1 - bounds.cdf_lower,
            alpha=0.25,
            label="bounds from 20 moments",
        )
        axes[2].plot(slots, completion.completion_cdf, label="distribution")
        axes[2].plot(slots, 1 - bounds.cdf_normal, "--", label="normal approximation")
        axes[2].set(xlabel="time (slot)", ylabel="probability that 2,000 parts are finished")
    report.save("six_machine_line", completion.assign(bounds.data_vars))


if __name__ == "__main__":
    main()
