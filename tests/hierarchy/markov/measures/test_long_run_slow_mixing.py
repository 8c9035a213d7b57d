"""Property tests of the long run on random, slowly mixing chains of over 20,000 states.

Each result must be within its stated error of a product-form solution. Many of the chains are
nearly completely decomposable (NCD): they have blocks of states that are rarely left.
"""

import numpy as np
import pytest

from tests.oracles import product_forms as forms

MIN_STATES = 20_001
MAX_ERROR = 1e-7  # A result with a larger error would be true, but of little use.


def padded(rng, lines):
    """Return these birth-death chains, and enough queues or machines to make the product large."""
    lines, missing = list(lines), MIN_STATES / np.prod([line.size for line in lines])
    count = rng.choice([1, 2, 3, max(int(np.ceil(np.log2(missing))), 1)])
    size = max(int(np.ceil(missing ** (1 / count))), 2)
    loads, speeds = rng.uniform(0.3, 1.1, count), 10 ** rng.uniform(-1, 1, count)
    return lines + [forms.queue(size, *each) for each in zip(loads, speeds, strict=True)]


def ncd_chain(rng, count):
    return forms.nearly_decomposable_chain(rng, count, rng.integers(5, 25), rng.uniform(2, 30))


def with_random_reward(rng, lines, **options):
    """Return a case in which some of the chains earn a reward, at times with shuffled states."""
    earns = rng.random(len(lines)) < 0.6
    earns[rng.integers(len(lines))] = True
    rewards = [
        each * np.sort(rng.integers(0, 50, line.size) + np.arange(line.size)).astype(float)
        for each, line in zip(earns, lines, strict=True)
    ]
    if rng.random() < 0.25:
        options["order"] = rng.permutation(np.prod([line.size for line in lines]))
    return forms.independent_case(lines, rewards, failing=rng.integers(1, lines[0].size), **options)


def two_ncd_blocks(rng):
    return with_random_reward(rng, padded(rng, [ncd_chain(rng, 2)]))


def several_ncd_blocks(rng):
    return with_random_reward(rng, padded(rng, [ncd_chain(rng, rng.integers(3, 6))]))


def ncd_blocks_in_two_coordinates(rng):
    return with_random_reward(
        rng, padded(rng, [ncd_chain(rng, 2), ncd_chain(rng, rng.integers(2, 4))])
    )


def long_queue(rng):
    line = forms.queue(int(10 ** rng.uniform(2.3, 4)), 1 + rng.uniform(-0.02, 0.02))
    return with_random_reward(rng, padded(rng, [line]))


def stiff_machines(rng):
    speeds = 10 ** rng.uniform(-5, 2, 9)
    sizes = [4, *[3] * 8]
    loads = 10 ** rng.uniform(-2, 0, 9)
    return with_random_reward(rng, list(map(forms.queue, sizes, loads, speeds)))


def discrete_time(rng):
    return with_random_reward(rng, padded(rng, [ncd_chain(rng, rng.integers(2, 4))]), slots=True)


def absorbing(rng):
    line = ncd_chain(rng, rng.integers(3, 5))
    return forms.absorbing_case(line, int(rng.integers(1, line.size - 1)), padded(rng, [line])[1:])


def closed_network(rng):
    """Return a network whose stations slow down as they fill, so pallets stay long at each."""
    stations, pallets = [(3, 200), (4, 48), (5, 24)][rng.integers(3)]
    crowding = 10 ** (-rng.uniform(0, 40) * np.arange(pallets) / pallets**2)
    speeds = np.outer(rng.uniform(1, 1 + 3 / pallets, stations), crowding)
    onward, back = np.roll(np.eye(stations), 1, axis=1), rng.choice([0, 0.25])
    return forms.closed_network(speeds, (1 - back) * onward + back * onward.T)


KINDS = [
    two_ncd_blocks,
    several_ncd_blocks,
    ncd_blocks_in_two_coordinates,
    long_queue,
    stiff_machines,
    discrete_time,
    absorbing,
    closed_network,
]


def check_random_case(kind, seed):
    model, expected = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    assert model.n_states >= MIN_STATES
    result = model.steady_state(probabilities=True)
    assert max(forms.true_errors(result, expected).values()) <= result.error <= MAX_ERROR


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(2)
def test_a_few_random_chains_are_within_their_errors(kind):
    check_random_case(kind, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
@pytest.mark.parametrize("kind", KINDS)
def test_many_random_chains_are_within_their_errors(kind, seed):
    check_random_case(kind, seed)
