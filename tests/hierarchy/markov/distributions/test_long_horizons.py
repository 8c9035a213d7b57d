"""Tests of distributions after more jumps than uniformisation could step through."""

import numpy as np
import pytest
from scipy import sparse, stats

import hierarchy as hy
from tests.oracles.hard_chains import two_state_product, with_independent_chain


def test_an_independent_fast_process_changes_no_distribution_or_completion_time():
    fast = np.array([[-1e5, 1e5], [3e5, -3e5]])
    slow = hy.RewardModel([[-1e-3, 1e-3], [4e-3, -4e-3]], {"throughput": [3, 0]})
    generator = sparse.kronsum(fast, [[-1e-3, 1e-3], [4e-3, -4e-3]])
    stiff = hy.RewardModel(generator, {"throughput": [3, 3, 0, 0]})
    for query, name, tolerance in (
        (lambda m: m.distribution(2500, [4000, 7000, 7500]), "service_level", 1e-7),
        (lambda m: m.completion(9000), "completion_std", 1e-6),
        (lambda m: m.completion(9000, probability=0.9), "due_date", 1e-2),
    ):
        assert query(stiff)[name].values == pytest.approx(query(slow)[name].values, abs=tolerance)


def test_the_distribution_after_ten_billion_jumps_is_normal():
    model = hy.RewardModel(
        *with_independent_chain(
            np.array([[-1.0, 1], [1, -1]]), [1.0, -1.0], two_state_product(6) / 420
        )
    )
    result = model.distribution(5e9, [-1e5, 3e4])
    assert result.reward_cdf.values[0] == pytest.approx(
        stats.norm.cdf([-1e5, 3e4], 0.5, 5e9**0.5), abs=1e-7
    )
