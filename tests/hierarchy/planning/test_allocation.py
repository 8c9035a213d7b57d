"""`allocate_buffers`, against exhaustive search and a closed form."""

import itertools

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
from tests.oracles import flows

FOUR_MACHINES = [1.1, 1, 1.3, 1], [30, 12, 60, 25], [1, 2, 2, 4]  # rates, MTTFs and MTTRs


@pytest.mark.slow
@pytest.mark.parametrize(("fails", "time"), [("time", None), ("operation", None), ("time", 100)])
def test_the_search_is_within_a_thousandth_of_exhaustive_search(fails, time):
    def output(sizes):
        runs = {"time": time, "runs": 6000} if time else {"time": 2e5, "runs": 4}
        result = hy.simulate(*flows.line(*FOUR_MACHINES, sizes, fails), seed=99, **runs)
        return result.reward_mean.item() / (1 if time else 2e5)

    allocations = [sizes for sizes in itertools.product(range(13), repeat=3) if sum(sizes) == 12]
    outputs = {sizes: output(sizes) for sizes in allocations}
    result = hy.allocate_buffers(*flows.line(*FOUR_MACHINES, 0, fails), 12, time=time)
    found = outputs[tuple(result.buffer_size.values)]
    assert found >= 0.999 * max(outputs.values()) > outputs[4, 4, 4]
    assert result.output.item() == pytest.approx(found, rel=0.004)
    assert result.gain.item() == pytest.approx(found - outputs[4, 4, 4], rel=0.1)
    assert result.output.units == ("parts" if time else "parts/h")


def test_the_long_run_rate_matches_the_closed_form_for_two_machines():
    result = hy.allocate_buffers(*flows.line([1, 1], [100, 60], [10, 8], 3), 100)
    assert result.buffer_size.values.tolist() == [100]
    assert result.output == pytest.approx(0.8783352530, abs=4 * result.output_stderr.item())
    assert result.output_stderr < 2e-4


@pytest.mark.slow
def test_a_long_line_puts_its_buffers_around_the_bottleneck():
    rates = np.where(np.arange(9) == 6, 1, 2)
    result = hy.allocate_buffers(*flows.line(rates, [200] * 9, [3] * 9, 0), 16, time=2000)
    assert result.buffer_size.sum() == result.even_size.sum() == 16
    assert result.buffer_size[5:7].sum() >= 14
    assert result.gain > 10 * result.gain_stderr


def test_a_single_place_gives_one_result_on_any_threads():
    model = flows.line(*FOUR_MACHINES, 0)
    one, two = (hy.allocate_buffers(*model, 1, time=500, n_jobs=n) for n in (1, 2))
    xr.testing.assert_identical(one, two)
    assert one.even_size.values.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("count", "total", "time", "words"),
    [
        (1, 5, 9, "two stages"),
        (2, -1, 9, "total"),
        (2, 2.5, 9, "total"),
        (2, 5, [1, 2], "one time"),
    ],
)
def test_bad_input_names_its_cause(count, total, time, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.allocate_buffers(*flows.line(*[[1] * count] * 3, 0), total, time=time)
