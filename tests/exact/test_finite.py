import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

SKEWED = np.random.default_rng(3).gamma(2.0, 1.0, 300)
SKEWED = (SKEWED - SKEWED.mean()) / SKEWED.std()


@pytest.fixture
def mix(reference):
    rows = reference("cardiac_mix.csv")
    return spc.RiskMix(*([float(row[name]) for row in rows] for name in ("risk", "patients")))


def enumerated(counts, unit, k, h):
    """A CUSUM's ARL on multiples of a unit, from every sum that an excursion can reach."""
    chances = np.bincount(counts - counts.min()) / len(counts)
    mass, least, samples, length, signal = np.ones(1), 0, 0, 0.0, 0.0
    while mass.sum() > 1e-14:
        length, samples, least = length + mass.sum(), samples + 1, least + counts.min()
        mass = np.convolve(mass, chances)
        sums = (least + np.arange(len(mass))) * unit - samples * k
        signal += mass[sums > h + 1e-9].sum()
        mass = mass * (sums > 1e-9) * (sums <= h + 1e-9)
    return length / signal


def agrees_with_simulation(exact, chart, process, runs=40_000):
    simulated = spc.simulate(chart, process, key=1, runs=runs)
    return abs(exact - simulated.mean) < 4 * simulated.stderr


def test_risk_adjusted_arls_match_long_simulations(reference, mix):
    for row in reference("risk_adjusted.csv"):
        ratio, h, true, mean, error = map(float, row.values())
        found = spc.arl(spc.RiskAdjustedCusum(ratio, h), mix.replace(odds_ratio=true))
        assert found == approx(mean, rel=1e-3)
        assert found == approx(mean, abs=3 * error)


def test_the_risk_adjusted_limit_is_the_published_one(mix):
    chart = spc.calibrate(spc.RiskAdjustedCusum(2), 370.654, process=mix)
    assert chart.h == approx(1.8592, abs=1e-3)
    assert spc.arl(chart, mix) == approx(370.654, rel=4e-4)


@pytest.mark.slow
def test_the_gradient_in_the_true_odds_ratio(mix):
    def of(ratio):
        return spc.arl(spc.RiskAdjustedCusum(2, 2.5), mix.replace(odds_ratio=ratio))

    assert jax.grad(of)(1.5) == approx((of(1.501) - of(1.499)) / 2e-3, rel=1e-4)


@pytest.mark.slow
def test_the_risk_adjusted_distribution_and_steady_state(mix):
    chart, worse = spc.RiskAdjustedCusum(2, 2.5), mix.replace(odds_ratio=2)
    lengths = np.asarray(spc.simulate(chart, worse, key=0, runs=100_000).lengths)
    points = np.array([5, 20, 100, 300])
    seen = (lengths[:, None] <= points).mean(axis=0)
    errors = np.sqrt(seen * (1 - seen) / len(lengths))
    assert np.all(abs(spc.run_length(chart, worse).cdf(points) - seen) < 4 * errors)
    late = np.asarray(spc.simulate(chart, spc.Change(mix, worse, 500), key=0, runs=100_000).lengths)
    delays = late[late >= 500] - 499
    error = delays.std() / np.sqrt(len(delays))
    assert spc.arl(chart, worse, start="steady") == approx(delays.mean(), abs=4 * error)


@pytest.mark.parametrize(
    ("unit", "k", "h"),
    [(0.1, 0.5, 3.0), (0.1, 0.5, 2.9999), (1.0, 0.5, 4.0), (0.5, 0.4375, 3.21), (1e-7, 5e-7, 3e-6)],
)
def test_tied_values_have_the_steps_that_they_should(unit, k, h):
    counts = np.round(SKEWED / max(unit, 0.1)).astype(int)
    found = spc.arl(spc.Cusum(k, h), spc.Empirical(counts * unit))
    assert found == approx(enumerated(counts, unit, k, h), rel=4e-4)


def test_calibration_on_tied_values_finds_the_first_step_that_suffices():
    counts = np.round(10 * SKEWED).astype(int)
    h = float(spc.calibrate(spc.Cusum(0.5), 200, process=spc.Empirical(counts / 10)).h)
    assert enumerated(counts, 0.1, 0.5, h - 1e-4) < 200 <= enumerated(counts, 0.1, 0.5, h)


def test_the_step_of_a_single_value_is_exact():
    values = np.r_[-6 - np.random.default_rng(0).random(97), np.pi, np.pi, np.e + 4]
    below, on = spc.arl(spc.Cusum(0.5, np.pi - 0.5 - np.array([1e-9, 0])), spc.Empirical(values))
    assert below == approx(100 / 3, rel=1e-6)
    # Now it takes the largest value, or the other twice in a row.
    assert on == approx((1 + 0.02) / (0.01 + 0.02 * 0.03), rel=1e-6)


def test_a_step_that_the_grid_would_blur_is_refused():
    rest = np.random.default_rng(0).normal(size=40)
    process = spc.Empirical(np.r_[rest, np.pi], np.r_[np.full(40, 2.0), 1.9])
    with pytest.raises(ValueError, match="too coarse"):
        spc.arl(spc.Cusum(0.5, 2 * np.pi - 1), process, nodes=4096)


def test_an_ewma_matches_that_of_the_distribution_which_the_weights_follow():
    values = np.linspace(-7, 7, 4001)
    process = spc.Empirical(values, stats.norm.pdf(values), shift=[0.0, 1.0])
    # R's spc: xewma.arl(0.1, 2.7, mu, sided = "two")
    found = spc.arl(spc.Ewma(0.1, 2.7, center=0, scale=1), process)
    assert found == approx([368.9937, 9.730012], rel=2e-4)


@pytest.mark.slow
def test_a_million_values():
    values = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    assert spc.arl(spc.Cusum(0.5, 4), spc.Empirical(values)) == approx(335.3676, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "chart",
    [
        spc.Cusum(0.5, 3.3, sided="two", head_start=1.2),
        spc.Ewma(0.2, 2.4, sided="lower", center=0, scale=1, limits="exact"),
        spc.CrosierCusum(0.5, 3.1),
    ],
    ids=repr,
)
def test_other_charts_match_simulation(chart):
    process = spc.Empirical(np.random.default_rng(0).gamma(2.0, 0.7, 4000), shift=-1.7)
    assert agrees_with_simulation(spc.arl(chart, process), chart, process)


@pytest.mark.slow
def test_design_is_that_of_the_normal_on_its_quantiles():
    values = np.linspace(-7, 7, 4001)
    process = spc.Empirical(values, stats.norm.pdf(values))
    best = spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4), lambda d: 1 + d**2, process=process)
    assert best.chart.k == approx(0.821136, abs=0.03)
    assert best.objective == approx(19.380489, rel=2e-3)


def test_a_shewhart_chart_does_not_signal_on_its_limit():
    die = spc.Empirical(0.1 * np.arange(1, 7))
    assert spc.arl(spc.Shewhart(1, center=0.4, scale=0.2), die) == approx(6)


def test_another_number_of_values_is_the_same_program():
    shapes = {spc.Empirical(np.arange(n)).padded().values.shape for n in (2, 300, 4096)}
    assert len(shapes) == 1


def test_they_are_saved(tmp_path):
    for model in (
        spc.Empirical([1, 2], shift=1),
        spc.RiskMix([0.1], [2]),
        spc.RiskAdjustedCusum(2),
    ):
        spc.save(model, tmp_path / "model.json")
        assert spc.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: spc.Empirical([]), "non-empty"),
        (lambda: spc.Empirical([1, np.nan]), "finite number, got nan at index 1"),
        (lambda: spc.Empirical([1, 2], [1]), "one weight for each"),
        (lambda: spc.Empirical([1, 2], [0, 0]), "not all be 0"),
        (lambda: spc.Empirical(np.zeros(2**20 + 1)), "at most 1,048,576"),
        (lambda: spc.RiskMix([0.1, 1.2]), "at most 1, got 1.2"),
        (lambda: spc.RiskAdjustedCusum(1, 4), "other than 1"),
        (lambda: spc.arl(spc.RiskAdjustedCusum(2, 4)), "needs a RiskMix"),
        (lambda: spc.calibrate(spc.RiskAdjustedCusum(2), 100), "needs a RiskMix"),
        (lambda: spc.arl(spc.Cusum(0.5, 4), spc.RiskMix([0.1])), "need a RiskAdjustedCusum"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_large_head_start_on_both_sides_is_refused():
    with pytest.raises(ValueError, match="needs head_start <= h / 2"):
        spc.arl(spc.Cusum(0.5, 4, sided="two", head_start=3.9), spc.Empirical([-1.3, 0.2, 1.1]))
