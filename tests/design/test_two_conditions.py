"""Two targets, unbiased limits, and a head start that is tied to the limit."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxspc as spc

VARIANCE = spc.SampleVariance(4)


def columns(rows, *names):
    return (np.array([float(row[name]) for row in rows]) for name in names)


@pytest.mark.parametrize("sided", ["one", pytest.param("two", marks=pytest.mark.slow)])
def test_k_and_h_agree_with_spc(sided, reference):
    rows = [row for row in reference("xcusum_crit_L0L1.csv") if row["sided"] == sided]
    arl0, arl1, k, h = columns(rows, "L0", "L1", "k", "h")
    chart = spc.calibrate(spc.Cusum(sided=sided.replace("one", "upper")), arl0, arl1=arl1)
    np.testing.assert_allclose([chart.k, chart.h], [k, h], rtol=2e-6)


def test_at_a_given_shift_the_smaller_of_two_solutions_is_taken():
    chart = spc.calibrate(spc.Cusum(), 370, arl1=9.5, shift=1)
    np.testing.assert_allclose(spc.arl(chart, [0, 1]), [370, 9.5], rtol=1e-8)
    assert chart.k < 0.5


def test_a_target_out_of_reach_names_the_best():
    best = float(spc.arl(spc.calibrate(spc.Cusum(0.5), 370), 1))
    with pytest.raises(ValueError, match=f"arl1=5 cannot be reached.*the least is {best:.4f}"[:-1]):
        spc.calibrate(spc.Cusum(), 370, arl1=5, shift=1)


def test_a_head_start_at_half_the_limit():
    chart = spc.calibrate(spc.Cusum(0.5), 370, head_start_share=0.5)
    assert type(chart) is spc.Cusum
    assert chart.head_start == chart.h / 2
    assert spc.arl(chart) == pytest.approx(370, rel=1e-8)


def test_unbiased_limits_of_a_variance_are_those_of_the_unbiased_test():
    def misses(logs):
        ends = 4 * np.exp(logs)
        tails = [stats.chi2.cdf(ends[0], df) + stats.chi2.sf(ends[1], df) for df in (4, 6)]
        return np.log(370 * np.array(tails))

    chart = spc.calibrate(spc.ShewhartBand(), 370, process=VARIANCE, unbiased=True)
    expected = np.exp(optimize.fsolve(misses, [-3, 1.5]))
    np.testing.assert_allclose([chart.lower, chart.upper], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("chart", "options", "message"),
    [
        (spc.Cusum(0.5), {"arl1": 5}, "two fields left as None"),
        (spc.Ewma(), {"arl1": 5}, "arl1 needs a shift"),
        (spc.Cusum(0.5), {"shift": 1}, "needs arl1"),
        (spc.Cusum(), {"arl1": 5, "key": 0}, "arl1 is for the exact methods"),
        (spc.Cusum(sided="lower"), {"arl1": 5, "process": spc.Poisson(4)}, "center"),
        (spc.Ewma(0.1), {"unbiased": True}, "its lower and its upper limit"),
        (spc.ShewhartBand(), {"unbiased": "df"}, "a field of the process"),
        (spc.Shewhart(), {"head_start_share": 0.5}, "a chart with a head_start"),
        (spc.Cusum(0.5, head_start=1), {"head_start_share": 0.5}, "leave it out"),
        (spc.Cusum(0.5), {"head_start_share": 1.5}, "head_start_share"),
    ],
)
def test_refusals(chart, options, message):
    with pytest.raises(ValueError, match=message):
        spc.calibrate(chart, 370, **options)


def test_a_sweep_takes_the_second_target():
    table = spc.sweep("calibrate", spc.Cusum(), arl0=370, over={"arl1": [9.5, 10], "shift": [1]})
    table = table.to_frame()
    chart = spc.Cusum(np.asarray(table["k"]), np.asarray(table["h"]))
    np.testing.assert_allclose(spc.arl(chart, 1), [9.5, 10], rtol=1e-8)


@pytest.mark.slow
def test_unbiased_ewma_limits_agree_with_spc(reference):
    rows = reference("sewma_crit_unbiased.csv")
    lam, arl0, df, lower, upper = columns(rows, "l", "L0", "df", "cl", "cu")
    process = spc.SampleVariance(df)
    chart = spc.calibrate(spc.EwmaBand(lam, start=1), arl0, process=process, unbiased=True)
    np.testing.assert_allclose([chart.lower, chart.upper], [lower, upper], rtol=2e-5)


@pytest.mark.slow
def test_on_counts_both_targets_are_met_or_bettered():
    chart = spc.calibrate(spc.Cusum(), 500, arl1=10, process=spc.Poisson(1))
    assert 500 <= spc.arl(chart, spc.Poisson(1)) < 600
    # The mean for which k is the likelihood ratio's reference value.
    mean = optimize.brentq(lambda x: (x - 1) / np.log(x) - float(chart.k), 1.1, 5)
    assert 9 < spc.arl(chart, spc.Poisson(mean)) < 10.2


@pytest.mark.slow
def test_a_design_keeps_the_head_start_tied():
    best = spc.design(spc.Cusum(), 200, [1.0], head_start_share=0.5)
    assert best.chart.head_start == best.chart.h / 2
    np.testing.assert_allclose(spc.arl(best.chart, [0, 1]), [200, best.objective], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solved",
    [
        lambda x: spc.calibrate(spc.Cusum(), x, arl1=7).k,
        lambda x: spc.calibrate(spc.ShewhartBand(), x, process=VARIANCE, unbiased=True).upper,
    ],
)
def test_transformations(solved):
    targets = np.array([300.0, 500.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(solved)))(targets)
    np.testing.assert_allclose(values, solved(targets), rtol=1e-7)
    np.testing.assert_allclose(slopes, solved(targets + 0.5) - solved(targets - 0.5), rtol=1e-3)


@pytest.mark.slow
def test_unbiased_limits_of_the_range_leave_the_values_their_share():
    chart = spc.calibrate(spc.Individuals(), 200, unbiased=True, share=0.03)
    below, peak, above = spc.arl(chart, spc.Normal(0, [0.999, 1, 1.001]))
    assert peak == pytest.approx(200, rel=1e-6)
    assert max(below, above) < peak
    values, ranges = spc.arl(spc.Shewhart(chart.limit)), spc.arl(chart.replace(limit=12))
    assert values / ranges == pytest.approx(0.97 / 0.03, rel=1e-5)
    with pytest.raises(ValueError, match="a smaller share"):
        spc.calibrate(spc.Individuals(), 200, unbiased=True)
