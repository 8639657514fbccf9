"""Estimated parameters for the run length's distribution, and for charts of the variance."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import jaxspc as spc

VARIANCE = spc.SampleVariance(4)


def test_the_distribution_of_a_shewhart_chart_is_a_mixture_of_geometric_ones():
    def survival(u, n):
        return stats.norm.pdf(u) * np.diff(stats.norm.cdf(u / 5 + np.r_[-3, 3] - 0.5))[0] ** n

    law = spc.estimated_arl(spc.Shewhart(3), 0.5, samples=25, estimated="target").run_length
    expected = [integrate.quad(survival, -9, 9, (n,))[0] for n in (1, 49, 50, 2000)]
    assert law.sf([1, 49, 50, 2000]) == pytest.approx(expected, abs=1e-6)
    assert law.pmf(50) == pytest.approx(expected[1] - expected[2], abs=1e-7)
    assert law.quantile(1 - (expected[1] + expected[2]) / 2) == 50


def test_a_shewhart_chart_of_the_variance():
    def length(w2, limit=4.0):
        return 1 / stats.chi2.sf(4 * limit * w2, 4)

    chart, squares = spc.ShewhartBand(-1, 4), stats.chi2(80, scale=1 / 80)
    spread = spc.estimated_arl(chart, samples=20, process=VARIANCE)
    assert spread.mean == pytest.approx(squares.expect(length, ub=6), rel=1e-5)
    assert spread.quantile(0.1) == pytest.approx(length(squares.ppf(0.1)), rel=1e-3)
    safe = spc.calibrate_guaranteed(chart, 370, samples=20, process=VARIANCE)
    assert length(squares.ppf(0.1), safe.upper) == pytest.approx(370, rel=1e-3)
    even = spc.calibrate_guaranteed(chart, 370, "mean", samples=20, process=VARIANCE)
    assert squares.expect(lambda x: length(x, even.upper), ub=6) == pytest.approx(370, rel=1e-4)


def test_the_mean_is_infinite_for_a_short_baseline():
    # The ARL grows like exp(4 * 4 * w^2 / 2), and the density falls like exp(-12 * w^2 / 2).
    chart = spc.Shewhart(3, sided="upper", center=1, scale=1)
    assert spc.estimated_arl(chart, samples=3, process=VARIANCE).mean == math.inf


@pytest.mark.slow
def test_quantiles_agree_with_spc(reference):
    for row in reference("xewma_q_prerun.csv")[1:6:2]:
        estimated = {"mu": "target"}.get(row["estimated"], row["estimated"])
        spread = spc.estimated_arl(
            spc.Ewma(float(row["l"]), float(row["c"])), float(row["mu"]),
            samples=20, size=5, estimator="pooled", estimated=estimated,
        )  # fmt: skip
        assert spread.run_length.quantile(float(row["p"])) == float(row["value"])


@pytest.mark.slow
def test_variance_charts_agree_with_spc(reference):
    for row in reference("sewma_arl_prerun.csv")[1::3]:
        lam, lower, upper, sd, df, pooled = (float(x) for x in list(row.values())[:6])
        chart = spc.EwmaBand(lam, lower, upper, start=1)
        process = spc.SampleVariance(df)
        spread = spc.estimated_arl(chart, sd, samples=int(pooled / df), process=process)
        assert spread.mean == pytest.approx(float(row["value"]), rel=1e-5)


@pytest.mark.slow
def test_unbiased_limits_peak_on_average_over_baselines():
    plan = {"samples": 100, "process": spc.SampleVariance(4)}
    chart = spc.calibrate_guaranteed(spc.ShewhartBand(), 100, "mean", unbiased=True, **plan)

    def mean_arl(sd):
        def given(pooled):
            ends = 4 * np.array([chart.lower, chart.upper]) * pooled / sd**2
            return 1 / (stats.chi2.cdf(ends[0], 4) + stats.chi2.sf(ends[1], 4))

        return stats.chi2(400, scale=1 / 400).expect(given, lb=0.4, ub=2)

    assert mean_arl(1.0) == pytest.approx(100, rel=1e-5)
    assert max(mean_arl(0.999), mean_arl(1.001)) < mean_arl(1.0)


def test_a_chance_of_a_false_alarm_is_guaranteed():
    plan = {"samples": 25, "size": 5, "estimated": "target"}
    chart = spc.Shewhart(sided="upper")
    chart = spc.calibrate_guaranteed(chart, false_alarm=0.1, horizon=50, **plan)
    # A tenth of all baselines put the target lower still.
    expected = stats.norm.ppf(0.9 ** (1 / 50)) + stats.norm.ppf(0.9) / 5
    assert chart.limit == pytest.approx(expected, rel=1e-4)
