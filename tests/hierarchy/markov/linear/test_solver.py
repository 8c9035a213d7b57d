"""The steady state of a large chain is accurate despite rare states and weakly coupled blocks."""

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles.dense import random_generator
from tests.oracles.hard_chains import two_state_product, with_independent_chain


@pytest.mark.parametrize("coupling", [1e-6, 1e-13])
def test_aggregation_solves_a_nearly_completely_decomposable_chain(coupling):
    slow, reward = coupling * random_generator(np.random.default_rng(1), 3), [1.0, 0.0, 3.0]
    large = hy.RewardModel(
        *with_independent_chain(slow, reward, two_state_product(13))
    ).steady_state()
    small = hy.RewardModel(slow, {"throughput": reward}).steady_state()
    assert "aggregation" in large.method
    for name in ("steady_rate", "variance_rate", "mttf"):
        assert large[name].item() == pytest.approx(small[name].item(), rel=1e-9)


@pytest.mark.parametrize(("units", "mttf"), [(3, 1e4), (14, 6.0)])
def test_an_unavailability_near_1e_12_keeps_its_relative_accuracy(units, mttf):
    plant = hy.Plant([hy.Component(f"m{k}", mttf=mttf, mttr=1) for k in range(units)])
    model = hy.compose(plant, lambda up: {"throughput": 1} if any(up.values()) else None)
    unavailability = (1 + mttf) ** -units
    assert 5e-13 < unavailability < 2e-12
    assert model.steady_state().steady_unavailability == pytest.approx(unavailability, rel=1e-8)
