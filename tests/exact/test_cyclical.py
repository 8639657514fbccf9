"""The steady state in which a false alarm restarts the chart."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.design.problem import Metric
from jaxspc.design.simulated.evaluator import SimulatedEvaluator


def cyclical(chart, process, **options):
    return spc.arl(chart, process, start="cyclical", **options)


def test_agrees_with_spc(reference):
    for row in reference("xewma_ad_cyclical.csv"):
        lam, limit, shift, start = (float(row[name]) for name in ("l", "c", "mu1", "z0"))
        if lam >= 0.1:
            found = cyclical(spc.Ewma(lam, limit, head_start=start), shift)
            assert found == pytest.approx(float(row["value"]), rel=1e-8)


def test_calibrates():
    chart = spc.calibrate(spc.Ewma(0.5), 498.773109276, start="cyclical")
    assert chart.limit == pytest.approx(3.071, rel=1e-8)


def test_a_drift_under_early_limits_is_refused():
    with pytest.raises(ValueError, match="no exact method for a drift from the cyclical"):
        cyclical(spc.Ewma(0.3, 2, limits="exact"), spc.Drift(0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chart", "shift"),
    [
        (spc.Ewma(0.2, 1.6, limits="exact"), 0.7),
        (spc.Cusum(0.5, 2, sided="two", head_start=1.8), 0.7),
        (spc.Cusum(0.5, 1.5), spc.Drift(0.1)),
    ],
)
def test_is_the_mean_of_the_delays_over_a_run(chart, shift):
    samples = np.arange(1, 500)
    weights = spc.run_length(chart).sf(samples - 1)
    expected = weights @ spc.delay(chart, shift, at=samples) / weights.sum()
    assert cyclical(chart, shift) == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("timed", [False, True])
def test_agrees_with_simulation_under_variable_intervals(timed):
    chart = spc.Vsi(spc.Cusum(0.5, 2, head_start=1.5), 0.3, first="long")
    draws = SimulatedEvaluator.of(0, range(200_000), 30.0)
    found = draws.estimate(Metric("cyclical", timed), chart, spc.Normal(1.0), spc.Normal())
    exact = (spc.ats if timed else spc.arl)(chart, 1.0, start="cyclical")
    assert found.error < 0.004
    assert abs(found.log - np.log(exact)) < 4 * found.error


@pytest.mark.slow
def test_has_gradients_and_a_best_design():
    def length(limit):
        return cyclical(spc.Ewma(0.5, limit), 1.0)

    slope = (length(3.0001) - length(2.9999)) / 2e-4
    assert jax.jit(jax.grad(length))(3.0) == pytest.approx(float(slope), rel=1e-6)
    best = spc.design(spc.Ewma(), 100, [1.0], start="cyclical")
    others = spc.calibrate(spc.Ewma(best.chart.lam * np.array([0.97, 1, 1.03])), 100)
    assert np.argmin(cyclical(others, 1.0)) == 1
    assert best.objective == pytest.approx(float(cyclical(best.chart, 1.0)), rel=1e-8)
