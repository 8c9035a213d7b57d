"""The references for realistic plants agree with each other, with closed forms and with mpmath."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

from studies.models.real_plants import (
    RandomCell,
    RandomPlant,
    RandomRepairTime,
    RandomStage,
    draw_plant,
)
from tests.oracles import laplace_inversion
from tests.oracles.real_plants import CellChain, RigidLine, SumOfCells


def one_machine(mttf, repair, rate, noise=False):
    cell = RandomCell((RandomStage("machine", rate, float(mttf), repair),), rigid=True)
    return RandomPlant("line", (cell,), preemptive=False, horizon=1, lot=1, noise=noise)


def agree(first, second):
    """Return whether two tuples of values agree within the errors that they each end with."""
    return first[:-1] == pytest.approx(second[:-1], rel=0, abs=first[-1] + second[-1])


@pytest.mark.parametrize(
    ("mttf", "mttr", "stages", "time", "down"),
    [
        (400, 8, 100, 8760, 166),
        (1e5, 1 / 60, 100, 43800, 0.0345),
        (1 / 6, 1 / 60, 1, 43800, 3990),
        (1e5, 1 / 60, 3, 43800, 0.01),
        (2000, 500, 1, 8, 7.9),
    ],
)
@pytest.mark.sampled(2)
def test_down_time_is_a_poisson_sum_of_gamma_times(mttf, mttr, stages, time, down):
    stops = np.arange(1, 300_000)
    probabilities = stats.poisson.pmf(stops, (time - down) / mttf)
    short = np.exp(-(time - down) / mttf) + probabilities @ special.gammainc(
        stages * stops, down * stages / mttr
    )
    expected = 1 - short / (np.exp(-(time - down) / mttf) + probabilities.sum())
    case = one_machine(mttf, RandomRepairTime(mttr, stages), rate=1.0)
    for reference in [RigidLine] if stages > 20 else [RigidLine, SumOfCells]:
        assert agree(reference(case).cdf(time, time - down), (expected, expected, 1e-10))


@pytest.mark.parametrize("reference", [RigidLine, SumOfCells])
@pytest.mark.parametrize("amount", [-1, 0.5, 3000, 100_000, 100_800, 101_900])
def test_noise_mixes_a_normal_over_up_time(reference, amount):
    fail, repair, rate, time = 1e-4, 1e-2, 600.0, 168

    def normal(up):
        return special.ndtr((amount - rate * up) / np.sqrt(rate * up))

    def density(up):
        z = 2 * np.sqrt(fail * repair * up * (time - up))
        bessel = fail * special.i0(z) + np.sqrt(fail * repair * up / (time - up)) * special.i1(z)
        return np.exp(-fail * up - repair * (time - up)) * bessel

    points = [1e-3, 1e-2, 0.1, 4, 6, 160]
    mixed = integrate.quad(lambda u: density(u) * normal(u), 0, time, points=points, epsabs=1e-13)
    expected = np.exp(-fail * time) * normal(time) + mixed[0]
    case = one_machine(1 / fail, RandomRepairTime(1 / repair), rate, noise=True)
    assert agree(reference(case).cdf(time, amount), (expected, expected, 1e-11))


def test_machines_that_are_never_repaired_add_up_to_a_gamma_total():
    bank = RandomCell((RandomStage("machine", 2.0, 1000.0, None, count=3),))
    reference = SumOfCells(
        RandomPlant("banks", (bank,), preemptive=False, horizon=1, lot=1, noise=False)
    )
    assert agree(reference.completion_probability(5000), (stats.gamma.sf(5000, 3, scale=2000), 0))


def test_a_stiff_exponential_keeps_its_digits():
    jam = RandomStage("jam", 1.0, 1 / 6, RandomRepairTime(1 / 60), count=2)
    drive = RandomStage("drive", 2.0, 1e5, RandomRepairTime(300.0))
    chain = CellChain(RandomCell((jam, drive), crews=1), preemptive=False)
    rates, leak = 43800 * chain.rates, (300 + 5000j) * (2 - chain.reward)
    with mpmath.workdps(40):
        matrix = mpmath.matrix(rates.tolist())
        for row in range(len(rates)):
            matrix[row, row] = -mpmath.fsum(rates[row].tolist()) - complex(leak[row])
        expected = complex(mpmath.fsum(mpmath.expm(matrix)[0, :]))
    assert np.exp(laplace_inversion.log_survival(rates, [leak])) == pytest.approx(
        expected, rel=1e-11, abs=0
    )


def small_lines(seeds):
    """Yield the random rigid lines that are small enough for both references."""
    for seed in seeds:
        case = draw_plant(seed)
        cell = case.cells[0]
        few_phases = sum(stage.repair.phases for stage in cell.stages if stage.repair) < 16
        if cell.rigid and few_phases and len(CellChain(cell, case.preemptive).states) <= 16:
            yield case


@pytest.mark.parametrize(
    "seeds", [range(30), pytest.param(range(30, 1000), marks=pytest.mark.slow)]
)
def test_inversions_in_time_and_in_amount_agree(seeds):
    for case in small_lines(seeds):
        in_time, in_amount = RigidLine(case), SumOfCells(case)
        moments = in_time.accumulated(case.horizon)
        assert all(map(agree, moments, in_amount.accumulated(case.horizon))), case
        mean, std = (estimate.value for estimate in moments)
        full_output = case.full_rate * case.horizon
        for amount in (mean / 3, mean - 2 * std, mean, mean + std, full_output):
            pair = in_time.cdf(case.horizon, amount), in_amount.cdf(case.horizon, amount)
            assert agree(*pair), (case, amount)
        probabilities = (
            in_time.completion_probability(case.lot),
            in_amount.completion_probability(case.lot),
        )
        assert agree(*probabilities), case
        noiseless = replace(case, noise=False)
        completions = (
            RigidLine(noiseless).completion(case.lot),
            SumOfCells(noiseless).completion(case.lot),
        )
        assert all(map(agree, *completions)), case
