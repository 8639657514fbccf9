import jax
import numpy as np
import pytest

import jaxspc as spc
from experiments import luo
from experiments.luo_dense_chain import zero_state_ats
from tests.closeness import approx

PAPER = spc.Vsi(spc.AdaptiveCusum(0.1, 0.5, 2.25, 1.1681), 0.118)


def test_the_default_matches_long_simulations(reference):
    for row in reference("adaptive_cusum.csv"):
        for verb in (spc.arl, spc.ats):
            mean, error = float(row[verb.__name__]), float(row[f"{verb.__name__}_se"])
            assert verb(PAPER, float(row["shift"])) == approx(mean, abs=1e-3 * mean + 3 * error)


@pytest.mark.slow
def test_gradients_are_the_charts_and_not_a_grids():
    names = ("h", "warning", "lam", "delta_min", "delta_0")
    for shift in (0.0, 0.75):
        by_chart, by_shift = jax.grad(spc.ats, (0, 1))(PAPER, shift)

        def difference(name, step=2e-3, shift=shift):
            ends = []
            for by in (step, -step):
                value = shift if name == "shift" else getattr(PAPER.owner_of(name), name)
                pair = (
                    (PAPER, value + by)
                    if name == "shift"
                    else (PAPER.replace(**{name: value + by}), shift)
                )
                ends.append(spc.ats(*pair, nodes=486))
            return (ends[0] - ends[1]) / (2 * step)

        found = [getattr(by_chart.owner_of(name), name) for name in names] + [by_shift]
        assert found == approx([difference(name) for name in (*names, "shift")], rel=0.01)


def test_the_sparse_chain_equals_a_dense_build_of_the_papers():
    shifts, grid = np.array([0.0, 1.0]), (8, 12, 10)
    assert spc.ats(PAPER, shifts, grid=grid) == approx(zero_state_ats(shifts, grid=grid), rel=1e-7)


def test_a_grid_too_large_is_refused():
    with pytest.raises(ValueError, match="too many for memory"):
        spc.ats(PAPER, grid=(3000, 3000, 4000))
    with pytest.raises(ValueError, match="AdaptiveCusum"):
        spc.arl(spc.Cusum(0.5, 4), grid=(30, 30, 40))


def test_adjusted_ats_matches_a_simulation_of_the_papers_equations():
    mean, error = luo.simulated_aats(PAPER, 0.75, 60_000, np.random.default_rng(0))
    assert spc.ats(PAPER, 0.75, start="steady") == approx(mean, abs=4 * error)


def test_a_vsi_cusum_with_a_negative_warning_limit():
    chart = spc.calibrate(spc.Vsi(spc.Cusum([1, 0.25])), 400)
    assert [chart.chart.h[0], chart.warning[0]] == approx([2.2137, -0.9014], abs=5e-5)
    assert spc.ats(chart, 0.5, start="steady")[1] == approx(10.29, abs=0.005)


def test_the_combined_charts_match_the_corrected_table():
    dual = spc.DualCusum(0.25, 7.46, 2.0, 1.21)
    found = [spc.arl(dual, shift) for shift in (1.75, 2.75, 3, 3.25, 3.5)]
    assert found == approx([4.90, 2.27, 1.93, 1.68, 1.48], abs=0.006)
    assert spc.arl(spc.DualCusum(2.0, 1.21, 0.25, 7.46), 1.75) == approx(found[0], rel=1e-10)
    shewhart_cusum = spc.ShewhartCusum(0.25, 8.04, 3.0)
    assert [spc.arl(shewhart_cusum, s) for s in (0.5, 1, 3)] == approx(
        [27.19, 10.62, 1.91], abs=0.006
    )


@pytest.mark.slow
def test_two_dimensional_charts_reduce_to_their_simple_cases():
    assert spc.arl(spc.DualCusum(0.5, 4, 1, 4)) == approx(335.3675776, rel=1e-5)
    two_sided = spc.Cusum(0.5, 4, sided="two")
    equal_intervals = spc.Vsi(two_sided, 0.8, long=2, short=2)
    assert spc.ats(equal_intervals, 0.5) == approx(2 * spc.arl(two_sided, 0.5), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dual", "process"),
    [
        (spc.DualCusum(0.25, 5, 1.0, 2), 0.3),
        (spc.DualCusum(2.5, 2, 1.3, 5), spc.Exponential(1.2)),
    ],
)
def test_a_dual_cusum_with_variable_intervals_matches_simulation(dual, process):
    chart = spc.Vsi(dual, 0.4)
    runs = spc.simulate(chart, process, key=0, runs=400_000)
    assert abs(spc.ats(chart, process) - runs.mean_time) < 4 * runs.time_stderr
