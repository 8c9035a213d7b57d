"""The scan finds every discontinuity of a rate that the user gives as a function of time."""

import bisect
import math

import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.markov.chains.jump_scan import JumpScan
from hierarchy.model import matrices

YEAR = 8760


def chain_of(rate, form=np.array, jumps=()):
    return matrices.generator("test", lambda t: form([[-1, 1], [rate(t), -rate(t)]]), jumps)


def every(period, offsets, horizon):
    times = (np.arange(0, horizon, period)[:, None] + offsets).ravel()
    return times[times < horizon].tolist()


@pytest.mark.parametrize(
    ("rate", "horizon", "expected"),
    [
        (lambda t: 1.0 * (t % 24 < 16), 5 * YEAR, every(24, [16, 24], 5 * YEAR)),
        (lambda t: 1.0 * (4 <= t % 8 < 4.25), YEAR, every(8, [4, 4.25], YEAR)),
        (lambda t: 1.0 * (5000.1 <= t < 5024.1), 5 * YEAR, [5000.1, 5024.1]),
        (lambda t: t**-0.5 * (1 + 1e-4 * (t % 168 < 120)), YEAR, every(168, [120, 168], YEAR)),
        (lambda t: np.interp(t, [0, 730, 2190, 5000], [1, 2, 0, 1]), YEAR, [730, 2190, 5000]),
        (lambda t: 1 + math.sin(t / 4), YEAR, []),
        (lambda t: 1 - math.exp(-t / 100), YEAR, []),
    ],
    ids=["shifts", "breaks", "shutdown", "ageing", "table", "sine", "noisy near 0"],
)
def test_jumps_are_found_to_the_last_bit(rate, horizon, expected):
    assert chain_of(rate).discontinuities(horizon).tolist() == expected


def test_pieces_too_short_for_the_grid_are_found_by_their_period():
    def rate(t):
        return float(any(start <= t % 24 < start + 1 / 64 for start in (0.5, 10)))

    scan = JumpScan(lambda times: np.array([[rate(t)] for t in times.tolist()]), np.empty(0), 4096)
    offsets = [0.5, 0.5 + 1 / 64, 10, 10 + 1 / 64]
    assert scan.discontinuities(YEAR).tolist() == every(24, offsets, YEAR)


BRIEF = 0.05  # three minutes
RECURRING = {
    "remainder": lambda t, period, start: start <= t % period < start + BRIEF,
    "shifted": lambda t, period, start: (t - start) % period < BRIEF,
    "days": lambda t, period, start: 0 <= divmod(t / 24, period / 24)[1] * 24 - start < BRIEF,
    "int": lambda t, period, start: 0 <= t - period * int(t / period) - start < BRIEF,
    "round": lambda t, period, start: (
        abs((u := t - start - BRIEF / 2) - period * round(u / period)) < BRIEF / 2
    ),
    "numpy": lambda t, period, start: np.where(np.mod(t - np.float64(start), period) < BRIEF, 1, 0),
    "array": lambda t, period, start: ((t - np.array([start])) % period < BRIEF).any(),
    "bisect": lambda t, period, start: bisect.bisect([start, start + BRIEF], t % period) == 1,
    "table": lambda t, period, start: np.searchsorted([start, start + BRIEF], t % period) == 1,
}


@pytest.mark.sampled(9)
@pytest.mark.parametrize("form", RECURRING)
@pytest.mark.parametrize("period", [YEAR, 730, 168])
def test_a_brief_recurring_piece_is_found_at_any_offset(form, period):
    start = np.random.default_rng([period, len(form)]).uniform(0.1, 0.9) * period

    def rate(t):
        return float(RECURRING[form](t, period, start))

    # The grid has a spacing of 64 hours, so it cannot find the pieces by itself.
    scan = JumpScan(
        lambda times: np.array([[rate(t)] for t in times.tolist()]), np.empty(0), 512, rate
    )
    expected = every(period, [start, start + BRIEF], 3 * YEAR)
    assert scan.discontinuities(3 * YEAR) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("starts", [[5000.3], [100.7, 9000.1, 9500.9, 70000.2]])
def test_brief_proof_tests_without_a_period_give_the_closed_form(starts):
    def repair(t):
        return 20.0 * any(start <= t < start + BRIEF for start in starts)

    model = hy.Element(
        "valve", {("failed", "ok"): repair}, {"failed": 0, "ok": 1}, initial="failed"
    )
    result = model.reward_model().transient(10 * YEAR)
    expected = 1 - math.exp(-20 * BRIEF * len(starts))
    assert result.availability.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_brief_pieces_without_a_period_are_refused_until_named():
    starts = np.sort(np.random.default_rng(0).uniform(0, YEAR, 400))
    edges = np.ravel([starts, starts + 0.004], order="F").tolist()

    def rate(t):  # The call of `float` hides the comparisons from tracing.
        return bisect.bisect(edges, float(t)) % 2 if t > 500 else float(t % 100 < 0.6)

    with pytest.raises(hy.ConvergenceError, match="too brief.*jumps="):
        chain_of(rate).discontinuities(YEAR)
    assert set(edges) <= set(chain_of(rate, jumps=edges).discontinuities(YEAR).tolist())


@pytest.mark.slow
def test_a_function_that_cannot_be_resolved_is_refused():
    element = hy.Element("m", {(0, 1): lambda t: 1 + math.sin(1e6 * t)}, [1, 0])
    with pytest.raises(hy.ConvergenceError, match="too often.*shorter horizon"):
        element.evaluate(YEAR)


def test_a_function_is_scanned_once_and_not_beyond_the_horizon():
    calls = []
    chain = chain_of(lambda t: calls.append(t) or float(t % 24 < 16))
    chain.discontinuities(1200)
    first = len(calls)
    assert 0 < min(calls) < max(calls) < 1200
    assert len(chain.restricted_to(np.array([False, True])).discontinuities(1100)) == 91
    assert len(calls) == first
    assert len(chain.discontinuities(1500)) == 124
    assert len(calls) < 1.3 * first


@pytest.mark.parametrize("form", [np.array, pytest.param(sparse.coo_array, marks=pytest.mark.slow)])
def test_an_edge_that_exists_only_on_sundays_is_in_the_average(form):
    average = chain_of(lambda t: 7.0 * (t % 168 >= 144), form).average(32 * 168)
    assert average.rates[1, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("rate", "jumps", "returns"),
    [
        (lambda t: t % 168 < 120, (), True),
        (lambda t: t % (3600 * YEAR) > 3600 * 8000, (), True),
        (lambda t: math.exp(t / 1000) * (t % YEAR > 8000), (), True),
        (lambda t: 7e5 <= t < 7e5 + 0.01, (7e5, 7e5 + 0.01), True),
        (lambda t: t < 120, (), False),
        (lambda t: [1, 0, 0][int(t // 120)], (), False),
    ],
    ids=["weekend", "seconds", "overflow", "named", "never", "table ends"],
)
def test_the_transition_graph_keeps_a_rate_that_is_only_zero_for_a_while(rate, jumps, returns):
    element = hy.Element("m", {(0, 1): hy.Weibull(2, 9), (1, 0): rate}, [1, 0], jumps=jumps)
    for chain in (element._transitions.chain, chain_of(lambda t: float(rate(t)), jumps=jumps)):
        assert (chain.transition_graph(130).rates[1, 0] > 0) == returns
        assert (
            chain.restricted_to(np.array([False, True])).transition_graph(130).leak[0] > 0
        ) == returns
