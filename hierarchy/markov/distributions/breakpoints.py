"""The amounts at which a distribution function may have a corner."""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.transforms.windows import Window, Windows

_MOST_KINKS = 120  # more cannot be fitted, and each of so many is slight


def kink_places(chain: AnyChain, reward: Reward, windows: Windows, time: float) -> Array:
    """Those inside the window: the totals of runs that change level at once, at the end, or at a
    jump of the rates, each with any impulses."""
    levels, at = merged_levels(reward.rate)[0], np.array([time])
    window = windows.of_total(at)[0]

    def inside(places: Array) -> Array:
        scale = np.abs(places).max(initial=0) or 1.0
        places = places[np.unique(np.round(places / scale, 12), return_index=True)[1]]
        return places[(places >= window.low) & (places <= window.high)]

    plain = places = levels * time
    if isinstance(chain, Timetabled):
        plain = np.concatenate(chain.extremes(Reward(reward.rate), at, 0.0))
        places = np.append(plain, _on_a_timetable(chain, reward, time, window))
    jumps = chain.jumps(time) if isinstance(chain, VaryingChain) else np.empty(0)
    if 0 < len(levels) ** 2 * len(jumps) <= 2 * _MOST_KINKS:
        changed = levels[:, None, None] * jumps + levels[:, None] * (time - jumps)
        places = np.append(places, changed)
    for amount in reward.amounts().tolist():
        if len(places) > 10 * _MOST_KINKS:
            return inside(plain)
        count = windows.of_count(amount, at)[0]
        likely = min(count.high, count.mean + 3 + 4 * count.deviation, count.low + _MOST_KINKS)
        places = np.add.outer(places, amount * np.arange(np.ceil(count.low), likely + 1)).ravel()
    return found if len(found := inside(places)) <= _MOST_KINKS else inside(plain)


def _on_a_timetable(chain: Timetabled, reward: Reward, time: float, window: Window) -> Array:
    """Totals of runs that keep one level in each piece, if they lie on a coarse lattice."""
    table = chain.table
    edges, index = table.until(time)
    levels = [
        merged_levels(reward.rate[own])[0] if len(own) else np.zeros(1) for own in chain.members
    ]
    whole = set(
        zip(table.modes[index[:-1]].tolist(), table.lengths[index[:-1]].tolist(), strict=True)
    )
    earned = np.concatenate([[0], *(levels[mode] * length for mode, length in whole)])
    last = levels[table.modes[index[-1]]] * (time - edges[-2])
    if not earned.any():
        return last
    if (step := lattice_step(earned)) is None or window.width > _MOST_KINKS * step:
        return np.empty(0)
    firsts = last + step * np.floor((window.low - last) / step)
    return np.add.outer(firsts, step * np.arange(window.width // step + 2)).ravel()
