"""Comparisons of a simulated forecast with the exact one, or with a closed form."""

import numpy as np
import pytest
import xarray as xr


def names_in(result):
    """Return the names of a result's variables, without their standard errors."""
    return [name for name in result.data_vars if not name.endswith("_stderr")]


def assert_near(result, name, expected, errors=4):
    """Assert that a variable is within so many standard errors of `expected`, or rounds to it."""
    allowed = errors * result[f"{name}_stderr"].values + 1e-8 * np.maximum(1, np.abs(expected))
    assert (np.abs(result[name].values - expected) <= allowed).all(), name


def coverage(exact, simulations):
    """Return, by variable, the share of the simulations within two standard errors of `exact`.

    An entry is left out if some simulation gives it no error.
    """
    simulated, shares = xr.concat(simulations, "seed"), {}
    for name in names_in(exact):
        errors = simulated[f"{name}_stderr"]
        if (is_random := errors.min("seed") > 0).any():
            is_covered = abs(simulated[name] - exact[name]) <= 2 * errors
            shares[name] = is_covered.mean("seed").values[is_random.values]
    return shares


def assert_agree(exact, sampled):
    """Assert that two forecasts have the same variables, and agree to 4.5 standard errors."""
    assert set(exact.variables) == set(sampled.variables)
    fewest = 0.25 / sampled.error**2  # This is the number of runs at the time that has fewest.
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
        if name.endswith(("_std", "_cv")):  # Such an event adds its size squared to the variance.
            size = exact[name.replace("_std", "_mean")] if name.endswith("_std") else 1
            both = sampled[name] + exact[name]
            gap, allowed = gap * both, allowed * both + 8 / fewest * size**2
        assert (gap <= allowed).all(), name
    for result in (exact, sampled) if exact.reward == "throughput" else ():
        made = result.reward_mean if "time" in result.dims else result.steady_rate
        lost = result.lost_output.sum("component").values
        assert lost == pytest.approx((result.ideal_output - made).values, abs=1e-7)
