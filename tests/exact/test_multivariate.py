import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc import MultivariateNormal
from tests.closeness import approx

CHART, SHIFTED = spc.Mewma(0.2, 11.87), MultivariateNormal(3, 0.5)


def columns(rows, *names):
    return [np.array([float(row[name]) for row in rows]) for name in names]


def simulated(chart, process, what="lengths"):
    values = np.asarray(getattr(spc.simulate(chart, process, key=0, runs=20_000), what))
    return approx(values.mean(), abs=3.5 * values.std() / len(values) ** 0.5)


@pytest.mark.slow
def test_the_mewma_matches_spc_in_and_out_of_control(reference):
    lam, h, p, square, value = columns(reference("mewma_arl.csv"), "l", "cE", "p", "delta", "value")
    for some in (square == 0, square > 0):
        process = MultivariateNormal(p[some], square[some] ** 0.5)
        assert spc.arl(spc.Mewma(lam[some], h[some]), process) == approx(value[some], rel=1e-6)
    # At its defaults spc gives 49.05 here.
    assert spc.arl(spc.Mewma(0.05, 20.72), MultivariateNormal(10, 0.5)) == approx(42.530, abs=5e-4)


def test_the_mewmas_limits_match_spc(reference):
    lam, arl0, p, value = columns(reference("mewma_crit.csv"), "l", "L0", "p", "value")
    chart = spc.calibrate(spc.Mewma(lam), arl0, process=MultivariateNormal(p))
    assert chart.h == approx(value, rel=1e-9)


def test_hotelling_and_a_mewma_without_memory_follow_the_noncentral_chi_square():
    p, h, shift = np.array([(2, 10.6, 1), (20, 40, 3), (3, 70, 0.5), (1, 9, 50), (500, 600, 5)]).T
    exact = 1 / stats.ncx2.sf(h, p, shift**2)
    assert spc.arl(spc.Hotelling(h), MultivariateNormal(p, shift)) == approx(exact, rel=1e-11)
    found = spc.arl(spc.Mewma(1.0, h[:2]), MultivariateNormal(p[:2], shift[:2]))
    assert found == approx(exact[:2], rel=1e-7)


def test_in_one_dimension_the_mewma_is_the_ewma():
    for shift in (0.0, 0.5):
        found = spc.arl(spc.Mewma(0.1, 2.7**2), MultivariateNormal(1, shift))
        assert found == approx(spc.arl(spc.Ewma(0.1, 2.7), shift), rel=1e-7)


def test_in_control_a_vast_arl_keeps_its_digits():
    process = MultivariateNormal(2)
    assert spc.arl(spc.Mewma(1.0, 70), process) == approx(np.exp(35), rel=1e-7)
    assert spc.calibrate(spc.Mewma(1.0), 1e13, process=process).h == approx(2 * np.log(1e13))


def test_simulation_agrees():
    assert spc.arl(CHART, SHIFTED) == simulated(CHART, SHIFTED)


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"MultivariateNormal\(dimension=3"):
        spc.arl(CHART, 1.0)
    with pytest.raises(ValueError, match="takes vectors"):
        spc.calibrate(spc.Mewma(0.1), 200)
    with pytest.raises(ValueError, match="take Mewma, Mcusum or Hotelling"):
        spc.arl(spc.Cusum(0.5, 4), SHIFTED)
    with pytest.raises(ValueError, match="dimension must be a whole number"):
        MultivariateNormal(2.5)
    with pytest.raises(ValueError, match="no resolution"):
        spc.arl(spc.Mewma(0.0005, 8), SHIFTED)
    with pytest.raises(ValueError, match="nodes=32 is too coarse"):
        spc.arl(spc.Mewma(0.05, 20.72), MultivariateNormal(10, 0.5), nodes=32)


def test_charts_and_processes_are_saved(tmp_path):
    pair = spc.Joint(spc.Ewma(0.1, 3), spc.Cusum(0.5, 4, center=1))
    for model in (CHART, SHIFTED, spc.Mcusum(0.5, 5.5), pair, spc.Individuals(3, 4)):
        spc.save(model, tmp_path / "model.json")
        assert spc.load(tmp_path / "model.json") == model


def test_in_control_the_mcusum_matches_a_long_simulation():
    assert spc.arl(spc.Mcusum(0.5, 5.5), MultivariateNormal(2)) == approx(201.481, abs=3 * 0.16)


@pytest.mark.slow
def test_the_mcusum_matches_long_simulations(reference):
    names = "k", "h", "dimension", "shift", "arl", "stderr"
    k, h, p, shift, value, error = columns(reference("mcusum.csv")[:2], *names)
    found = spc.arl(spc.Mcusum(k, h), MultivariateNormal(p, shift))
    assert (abs(found - value) < 3 * error).all()
    # In control another method serves, on the length alone.
    assert spc.arl(spc.Mcusum(0.5, 5.5), MultivariateNormal(2)) == approx(found[0], rel=1e-7)


@pytest.mark.slow
def test_steady_state_and_delay_match_spc(reference):
    rows = [row for row in reference("mewma_ad.csv") if row["type"] == "cond" and row["p"] != "10"]
    lam, h, p, square, value = columns(rows, "l", "cE", "p", "delta", "value")
    found = spc.arl(spc.Mewma(lam, h), MultivariateNormal(p, square**0.5), start="steady")
    assert found == approx(value, rel=1e-6)
    assert spc.delay(CHART, SHIFTED, at=[1, 500]) == approx([41.0911330, 39.8893617], rel=1e-7)


@pytest.mark.slow
def test_the_distribution_sums_to_the_arl():
    survival = spc.run_length(CHART, SHIFTED).sf(np.arange(1000))
    assert survival[1] == approx(stats.ncx2.cdf(11.87 / 0.36, 3, 0.25))
    assert survival.sum() == approx(41.0911330, rel=1e-7)


@pytest.mark.slow
def test_gradients_match_differences():
    chart, process = jax.grad(spc.arl, (0, 1))(CHART, SHIFTED)
    lam, h, shift = np.eye(3)[..., None] * [1e-4, -1e-4]
    moved = spc.arl(spc.Mewma(0.2 + lam, 11.87 + h), MultivariateNormal(3, 0.5 + shift))
    differences = (moved[:, 0] - moved[:, 1]) / 2e-4
    assert [chart.lam, chart.h, process.shift] == approx(differences, rel=1e-5)


@pytest.mark.slow
def test_a_design_finds_the_weight_that_spc_does():
    best = spc.design(spc.Mewma(), 200, [0.5, 1, 1.5, 2], process=MultivariateNormal(4))
    assert best.chart.lam == approx(0.07824, abs=2e-5)


@pytest.mark.slow
def test_variable_intervals_match_simulation():
    chart = spc.Vsi(CHART, 2.0)
    assert spc.ats(chart, SHIFTED) == simulated(chart, SHIFTED, "times")
