import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxspc as spc
from experiments.huang_equations import arl_and_slopes
from tests.closeness import approx


@given(st.floats(0.25, 1.2), st.floats(1.5, 3))
def test_calibrate_inverts_arl_for_either_field(k, digits):
    chart = spc.calibrate(spc.Cusum(k), 10**digits)
    assert spc.arl(chart) == approx(10**digits, rel=1e-9)
    assert spc.calibrate(spc.Cusum(h=chart.h), 10**digits).k == approx(k, rel=1e-8)


def test_a_batch_spans_resolutions():
    arl0 = np.array([[50], [1e12]])
    chart = spc.calibrate(spc.Cusum([0.4, 0.5, 1.5]), arl0)
    np.testing.assert_allclose(spc.arl(chart), np.broadcast_to(arl0, (2, 3)), rtol=1e-9)


def test_browns_table_of_limits():
    h = spc.calibrate(spc.Cusum([0.25, 0.5, 0.75, 1, 1.25, 1.5], sided="two"), 370).h
    assert h[:5] == approx([8.01, 4.77, 3.34, 2.52, 1.99], abs=0.005)
    assert h[5] == approx(1.6041, abs=5e-5)


def test_an_unreachable_target_gives_the_range():
    least = 1 / stats.norm.sf(3)
    with pytest.raises(ValueError, match=f"arl0=100 cannot be reached.* from {least:.6g} to inf"):
        spc.calibrate(spc.Cusum(3), 100)
    with pytest.raises(ValueError, match=r"varying limit gives in-control ARLs from 1 to 255"):
        spc.calibrate(spc.Shewhart(runs=[4]), 370)
    with pytest.raises(ValueError, match=r"in-control ATSs from 37.0398 to 701.957"):
        spc.calibrate(spc.Vsi(spc.Shewhart(3)), 1e5)


@pytest.mark.slow
def test_under_a_trace_it_is_nan_and_derivatives_are_implicit():
    def h_for(k):
        return spc.calibrate(spc.Cusum(k), 100).h

    h, slope = jax.jit(jax.vmap(jax.value_and_grad(h_for)))(np.array([0.5, 3, -1]))
    _, by_k, by_h = arl_and_slopes(0.5, h[0], 0)
    assert slope[0] == approx(-by_k / by_h, rel=1e-8)
    assert np.isnan(h[1:]).all() and np.isnan(slope[1:]).all()


def test_second_derivatives_of_a_limit_with_a_closed_form():
    def limit(arl0):
        return spc.calibrate(spc.Shewhart(sided="upper"), arl0).limit

    z = stats.norm.isf(1 / 200)
    first = 1 / (200**2 * stats.norm.pdf(z))
    assert jax.hessian(limit)(200.0) == approx(z * first**2 - 2 * first / 200, rel=1e-9)


def test_median_and_false_alarm_targets():
    chart = spc.calibrate(spc.Cusum(0.5), median=200)
    assert spc.run_length(chart).quantile(0.5) == 200
    assert spc.run_length(chart).cdf(200) == approx(0.5, rel=1e-9)
    chart = spc.calibrate(spc.Cusum(0.5), false_alarm=0.05, horizon=100)
    assert spc.run_length(chart).cdf(100) == approx(0.05, rel=1e-9)


def test_on_counts_it_gives_the_smallest_h_that_meets_the_target():
    process = spc.Poisson(4)
    chart = spc.calibrate(spc.Cusum([5, 4.5, 4.93, 6]), 370, process=process)
    assert chart.h.tolist() == np.round(chart.h, 2).tolist()
    assert (spc.arl(chart, process) >= 370).all()
    assert (spc.arl(chart.replace(h=chart.h - 1e-6), process) < 370).all()


def test_an_ewma_on_counts_meets_its_target_even_where_a_step_straddles_it():
    process = spc.Poisson(4)
    chart = spc.calibrate(spc.Ewma([0.1, 1]), 370, process=process)
    smooth, stepped = spc.arl(chart, process)
    assert smooth == approx(370, rel=1e-6)
    # With lam = 1 a limit of 3.5 is a count of 11.
    assert chart.limit[1] == approx(3.5, abs=1e-5)
    assert stepped == approx(1 / stats.poisson.sf(11, 4), rel=1e-9)


def test_an_ewma_on_single_results_is_calibrated_just_past_a_steep_rise():
    process = spc.Binomial(1, 0.05)
    chart = spc.calibrate(spc.Ewma(0.2, sided="upper"), 370, process=process)
    assert (
        spc.arl(chart, process) >= 370 > spc.arl(chart.replace(limit=chart.limit - 0.02), process)
    )


def test_the_process_centres_a_chart():
    process = spc.SampleVariance(4)
    chart = spc.calibrate(spc.Shewhart(sided="upper"), 200, process=process)
    assert chart.center + chart.limit * chart.scale == approx(stats.chi2.isf(1 / 200, 4) / 4)


@pytest.mark.slow
def test_limit_and_warning_of_an_adaptive_chart():
    chart = spc.guideline_design(0.5, 4)
    assert (chart.chart.delta_min, chart.chart.delta_0) == (0.5, 2.25)
    assert [spc.arl(chart), spc.ats(chart)] == approx([400, 400], rel=1e-6)


@pytest.mark.parametrize(
    ("chart", "arguments", "message"),
    [
        (spc.Cusum(), {"arl0": 370}, "lacks k and h; design"),
        (spc.Cusum(0.5, 4), {"arl0": 370}, "lacks none"),
        (spc.Cusum(0.5), {}, "give one of arl0, median and false_alarm"),
        (spc.Cusum(0.5), {"arl0": 0.5}, "arl0 must be a finite number above 1, got 0.5"),
        (spc.Cusum(0.5), {"false_alarm": 0.1}, "horizon go together"),
        (spc.Cusum(0.5), {"arl0": 9, "ats0": 9}, "ats0 needs a Vsi"),
    ],
)
def test_refusals(chart, arguments, message):
    with pytest.raises(ValueError, match=message):
        spc.calibrate(chart, **arguments)
