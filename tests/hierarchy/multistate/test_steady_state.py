"""The steady state of multi-state systems is checked against closed forms."""

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy

MILL = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])


def test_the_output_of_many_equal_machines_is_binomial():
    result = hy.parallel(*[MILL] * 30).steady_state(demand=[10, 235])
    probabilities = stats.binom.pmf(np.arange(31), 30, 0.8)
    assert result.level_probability.values == pytest.approx(probabilities, abs=result.error)
    assert result.steady_rate.item() == pytest.approx(240, rel=result.error)
    assert result.steady_unavailability.values == pytest.approx(
        [0.2**30, probabilities[:24].sum()], rel=1e-12, abs=0
    )
    shortfall = probabilities @ np.maximum(235 - 10 * np.arange(31), 0)
    assert result.expected_shortfall.values[1] == pytest.approx(shortfall)


def test_absorbing_states_are_weighted_by_their_probabilities_for_each_product():
    branching = hy.Element("branching", {(0, 1): 1, (0, 2): 3}, [[0, 0], [4, 0], [12, 8]])
    result = hy.series(branching, MILL).steady_state(demand=[[5, 5]])
    assert result.steady_rate.values == pytest.approx([0.8 * (1 + 7.5), 0.8 * 6])
    assert result.steady_availability.item() == pytest.approx(0.6)


def test_an_ageing_element_has_no_steady_state():
    with pytest.raises(hy.ModelError, match="no steady state"):
        hy.Element("old", {(0, 1): hy.Weibull(2, 9), (1, 0): 1}, [1, 0]).steady_state()
