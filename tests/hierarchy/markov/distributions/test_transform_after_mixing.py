"""Tests of the characteristic function, which is extrapolated once the chain has mixed."""

import numpy as np
import pytest
from scipy import linalg

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses, Reward
from hierarchy.markov.distributions.transforms import sparse_stepping, taylor
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem

SIZE = 12


@pytest.mark.parametrize("seed", range(24))
def test_the_extrapolated_transform_matches_the_matrix_exponential(seed, monkeypatch):
    rng, steps, step = np.random.default_rng(seed), [], taylor.TaylorStepper.step

    def recorded_step(self, x):
        steps.append(self.length)
        return step(self, x)

    monkeypatch.setattr(sparse_stepping, "_LEAST_COST_TO_TEST_MIXING", 0)
    monkeypatch.setattr(taylor.TaylorStepper, "step", recorded_step)
    rates = (rng.random((SIZE, SIZE)) < 0.3) + np.roll(np.eye(SIZE), 1, axis=1)
    chain = Chain.from_matrix(rates * rng.uniform(0.2, 1, rates.shape))
    edges, has_fee = chain.rates.tocoo(), seed % 2
    fees = Impulses(edges.row[:3], edges.col[:3], edges.data[:3], np.full(3, 2.0))
    reward = Reward(rng.integers(0, 4, SIZE) * 1.0, ConstantImpulses(fees) if has_fee else None)
    total = TransformProblem(chain, rng.dirichlet(np.ones(SIZE)), reward, np.ones(SIZE))
    frequencies = 10 ** rng.uniform(-3, 0, rng.integers(1, 7))
    mixed = 0.7 * total.mixing_time(3000.0)
    times = np.array([0, 1, mixed * (1 - 1e-16), mixed, 1.1 * mixed, 200, 1234.5, 3000])
    grid = FrequencyGrid(frequencies, np.outer(total.amounts, frequencies))
    found = sparse_stepping.continuous_transform(total, grid, times, 1e-10)
    assert sum(steps) < 3000 / 10
    for column, w in zip(found.T, frequencies, strict=True):
        matrix = chain.rates.toarray() + np.diag(1j * w * reward.rate - chain.exit_rates)
        matrix[fees.source, fees.target] *= np.exp(2j * w * has_fee)
        exact = [total.initial @ linalg.expm(matrix * time).sum(axis=1) for time in times]
        assert column == pytest.approx(exact, abs=1e-10)


@pytest.mark.slow
def test_a_quantile_by_inversion_matches_the_exact_method_on_any_number_of_threads():
    parts = [hy.Component(f"m{i}", mttf=200 + 9 * i, mttr=4 + i / 5) for i in range(9)]
    flow = hy.Flow({f"stage {k}": {part.name: 1 for part in parts[k::3]} for k in range(3)})
    model = hy.compose(hy.Plant(parts, crews=2), flow)
    found = model.quantile(720, 0.1, method="inversion")
    exact = model.distribution(720, found.reward_quantile.item(), method="exact")
    assert exact.reward_cdf.item() == pytest.approx(0.1, abs=found.error)
    with hy.limits(threads=1):
        assert model.quantile(720, 0.1, method="inversion").identical(found)
