"""The Shewhart chart on AR(1) data, and charts of the residuals."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

RUNS = 200_000


def test_the_shewhart_chart_on_ar1_matches_spc(reference):
    rows = reference("xshewhart_ar1_arl.csv")
    phi, limit, shift, value = (
        np.array([float(row[name]) for row in rows]) for name in ("alpha", "cS", "delta", "value")
    )
    assert spc.arl(spc.Shewhart(limit), spc.AR1(phi, shift)) == approx(value, rel=1e-8)


def test_its_slope_in_phi_is_that_of_its_values():
    def arl(phi):
        return spc.arl(spc.Shewhart(3), spc.AR1(phi))

    assert jax.grad(arl)(0.7) == approx((arl(0.70001) - arl(0.69999)) / 2e-5, rel=1e-6)


def test_a_shewhart_chart_of_residuals_has_closed_forms():
    phi, shift, chart = 0.6, 1.5, spc.Shewhart(3)
    means = np.array([1, 1 - phi]) * shift / np.sqrt(1 - phi**2)
    first, later = stats.norm.sf(3 - means) + stats.norm.cdf(-3 - means)
    residuals, expected = spc.AR1(phi, shift).residuals(), 1 + (1 - first) / later
    assert spc.arl(chart, residuals) == approx(expected, rel=1e-12)
    assert spc.arl(chart, residuals, start="steady") == approx(expected, rel=1e-12)
    assert spc.run_length(chart, residuals).pmf([1, 2]) == approx([first, (1 - first) * later])


def ar1(phi, means):
    """Runs in columns. Sample i has the mean `means[i - 1]`."""
    rng, deviation = np.random.default_rng(0), None
    for mean in means:
        noise = rng.normal(size=RUNS)
        deviation = noise if deviation is None else phi * deviation + np.sqrt(1 - phi**2) * noise
        yield mean + deviation


def check(exact, signals, skipped=0):
    """`exact` must be the mean number of samples to a signal, after `skipped` without one."""
    alive, lengths = np.ones(RUNS, bool), np.zeros(RUNS)
    for signal in signals:
        lengths += alive
        alive &= ~signal
    lengths = lengths[lengths > skipped] - skipped
    assert not alive.any()
    assert abs(exact - lengths.mean()) < 4 * lengths.std() / np.sqrt(len(lengths))


@pytest.mark.slow
def test_late_shifts_and_drifts_of_ar1_data_match_a_simulation():
    chart = spc.Shewhart(2, sided="lower")
    means = np.r_[np.zeros(3), np.full(60, -2.0)]
    exact = spc.delay(chart, spc.AR1(-0.6, -2.0), at=4)
    check(exact, (x < -2 for x in ar1(-0.6, means)), skipped=3)
    exact = spc.arl(chart, spc.Drift(-0.3, spc.AR1(0.8)))
    check(exact, (x < -2 for x in ar1(0.8, -0.3 * np.arange(1, 30))))


def cusum_of_residuals(phi, means):
    up = down = last = 0.0
    for index, x in enumerate(ar1(phi, np.r_[0, means])):
        residual, last = (x - phi * last) / np.sqrt(1 - phi**2), x
        if index:
            up, down = np.maximum(up + residual - 0.5, 0), np.maximum(down - residual - 0.5, 0)
            yield (up > 2) | (down > 2)


@pytest.mark.slow
def test_a_cusum_of_residuals_matches_a_simulation():
    chart, shifted = spc.Cusum(0.5, 2, sided="two"), spc.AR1(0.5, 2.0).residuals()
    means = np.r_[np.zeros(3), np.full(50, 2.0)]
    check(spc.delay(chart, shifted, at=4), cusum_of_residuals(0.5, means), skipped=3)
    change = spc.Change(spc.AR1(0.5).residuals(), shifted, 4)
    check(spc.arl(chart, change), cusum_of_residuals(0.5, means))
    drift = spc.Drift(0.3, spc.AR1(0.5).residuals())
    check(spc.arl(chart, drift), cusum_of_residuals(0.5, 0.3 * np.arange(1, 30)))
