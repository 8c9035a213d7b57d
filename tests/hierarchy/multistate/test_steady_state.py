import numpy as np
import pytest
from scipy import stats

import hierarchy as hy

MILL = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])


def test_many_equal_machines_are_binomial():
    result = hy.parallel(*[MILL] * 30).steady_state(demand=[10, 235])
    chances = stats.binom.pmf(np.arange(31), 30, 0.8)
    assert result.level_probability.values == pytest.approx(chances, abs=result.error)
    assert result.steady_rate.item() == pytest.approx(240, rel=result.error)
    assert result.steady_unavailability.values == pytest.approx(
        [0.2**30, chances[:24].sum()], rel=1e-12, abs=0
    )
    shortfall = chances @ np.maximum(235 - 10 * np.arange(31), 0)
    assert result.expected_shortfall.values[1] == pytest.approx(shortfall)


def test_products_and_an_element_that_ends_in_one_of_two_states():
    lucky = hy.Element("lucky", {(0, 1): 1, (0, 2): 3}, [[0, 0], [4, 0], [12, 8]])
    result = hy.series(lucky, MILL).steady_state(demand=[[5, 5]])
    assert result.steady_rate.values == pytest.approx([0.8 * (1 + 7.5), 0.8 * 6])
    assert result.steady_availability.item() == pytest.approx(0.6)


def test_ageing_has_none():
    with pytest.raises(hy.ModelError, match="no steady state"):
        hy.Element("old", {(0, 1): hy.Weibull(2, 9), (1, 0): 1}, [1, 0]).steady_state()
