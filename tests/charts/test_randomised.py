"""Limits on counts at which a chart signals by chance."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc

COUNTS = spc.Poisson(4)


@pytest.mark.parametrize("mean", [0.3, 8])
def test_an_unbiased_c_chart(mean):
    chart = spc.calibrate(
        spc.Randomised(spc.ShewhartBand()), 370, process=spc.Poisson(mean), unbiased=True
    )
    x, band = np.arange(80), chart.chart
    signals = (x < band.lower) + chart.gamma_lower * (x == band.lower)
    signals = signals + (x > band.upper) + chart.gamma * (x == band.upper)
    # The unbiased test: its size is 1 / 370, and its power has slope 0.
    chances = stats.poisson.pmf(x, mean) * np.asarray(signals) * 370
    assert (chances.sum(), chances @ x) == pytest.approx((1, mean), rel=1e-6)


def test_a_cusum_meets_its_target_and_is_saved(tmp_path):
    chart = spc.calibrate(spc.Randomised(spc.Cusum(5)), 370, process=COUNTS)
    assert (float(chart.chart.h), float(chart.gamma)) == pytest.approx((9, 0.20278922505), rel=1e-7)
    spc.save(chart, tmp_path / "chart.json")
    assert spc.arl(spc.load(tmp_path / "chart.json"), COUNTS) == pytest.approx(370, rel=1e-7)


def test_refusals():
    chart = spc.Randomised(spc.Cusum(5, 9), 0.5)
    with pytest.raises(ValueError, match="tosses a coin"):
        spc.monitor(chart, [3, 4, 9], process=COUNTS)
    with pytest.raises(ValueError, match="Randomised is for counts"):
        spc.arl(chart, 0.0)
    with pytest.raises(ValueError, match="no exact method for randomised limits"):
        spc.arl(spc.Randomised(spc.Ewma(0.1, 3, center=4, scale=2), 0.5), COUNTS)
    with pytest.raises(ValueError, match="design the plain chart"):
        spc.design(spc.Randomised(spc.Cusum()), 370, [6], process=COUNTS)


@pytest.mark.slow
def test_agrees_with_spc(reference):
    for row in reference("pois_cusum_crit_rando.csv"):
        mean, k, arl0, m, h, gamma = (float(row[x]) for x in ("mu0", "km", "A", "m", "hm", "gamma"))
        plain = spc.Cusum(0, sided=row["sided"], center=k / m)
        chart = spc.calibrate(spc.Randomised(plain), arl0, process=spc.Poisson(mean))
        assert (float(chart.chart.h), float(chart.gamma)) == pytest.approx((h / m, gamma), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plain", [spc.Cusum(1, 3, sided="two", center=4), spc.Shewhart(1.5, center=4, scale=2)]
)
def test_agrees_with_simulation(plain):
    chart = spc.Randomised(plain, 0.3, gamma_lower=0.8)
    runs = spc.simulate(chart, COUNTS, key=0, runs=100_000)
    assert abs(runs.mean - spc.arl(chart, COUNTS)) < 4 * runs.stderr
    assert spc.arl(plain, COUNTS) > runs.mean + 20 * runs.stderr


@pytest.mark.slow
def test_the_chance_has_a_derivative():
    def chance(arl0):
        chart = spc.Randomised(spc.Shewhart(sided="upper"))
        return spc.calibrate(chart, arl0, process=COUNTS).gamma

    # 1 / ARL = P(X > 11) + gamma P(X = 11).
    slope = -1 / (370**2 * stats.poisson.pmf(11, 4))
    assert jax.jit(jax.grad(chance))(370.0) == pytest.approx(slope, rel=1e-6)
