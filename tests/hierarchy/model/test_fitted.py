"""The families of fitted times, against the distributions of SciPy."""

import numpy as np
import pytest
from scipy import stats

from hierarchy.model.fitted import Fitted


@pytest.mark.parametrize(
    ("time", "reference"),
    [
        (Fitted("weibull", 3, (0.4,)), stats.weibull_min(0.4)),
        (Fitted("weibull", 3, (20,)), stats.weibull_min(20)),
        (Fitted("lognormal", 3, (2,)), stats.lognorm(2)),
        (Fitted("lognormal", 3, (0.02,)), stats.lognorm(0.02)),
        (Fitted("gamma", 3, (0.2,)), stats.gamma(0.2)),
    ],
)
def test_a_fitted_time_is_its_family_scaled_to_its_mean(time, reference):
    probabilities = np.array([0.01, 0.3, 0.5, 0.9, 0.9999])
    quantiles = 3 * reference.ppf(probabilities) / reference.mean()
    assert time.ppf(probabilities) == pytest.approx(quantiles, rel=1e-3)
    assert time.cv == pytest.approx(reference.std() / reference.mean(), rel=2e-3)
