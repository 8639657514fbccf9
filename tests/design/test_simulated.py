"""Calibration and design by simulation, judged by the exact methods."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.design.simulated import evaluator
from tests.own_charts import DoubleEwma

RUNS = 20_000
# Four relative standard errors of a mean of so many nearly geometric run lengths.
ERROR = 4 / RUNS**0.5
BY = {"key": 0, "runs": RUNS}


def test_a_batch_of_targets_is_met_for_under_twice_the_samples_of_a_simulation(monkeypatch):
    samples, plain = [], evaluator.from_host

    def counted(*arguments):
        samples.append((found := plain(*arguments)).lengths.sum())
        return found

    monkeypatch.setattr(evaluator, "from_host", counted)
    targets = np.array([[50.0], [370.0]])
    chart = spc.calibrate(spc.Cusum([0.25, 0.5, 1.0]), targets, **BY)
    assert np.asarray(spc.arl(chart)) == pytest.approx(np.tile(targets, 3), rel=ERROR)
    assert sum(samples) < 2 * 3 * targets.sum() * RUNS


def test_a_field_that_enters_the_update():
    assert spc.arl(spc.calibrate(spc.Cusum(h=4), 100, **BY)) == pytest.approx(100, rel=ERROR)


def test_a_median_and_a_chance_of_a_false_alarm():
    for chance, target in [(0.5, {"median": 100}), (0.05, {"false_alarm": 0.05, "horizon": 100})]:
        chart = spc.calibrate(spc.Cusum(0.5), **target, **BY)
        assert abs(spc.run_length(chart).cdf(100) - chance) < ERROR * (chance - chance**2) ** 0.5


def test_the_steady_state():
    chart = spc.calibrate(spc.Cusum(0.25), 50, start="steady", **BY)
    assert spc.arl(chart, start="steady") == pytest.approx(50, rel=ERROR)
    assert spc.arl(chart) > 50 * (1 + 2 * ERROR)


@pytest.mark.slow
def test_a_warning_limit():
    chart = spc.calibrate(spc.Vsi(spc.Cusum(1.0)), 200, **BY)
    assert [spc.arl(chart), spc.ats(chart)] == pytest.approx([200, 200], rel=ERROR)
    slower = spc.calibrate(chart.replace(warning=None), ats0=300, **BY)
    assert spc.ats(slower) == pytest.approx(300, rel=ERROR)
    steady = spc.calibrate(spc.Vsi(spc.Cusum(1.0)), 100, start="steady", **BY)
    assert spc.ats(steady, start="steady") == pytest.approx(100, rel=ERROR)


def test_on_counts_it_is_the_least_limit_that_meets_the_target():
    # The exact ARLs at h = 6.4 and 6.5 are below 190, and 202.
    assert spc.calibrate(spc.Cusum(5.3), 195, process=spc.Poisson(4), **BY).h == 6.5


def test_charts_and_processes_of_more_state():
    # The limits of reference values; the tolerances allow for the slope of the log ARL.
    assert spc.calibrate(DoubleEwma(0.3), 332.38662, **BY).h == pytest.approx(0.8, abs=ERROR / 10)
    on_ar1 = spc.calibrate(spc.Cusum(0.5), 213.2962, process=spc.AR1(0.6), **BY)
    assert on_ar1.h == pytest.approx(8, abs=ERROR / 0.3)


def test_the_best_cusum_and_the_error_of_its_objective():
    shifts = [0.5, 1.0, 3.0]
    best, exact = spc.design(spc.Cusum(), 200, shifts, **BY), spc.design(spc.Cusum(), 200, shifts)
    true = spc.arl(best.chart, np.array(shifts)).mean()
    assert best.converged and best.free == ("k",) and exact.stderr == 0
    assert true == pytest.approx(float(exact.objective), rel=0.01)
    assert abs(best.objective - true) < 4 * best.stderr < 0.02 * true
    assert spc.arl(best.chart) == pytest.approx(200, rel=ERROR)
    assert best.profile([0.2, 0.8])[1] == pytest.approx(exact.profile([0.2, 0.8])[1], rel=0.04)
    assert spc.design(spc.Cusum(), 200, shifts, bounds={"k": (0.7, 2)}, **BY).chart.k == 0.7


@pytest.mark.slow
def test_the_best_ewma_from_the_steady_state():
    problem = spc.Ewma(), 200, spc.Uniform(0.5, 2)
    best, exact = (spc.design(*problem, start="steady", **by) for by in (BY, {}))
    points, weights = problem[2].quadrature(20)
    true = spc.arl(best.chart, points, start="steady") @ weights
    assert true == pytest.approx(float(exact.objective), rel=0.01)
    assert abs(best.objective - true) < 4 * best.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spc.calibrate(spc.Cusum(0.5), 100, runs=1000), "runs needs a key"),
        (lambda: spc.calibrate(spc.Cusum(0.5), 100, key=0, nodes=20), "exact methods"),
        (lambda: spc.calibrate(spc.Cusum(3.0), 10, key=0), "cannot be reached"),
        (lambda: spc.calibrate(spc.Cusum(0.5), 1e9, key=0), "the limit is"),
        (lambda: spc.calibrate(spc.Cusum(0.5), false_alarm=1e-6, horizon=9, key=0), "needs runs"),
        (lambda: jax.grad(lambda x: spc.calibrate(spc.Cusum(0.5), x, key=0).h)(99.0), "concrete"),
        (lambda: spc.design(spc.Cusum(), 100, [-1.0], key=0), "sided='upper'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
