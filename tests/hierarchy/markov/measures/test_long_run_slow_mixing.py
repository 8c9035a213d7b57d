"""Slowly mixing chains of over 20,000 states, drawn at random: each within its own error."""

import numpy as np
import pytest

from tests.oracles import product_forms as forms

LEAST_STATES = 20_001
WIDEST_ERROR = 1e-7  # an answer with a wider one would be true, but of little use


def padded(rng, lines):
    """These lines, and queues or machines that make the chain large."""
    lines, missing = list(lines), LEAST_STATES / np.prod([line.size for line in lines])
    count = rng.choice([1, 2, 3, max(int(np.ceil(np.log2(missing))), 1)])
    size = max(int(np.ceil(missing ** (1 / count))), 2)
    loads, paces = rng.uniform(0.3, 1.1, count), 10 ** rng.uniform(-1, 1, count)
    return lines + [forms.queue(size, *each) for each in zip(loads, paces, strict=True)]


def some_wells(rng, count):
    return forms.wells(rng, count, rng.integers(5, 25), rng.uniform(2, 30))


def earning(rng, lines, **options):
    """Some of the lines earn, and the states may come in any order."""
    earns = rng.random(len(lines)) < 0.6
    earns[rng.integers(len(lines))] = True
    rewards = [
        each * np.sort(rng.integers(0, 50, line.size) + np.arange(line.size)).astype(float)
        for each, line in zip(earns, lines, strict=True)
    ]
    if rng.random() < 0.25:
        options["order"] = rng.permutation(np.prod([line.size for line in lines]))
    return forms.independent(lines, rewards, failing=rng.integers(1, lines[0].size), **options)


def two_wells(rng):
    return earning(rng, padded(rng, [some_wells(rng, 2)]))


def several_wells(rng):
    return earning(rng, padded(rng, [some_wells(rng, rng.integers(3, 6))]))


def wells_in_two_coordinates(rng):
    return earning(rng, padded(rng, [some_wells(rng, 2), some_wells(rng, rng.integers(2, 4))]))


def long_queue(rng):
    line = forms.queue(int(10 ** rng.uniform(2.3, 4)), 1 + rng.uniform(-0.02, 0.02))
    return earning(rng, padded(rng, [line]))


def stiff_machines(rng):
    paces = 10 ** rng.uniform(-5, 2, 9)
    sizes = [4, *[3] * 8]
    loads = 10 ** rng.uniform(-2, 0, 9)
    return earning(rng, list(map(forms.queue, sizes, loads, paces)))


def in_slots(rng):
    return earning(rng, padded(rng, [some_wells(rng, rng.integers(2, 4))]), slots=True)


def absorbing(rng):
    line = some_wells(rng, rng.integers(3, 5))
    return forms.absorbed(line, int(rng.integers(1, line.size - 1)), padded(rng, [line])[1:])


def closed_network(rng):
    """Stations that slow down as they fill, so that the pallets stay long at any one of them."""
    stations, pallets = [(3, 200), (4, 48), (5, 24)][rng.integers(3)]
    crowding = 10 ** (-rng.uniform(0, 40) * np.arange(pallets) / pallets**2)
    speeds = np.outer(rng.uniform(1, 1 + 3 / pallets, stations), crowding)
    onward, back = np.roll(np.eye(stations), 1, axis=1), rng.choice([0, 0.25])
    return forms.closed_network(speeds, (1 - back) * onward + back * onward.T)


KINDS = [
    two_wells,
    several_wells,
    wells_in_two_coordinates,
    long_queue,
    stiff_machines,
    in_slots,
    absorbing,
    closed_network,
]


def check(kind, seed):
    model, right = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    assert model.n_states >= LEAST_STATES
    result = model.steady_state(probabilities=True)
    assert max(forms.misses(result, right).values()) <= result.error <= WIDEST_ERROR


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(4)
def test_a_quick_sample(kind):
    check(kind, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_sample(kind, seed):
    check(kind, seed)
