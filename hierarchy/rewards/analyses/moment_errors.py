"""The attribute `error` of each statistic that is derived from moments.

Such a statistic is a difference or a quotient of moments, so it can have fewer correct digits than
they have. Its error is the largest over its entries. That is absolute for the skewness, and
relative for the others.
"""

import numpy as np
import xarray as xr

from hierarchy.base.arrays import ratio
from hierarchy.markov.distributions.fourier_inversion import ACCEPTED_ERROR
from hierarchy.markov.measures import spread
from hierarchy.markov.measures.moments import Moments


def state_errors(
    result: xr.Dataset,
    prefix: str,
    moments: Moments,
    tolerance: float | None,
    least_error: float = 0.0,
) -> None:
    """Widen the errors of the variables `<prefix>_mean`, `<prefix>_std` and so on in `result`.

    `least_error` is a floor on the relative error of every statistic but the mean. The solvers meet
    a tolerance relative to the mean, so the error of the result as a whole is widened no further
    than that tolerance.
    """
    overall = result.attrs["error"]
    least_error, size = max(least_error, overall), np.abs(moments.mean)
    mean_errors = ratio(moments.errors[..., 1], size)  # Entry 1 is the mean's absolute error.
    # A mean that cannot be told from 0 keeps the solver's error, which is relative to its terms.
    errors = {"mean": max(mean_errors[mean_errors < 1].max(initial=0), overall)}
    if f"{prefix}_std" in result:
        # The relative error of a variance also bounds that of its square root.
        variance_errors = spread.variance_errors(moments)
        errors["std"] = max(variance_errors.max(), least_error)
        # The cv and the dispersion are quotients by the mean, so two relative errors compound.
        # Where nothing varies they are exactly 0, whatever the error of the mean.
        varies = moments.variance > 0
        quotients = (variance_errors[varies] + 1) * (mean_errors[varies] + 1) - 1
        errors["cv"] = errors["dispersion"] = max(quotients.max(initial=0), errors["std"])
    if f"{prefix}_skewness" in result:
        errors["skewness"] = _skewness_error(moments, least_error)
    for statistic, error in errors.items():
        if (name := f"{prefix}_{statistic}") in result:
            result.variables[name].attrs["error"] = float(error)
    widest = float(max(errors["mean"], errors.get("std", 0)))
    result.attrs["error"] = max(overall, min(widest, tolerance or ACCEPTED_ERROR))


def _skewness_error(moments: Moments, least_error: float) -> float:
    """Return the largest absolute error of the skewness, which is infinite if it has no bound."""
    if spread.is_unresolved(moments).any():
        return np.inf
    skewness = np.abs(moments.skewness)
    is_defined = (moments.variance**1.5 > 0) & np.isfinite(skewness)
    errors = spread.skewness_errors(moments.central[is_defined], moments.errors[is_defined])
    return float(errors.max(initial=least_error * skewness[is_defined].max(initial=1)))
