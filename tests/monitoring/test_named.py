"""Processes that are estimated by name, gaps between events, and AR(1) residuals."""

import numpy as np
import pytest
from scipy import optimize, signal, stats

import jaxspc as spc
from jaxspc.cli import main
from jaxspc.io.tables.derived_columns import level_difference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHEWHART, TAIL = spc.Shewhart(3), stats.norm.sf(3)


def test_estimates_are_those_of_maximum_likelihood():
    random = np.random.default_rng(0)
    counts, times = random.negative_binomial(3, 0.2, 80), random.gamma(2.5, 4, 80)
    found, mean = spc.monitor(SHEWHART, counts, process="negative-binomial"), counts.mean()
    best = optimize.minimize_scalar(
        lambda size: -stats.nbinom.logpmf(counts, size, size / (size + mean)).sum(), bounds=(1, 30)
    )
    assert (found.target, found.process.size) == pytest.approx((mean, best.x), rel=1e-4)
    found = spc.monitor(SHEWHART, times, process="gamma")
    shape, _, scale = stats.gamma.fit(times, floc=0)
    assert (found.target, found.process.shape) == pytest.approx((times.mean(), shape))
    assert found.limits["value"] == pytest.approx(
        stats.gamma.ppf([TAIL, 1 - TAIL], shape, 0, scale)
    )


def test_g_limits_are_the_nearest_that_keep_each_tail():
    low, high = spc.monitor(SHEWHART, [9, 700], process=spc.Geometric(1e-4)).limits["value"]
    cases = stats.geom(1e-4, loc=-1)
    assert cases.cdf(low - 1) <= TAIL < cases.cdf(low)
    assert cases.sf(high) <= TAIL < cases.sf(high - 1)


def test_dates_give_gaps_across_runs(tmp_path, capsys):
    gaps = np.random.default_rng(1).integers(1, 30, 29)
    dates = np.datetime64("2024-01-13") + np.r_[0, gaps.cumsum()]
    early = spc.monitor(SHEWHART, dates[:22], process="exponential")
    assert early.values.tolist() == gaps[:21].tolist()
    assert early.limits["value"] == pytest.approx(-gaps[:21].mean() * np.log([1 - TAIL, TAIL]))
    for rest in (dates[22:], dates, dates[22:].tolist(), dates[22:].astype(str).tolist()):
        assert spc.monitor(None, rest, state=early.state).values.tolist() == gaps[21:].tolist()
    with pytest.raises(ValueError, match=r"sample 2.*earlier than the one before"):
        spc.monitor(SHEWHART, dates[::-1], process="geometric")
    rows = [f"{date},{'AB'[i % 2]}" for i, date in enumerate(dates)]
    (path := tmp_path / "falls.csv").write_text("\n".join(["date,ward", *rows]))
    main(["monitor", str(path), "--by", "ward", "--process", "geometric", "--chart", "shewhart"])
    assert "2 streams, 28 samples" in capsys.readouterr().out


def series(random, phi, shape):
    return 10 + signal.lfilter([1], [1, -phi], random.normal(size=shape))


def test_residuals_are_white_across_missing_values_and_runs():
    x = series(np.random.default_rng(2), 0.7, 160)
    x[[0, 110, 111, 118, 119, 120]] = np.nan
    x[130:] += 6
    chart = spc.Cusum(0.5, 4, sided="two")
    whole = spc.monitor(chart, x, process="ar1", baseline=100)
    early = spc.monitor(chart, x[:120], process="ar1", baseline=100)
    later = spc.monitor(chart, x[120:], state=early.state)
    assert early.signals + later.signals == whole.signals != []
    np.testing.assert_array_equal(later.statistics["lower"], whole.statistics["lower"][120:])
    found = spc.monitor(SHEWHART, x, process="ar1", baseline=100)
    known, process = np.flatnonzero(~np.isnan(x)), found.process
    factor = np.linalg.cholesky(process.sd**2 * process.phi ** abs(known[:, None] - known))
    low, high = (limit[known] for limit in found.limits["value"])
    residuals = 6 * (x[known] - (low + high) / 2) / (high - low)
    assert residuals == pytest.approx(np.linalg.solve(factor, x[known] - process.mean))


@pytest.mark.slow
@pytest.mark.parametrize("phi", [0.8, -0.5])
def test_ar1_keeps_its_arl_in_simulation(phi):
    x = series(np.random.default_rng(0), phi, 1_500_000)
    found = spc.monitor(None, x, process="ar1", baseline=500_000, restart=True)
    # The counts of alarms and the baseline give a standard error of about 2%.
    assert len(x) / len(found.signals) == pytest.approx(found.arl0, rel=0.06)
    assert not any("autocorrelated" in text for text in found.warnings)


def test_correlated_residuals_are_reported(shared_data):
    x = np.loadtxt(shared_data("series_a.csv"), delimiter=",", skiprows=1, usecols=1)
    assert "still autocorrelated" in " ".join(spc.monitor(SHEWHART, x, process="ar1").warnings)


def test_a_shift_does_not_pass_for_correlated_residuals():
    x = series(np.random.default_rng(0), 0.6, (15, 200)) + 5 * (np.arange(200) >= 150)
    found = spc.monitor(SHEWHART, x, streams="rows", process="ar1", baseline=100)
    assert sum("autocorrelated" in text for text in found.warnings) <= 1


@pytest.mark.filterwarnings("error")
def test_huge_columns_are_compared_without_overflow():
    table = 1e200 * (np.random.default_rng(0).normal(size=(20, 2)) + np.array([0, 50]))
    assert "'b' is near 5" in level_difference(table, "ab")
