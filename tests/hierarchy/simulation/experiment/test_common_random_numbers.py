"""Each unit draws from streams of its own name, which gives two designs common random numbers."""

import attrs
import pytest
import xarray as xr

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.renewal import two_machine_rate


def forty_machines(fails):
    """Return forty distinct machines, and ten stages that have four of them each."""
    units = [
        hy.Component(f"m{k}", mttf=80 + 3 * k, mttr=3 + k / 10, fails=fails) for k in range(40)
    ]
    stages = {f"s{j}": {unit.name: 10 + j for unit in units[j::10]} for j in range(10)}
    return units, stages


@pytest.mark.parametrize(
    ("fails", "capacity"), [("time", 0), ("time", 30), ("operation", 0), ("operation", 30)]
)
def test_one_seed_reduces_the_variance_of_a_difference_between_designs(fails, capacity):
    units, stages = forty_machines(fails)
    flow = hy.Flow(stages, buffers=dict.fromkeys(list(stages)[:-1], capacity))

    def outputs(units, seed):
        result = hy.simulate(hy.Plant(units), flow, time=720, runs=400, seed=seed, samples=True)
        return result.reward_samples

    improved = [
        attrs.evolve(unit, mttr=unit.mttr / 2) if unit.name == "m10" else unit for unit in units
    ]
    paired, independent = (outputs(improved, seed) - outputs(units, 1) for seed in (1, 2))
    assert paired.std() < independent.std() / 3
    assert paired.mean() > 4 * paired.std() / 20


def test_a_units_streams_depend_on_its_name_and_not_on_its_position():
    units, stages = forty_machines("time")
    flow = hy.Flow(stages)
    first = hy.simulate(hy.Plant(units), flow, time=200, runs=50, samples=True)
    reordered = hy.Plant([hy.Component("other", mttf=1, mttr=1), *units[::-1]])
    second = hy.simulate(
        reordered, lambda up: {"throughput": flows.output(flow, up)}, time=200, runs=5, samples=True
    )
    xr.testing.assert_allclose(first.reward_samples[:5], second.reward_samples)


def test_the_gain_from_a_slow_buffer_is_not_biased_by_the_warm_up():
    """The pilot sees no trend after 20 repair times, although the gain is then 8% too low."""
    lives, repairs = [9.9, 893.1], [1, 91]
    model = flows.line([1, 1, 1], [*lives, 1e15], [*repairs, 1], 0)
    result = hy.allocate_buffers(*model, 228, seed=94)
    assert result.buffer_size.values.tolist() == [228, 0]
    best, even = (two_machine_rate(lives, repairs, room) for room in (228, 114))
    assert abs(result.gain - (best - even)) < 3 * result.gain_stderr < 0.05 * (best - even)
