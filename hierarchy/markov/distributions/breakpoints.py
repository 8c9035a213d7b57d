"""The amounts at which the distribution function of accumulated reward may not be smooth.

These breakpoints are the totals of runs (sample paths) that change their reward rate only at the
very start, at the very end, or where the transition rates jump, plus any impulses. They slow the
convergence of a Fourier series, so `fourier_series` subtracts a singularity at each.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions.point_masses import lattice_step
from hierarchy.markov.distributions.transforms.support_windows import SupportWindow, SupportWindows

_MAX_BREAKPOINTS = 120  # More cannot be fitted, and where there are so many, each one is slight.


def breakpoint_amounts(
    chain: AnyChain, reward: Reward, windows: SupportWindows, time: float
) -> Array:
    """Return the breakpoints in the support window, or only the main ones if there are too many.

    The main ones are the totals of the runs that keep one level (reward rate) throughout. On a
    timetable they are the least and the greatest total.
    """
    levels, times = merged_levels(reward.rate)[0], np.array([time])
    window = windows.of_total(times)[0]

    def distinct_in_window(amounts: Array) -> Array:
        """Return the amounts in the window, counting those that differ only by rounding as one."""
        scale = np.abs(amounts).max(initial=0) or 1.0
        amounts = amounts[np.unique(np.round(amounts / scale, 12), return_index=True)[1]]
        return amounts[(amounts >= window.low) & (amounts <= window.high)]

    main = amounts = levels * time
    if chain.is_timetabled:
        main = np.concatenate(chain.reward_bounds(Reward(reward.rate), times))
        amounts = np.append(main, _timetable_breakpoints(chain, reward, time, window))
    jumps = chain.discontinuities(time)
    if 0 < len(levels) ** 2 * len(jumps) <= 2 * _MAX_BREAKPOINTS:
        # These runs change level once, at a jump. The shape is (levels, levels, jumps).
        one_change = levels[:, None, None] * jumps + levels[:, None] * (time - jumps)
        amounts = np.append(amounts, one_change)
    for impulse in reward.amounts().tolist():
        # The list multiplies with each impulse, so it is abandoned once it is far too long.
        if len(amounts) > 10 * _MAX_BREAKPOINTS:
            return distinct_in_window(main)
        count = windows.of_count(impulse, times)[0]
        # Counts far above the mean are too rare to matter. The margin is a rule of thumb.
        most = min(count.high, count.mean + 3 + 4 * count.std, count.low + _MAX_BREAKPOINTS)
        amounts = np.add.outer(amounts, impulse * np.arange(np.ceil(count.low), most + 1)).ravel()
    amounts = distinct_in_window(amounts)
    return amounts if len(amounts) <= _MAX_BREAKPOINTS else distinct_in_window(main)


def _timetable_breakpoints(
    chain: TimetabledChain, reward: Reward, time: float, window: SupportWindow
) -> Array:
    """Return the totals of runs that keep one level in each piece, if their lattice is coarse.

    A piece is an interval of the timetable, and its mode determines its states (`mode_states`).
    """
    table = chain.table
    edges, index = table.pieces_until(time)  # `time` cuts the last piece short.
    levels = [
        merged_levels(reward.rate[states])[0] if len(states) else np.zeros(1)
        for states in chain.mode_states
    ]
    whole_pieces = set(
        zip(table.modes[index[:-1]].tolist(), table.lengths[index[:-1]].tolist(), strict=True)
    )
    in_whole_pieces = np.concatenate(
        [[0], *(levels[mode] * length for mode, length in whole_pieces)]
    )
    in_last_piece = levels[table.modes[index[-1]]] * (time - edges[-2])
    if not in_whole_pieces.any():
        return in_last_piece
    if (step := lattice_step(in_whole_pieces)) is None or window.width > _MAX_BREAKPOINTS * step:
        return np.empty(0)
    # The whole pieces add a multiple of `step`, so list those multiples that cover the window.
    lowest = in_last_piece + step * np.floor((window.low - in_last_piece) / step)
    return np.add.outer(lowest, step * np.arange(window.width // step + 2)).ravel()
