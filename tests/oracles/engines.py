"""Comparisons of a simulated forecast with the exact one, or with a closed form."""

import numpy as np
import pytest
import xarray as xr


def names_in(result):
    """Return the names of a result's variables, without their standard errors."""
    return [name for name in result.data_vars if not name.endswith("_stderr")]


def assert_near(result, name, expected, errors=4, relative=1e-8):
    """Assert that a variable is within so many standard errors of `expected`, or rounds to it."""
    allowed = errors * result[f"{name}_stderr"].values + relative * np.maximum(1, np.abs(expected))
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
    for name in exact.coords:
        assert exact.variables[name].equals(sampled.variables[name]), name
    fewest = 0.25 / sampled.error**2  # This is the number of runs at the time that has fewest.
    # Plain arrays are far quicker to compare than DataArrays, which align their axes at every step.
    exact_values, sampled_values = (
        {name: variable.values for name, variable in result.variables.items()}
        for result in (exact, sampled)
    )
    for name in names_in(exact):
        assert exact.variables[name].dims == sampled.variables[name].dims
        assert exact.variables[name].attrs["units"] == sampled.variables[name].attrs["units"]
        assert not exact_values[f"{name}_stderr"].any()
        expected, estimate = exact_values[name], sampled_values[name]
        if np.isinf(expected).any() or np.isinf(estimate).any():
            assert exact.completion_probability < 1
            continue
        # An event that is too rare to be seen leaves no standard error.
        unseen = 8 / fewest * np.maximum(1, abs(expected))
        allowed = 4.5 * sampled_values[f"{name}_stderr"] + unseen
        gap = abs(estimate - expected)
        if name.endswith(("_std", "_cv")):  # Such an event adds its size squared to the variance.
            size = exact_values[name.replace("_std", "_mean")] if name.endswith("_std") else 1
            both = estimate + expected
            gap, allowed = gap * both, allowed * both + 8 / fewest * size**2
        assert (gap <= allowed).all(), name
    for result in (exact, sampled) if exact.reward == "throughput" else ():
        made = result.reward_mean if "time" in result.dims else result.steady_rate
        lost = result.lost_output.sum("component").values
        assert lost == pytest.approx((result.ideal_output - made).values, abs=1e-7)
