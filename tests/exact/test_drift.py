"""Drifts: towards a far limit, away from one, out of range, and starting late."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxspc as spc


def test_a_drift_towards_a_far_limit_gets_there():
    means = 0.01 * np.arange(1, 500)
    expected = 1 + np.cumprod(stats.norm.cdf((3 - means) / 0.05)).sum()
    found = spc.arl(spc.Shewhart(3), spc.Drift(np.array([0.01, -0.01]), spc.Normal(0, 0.05)))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert expected == approx(295.991489)


def test_only_a_drift_away_from_the_limit_is_endless():
    drift = spc.Drift(np.array([0.01, -0.01]), spc.Normal(-5, 0.1))
    towards, away = spc.arl(spc.Cusum(0.5, 4), drift)
    # 600,000 runs in NumPy give 577.7311 with a standard error of 0.0024.
    assert float(towards) == approx(577.7311, abs=0.008) and away == np.inf


def test_a_drift_that_starts_late():
    chart, drift = spc.Ewma(0.1, 2.7), spc.Drift(np.array([0.1, 0.25, 1, 2]))
    found = spc.delay(chart, drift, at=np.array([[51], [1000]]))
    np.testing.assert_allclose(found[0], [12.781, 7.637, 3.628, 2.554], atol=6e-4)
    np.testing.assert_allclose(spc.arl(chart, drift, start="steady"), found[1], rtol=1e-9)


def test_a_late_drift_sets_out_from_its_own_process():
    chart, drift = spc.Shewhart(3, center=10, scale=2), spc.Drift(0.2, spc.Normal(10, 2))
    means = 0.1 * np.arange(1, 200)
    expected = 1 + np.cumprod(stats.norm.cdf(3 - means) - stats.norm.cdf(-3 - means)).sum()
    assert float(spc.ats(chart, drift, start="steady")) == approx(expected - 0.5)


@pytest.mark.slow
def test_a_drift_out_of_range_is_named():
    chart = spc.Cusum(1, 4, sided="lower", center=4)
    with pytest.raises(ValueError, match=r"Poisson\.rate out of its range.*0 after 20 samples"):
        spc.arl(chart, spc.Drift(-0.2, spc.Poisson(4)))


def test_a_delay_after_an_in_control_phase_that_few_runs_survive():
    chart, before = spc.Ewma(0.1, 2.7), spc.Normal(100.0)
    with pytest.raises(ValueError, match="too coarse"):
        spc.delay(chart, 0.0, at=3, in_control=before, nodes=30)


@pytest.mark.slow
def test_a_steep_drift_of_counts_under_a_long_memory():
    chart, drift = spc.Ewma(0.002, 2.3, center=4, scale=2), spc.Drift(60.0, spc.Poisson(4))
    runs = spc.simulate(chart, drift, key=0, runs=20_000)
    assert abs(spc.arl(chart, drift) - runs.mean) < 4 * runs.stderr
