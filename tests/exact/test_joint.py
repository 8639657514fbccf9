import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

FIVES = spc.MeanAndVariance(4)
SHEWHARTS = spc.Joint(spc.Shewhart(), spc.Shewhart(sided="upper"))


def columns(rows, *names):
    return [np.array([float(row[name]) for row in rows]) for name in names]


def chances(pair):
    variance = 1 + pair.spread_chart.limit * 0.5**0.5
    return 2 * stats.norm.sf(pair.mean_chart.limit), stats.chi2.sf(4 * variance, 4)


@pytest.mark.parametrize("share", [None, 0.8])
def test_two_shewhart_charts_share_the_false_alarms(share):
    mean, spread = chances(spc.calibrate(SHEWHARTS, 370, process=FIVES, share=share))
    assert mean + spread - mean * spread == approx(1 / 370, rel=1e-8)
    assert mean / (mean + spread) == approx(share or 0.5, rel=1e-8)


def test_a_limit_that_is_given_is_kept():
    pair = spc.calibrate(SHEWHARTS.replace(mean_limit=3.3), 370, process=FIVES)
    mean, spread = chances(pair)
    assert (pair.mean_chart.limit, mean + spread - mean * spread) == approx((3.3, 1 / 370))


def test_individuals_match_spc(reference):
    rows = [row for row in reference("imr_arl.csv") if row["vsided"] == "upper"]
    limit, most, mean, sd, value = columns(rows, "M", "Ru", "mu", "sigma", "value")
    assert spc.arl(spc.Individuals(limit, most), spc.Normal(mean, sd)) == approx(value, rel=1e-7)


def test_what_does_not_fit_is_refused():
    pair = spc.Joint(spc.Shewhart(3), spc.Shewhart(4, sided="upper", center=1, scale=0.7))
    with pytest.raises(ValueError, match=r"MeanAndVariance\(df=4\)"):
        spc.arl(pair, 0.0)
    with pytest.raises(ValueError, match="named like mean_limit and spread_limit"):
        pair.replace(limit=3)
    with pytest.raises(ValueError, match="both limits left out"):
        spc.calibrate(spc.Cusum(0.5), 370, share=0.5)
    with pytest.raises(ValueError, match="share must be"):
        spc.calibrate(SHEWHARTS, 370, process=FIVES, share=1)
    with pytest.raises(ValueError, match="leave out Vsi"):
        spc.ats(spc.Vsi(pair, 1.0), FIVES)
    with pytest.raises(ValueError, match="one of the two limits"):
        spc.design(spc.Joint(spc.Ewma(), spc.Shewhart(sided="upper")), 370, [1], process=FIVES)


@pytest.mark.slow
def test_a_pair_of_ewmas_matches_spc(reference):
    names = "lx", "cx", "ls", "csl", "csu", "df", "mu", "sigma", "value"
    lx, cx, ls, low, high, df, mean, sd, value = columns(reference("xsewma_arl.csv"), *names)
    pair = spc.Joint(spc.Ewma(lx, cx), spc.EwmaBand(ls, low, high, start=1.0))
    assert spc.arl(pair, spc.MeanAndVariance(df, mean, sd), nodes=192) == approx(value, rel=1e-6)


@pytest.mark.slow
def test_a_pairs_survival_is_the_product_of_its_parts():
    mean = spc.Cusum(0.5, 4, sided="two", head_start=3)
    spread, samples = spc.Shewhart(4, sided="upper", center=1, scale=0.7), np.arange(1000)
    passing = stats.chi2.cdf(4 * 3.8 / 1.1**2, 4)
    exact = spc.run_length(mean, spc.Normal(0.3, 1.1)).sf(samples) @ passing**samples
    assert spc.arl(spc.Joint(mean, spread), spc.MeanAndVariance(4, 0.3, 1.1)) == approx(exact)


@pytest.mark.slow
def test_a_least_moving_range_matches_spc():
    chart = spc.Individuals(12, 4.0105, least_range=0.00811)
    assert spc.arl(chart, spc.Normal(0, [1, 1.5])) == approx([113.857800409, 19.5770912659])


@pytest.mark.slow
def test_shared_limits_have_derivatives():
    def limit(share):
        return spc.calibrate(SHEWHARTS, 370, process=FIVES, share=share).mean_chart.limit

    assert jax.grad(limit)(0.5) == approx((limit(0.501) - limit(0.499)) / 0.002, rel=1e-5)


class Single(spc.Process):
    def sample(self, key, shape):
        return jax.random.normal(key, shape)


class OfPairs(spc.Chart):
    def recursion(self):
        return spc.VectorRecursion(lambda y, x: (y[0] / 2 + x[0] - x[1],), (0.0,), upper=(3.0,))


@pytest.mark.parametrize(
    "chart", [spc.Joint(spc.Shewhart(3), spc.Shewhart(3, center=1, scale=1)), OfPairs()]
)
def test_a_chart_of_pairs_is_not_simulated_on_single_values(chart):
    with pytest.raises(ValueError, match="the process yields one"):
        spc.simulate(chart, Single(), key=0, runs=100)
