"""Uniformisation with momentum is compared with the matrix exponential on small chains."""

import numpy as np
import pytest
from scipy import linalg, sparse

import hierarchy as hy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import interleaved_rows
from hierarchy.markov.compute.interleaved_rows import SlicedEllpack
from hierarchy.markov.evolution import momentum
from hierarchy.markov.evolution.equations import MomentEquations
from hierarchy.markov.evolution.uniformisation import uniformise
from studies.models import kanban

SIZE = 40


def random_chain(kind, rng):
    """Return a random chain. The kinds range from reversible to almost purely cyclic."""
    rates = rng.random((SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.1)
    ring = np.roll(np.eye(SIZE), 1, axis=1)
    rates = {
        "reversible": rates + rates.T,
        "random": rates,
        "ring": ring + 0.01 * rates,
        "drift": np.eye(SIZE, k=1) + 0.3 * np.eye(SIZE, k=-1),
    }[kind]
    chain = Chain.from_matrix(rates)
    return Chain(chain.rates, rng.choice([0, 0.003]) * rng.random(SIZE))


@pytest.mark.parametrize("kind", ["reversible", "random", "ring", "drift"])
@pytest.mark.parametrize("seed", range(6))
def test_the_error_is_within_that_of_plain_uniformisation(kind, seed):
    rng = np.random.default_rng(seed)
    chain = random_chain(kind, rng)
    reward = [rng.random(SIZE), rng.normal(size=SIZE), 1.0 * (np.arange(SIZE) == 30)][seed % 3]
    rate, tolerance = chain.exit_rates.max(), 10.0 ** rng.integers(-8, -3)
    times = np.array([0, 3, 100, 600]) / rate
    problem = (
        MomentEquations(chain, False),
        rate,
        reward[:, None],
        sparse.csr_array(np.eye(1, SIZE)),
        times,
    )
    path = momentum.uniformise_with_momentum(*problem, tolerance)
    assert path.accuracy.error == uniformise(*problem, tolerance).accuracy.error
    both = np.zeros((SIZE + 1, SIZE + 1))
    both[:SIZE] = np.column_stack([chain.rates.toarray() - np.diag(chain.exit_rates), reward])
    for time, value, integral in zip(times, path.values.flat, path.integrals.flat, strict=True):
        exact, allowed = linalg.expm(both * time)[0], path.accuracy.error * np.abs(reward).max()
        assert abs(value - exact[:SIZE] @ reward) <= allowed
        assert abs(integral - exact[SIZE]) <= allowed * time


@pytest.mark.parametrize("size", [40, 41, 42, 43])
def test_a_step_on_interleaved_rows_follows_the_recurrence(size, monkeypatch):
    monkeypatch.setattr(interleaved_rows, "MIN_ENTRIES", 0)
    rng = np.random.default_rng(size)
    rates = sum(np.roll(np.diag(rng.random(size)), shift, axis=1) for shift in (1, 5, 11))
    chain, (x, before) = Chain.from_matrix(rates), rng.normal(size=(2, size))
    assert isinstance(chain.compact(forward=False), SlicedEllpack)
    expected = 1.4 * (x + (rates @ x - chain.exit_rates * x) / 3) - 0.4 * before
    momentum._stepper(MomentEquations(chain, False), 3)(x, 0.4, before)
    np.testing.assert_allclose(before, expected, rtol=0, atol=1e-14)


def test_a_large_net_takes_fewer_than_half_the_products(monkeypatch):
    model, stepper, calls = kanban.net(3).reward_model(), momentum._stepper, []

    def counted(system, rate):
        step = stepper(system, rate)
        return lambda *vectors: (calls.append(1), step(*vectors))

    def only_the_walk(system, *arguments):
        assert len(system.chain) < 1600
        return uniformise(system, *arguments)

    plain = model.accumulated(150, order=1)
    monkeypatch.setattr(momentum, "_stepper", counted)
    monkeypatch.setattr(momentum, "uniformise", only_the_walk)
    quick = model.accumulated(150, order=1, tolerance=1e-7)
    assert (plain.method, quick.method) == ("uniformisation", "uniformisation with momentum")
    assert quick.reward_mean.item() == pytest.approx(plain.reward_mean.item(), rel=quick.error)
    assert 0 < len(calls) < 1600 / 2
    with hy.limits(threads=1):
        assert model.accumulated(150, order=1, tolerance=1e-7).identical(quick)
