"""Comparing a simulated forecast with the exact one."""

import numpy as np
import pytest


def names_in(result):
    return [name for name in result.data_vars if not name.endswith("_stderr")]


def assert_agree(exact, sampled):
    assert set(exact.variables) == set(sampled.variables)
    fewest = 0.25 / sampled.error**2  # runs, at the time that has fewest
    for name in names_in(exact):
        assert exact[name].dims == sampled[name].dims
        assert exact[name].units == sampled[name].units
        assert not exact[f"{name}_stderr"].any()
        if np.isinf(exact[name]).any() or np.isinf(sampled[name]).any():
            assert exact.completion_probability < 1
            continue
        # An event that is too rare to be seen leaves no standard error.
        unseen = 8 / fewest * np.maximum(1, abs(exact[name]))
        allowed = 4.5 * sampled[f"{name}_stderr"] + unseen
        gap = abs(sampled[name] - exact[name])
        if name.endswith(("_std", "_cv")):  # such an event adds its size squared to the variance
            size = exact[name.replace("_std", "_mean")] if name.endswith("_std") else 1
            both = sampled[name] + exact[name]
            gap, allowed = gap * both, allowed * both + 8 / fewest * size**2
        assert (gap <= allowed).all(), name
    for result in (exact, sampled):
        lost = result.lost_output.sum("component").values
        assert lost == pytest.approx((result.ideal_output - result.reward_mean).values, abs=1e-7)
