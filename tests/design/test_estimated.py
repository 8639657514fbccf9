import csv
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxspc as spc
from jaxspc.design.estimated.sigma import mean_range, sigma_error

with open(Path(__file__).parents[1] / "fixtures" / "spc_prerun.csv") as stream:
    REFERENCE = list(csv.DictReader(stream))
CUSUM = spc.Cusum(0.5, 4, sided="two")


def draw_baselines(count, samples, size, estimator):
    """The target and sigma of simulated baselines, in units of a sample mean's sigma."""
    x = np.random.default_rng(5).standard_normal((count, samples, size))
    if estimator == "pooled":
        sigma = np.sqrt(x.var(axis=2 if size > 1 else 1, ddof=1).mean(axis=1))
    elif estimator == "range":
        sigma = np.ptp(x, axis=2).mean(axis=1) / mean_range(size)
    else:
        sigma = np.abs(np.diff(x[..., 0])).mean(axis=1) / mean_range(2)
    return x.mean(axis=(1, 2)) * math.sqrt(size), sigma


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(row.values()))
def test_the_average_arl_agrees_with_spc(row):
    spread = spc.estimated_arl(
        spc.Ewma(float(row["lam"]), float(row["limit"])),
        float(row["shift"]),
        samples=int(row["samples"]),
        size=int(row["size"]),
        estimator="pooled",
        estimated=row["estimated"],
    )
    assert spread.mean == pytest.approx(float(row["value"]), rel=1e-6)


def test_d2_matches_the_tables():
    found = [mean_range(size) for size in (2, 5, 10, 25)]
    assert found == pytest.approx([1.128, 2.326, 3.078, 3.931], abs=5e-4)


@pytest.mark.parametrize(
    "plan", [(6, 1, "moving-range"), (25, 1, "moving-range"), (5, 2, "range"), (10, 5, "range")]
)
def test_the_distribution_of_sigma_matches_simulation(plan):
    scores, sigma = np.array([-2.0, -1.0, 0.0, 1.0, 2.0]), draw_baselines(200_000, *plan)[1]
    shares = (sigma[:, None] < sigma_error(*plan).quantile(scores)).mean(axis=0)
    # The documented 0.002 of the approximation, and three standard errors.
    assert shares == pytest.approx(stats.norm.cdf(scores), abs=0.002 + 3 * 0.5 / 200_000**0.5)


@pytest.mark.parametrize("plan", [(30, 4, "range"), (120, 1, "moving-range"), (30, 4, "pooled")])
@pytest.mark.slow
def test_moments_quantiles_and_guarantee_match_simulated_baselines(plan):
    count, keywords = 20_000, dict(zip(("samples", "size", "estimator"), plan, strict=True))
    target, sigma = draw_baselines(count, *plan)
    process = spc.Normal(-target / sigma, 1 / sigma)
    lengths = np.asarray(spc.arl(CUSUM, process, nodes=48))
    spread = spc.estimated_arl(CUSUM, **keywords)
    squares = (lengths - spread.mean) ** 2
    assert spread.mean == pytest.approx(lengths.mean(), abs=4 * stats.sem(lengths))
    assert spread.sd**2 == pytest.approx(squares.mean(), abs=4 * stats.sem(squares))
    shares = np.array([0.1, 0.5, 0.9])
    below = (lengths[:, None] < spread.quantile(shares)).mean(axis=0)
    assert below == pytest.approx(shares, abs=4 * 0.5 / count**0.5)

    safe = spc.calibrate_guaranteed(CUSUM.replace(h=None), 200, 0.9, **keywords)
    kept = np.mean(spc.arl(safe, process, nodes=48) >= 200)
    assert kept == pytest.approx(0.9, abs=4 * 0.3 / count**0.5)


def test_the_mean_matches_simulated_runs():
    target, sigma = draw_baselines(40_000, 20, 5, "range")
    random, sums, lengths = np.random.default_rng(6), np.zeros((2, len(target))), []
    while len(target):
        z = (random.normal(1.0, 1.0, len(target)) - target) / sigma
        sums = np.maximum(sums + np.stack([z, -z]) - 0.5, 0)
        going = sums.max(axis=0) <= 4
        lengths.append(np.sum(~going))
        target, sigma, sums = target[going], sigma[going], sums[:, going]
    runs = np.repeat(np.arange(1, len(lengths) + 1), lengths)
    expected = spc.estimated_arl(CUSUM, 1.0, samples=20, size=5).mean
    assert runs.mean() == pytest.approx(expected, abs=4 * stats.sem(runs))


def test_a_shewhart_chart_in_closed_form():
    def spread(df):
        return spc.estimated_arl(
            spc.Shewhart(3), samples=df + 1, estimator="pooled", estimated="sigma"
        )

    def term(w, df):
        log_density = stats.chi.logpdf(w, df, scale=df**-0.5)
        return math.exp(log_density - stats.norm.logsf(3 * w)) / 2

    # The moment of order p exists just where df exceeds p times the limit squared.
    assert (spread(8).mean, spread(11).sd) == (math.inf, math.inf)
    assert not math.isfinite(spread(9).mean)
    assert spread(11).mean == pytest.approx(integrate.quad(term, 0, 12, (11,))[0], rel=1e-6)
    w = stats.chi.ppf(0.1, 8, scale=8**-0.5)
    assert spread(8).quantile(0.1) == pytest.approx(0.5 / stats.norm.sf(3 * w), rel=1e-3)
    assert spread(8).sf(0.5 / stats.norm.sf(3 * w)) == pytest.approx(0.9, abs=1e-4)


def test_a_guaranteed_one_sided_shewhart_limit_is_a_tolerance_limit():
    chart = spc.Shewhart(sided="upper")
    found = spc.calibrate_guaranteed(chart, [100, 500], 0.95, samples=30, estimator="pooled")
    expected = stats.nct.ppf(0.95, 29, stats.norm.isf([0.01, 0.002]) * 30**0.5) / 30**0.5
    assert found.limit == pytest.approx(expected, rel=1e-4)
    found = spc.calibrate_guaranteed(chart, 100, 0.95, samples=30, estimated="target")
    assert found.limit == pytest.approx(stats.norm.isf(0.01) + stats.norm.ppf(0.95) / 30**0.5, 1e-4)


def test_a_huge_baseline_is_as_good_as_known_parameters():
    spread = spc.estimated_arl(CUSUM, [0, 1], samples=10**8)
    assert spread.mean == pytest.approx(np.array([167.684, 8.3831]), rel=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="samples must be a whole number at least 2"):
        spc.estimated_arl(CUSUM, samples=1)
    with pytest.raises(ValueError, match="at least 6 for estimator 'moving-range'"):
        spc.estimated_arl(CUSUM, samples=4)
    with pytest.raises(ValueError, match="needs subgroups"):
        spc.estimated_arl(CUSUM, samples=30, estimator="range")
    with pytest.raises(ValueError, match="probability must be"):
        spc.calibrate_guaranteed(CUSUM, 370, 1, samples=30)
    with pytest.raises(ValueError, match=r"no h from .* guarantees"):
        spc.calibrate_guaranteed(CUSUM, 1.01, samples=300)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda chart: spc.estimated_arl(chart, samples=30).mean)(CUSUM)
